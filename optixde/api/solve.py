"""`solve` and `explain`."""

from __future__ import annotations

import inspect
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.api.explanation import Explanation
from optixde.api.running import STEPS_WHEN_DRIVEN, Watched, run
from optixde.errors import ProblemError, SolverError, one_of, positive
from optixde.grids.grid import Grid
from optixde.methods.box.compiled import Compiled
from optixde.methods.box.discretise import OnBox
from optixde.methods.box.operators import Operators
from optixde.methods.shape.discretise import OnShape
from optixde.runtime.loop import tolerance
from optixde.runtime.record import provenance

if TYPE_CHECKING:
    import xarray as xr


def solve(
    equations: str | list[str],
    grid: Grid,
    *,
    initial: Any = None,
    bc: Any = None,
    params: Any = None,
    domain: Any = None,
    t: Any = None,
    dt: float | None = None,
    tol: float = 1e-6,
    scheme: str = "auto",
    dealias: str = "auto",
    backend: str = "cpu",
    precision: str = "double",
    threads: int | None = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Solve equations given as text, such as "u_t = nu * lap(u) - u * u_x".

    `initial` and `bc` are dicts by field for a system. `t` is an end time or the output times;
    with no time derivative the problem is steady, and `initial` is an optional first guess. Steps
    adapt to `tol`, unless `dt` fixes them. `explain` shows the method, from the same call.
    """
    problem = _analyse(**locals())
    solver = Compiled(problem) if isinstance(problem, OnBox) else problem
    system, spelt, watch = problem.system, problem.reading.spelt, solver.watch
    names, attributes = list(map(spelt, problem.names)), _attributes(problem, dt, tol)

    def derive(fields: Any, t: float) -> dict[str, np.ndarray]:
        return {spelt(name): values for name, values in solver.derive(fields, t).items()}

    if system.is_steady:
        with problem.backend.enough_memory(SolverError):
            fields = solver.steady(tol)
        watch.look(fields, None)
        named = dict(zip(names, fields, strict=True)) | derive(fields, 0.0)
        result = _steady_result(problem, named, attributes)
    else:
        if t is None or not problem.given:
            missing = "t, an end time or the output times" if t is None else "initial"
            raise ProblemError(f"the equation has a time derivative, so it needs {missing}.")
        longest = problem.times[-1] / STEPS_WHEN_DRIVEN if problem.is_driven else np.inf
        flow = Watched(solver.flow(tol), names, solver.checks, longest, problem.settings)
        options = {"t": t, "dt": dt, "tol": tol, "progress": progress, "checkpoint": checkpoint}
        result = run(flow, solver.start(), watch.look, derive, attributes, **options)
    for name in map(spelt, system.definitions):
        if (np.isfinite(result[name]) != np.isfinite(result[names[0]])).any():
            raise SolverError(
                f"{name} is not finite everywhere. See this error's .partial.", result
            )
    watch.report(stacklevel=2)
    return result


def explain(equations: str | list[str], grid: Grid, **options: Any) -> Explanation:
    """How `solve` would treat these arguments: the split, the bases, the scheme, the dealiasing."""
    arguments = inspect.signature(solve).bind(equations, grid, **options)
    arguments.apply_defaults()
    problem = _analyse(**arguments.arguments)
    if isinstance(problem, OnBox):
        Operators(problem)  # it has refusals of its own
    return Explanation(problem, arguments.arguments["dt"], arguments.arguments["tol"])


def _analyse(
    dt: Any, tol: Any, progress: Any, checkpoint: Any, domain: Any, **arguments: Any
) -> OnBox | OnShape:
    tolerance(tol)
    one_of("progress", progress, ("auto", True, False))
    if dt is not None:
        positive("dt", dt)
    problem = OnBox(**arguments) if domain is None else OnShape(domain=domain, **arguments)
    for name, value in {"t": arguments["t"], "dt": dt, "checkpoint": checkpoint}.items():
        if problem.system.is_steady and value is not None:
            raise ProblemError(
                f"with no time derivative the problem is steady, so {name} must be None. "
                f"For an evolution, write {problem.names[0]}_t = ..."
            )
    if problem.stiffness and dt is not None and problem.scheme != "esdirk4":
        raise ProblemError(
            f"{problem.stiffness}, so fixed steps of {problem.scheme} could be far off and yet "
            'look stable. Use scheme="auto", or leave out dt.'
        )
    return problem


def _attributes(problem: OnBox | OnShape, dt: float | None, tol: float) -> dict[str, Any]:
    texts = "\n".join(each.source.text for each in problem.reading.equations)
    pace = {"tol": float(tol)} if dt is None else {"dt": float(dt)}
    return {"equations": texts, "scheme": problem.scheme, "dealias": problem.dealias, **pace}


def _steady_result(
    problem: OnBox | OnShape, fields: dict[str, np.ndarray], attributes: dict[str, Any]
) -> xr.Dataset:
    import xarray as xr

    axes = problem.grid.axes
    return xr.Dataset(
        {name: (tuple(axes), values) for name, values in fields.items()},
        {name: axis.nodes for name, axis in axes.items()},
        provenance(problem.backend, 0) | attributes,
    )
