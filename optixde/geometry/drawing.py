"""A shape's picture for a notebook."""

from collections.abc import Sequence

import numpy as np
import shapely

from optixde.grids.axes import Interval
from optixde.grids.grid import Grid

_PIXELS = 240


def frame(bounds: Sequence[np.ndarray | None]) -> Grid | None:
    """None in three dimensions. A level set has no bounds of its own, so it is drawn about 0."""
    known = [each for each in bounds if each is not None]
    if any(each.shape != (2, 2) for each in known):
        return None
    corners = np.concatenate(known or [np.array([[-2.0, -2.0], [2.0, 2.0]])])
    margin = 0.1 * np.ptp(corners, axis=0).max()
    (x0, y0), (x1, y1) = corners.min(axis=0) - margin, corners.max(axis=0) + margin
    return Grid(x=Interval(x0, x1, 128), y=Interval(y0, y1, 128))


def svg(region: shapely.Geometry, grid: Grid) -> str:
    (x0, x1), (y0, y1) = ((axis.start, axis.stop) for axis in grid.axes.values())
    scale = _PIXELS / max(x1 - x0, y1 - y0)
    width, height = (x1 - x0) * scale, (y1 - y0) * scale
    rings = shapely.get_rings(shapely.get_parts(region.simplify(0.1 / scale)))
    path = "".join(
        "M"
        + " ".join(f"{(x - x0) * scale:.1f},{(y1 - y) * scale:.1f}" for x, y in ring.coords)
        + "Z"
        for ring in rings
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_PIXELS}" height="{height + 16:.0f}">'
        f'<rect width="{width:.0f}" height="{height:.0f}" fill="none" stroke="#bbb"/>'
        f'<path d="{path}" fill="#9ecae1" fill-rule="evenodd" stroke="#0072B2"/>'
        f'<text y="{height + 12:.0f}" font-size="10" font-family="sans-serif" fill="#777">'
        f"[{x0:.3g}, {x1:.3g}] × [{y0:.3g}, {y1:.3g}]</text></svg>"
    )
