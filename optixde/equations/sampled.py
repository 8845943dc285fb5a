"""The user's arrays and functions, at whatever points a solver needs them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from optixde.backends import host
from optixde.errors import ProblemError
from optixde.expressions.algebra import Form
from optixde.expressions.values import Value, by_name
from optixde.sharp.lattice import Lattice
from optixde.spectral.grid import Grid, along


class _Given:
    function: Callable[..., Any] | None
    label: str
    variables: list[str]
    __call__: Callable[..., np.ndarray]

    def value(self, orders: Sequence[str], coordinates: Mapping[str, np.ndarray]) -> Value:
        if self.function and not orders:
            return Value(self.label, self.function, coordinates, True)
        at = functools.partial(self, orders, coordinates)
        return Value(self.label, at if "t" in self.variables else at(0.0), coordinates, True)


class Sampled(_Given):
    """The user's array or function, and its derivatives, wherever they can be known."""

    def __init__(self, label: str, given: Any, grid: Grid) -> None:
        self.label, self.grid = label, grid
        self.on_grid = Value(label, given, grid.coordinates, True).keep()
        self.function = given if callable(given) else None
        if self.function:
            self.variables = by_name(label, given, [*grid.axes, "t"])[0]
        else:
            values = self.on_grid.at(0.0)
            self.variables = [
                axis for i, axis in enumerate(grid.axes) if np.diff(values, axis=i).any()
            ]
        self._elsewhere: dict[bytes, Value] = {}

    def __call__(
        self, orders: Sequence[str], coordinates: Mapping[str, np.ndarray], t: float
    ) -> np.ndarray:
        if self.function and not orders:
            key = b";".join(nodes.tobytes() for nodes in coordinates.values())
            if key not in self._elsewhere:
                self._elsewhere[key] = Value(self.label, self.function, coordinates, True)
            return self._elsewhere[key].at(t)
        values = self.on_grid.at(t)
        for name in orders:
            if orders.count(name) > 1 and not self.grid.axes[name].is_periodic:
                raise ProblemError(
                    f"the second derivative of {self.label} along {name} cannot be had accurately "
                    "from its values. Give it as text."
                )
            values = self._slope(values, name)
        for position, (name, axis) in enumerate(self.grid.axes.items()):
            wanted = coordinates[name].ravel()
            if values.shape[position] > 1 and wanted.size != axis.n:
                if wanted.size > 1:
                    raise ProblemError(
                        f'{self.label} is known at the nodes only, but dealias="3/2" needs it '
                        'between them. Give it as text, or use dealias="2/3".'
                    )
                values = values.take([0 if wanted[0] == axis.start else -1], position)
        return values

    def _slope(self, values: np.ndarray, name: str) -> np.ndarray:
        position, axis = list(self.grid.axes).index(name), self.grid.axes[name]
        if values.shape[position] == 1:
            return 0 * values
        if not axis.is_periodic:
            return np.gradient(values, axis.spacing, axis=position, edge_order=2)
        k = 2 * np.pi * host.fftfreq(axis.n, axis.spacing) * (2 * np.arange(axis.n) != axis.n)
        modes = host.fft(values, axis=position) * along(1j * k, position, values.ndim)
        slope = host.ifft(modes, axis=position)
        return slope if np.iscomplexobj(values) else slope.real


class SampledInside(_Given):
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
        nodes = np.ravel_multi_index(
            tuple(cells.round().astype(int).T), self._lattice.shape, "wrap"
        )
        return values_at_nodes(self.label, self._given, self._lattice, nodes)


Sampler = Callable[[str, Any, Grid], Sampled | SampledInside]


def values_at_nodes(label: str, given: Any, lattice: Lattice, nodes: np.ndarray) -> np.ndarray:
    """At time 0. An array may hold NaN at the other nodes."""
    if not isinstance(given, Form) and not callable(given):
        everywhere = Value(label, given, lattice.grid.coordinates, True, may_have_gaps=True).at(0.0)
        given = np.broadcast_to(everywhere, lattice.grid.shape)[
            np.unravel_index(nodes, lattice.shape)
        ]
    return Value(label, given, lattice.named(lattice.positions(nodes)), True).at(0.0)
