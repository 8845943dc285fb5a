"""`flow` with an obstacle: by the sharp method, or by the paper's penalty."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.api.running import run
from optixde.errors import ProblemError, ResolutionWarning, finishing_partial
from optixde.expressions.values import Value
from optixde.methods.flow.momentum import curl
from optixde.methods.flow.no_slip import NoSlipFlow
from optixde.methods.flow.penalty import ObstacleFlow
from optixde.series.basis import Basis

if TYPE_CHECKING:
    import xarray as xr

# A boundary layer is about size/√Re thick. At this many of those to a cell, forces are far off.
_THICKNESSES_IN_A_CELL = 2
_PENALTY_COURANT = 0.3


def sharp(
    basis: Basis,
    obstacle: Any,
    viscosity: float,
    stream: np.ndarray,
    state: Sequence[np.ndarray],
    forces: Sequence[Value],
    attributes: dict[str, Any],
    **options: Any,
) -> xr.Dataset:
    is_list = isinstance(obstacle, list | tuple)
    bodies = list(obstacle) if is_list else [obstacle]
    if not bodies:
        raise ProblemError("obstacle is an empty list. For flow with no obstacle, pass None.")
    flow = NoSlipFlow(basis, bodies, viscosity, stream, forces, divides=options["dt"] is None)
    flow.settings = {"viscosity": viscosity, "stream": stream.tolist()}
    state = flow.start(state)
    options["dt"] = options["dt"] or float(
        f"{flow.natural_step(state, float(np.max(options['t']))):.2g}"
    )
    speeds = [float(np.hypot(*stream))]

    def look(fields: Sequence[np.ndarray], t: float) -> None:
        speeds.append(float(np.hypot(*fields).max()) / 2)

    def derive(fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        return {"p": flow.pressure(fields, t), "vorticity": curl(basis, *fields)}

    def with_forces(result: xr.Dataset) -> xr.Dataset:
        if "sample_time" not in result.dims:
            return result
        result = result.rename(sample_time="step_time")
        for name in ("force_x", "force_y"):
            keys = [f"{name} {i}" for i in range(len(bodies))]
            values = np.column_stack([result[key] for key in keys])
            forces = (("step_time", "body"), values) if is_list else ("step_time", values[:, 0])
            result = result.drop_vars(keys).assign({name: forces})
        names = [body.name for body in bodies]
        is_named = is_list and None not in names and len(set(names)) == len(names)
        return (
            result.assign_coords(body=names if is_named else range(len(names)))
            if is_list
            else result
        )

    described = attributes | {"scheme": "rk3", "dealias": "2/3-product", "dt": options["dt"]}
    with finishing_partial(with_forces):
        result = with_forces(run(flow, state, look, derive, described, **options))
    h = max(axis.spacing for axis in basis.grid.axes.values())
    if (layers := h * math.sqrt(max(speeds) / (viscosity * flow.size))) > _THICKNESSES_IN_A_CELL:
        warnings.warn(
            f"a cell is about {layers:.2g} times as wide as the boundary layer, so the forces "
            "cannot be trusted. Make the cells that much smaller, or the viscosity larger.",
            ResolutionWarning,
            stacklevel=3,
        )
    return result


def penalty(
    basis: Basis,
    obstacle: Any,
    viscosity: float,
    stream: np.ndarray,
    state: Sequence[np.ndarray],
    forces: Sequence[Value],
    attributes: dict[str, Any],
    **options: Any,
) -> xr.Dataset:
    if isinstance(obstacle, list | tuple) or not all(force.is_zero for force in forces):
        raise ProblemError('method="penalty" takes one obstacle, and no forcing. Use "sharp".')
    flow = ObstacleFlow(basis, obstacle, viscosity=viscosity, stream=stream)
    h, end = min(axis.spacing for axis in basis.grid.axes.values()), float(np.max(options["t"]))
    dt = options["dt"] or _PENALTY_COURANT * h / np.abs(stream).sum()
    options["dt"] = dt = end / math.ceil(end / dt - 1e-9) if end else dt
    added = {name: u - mean for name, u, mean in zip("uv", state, stream, strict=True)}
    initial = added if any(map(np.any, added.values())) else None

    def labelled(result: xr.Dataset) -> xr.Dataset:
        if "sample_time" in result.dims:
            result = result.rename(sample_time="step_time")
        return result.assign_attrs(attributes, scheme="strang", dealias="2/3-product", dt=dt)

    with finishing_partial(labelled):
        return labelled(flow.run(every=dt, initial=initial, **options))
