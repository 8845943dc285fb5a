"""The nodes of a domain: inside ones, and the ghosts around them, each with a boundary point.

The grid's box is the corner of a slightly larger periodic one, whose transform is fast. The box's
own sides are then a boundary like any other. Fields are flat arrays over that larger box.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from optixde.backends import host
from optixde.errors import ProblemError
from optixde.geometry.shapes import Shape
from optixde.grids.grid import Grid
from optixde.methods.shape import fitting
from optixde.methods.shape.solid import ASKEW, Solid, place

_HELPERS = 12
Difference = Callable[[int, Any], Any]


class Lattice:
    def __init__(self, grid: Grid, shape: Shape) -> None:
        if grid.ndim == 1:
            raise ProblemError(
                "domain needs two or three axes. In one, make the Interval the domain."
            )
        self.grid, self.solid = grid, Solid(grid, shape)
        self.spacing = self.solid.spacing
        self.shape = tuple(
            axis.n if axis.is_periodic else host.next_fast_len(axis.n, real=True)
            for axis in grid.axes.values()
        )
        self.size = int(np.prod(self.shape))
        self.solid.require_thick()
        self.is_inside, is_on = self._classify()
        self.inside = np.flatnonzero(self.is_inside)
        if not self.inside.size:
            raise ProblemError(f"the domain is empty: no node of {grid} lies in it.")
        self.ghosts = np.flatnonzero(
            ndimage.maximum_filter(self.is_inside, 3, mode="wrap") & ~self.is_inside
        )
        if not self.ghosts.size:
            raise ProblemError("the domain covers the whole periodic box. Leave out domain.")
        self.is_rim = is_on.ravel()[self.ghosts]  # on the boundary itself
        self.shown = np.sort(np.concatenate([self.inside, self.ghosts[self.is_rim]]))
        self._find_boundary_points()
        self.neighbours = fitting.neighbours(
            self.is_inside, self.cells(self.ghosts), self._seeds, self.offsets
        )

    def cells(self, nodes: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(nodes, self.shape))

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        return self.solid.start + self.spacing * self.cells(nodes)

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.grid.axes, np.ascontiguousarray(points.T), strict=True))

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """The grid's part of a flat array, as a view."""
        return values.reshape(self.shape)[tuple(map(slice, self.grid.shape))]

    def stored(self, u: np.ndarray) -> np.ndarray:
        """An array on the grid, with zero outside the domain."""
        kept = np.zeros_like(u)
        kept[self.shown] = u[self.shown]
        return self.on_grid(kept)

    @functools.cached_property
    def shown_points(self) -> np.ndarray:
        points = self.positions(self.shown)
        points[np.searchsorted(self.shown, self.ghosts[self.is_rim])] = self.rim_points[self.is_rim]
        return points

    def _classify(self) -> tuple[np.ndarray, np.ndarray]:
        solid, flat = self.solid, np.zeros((2, self.size), bool)
        inside, on = (self.on_grid(each) for each in flat)
        nodes = np.stack(np.broadcast_arrays(*self.grid.coordinates.values()), axis=-1)
        inside[...] = solid.contains(nodes.reshape(-1, self.grid.ndim)).reshape(self.grid.shape)
        whole = flat[0].reshape(self.shape)
        core = ndimage.minimum_filter(whole, 3, mode="wrap")
        close = self.on_grid(ndimage.maximum_filter(whole, 5, mode="wrap") & ~core).copy()
        for position in np.flatnonzero(~solid.is_periodic):
            np.moveaxis(close, position, 0)[[0, -1]] = True
        probes = solid.around(nodes[close], max(1e-7 * solid.h, 4 * solid.rounding))
        inside[close], on[close] = probes.all(axis=0), probes.any(axis=0)
        return whole, flat[1].reshape(self.shape)

    def _find_boundary_points(self) -> None:
        """Of the links from a ghost to inside nodes, take the one that is cut closest to it."""
        solid, cells = self.solid, self.cells(self.ghosts)
        steps = np.array(
            [s for s in itertools.product((-1, 0, 1), repeat=cells.shape[1]) if any(s)]
        )
        is_link = self.is_inside[tuple(np.moveaxis((cells[:, None] + steps) % self.shape, -1, 0))]
        reach = np.where(is_link, np.abs(steps).sum(axis=1), 9)
        ghost, step = np.nonzero(reach == reach.min(axis=1, keepdims=True))
        outer = self.positions(self.ghosts)[ghost]
        inner = outer + steps[step] * self.spacing
        cuts = np.linalg.norm((solid.crossing(inner, outer, 6) - outer) / self.spacing, axis=1)
        order = np.lexsort((cuts, ghost))
        best = order[np.unique(ghost[order], return_index=True)[1]]
        inner, outer, self._seeds = inner[best], outer[best], steps[step[best]]
        # A link that is aimed a little aside meets no corner, where data and normal are unclear.
        aside = outer + 0.01 * (outer - inner) + 1e-3 * self.spacing * ASKEW[: cells.shape[1]]
        found = solid.crossing(inner, np.where(solid.contains(aside)[:, None], outer, aside))
        level, self.normals, self.part = solid.near(found)
        if np.abs(level).max() > 0.1 * solid.h:
            raise ProblemError(
                "the domain does not join up across the periodic box, or its level set jumps, "
                f"near {place(found[np.abs(level).argmax()])}. "
                "Move the shape, or use an Interval there."
            )
        # Data may be undefined, or on another branch, a rounding error outside.
        inwards = solid.rounding / 16 * self._seeds
        self.offsets = (found + inwards - outer) / self.spacing
        self.points = solid.wrapped(found + inwards)
        self.rim_points = solid.wrapped(outer + inwards)

    @functools.cached_property
    def pieces(self) -> np.ndarray:
        """For each node inside and each ghost, the number of its connected piece."""
        labels, count = ndimage.label(self.is_inside, np.ones((3,) * len(self.shape)))
        ends = [(labels.take(0, i).ravel(), labels.take(-1, i).ravel()) for i in range(labels.ndim)]
        first, last = np.concatenate(ends, axis=1)
        joined = (first > 0) & (last > 0)
        graph = sparse.coo_array(
            (np.ones(joined.sum()), (first[joined], last[joined])), (count + 1,) * 2
        )
        labels = sparse.csgraph.connected_components(graph)[1][labels]
        seeds = (self.cells(self.ghosts) + self._seeds) % self.shape
        labels.flat[self.ghosts] = labels[tuple(seeds.T)]
        return labels.ravel()

    @functools.cached_property
    def extrapolation(self) -> sparse.csr_array:
        """From values inside to the ghosts, with no boundary condition."""
        is_cramped = ~self.neighbours.is_real.all(axis=1)  # these get a plane, for stability
        lowered = (5 - self.grid.ndim) * is_cramped
        return fitting.fit(self.neighbours, self.offsets, self.size, None, lowered).of_nodes

    def walls(self, factors: np.ndarray, offsets: np.ndarray) -> fitting.GhostConditions:
        """Of the nearest boundary points, those that face a ghost's own inside nodes."""
        cells = self.cells(self.ghosts)
        points, count = cells + offsets, min(_HELPERS, len(cells))
        others = KDTree(points).query(points, count)[1]
        seeds = np.ravel_multi_index(tuple((cells + self._seeds).T), self.shape, "wrap")
        known = np.where(self.neighbours.is_real, self.neighbours.nodes, -1)
        own = np.c_[: len(cells)]
        is_seen = np.array([(known == seeds[each, None]).any(axis=1) for each in others.T]).T
        others = np.hstack([own, np.where(is_seen, others, own)])
        return fitting.GhostConditions(factors, others, points[others] - points[:, None])

    def layer(self, depth: int) -> np.ndarray:
        """The inside nodes within so many cells of a ghost."""
        core = ndimage.minimum_filter(self.is_inside, 2 * depth + 1, mode="wrap")
        return np.flatnonzero(self.is_inside & ~core)

    def rows(
        self, operator: Callable[..., np.ndarray], nodes: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`mass` or `laplacian` at some nodes, as matrices on the inside and on the ghosts."""
        ndim = len(self.shape)
        stencil = operator(
            np.pad(np.ones((1,) * ndim), 1),
            lambda i, u: ndimage.correlate1d(u, [1, -2, 1], i, mode="constant"),
        )
        cells = (self.cells(nodes)[:, None] + np.argwhere(stencil) - 1) % self.shape
        columns = np.ravel_multi_index(tuple(cells.T), self.shape).T
        entries, rows = np.broadcast_arrays(stencil[stencil != 0], np.c_[: len(nodes)])
        is_in = self.is_inside.ravel()[columns]
        ghosts = np.searchsorted(self.ghosts, columns[~is_in])
        on_inside = entries[is_in], (rows[is_in], columns[is_in])
        on_ghosts = entries[~is_in], (rows[~is_in], ghosts)
        return (
            sparse.csr_array(on_inside, (len(nodes), self.size)),
            sparse.csr_array(on_ghosts, (len(nodes), len(self.ghosts))),
        )

    def mass(self, u: Any, second: Difference) -> Any:
        """With `laplacian` below, laplacian(u) = mass(∇²u) to fourth order."""
        return u + sum(second(i, u) for i in range(len(self.shape))) / 12

    def laplacian(self, u: Any, difference: Difference | None = None) -> Any:
        """Nine points in two dimensions, and nineteen in three."""
        second, weights = difference or self._second_difference, (self.spacing**-2).tolist()
        pure = [second(i, u) for i in range(len(weights))]
        pairs = itertools.combinations(range(len(weights)), 2)
        mixed: Any = sum((weights[i] + weights[j]) / 12 * second(i, pure[j]) for i, j in pairs)
        return sum((w * each for w, each in zip(weights, pure, strict=True)), mixed)

    def _second_difference(self, position: int, u: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(u.reshape(self.shape), [1, -2, 1], position, mode="wrap").ravel()
