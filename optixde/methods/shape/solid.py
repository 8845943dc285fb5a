"""A shape as a grid sees it: cut by the sides of its box, and repeated along periodic axes."""

import functools
import itertools

import numpy as np
import shapely

from optixde.errors import ProblemError
from optixde.geometry.shapes import (
    Near,
    Shape,
    box_of,
    higher,
    polygons,
    require_shape,
    rounding_of,
)
from optixde.grids.conditions import box_sides
from optixde.grids.grid import Grid

# No edge, and no seam between two shapes, is likely to lie along this direction.
ASKEW = np.array([0.754877666, 0.569840291, 0.324717957])
THINNEST = 3  # cells. Any closer, and two walls would share ghost nodes.
_SHARPEST = np.radians(7)


class Solid:
    def __init__(self, grid: Grid, shape: Shape) -> None:
        self.grid, self.shape = grid, require_shape("domain", shape)
        axes = grid.axes.values()
        table = np.array([(axis.start, axis.stop, axis.spacing) for axis in axes])
        self.start, self.stop, self.spacing = table.T
        self.is_periodic = np.array([axis.is_periodic for axis in axes])
        self.h, self.rounding = float(self.spacing.max()), rounding_of(grid)
        sides = box_sides(grid)
        self.parts = shape.parts(grid) + [sides.get(a + end, ()) for a in grid.axes for end in "-+"]

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Moved into the box."""
        inside = points.clip(self.start, self.stop)
        if not self.is_periodic.any():
            return inside
        return np.where(
            self.is_periodic, self.start + (points - self.start) % (self.stop - self.start), inside
        )

    def contains(self, points: np.ndarray) -> np.ndarray:
        points = points + self.rounding / 1000 * ASKEW[: self.grid.ndim]  # off any seam
        result = self.shape.contains(self.wrapped(points), self.grid)
        for i in np.flatnonzero(~self.is_periodic):
            result = result & (self.start[i] < points[:, i]) & (points[:, i] < self.stop[i])
        return result

    def near(self, points: np.ndarray) -> Near:
        beyond = np.stack([self.start - points, points - self.stop], axis=2)
        beyond[:, self.is_periodic] = -np.inf
        side = beyond.reshape(len(points), 2 * self.grid.ndim).argmax(axis=1)
        normals = np.kron(np.eye(self.grid.ndim), [[-1], [1]])
        # An edge that lies on the box belongs to the shape.
        level = beyond.max(axis=(1, 2)) - self.rounding
        cut = Near(level, normals[side], side + len(self.parts) - len(normals))
        return higher(self.shape.near(self.wrapped(points), self.grid), cut)

    def crossing(self, inner: np.ndarray, outer: np.ndarray, halvings: int = 48) -> np.ndarray:
        """Where segments leave the shape."""
        for _ in range(halvings):
            middle = (inner + outer) / 2
            is_in = self.contains(middle)[:, None]
            inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
        return inner

    def around(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Whether each of a few points around these is inside. The probes come first."""
        signs = itertools.product((-1, 1), repeat=self.grid.ndim)
        steps = [reach * np.roll(ASKEW[: self.grid.ndim], k) * s for s in signs for k in (0, 1)]
        return np.array([self.contains(points + step) for step in steps])

    @functools.cached_property
    def region(self) -> shapely.MultiPolygon:
        region = self.shape.region(self.grid)
        return polygons(shapely.intersection(region, box_of(self.grid), grid_size=self.rounding))

    def is_on_a_seam(self, points: np.ndarray) -> np.ndarray:
        gaps = np.minimum(points - self.start, self.stop - points)
        return (gaps[:, self.is_periodic] < 4 * self.rounding).any(axis=1)

    def require_thick(self) -> None:
        """Refuse necks, slits, specks and pinholes. The tip of a wedge is thin on any grid."""
        if self.grid.ndim == 2:
            self._require_same_pieces_when_shrunk()
            ends = shapely.get_coordinates(self.region.boundary.segmentize(self.h / 3))
            points = (ends[1:] + ends[:-1]) / 2
            points = points[np.linalg.norm(np.diff(ends, axis=0), axis=1) <= self.h / 2]
            points = points[~self.is_on_a_seam(points)]
        else:
            points = np.concatenate([self._surface(each) for each in self.shape.primitives])
        normals = self.near(points).normal
        for sign, what in ((-1, "the domain"), (1, "a gap or hole in the domain")):
            is_clear = np.ones(len(points), bool)
            for depth in np.linspace(0.4, THINNEST - 0.1, 6):
                far = points + sign * depth * self.h * normals
                hits = is_clear & (self.contains(far) == (sign > 0))
                is_clear &= ~hits
                if hits.any():
                    # Start a little off this wall, so that the search finds the other one.
                    close = points[hits] + sign * 1e-3 * self.h * normals[hits]
                    ends_ = (far[hits], close) if sign > 0 else (close, far[hits])
                    opposite = self.near(self.crossing(*ends_, 20)).normal
                    facing = -(opposite * normals[hits]).sum(axis=1)
                    if facing.max() > np.cos(_SHARPEST):
                        raise self.too_thin(what, points[hits][facing.argmax()])

    def too_thin(self, what: str, point: np.ndarray) -> ProblemError:
        return ProblemError(
            f"the grid cannot resolve {what}: near {place(point)} it is less than {THINNEST} cells "
            f"({THINNEST * self.h:.3g}) across. Refine the grid, or simplify the shape."
        )

    def _require_same_pieces_when_shrunk(self) -> None:
        outside = box_of(self.grid, 2 * THINNEST * self.h) - self.region
        for what, region in (("the domain", self.region), ("a gap or hole in the domain", outside)):
            for piece in shapely.get_parts(region):
                cores = shapely.get_parts(piece.simplify(self.h / 50).buffer(-self.h, 4))
                cores = [core for core in cores if core.area > 0]
                if len(cores) != 1 and not self.is_on_a_seam(shapely.get_coordinates(piece)).any():
                    neck = shapely.shortest_line(*cores[:2]) if cores else piece
                    raise self.too_thin(what, shapely.get_coordinates(neck.centroid)[0])

    def _surface(self, primitive: Shape) -> np.ndarray:
        """Points on a primitive's boundary, about a cell apart, where it bounds the whole shape."""
        close = np.abs(primitive.sample(self.grid).level) < 0.9 * self.h
        points = self.start + self.spacing * np.argwhere(close)
        if not len(points):
            return points
        for _ in range(4):
            level, normal, _ = primitive.near(points, self.grid)
            points = points - level.clip(-self.h, self.h)[:, None] * normal
        step = 1e-3 * self.h * normal
        return points[self.contains(points + step) != self.contains(points - step)]


def place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{round(value, 12) + 0:.4g}" for value in point.tolist()) + ")"
