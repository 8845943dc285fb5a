"""The known part of a linear right-hand side: the source, and the boundary data's correction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from optixde.backends import Array, Op, Vector, Vectors
from optixde.errors import ProblemError
from optixde.grids.grid import along, slab
from optixde.operators.workspace import Workspace
from optixde.series.basis import Basis
from optixde.series.lifting import Side


class Forcing:
    """`sides` lists the derivatives that cross a side with data: (side, order, coefficient)."""

    def __init__(
        self,
        basis: Basis,
        source: Any,
        sides: Sequence[tuple[Side, int, complex]] = (),
        label: str = "source",
    ) -> None:
        self.basis, self.sides = basis, sides
        self.source = basis.value(label, 0 if source is None else source).keep()
        self.is_zero = self.source.is_zero and not sides
        values = [self.source, *(side.data for side, _, _ in sides)]
        self.depends_on_time = any(value.depends_on_time for value in values)
        self._constant: Array = None

    @classmethod
    def from_symbol(cls, basis: Basis, symbol: np.ndarray, source: Any) -> Forcing:
        return cls(basis, source, [(s, 2, _diffusivity(s, symbol)) for s in basis.lifted_sides])

    def at(self, t: float) -> np.ndarray:
        total = self.source.at(t)
        for side, order, coefficient in self.sides:
            total = total + (coefficient * side.defect(order)) * side.data.at(t)
        return total

    def on(self, vectors: Vectors, t: float) -> Vector:
        total = self.source.on(vectors, t)
        for side, order, coefficient in self.sides:
            total = total + side.correction_on(order, coefficient, vectors, t)
        return total

    def pieces(self, t: float) -> list[np.ndarray]:
        """The source, and each side's data as a source of like effect, for their sizes."""
        return [self.source.at(t)] + [
            coefficient * side.data.at(t) / side.series.axis.length ** (1 + side.is_dirichlet)
            for side, _, coefficient in self.sides
        ]

    def spectrum(self, work: Workspace, offset: float, slot: int = 0) -> tuple[Array, list[Op]]:
        """The forcing's spectrum at `offset` into the step, and the operations that fill it."""
        transform, backend = self.basis.transform, self.basis.backend
        if self.depends_on_time:
            field, spectrum = work.field("forcing"), work.spectrum((self, slot))
            ops = [work.refresh(field, self.on, offset), *transform.forward(field, spectrum)]
            return spectrum, ops
        if self._constant is None:
            field, self._constant = transform.new_field(), transform.new_spectrum()
            backend.write(field, self.at(0.0))
            backend.repeat(transform.forward(field, self._constant), 1)
        return self._constant, []


def weighted_sum(*arguments: Any) -> Any:
    """A kernel: w₀ v₀ + w₁ v₁ + …, given all the weights and then all the values."""
    half = len(arguments) // 2
    products = [w * v for w, v in zip(arguments[:half], arguments[half:], strict=True)]
    return sum(products[1:], products[0])


def _diffusivity(side: Side, symbol: np.ndarray) -> complex:
    """The coefficient of the second derivative across a side, read from the symbol.

    One condition on each side determines a second-order problem only, so any other dependence
    on that axis's wave number is refused.
    """
    if symbol.shape[side.position] == 1:
        return 0.0
    squares = side.series.wavenumbers**2
    change = symbol - symbol[slab(side.position, slice(0, 1))]
    coefficient = -change[slab(side.position, slice(-1, None))].flat[0] / (squares[-1] - squares[0])
    expected = -coefficient * along(squares - squares[0], side.position, symbol.ndim)
    if np.abs(change - expected).max() > 1e-12 * np.abs(symbol).max():
        raise ProblemError(
            f'bc["{side.name}"] is not zero, so along that axis symbol must be a constant times '
            "the second derivative. Higher orders would need further boundary data."
        )
    return coefficient.item()
