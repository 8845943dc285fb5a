"""`solve`: read, discretise, and run or find the steady state."""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.api.running import described, report, run
from optixde.backends import make_backend
from optixde.errors import ProblemError, SolverError, instance
from optixde.grids.grid import Grid
from optixde.methods.box import discretise as on_box
from optixde.methods.shape import discretise as on_shape
from optixde.methods.shape.lattice import Lattice
from optixde.methods.shape.sampled import SampledInside
from optixde.operators.discrete import Choices, Discrete
from optixde.problem.problem import Problem, Statement, read_problem
from optixde.problem.sampled import Sampled
from optixde.runtime.memory import require_memory
from optixde.runtime.options import RunOptions, tolerance
from optixde.runtime.result import dataset
from optixde.runtime.schedule import output_times
from optixde.solvers.steady import steady_state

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
    choices = Choices(make_backend(backend, precision, threads), scheme, dealias)
    options = run_options(t, dt, tol, progress, checkpoint)
    problem, system = prepare(
        Statement(equations, grid, initial, bc, params, domain), choices, options
    )
    names, spelt = problem.names, problem.reading.spelt
    texts = {"equations": "\n".join(each.source.text for each in problem.reading.equations)}
    if problem.is_steady:
        with choices.backend.enough_memory(SolverError):
            fields = steady_state(system, bool(problem.initial), tol)
        for monitor in system.monitors:
            monitor.observe(fields, None)
        state = dict(zip(map(spelt, names), fields, strict=True))
        result = dataset(system.linear.basis, described(system, options, texts), state)
    elif t is None or not problem.initial:
        missing = "t, an end time or the output times" if t is None else "initial"
        raise ProblemError(f"the equation has a time derivative, so it needs {missing}.")
    else:
        result = run(system, replace(options, settings=problem.settings), texts)
    for name in map(spelt, problem.definitions):
        if (np.isfinite(result[name]) != np.isfinite(result[spelt(names[0])])).any():
            raise SolverError(
                f"{name} is not finite everywhere. See this error's .partial.", result
            )
    report(system)
    return result


def run_options(t: Any, dt: Any, tol: Any, progress: Any, checkpoint: Any) -> RunOptions:
    times = np.zeros(0) if t is None else output_times(t)
    return RunOptions(times, dt, tolerance("tol", tol), progress, checkpoint)


def prepare(given: Statement, choices: Choices, options: RunOptions) -> tuple[Problem, Discrete]:
    """Read the problem, and discretise it."""
    grid, times = instance("grid", given.grid, Grid, "an ox.Grid"), options.times
    # Before any of the user's functions fills the grid.
    working = (on_box if given.domain is None else on_shape).WORKING_ARRAYS
    require_memory(grid, len(times), working, choices.backend.host_dtype(False).itemsize)
    span = times if times.size else np.zeros(1)
    if given.domain is None:
        problem = read_problem(given, Sampled)
        system = on_box.discretise(problem, choices, span)
    else:
        lattice = Lattice(grid, given.domain)
        problem = read_problem(given, functools.partial(SampledInside, lattice=lattice))
        system = on_shape.discretise(problem, lattice, choices, span)
    timed = {"t": times.size or None, "dt": options.dt, "checkpoint": options.checkpoint}
    for name, value in timed.items():
        if problem.is_steady and value is not None:
            raise ProblemError(
                f"with no time derivative the problem is steady, so {name} must be None. "
                f"For an evolution, write {problem.names[0]}_t = ..."
            )
    method = system.method
    if method.stiffness and options.dt is not None and method.scheme != "esdirk4":
        raise ProblemError(
            f"{method.stiffness}, so fixed steps of {method.scheme} could be far off and yet "
            'look stable. Use scheme="auto", or leave out dt.'
        )
    return problem, system
