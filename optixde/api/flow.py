"""`flow`: incompressible flow in a periodic box."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.api.running import STEPS_WHEN_DRIVEN, Watched, run
from optixde.errors import ProblemError, finite, instance, non_negative, one_of, positive, shown
from optixde.grids.grid import Grid
from optixde.methods.box.bases import FieldBasis
from optixde.methods.box.monitor import SpectralTailMonitor
from optixde.methods.flow import momentum, obstacles
from optixde.methods.flow.vorticity import velocity
from optixde.operators.dealiasing import RULES
from optixde.problem.reading import Vocabulary
from optixde.runtime.loop import tolerance
from optixde.runtime.memory import require_memory
from optixde.runtime.schedule import output_times
from optixde.series.basis import Basis

if TYPE_CHECKING:
    import xarray as xr

_WORKING_ARRAYS, _NOTICEABLE = 20, 1e-3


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
    scheme = "etdrk4" if one_of("scheme", scheme, ("auto", *momentum.SCHEMES)) == "auto" else scheme
    dealias = "2/3" if one_of("dealias", dealias, ("auto", *RULES)) == "auto" else dealias
    times, names = output_times(t), list("uvw"[: grid.ndim])
    basis = Basis(grid, backend=backend, precision=precision, threads=threads)
    size = basis.backend.host_dtype(False).itemsize
    require_memory(grid, 4 * len(times), _WORKING_ARRAYS * grid.ndim, size)

    component = FieldBasis(basis, dict.fromkeys(grid.axes, 2), {})
    watch = SpectralTailMonitor(dict.fromkeys(names, component), dealias, times, is_vector=True)
    vocabulary = Vocabulary(grid, None)
    vocabulary.scope.names = {n: vocabulary.jet(n).form for n in names} | vocabulary.scope.names

    def values(label: str, given: Any, keys: list[str]) -> dict[str, Any]:
        found = {}
        for key, value in instance(
            label, {} if given is None else given, Mapping, "a dict"
        ).items():
            name = f'{label}["{one_of(f"each key of {label}", key, keys)}"]'
            value = vocabulary.value(name, value)
            found[key] = basis.value(name, value).keep()
            watch.sample(name, value, grid, grid.axes)
        return found

    start = values("initial", initial, names + ["vorticity"] * (grid.ndim == 2))
    state = _initial_velocity(basis, {key: value.at(0.0) for key, value in start.items()}, stream)
    given = values("forcing", forcing, names)
    forces = [given.get(name, basis.value("forcing", 0)) for name in names]
    viscosity = non_negative("viscosity", viscosity)
    equations = "u_t + (u·grad)u = -grad(p) + viscosity*lap(u) + forcing\ndiv(u) = 0"
    attributes: dict[str, Any] = {"equations": equations, "viscosity": viscosity}
    dt, tol = None if dt is None else positive("dt", dt), tolerance(tol)
    options = {"t": t, "dt": dt, "progress": progress, "checkpoint": checkpoint}
    if obstacle is not None:
        mean = np.zeros(2) if stream is None else np.array(stream, float)
        past = obstacles.sharp if method == "sharp" else obstacles.penalty
        attributes["method"] = method
        return past(basis, obstacle, viscosity, mean, state, forces, attributes, **options)
    watched = Watched(
        momentum.NavierStokes(basis, viscosity, forces, scheme, dealias, times[-1]),
        names,
        [watch.check],
        times[-1] / STEPS_WHEN_DRIVEN if any(f.depends_on_time for f in forces) else np.inf,
        {"viscosity": viscosity},
    )

    def derive(fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        derived = {"p": momentum.pressure(basis, fields, [force.at(t) for force in forces])}
        if grid.ndim == 2:
            derived["vorticity"] = momentum.curl(basis, *fields)
        return derived

    attributes |= {"scheme": scheme, "dealias": dealias}
    watch.floor = watched.roundoff_rate * times[-1]
    result = run(watched, state, watch.look, derive, attributes, tol=tol, **options)
    watch.report(stacklevel=2)
    return result


def _initial_velocity(basis: Basis, given: dict[str, np.ndarray], stream: Any) -> list[np.ndarray]:
    ndim = basis.grid.ndim
    stream = (0.0,) * ndim if stream is None else stream
    if not isinstance(stream, tuple | list | np.ndarray) or len(stream) != ndim:
        raise ProblemError(
            f"stream must be {ndim} numbers, one for each axis, not {shown(stream)}."
        )
    if "vorticity" in given:
        if len(given) > 1:
            raise ProblemError('initial must have either "vorticity" or the velocity, not both.')
        state = list(velocity(basis, given["vorticity"]))
    else:
        raw = [np.broadcast_to(given.get(name, 0.0), basis.grid.shape) for name in "uvw"[:ndim]]
        state = momentum.solenoidal(basis, raw)
        change, size = np.abs(np.subtract(raw, state)).max(), np.abs(raw).max()
        if change > _NOTICEABLE * size:
            warnings.warn(
                "initial is not free of divergence, with u along the first axis. The run starts "
                "from its projection, which differs by "
                f"up to {change / size:.2g} of the largest speed.",
                stacklevel=3,
            )
    return [u + finite("each part of stream", mean) for u, mean in zip(state, stream, strict=True)]
