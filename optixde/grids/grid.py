"""Grids with one to three named axes."""

from typing import Any

import numpy as np

from optixde.errors import ProblemError, instance
from optixde.grids.axes import Axis, Interval, Periodic


def along(values: np.ndarray, position: int, ndim: int) -> np.ndarray:
    """A one-dimensional array, shaped to broadcast along one axis of a field."""
    return values.reshape([-1 if axis == position else 1 for axis in range(ndim)])


def slab(position: int, index: slice) -> tuple[Any, ...]:
    """The index that applies a slice to one axis of a field."""
    return (*[slice(None)] * position, index, ...)


class Grid:
    """One to three named axes, as in `Grid(x=Periodic(0, 1, 64), y=Interval(0, 1, 33))`.

    Arrays are indexed in the order of the arguments.
    """

    def __init__(self, /, **axes: Axis) -> None:
        if not 1 <= len(axes) <= 3:
            raise ProblemError(f"a grid has one to three axes, not {len(axes)}: {list(axes)}.")
        for name, axis in axes.items():
            if name == "t" or not name.isidentifier():
                raise ProblemError(f"an axis needs a plain name other than t, not {name!r}.")
            instance(f"axis {name}", axis, Periodic | Interval, "a Periodic or an Interval")
        self.axes = axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.n for axis in self.axes.values())

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each axis's nodes, shaped to broadcast against the others."""
        return {
            name: along(axis.nodes, position, self.ndim)
            for position, (name, axis) in enumerate(self.axes.items())
        }

    def integrate(self, values: Any) -> Any:
        """The trapezoidal integral over the grid's axes, which come last in `values`."""
        total = np.asarray(values)
        if total.shape[total.ndim - self.ndim :] != self.shape:
            raise ProblemError(f"values has shape {total.shape}, but must end in {self.shape}.")
        for axis in reversed(self.axes.values()):
            total = (total * axis.weights).sum(axis=-1)
        return total

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and list(self.axes.items()) == list(other.axes.items())

    def __hash__(self) -> int:
        return hash(tuple(self.axes.items()))

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}={axis}' for name, axis in self.axes.items())})"


class Point(Grid):
    """The grid of an ordinary differential equation: no axes, and one value."""

    def __init__(self) -> None:
        self.axes = {}
