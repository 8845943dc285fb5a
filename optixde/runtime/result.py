"""The one builder of results: whole or partial, steady or evolving."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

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

    axes, backend = basis.grid.axes, basis.backend
    coordinates: dict[str, Any] = {name: axis.nodes for name, axis in axes.items()}
    if times is None:
        fields = {**state, **outputs.derive(list(state.values()), 0.0)}
    else:
        derived, coordinates["t"] = dict[str, np.ndarray](), np.array(times)
        for i, t in enumerate(times):
            for name, values in outputs.derive([u[i] for u in state.values()], t).items():
                if name not in derived:
                    derived[name] = np.empty_like(next(iter(state.values())))
                derived[name][i] = values
        fields = {**state, **derived}
    dims = (*["t"] * (times is not None), *axes)
    variables = {name: (dims, values) for name, values in fields.items()} | dict(series or {})
    extra = {name: c for name, c in outputs.coordinates.items() if name not in variables}
    attributes = {"steps": steps, "backend": backend.name, "precision": backend.precision}
    return xr.Dataset(
        variables, extra | coordinates, {**attributes, **_versions(), **outputs.attributes}
    )
