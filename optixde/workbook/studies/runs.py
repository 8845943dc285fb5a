"""Solver runs that take long, or that several notebooks need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

import optixde as ox


def decaying_mode(
    n: int,
    mode: Sequence[int],
    dt: float,
    times: Sequence[float],
    diffusivity: float,
    amplitude: float,
    precision: str = "double",
) -> xr.Dataset:
    """One sine mode diffusing on n² interior nodes, with a pair of transforms in every step."""
    side = ox.Interval(0, np.pi, n + 2)
    basis = ox.Basis(ox.Grid(x=side, y=side), ox.Dirichlet(0), precision=precision)
    flow = ox.round_trip(ox.models.diffusion(basis, diffusivity))
    x, y = basis.grid.coordinates.values()
    start = amplitude * np.sin(mode[0] * x) * np.sin(mode[1] * y)
    result = ox.evolve(flow, start, t=times, dt=dt).isel(x=slice(1, -1), y=slice(1, -1))
    rate = diffusivity * (mode[0] ** 2 + mode[1] ** 2)
    exact = np.exp(-rate * result.t.values)[:, None, None] * start[1:-1, 1:-1]
    return result.assign(exact=(result.u.dims, exact), rate=rate)


def steepening_sine(
    n: int, steps: int, dealias: str, viscosity: float, end: float, samples: int
) -> xr.Dataset:
    """The Burgers benchmark."""
    basis = ox.Basis(ox.Grid(x=ox.Periodic(-1, 1, n)))
    return ox.evolve(
        ox.models.burgers(basis, viscosity, dealias),
        lambda x: -np.sin(np.pi * x),
        t=np.linspace(0, end, samples + 1),
        dt=end / steps,
    )
