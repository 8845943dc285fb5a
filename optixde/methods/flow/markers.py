"""No-slip on markers along a body, in one projection with incompressibility.

This is Taira and Colonius's immersed-boundary projection, with Roma's three-point kernel.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree
from shapely import affinity

from optixde.backends import Vector, Vectors
from optixde.errors import ProblemError
from optixde.geometry.shapes import Shape, box_of, polygons, require_shape
from optixde.grids.grid import Grid

# In cells. The kernel thickens a body, so its markers sit a little inside.
_SPACING, _INSET, _CLOSEST, _LEAST_SIZE, _LONGEST_LOSS = 1.1, 0.3, 0.6, 4, 5
_NULL, _SAMPLES = 1e-6, 4


class Markers:
    """Points along the bodies' walls, and the matrix that interpolates a field to them."""

    def __init__(self, grid: Grid, bodies: Sequence[Shape]) -> None:
        self.shape = grid.shape
        self._start, self._spacing = np.array([(a.start, a.spacing) for a in grid.axes.values()]).T
        self.cell_area = self._spacing.prod()
        for body in bodies:
            require_shape("each obstacle", body).parts(grid)
        self.regions = [body.region(grid) for body in bodies]
        placed = [self._place(region) for region in self.regions]
        self.regions = [polygons(region & box_of(grid)) for region in self.regions]
        for i, j in zip(*np.triu_indices(len(bodies), 1), strict=True):
            if self.regions[i].intersection(self.regions[j]).area > 0:
                raise ProblemError(
                    f"obstacles {i} and {j} overlap. To make them one, join them by |."
                )
        cells = np.concatenate(placed)
        owner = np.repeat(np.arange(len(placed)), list(map(len, placed)))
        # Where the two sides of a thin tip meet, one row of markers is enough.
        is_kept = np.ones(len(cells), bool)
        tree = KDTree(cells % self.shape % self.shape, boxsize=self.shape)
        for i, j in sorted(tree.query_pairs(_CLOSEST)):
            is_kept[j] &= not is_kept[i]
        self.cells, self.owner = cells[is_kept], owner[is_kept]
        near = self.cells.round().astype(int)[:, :, None] + [-1, 0, 1]
        weights = _roma(near - self.cells[:, :, None])
        rows, columns = near[:, 0] % self.shape[0], near[:, 1] % self.shape[1]
        self.rows = slice(int(rows.min()), int(rows.max()) + 1)
        nodes = (rows[:, :, None] - self.rows.start) * self.shape[1] + columns[:, None]
        entries = (weights[:, 0, :, None] * weights[:, 1, None]).ravel()
        size = (len(self.cells), (self.rows.stop - self.rows.start) * self.shape[1])
        self.interpolation = sparse.csr_array(
            (entries, (np.repeat(np.arange(size[0]), 9), nodes.ravel())), size
        )

    def _place(self, region: shapely.Geometry) -> np.ndarray:
        box = shapely.box(0, 0, *self.shape)
        body = shapely.transform(region, lambda points: (points - self._start) / self._spacing)
        seen, core = polygons(body & box), body.buffer(-_INSET)
        if seen.is_empty:
            raise ProblemError("the obstacle is empty, or lies outside the grid.")
        lost = polygons(seen - core.buffer(_LONGEST_LOSS))
        small = [part for part in seen.geoms if extent(part) < _LEAST_SIZE]
        for part in (*lost.geoms, *small):
            x, y = self._start + self._spacing * shapely.get_coordinates(part.centroid)[0]
            raise ProblemError(
                f"the grid cannot resolve the obstacle: near ({x:.4g}, {y:.4g}) it is thinner than "
                f"a cell, or under {_LEAST_SIZE} cells long. Refine the grid."
            )
        # Where the box cuts a body, the cut is a wall unless the body goes on across the seam.
        shifts = itertools.product(*((-n, 0, n) for n in self.shape))
        tiles = [affinity.translate(seen, *shift) for shift in shifts]
        joined = shapely.union_all(tiles, grid_size=2**-20)
        for end in ((self.shape[0], 0), (0, self.shape[1])):
            cut = (joined.boundary & shapely.LineString([(0, 0), end])).length
            if 1 < cut < sum(end) - 1 and not box.buffer(0.01).contains(body):
                raise ProblemError(
                    "the obstacle crosses the edge of the periodic box, and does not go on at the "
                    "opposite one. Move it inside, or add its image there."
                )
        walls = joined.buffer(-_INSET).boundary & box
        points = []
        for line in shapely.get_parts(shapely.line_merge(walls)):
            count = max(1, round(line.length / _SPACING))
            # Starting from the far left keeps any symmetry about the first axis.
            first = line.project(shapely.Point(line.bounds[0] - 1e6, line.centroid.y))
            along = (first + np.arange(count) * line.length / count) % line.length
            points.append(shapely.get_coordinates(line.interpolate(along)))
        if not points:
            raise ProblemError("the obstacle fills the whole box.")
        return np.concatenate(points)

    @functools.cached_property
    def fluid_share(self) -> np.ndarray:
        """Of each node's cell."""
        solid, share = shapely.union_all(self.regions), np.zeros(self.shape)
        shapely.prepare(solid)
        for offset in itertools.product((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5, repeat=2):
            axes = zip(self._start, self._spacing, self.shape, offset, strict=True)
            x, y = (start + h * ((np.arange(n) + shift) % n) for start, h, n, shift in axes)
            share += ~shapely.contains_xy(solid, x[:, None], y) / _SAMPLES**2
        return share

    def inverse(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """The pseudo-inverse of interpolate ∘ project ∘ spread, from the projection's xx, xy and yy
        responses to a unit force. A uniform push on a closed wall moves nothing, hence "pseudo"."""
        nodes = np.unique(self.interpolation.indices)
        weights, (i, j) = self.interpolation[:, nodes], np.divmod(nodes, self.shape[1])
        xx, xy, yy = (
            weights @ (weights @ table[i[:, None] - i, j[:, None] - j]).T for table in tables
        )
        return np.linalg.pinv(np.block([[xx, xy], [xy.T, yy]]), _NULL, hermitian=True)


class Wall:
    """The push on the markers' rows whose projection cancels a velocity at the markers."""

    def __init__(self, markers: Markers, tables: Sequence[np.ndarray], vectors: Vectors) -> None:
        self._vectors, self._count = vectors, len(markers.cells)
        self._interpolate = vectors.matrix(markers.interpolation)
        self._spread = vectors.matrix(markers.interpolation.T)
        self._cancel = vectors.matrix(-markers.inverse(tables))
        owners = np.equal.outer(range(len(markers.regions)), markers.owner)
        self._on_bodies = vectors.matrix(-markers.cell_area * np.kron(np.eye(2), owners))

    def __call__(self, bands: Sequence[Vector]) -> tuple[list[Vector], Vector]:
        """The push, and the impulse on each body along x and then along y."""
        xp, shape = self._vectors.xp, bands[0].shape
        slip = xp.concat([self._interpolate(xp.reshape(band, (-1,))) for band in bands])
        forces = self._cancel(slip)
        parts = forces[: self._count], forces[self._count :]
        return [xp.reshape(self._spread(part), shape) for part in parts], self._on_bodies(forces)


def extent(region: shapely.Geometry) -> float:
    """The longer side of its bounding box."""
    return float(np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max())


def _roma(distance: np.ndarray) -> np.ndarray:
    r = np.abs(distance)
    inner = (1 + np.sqrt((1 - 3 * r**2).clip(0))) / 3
    return np.where(r <= 0.5, inner, (5 - 3 * r - np.sqrt((1 - 3 * (1 - r) ** 2).clip(0))) / 6)
