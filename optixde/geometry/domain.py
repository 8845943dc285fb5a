"""A shape on a grid: its masks, normals and boundary segments (supplement 1.4)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from optixde.errors import ProblemError, instance, one_of, positive
from optixde.geometry.shapes import Shape, beside_boundary, gradient, require_shape
from optixde.grids.grid import Grid
from optixde.series.basis import Basis

PROFILES = ("compact", "tanh", "binary")
_DEFAULT_CELLS = 2.5
# Every piece of a shape, and every hole in it, must have a node this many cells deep.
_LEAST_DEPTH = 1.5


class Domain:
    """A shape on a grid as a mask, for the paper's penalty methods in `embedded` and `fluids`.

    `solve` and `flow` need none: they take the shape itself.

    Args:
        grid: The grid.
        shape: The region in which the equation holds.
        width: The half-width of the mask's transition, 2.5 cells by default.
        profile: "compact", which ends at that width; "tanh", which has a tail; or "binary", a jump.
        label: What error messages call the shape.

    Attributes:
        level: The signed distance from the boundary at each node, negative inside.
        inside: Whether each node lies in the shape, or on its boundary.

    Raises:
        ProblemError: If the shape is empty, or has a piece or a hole under three cells thick.

    Example:
        >>> import optixde as ox
        >>> side = ox.Interval(-1, 1, 33)
        >>> grid = ox.Grid(x=side, y=side)
        >>> domain = ox.Domain(grid, ox.Disk((0, 0), 0.5))
        >>> domain.mask[16, [16, 24, 32]].round(3)  # at the centre, on the boundary, and outside
        array([1. , 0.5, 0. ])
    """

    def __init__(
        self,
        grid: Grid,
        shape: Shape,
        width: float | None = None,
        profile: str = "compact",
        *,
        label: str = "domain",
    ) -> None:
        self.grid: Grid = instance("grid", grid, Grid, "an ox.Grid")
        self.spacing = max(axis.spacing for axis in grid.axes.values())
        self.width = _DEFAULT_CELLS * self.spacing if width is None else positive("width", width)
        self.profile = one_of("profile", profile, PROFILES)
        self._parts = require_shape(label, shape).parts(grid)
        self.level, self._nearest = shape.sample(grid)
        self._require_resolved(label)
        # A node on the boundary is inside, whichever way its level was rounded, if an edge or a
        # whole cell joins it to the interior. That leaves out the stub of a subtracted edge.
        rounding = 1e-9 * self.spacing
        self._interior, closed = self.level < -rounding, self.level <= rounding
        in_a_cell = ndimage.binary_opening(closed, np.ones((2,) * grid.ndim, bool))
        self.inside = in_a_cell | (closed & ndimage.binary_dilation(self._interior))

    @cached_property
    def mask(self) -> np.ndarray:
        """One inside, zero outside, and the profile in between."""
        if self.profile == "binary":
            return self.inside.astype(float)
        s = -self.level / self.width
        if self.profile == "tanh":
            return (1 + np.tanh(s)) / 2
        ramp = np.clip((1 + s + np.sin(np.pi * s) / np.pi) / 2, 0, 1)
        return np.where(np.abs(s) < 1, ramp, s > 0)

    @cached_property
    def band(self) -> np.ndarray:
        """One on the boundary, and zero away from it."""
        if self.profile == "binary":
            return (np.abs(self.level) < self.width).astype(float)
        return 4 * self.mask * (1 - self.mask)

    @cached_property
    def normals(self) -> tuple[np.ndarray, ...]:
        """The outward unit normal's components, where the level has a slope."""
        parts = gradient(self.grid, self.level)
        length = np.sqrt(sum(part**2 for part in parts) + 1e-24)
        return tuple(part / length for part in parts)

    @cached_property
    def segments(self) -> dict[tuple[str, ...], np.ndarray]:
        """A partition of the nodes by their nearest part of the boundary, keyed by its names.

        Parts that lie outside the grid, or that another shape has cut away, do not appear.
        """
        edge = beside_boundary(self._interior) & self._interior
        if not edge.any():
            return {}
        spacings = [axis.spacing for axis in self.grid.axes.values()]
        closest = ndimage.distance_transform_edt(~edge, spacings, False, True)
        owner = self._nearest[tuple(closest)]
        partition: dict[tuple[str, ...], np.ndarray] = {}
        for index in np.unique(owner):
            keys = self._parts[index]
            partition[keys] = partition.get(keys, False) | (owner == index)
        return partition

    def _require_resolved(self, label: str) -> None:
        # A piece that slips between the nodes still brings the level close to zero at some.
        near = 0.5 * np.sqrt(self.grid.ndim) * self.spacing
        if self.level.min() >= near:
            raise ProblemError(f"the {label} is empty: no node of {self.grid} lies in it.")
        self._require_deep(self.level, self.level < near, f"the {label}")
        holes = ndimage.binary_fill_holes(self.level < -near) & (self.level >= -near)
        self._require_deep(-self.level, holes, f"a hole in the {label}")

    def _require_deep(self, level: np.ndarray, region: np.ndarray, what: str) -> None:
        pieces, count = ndimage.label(region)
        for piece in range(1, count + 1):
            index = ndimage.minimum_position(level, pieces, piece)
            depth = -level[index] / self.spacing
            if depth < _LEAST_DEPTH:
                axes = zip(self.grid.axes.values(), index, strict=True)
                place = ", ".join(f"{axis.nodes[i]:.4g}" for axis, i in axes)
                raise ProblemError(
                    f"the grid cannot resolve {what}: near ({place}) it is empty, or about "
                    f"{max(2 * depth, 0):.1f} cells thick, and needs {2 * _LEAST_DEPTH:g}. "
                    "Refine the grid."
                )


def require_domain(basis: Basis, domain: Any) -> Domain:
    instance("domain", domain, Domain, "an ox.Domain, as in ox.Domain(grid, shape)")
    if domain.grid != basis.grid:
        raise ProblemError(f"domain lies on {domain.grid}, but the basis on {basis.grid}.")
    return domain
