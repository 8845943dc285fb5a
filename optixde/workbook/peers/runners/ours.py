"""This package, through whole public calls; and the yardstick."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import optixde as ox
from optixde.backends import host
from optixde.workbook.contests import CONTESTS
from optixde.workbook.lshape import singular_solution

Call = Callable[[], np.ndarray]


def yardstick(start: np.ndarray, steps: int) -> Call:
    def call() -> np.ndarray:
        for _ in range(steps):
            field = host.irfftn(host.rfftn(start), start.shape)
        return field

    return call


def contest(name: str, start: np.ndarray, dt: float, steps: int) -> Call:
    grid = CONTESTS[name].grid(len(start))
    return functools.partial(CONTESTS[name].run, grid, start, dt, steps, threads=1)


def typed(name: str, text: str, start: np.ndarray, dt: float, steps: int, **options: Any) -> Call:
    grid = CONTESTS[name].grid(len(start))
    options |= {"initial": start, "t": [steps * dt], "dt": dt, "threads": 1, "progress": False}

    def call() -> np.ndarray:
        try:
            return ox.solve(text, grid, **options).u.values[-1]
        except ox.SolverError:  # the search tries steps that are too long
            return np.full_like(start, np.nan)

    return call


def l_shape(n: int) -> Call:
    def call() -> np.ndarray:
        grid = ox.Grid(x=ox.Interval(-1, 1, n), y=ox.Interval(-1, 1, n))
        shape = ox.Box((-1, -1), (1, 1)) - ox.Box((0, -1), (1, 0))
        data = ox.Dirichlet(singular_solution)
        try:
            u = ox.solve("lap(u) = 0", grid, domain=shape, bc=data, threads=1).u.values
        except ox.ProblemError:  # the search tries grids that are too coarse for the corner
            return np.full((4, 1), np.nan)
        nodes = np.broadcast_arrays(*grid.coordinates.values(), u, 1.0)
        return np.stack(nodes)[:, np.isfinite(u)]

    return call


PROBLEMS = {
    **{name: functools.partial(contest, name) for name in CONTESTS},
    "yardstick": yardstick,
    "allen_cahn_benchmark": functools.partial(
        typed, "allen_cahn_etdrk4", "u_t = 0.04^2 * lap(u) + u - u^3"
    ),
    "burgers_benchmark": functools.partial(typed, "burgers", "u_t + u*u_x = 0.01/pi * u_xx"),
    "l_shape": l_shape,
}
