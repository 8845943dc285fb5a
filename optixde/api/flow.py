"""`flow`: incompressible flow in a periodic box."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from optixde.api.running import report, run
from optixde.backends import make_backend
from optixde.errors import ProblemError, instance, one_of, positive
from optixde.grids.grid import Grid
from optixde.methods.flow import discretise
from optixde.methods.flow.problem import read_flow
from optixde.operators.discrete import Choices
from optixde.runtime.memory import require_memory
from optixde.runtime.options import RunOptions, tolerance
from optixde.runtime.schedule import output_times
from optixde.series.basis import Basis

if TYPE_CHECKING:
    import xarray as xr

_WORKING_ARRAYS = 20
_EQUATIONS = "u_t + (u·grad)u = -grad(p) + viscosity*lap(u) + forcing\ndiv(u) = 0"


def flow(
    grid: Grid,
    *,
    viscosity: float,
    t: Any,
    initial: Mapping[str, Any] | None = None,
    stream: Sequence[float] | None = None,
    obstacle: Any = None,
    forcing: Mapping[str, Any] | None = None,
    method: str = "sharp",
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
    """The Navier–Stokes equations at unit density, on two or three periodic axes.

    `initial` has the velocity components "u", "v" and "w", or in 2-D "vorticity", and `stream` is
    added to it. `forcing` has accelerations, keyed like the velocity. `obstacle` is a shape or a
    list of them, and the result then has the forces on it.
    """
    instance("grid", grid, Grid, "an ox.Grid")
    if grid.ndim < 2 or not all(axis.is_periodic for axis in grid.axes.values()):
        raise ProblemError(f"grid must have two or three Periodic axes, but is {grid}.")
    one_of("method", method, ("sharp", "penalty"))
    if obstacle is not None:
        if grid.ndim != 2:
            raise ProblemError("flow past an obstacle needs two axes, but grid has three.")
        one_of("with an obstacle, scheme", scheme, ("auto",))
        one_of("with an obstacle, dealias", dealias, ("auto",))
        positive("with an obstacle, viscosity", viscosity)
    if taken := {"p", "vorticity", "body", "step_time"} & set(grid.axes):
        raise ProblemError(f"the axis {taken.pop()} has the name of a field. Rename it.")
    choices = Choices(make_backend(backend, precision, threads), scheme, dealias)
    times, size = output_times(t), choices.backend.host_dtype(False).itemsize
    require_memory(grid, 4 * len(times), _WORKING_ARRAYS * grid.ndim, size)
    problem = read_flow(Basis(grid, backend=choices.backend), viscosity, initial, stream, forcing)
    settings = {"viscosity": problem.viscosity}
    options = RunOptions(times, dt, tolerance("tol", tol), progress, checkpoint, settings=settings)
    attributes = {"equations": _EQUATIONS, **settings}
    if obstacle is None:
        system = discretise.free(problem, choices, times)
    else:
        past = discretise.sharp if method == "sharp" else discretise.penalty
        (system, options), attributes["method"] = past(problem, obstacle, options), method
    result = run(system, options, attributes)
    report(system)
    return result
