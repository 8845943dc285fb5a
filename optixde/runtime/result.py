"""The one builder of results: whole or partial, steady or evolving."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.grids.grid import to_json
from optixde.operators.discrete import Outputs
from optixde.series.basis import Basis

if TYPE_CHECKING:
    import xarray as xr


@functools.cache
def _versions() -> dict[str, str]:
    names = {"optixde": "optixde-workbook", "numpy": "numpy", "scipy": "scipy", "numba": "numba"}
    return {f"{key}_version": version(name) for key, name in names.items()}


def dataset(
    basis: Basis,
    outputs: Outputs,
    state: Mapping[str, np.ndarray],
    times: Sequence[float] | None = None,
    series: Mapping[str, Any] | None = None,
    steps: int = 0,
) -> xr.Dataset:
    """`state` has each field along the times, or along the axes alone if there are none."""
    import xarray as xr

    grid, backend = outputs.grid or basis.grid, basis.backend
    axes = grid.axes
    coordinates: dict[str, Any] = {name: axis.nodes for name, axis in axes.items()}
    if times is None:
        fields = {**state, **outputs.derive(list(state.values()), 0.0)}
    else:
        derived, coordinates["t"] = dict[str, np.ndarray](), np.array(times)
        for i, t in enumerate(times):
            for name, values in outputs.derive([u[i] for u in state.values()], t).items():
                if name not in derived:
                    derived[name] = np.empty(
                        (len(times), *grid.shape), next(iter(state.values())).dtype
                    )
                derived[name][i] = values
        empty = {name: u.reshape(0, *grid.shape) for name, u in state.items() if not len(times)}
        fields = {**state, **empty, **derived}
    dims = (*["t"] * (times is not None), *axes)
    variables = {name: (dims, values) for name, values in fields.items()} | dict(series or {})
    extra = {name: c for name, c in outputs.coordinates.items() if name not in variables}
    attributes = {"steps": steps, "backend": backend.name, "precision": backend.precision}
    attributes["grid"] = to_json(grid)
    return xr.Dataset(
        variables, extra | coordinates, {**attributes, **_versions(), **outputs.attributes}
    )
