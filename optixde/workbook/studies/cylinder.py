"""The cylinder benchmark, in units of the diameter and the stream's speed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from optixde.geometry.primitives import Disk
from optixde.grids.axes import Periodic
from optixde.grids.grid import Grid
from optixde.methods.flow.penalty import ObstacleFlow
from optixde.series.basis import Basis


def cylinder_flow(
    n: int,
    reynolds: float,
    length: float,
    height: float,
    eta: float,
    mask: float,
    **options: Any,
) -> ObstacleFlow:
    """`n` counts nodes to a diameter, and `mask` the cells in the mask's half-width.

    The options are the basis's.
    """
    grid = Grid(x=Periodic(0, length, round(n * length)), y=Periodic(0, height, round(n * height)))
    return ObstacleFlow(
        Basis(grid, **options),
        Disk((length / 4, height / 2), 0.5),
        viscosity=1 / reynolds,
        eta=eta,
        width=mask / n,
        fringe=length / 8,
        fringe_time=0.25,
    )


def shedding(
    n: int,
    reynolds: float,
    length: float,
    height: float,
    eta: float,
    mask: float,
    dt: float,
    end: float,
    every: float,
    checkpoint: Path | None = None,
) -> xr.Dataset:
    """The histories, and the fields at the end."""
    xc, yc = length / 4, height / 2

    def nudge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.02 * np.exp(-(((x - xc - 1) / 0.55) ** 2) - ((y - yc - 0.3) / 0.5) ** 2)

    result = cylinder_flow(n, reynolds, length, height, eta, mask).run(
        t=[end],
        dt=dt,
        every=every,
        initial={"u": 0, "v": nudge},
        probes=[(xc + 3, yc + 0.5)],
        checkpoint=checkpoint,
    )
    return result.assign(drag=2 * result.force_x, lift=2 * result.force_y).isel(t=-1)
