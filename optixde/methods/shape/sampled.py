"""The user's arrays and functions on a shape, outside which they may be undefined."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optixde.errors import ProblemError
from optixde.expressions.algebra import Form
from optixde.expressions.values import Value, by_name
from optixde.grids.grid import Grid
from optixde.methods.shape.lattice import Lattice
from optixde.problem.sampled import Given


class SampledInside(Given):
    """On a shape, where a value may be undefined outside."""

    def __init__(self, label: str, given: Any, grid: Grid, lattice: Lattice) -> None:
        self.label, self._given, self._lattice = label, given, lattice
        self.function = given if callable(given) else None
        inside = lattice.named(lattice.positions(lattice.inside))
        if callable(given):
            self.on_grid = Value(label, given, inside, True)
            self.variables = by_name(label, given, [*grid.axes, "t"])[0]
        else:
            values = values_at_nodes(label, given, lattice, lattice.inside)
            self.on_grid = Value(label, values, inside, True)
            self.variables = list(grid.axes) if (values != values[0]).any() else []

    def __call__(
        self, orders: Sequence[str], coordinates: Mapping[str, np.ndarray], t: float
    ) -> np.ndarray:
        if orders:
            raise ProblemError(
                f"on a shape, {self.label} can be differentiated only if it is text."
            )
        if callable(self._given):
            return Value(self.label, self._given, coordinates, True).at(t)
        solid = self._lattice.solid
        cells = (np.column_stack(list(coordinates.values())) - solid.start) / solid.spacing
        if np.abs(cells - cells.round()).max() > 1e-6:
            raise ProblemError(
                f"{self.label} is known at the nodes only, but the boundary lies between them. "
                "Give it as text or as a function."
            )
        index = tuple(cells.round().astype(int).T)
        nodes = np.ravel_multi_index(index, self._lattice.shape, "wrap")
        return values_at_nodes(self.label, self._given, self._lattice, nodes)


def values_at_nodes(label: str, given: Any, lattice: Lattice, nodes: np.ndarray) -> np.ndarray:
    """At time 0. An array may hold NaN at the other nodes."""
    if not isinstance(given, Form) and not callable(given):
        everywhere = Value(label, given, lattice.grid.coordinates, True, may_have_gaps=True).at(0.0)
        index = np.unravel_index(nodes, lattice.shape)
        given = np.broadcast_to(everywhere, lattice.grid.shape)[index]
    return Value(label, given, lattice.named(lattice.positions(nodes)), True).at(0.0)
