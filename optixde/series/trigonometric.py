"""The series along one axis.

Every series has one coefficient slot for each node, indexed by mode number. Slots with no mode
(a sine's first and last) stay zero. Sines and cosines therefore line up, and any derivative is a
plain multiplication.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optixde.grids.axes import Axis
from optixde.series import robin


class _Family(NamedTuple):
    forward: str
    inverse: str
    nodes: slice  # the nodes that the boundary conditions leave free
    modes: slice
    derivative: str  # the family of an odd derivative


_ALL, _INNER = slice(None), slice(1, -1)
_NOT_FIRST, _NOT_LAST = slice(1, None), slice(None, -1)
_FAMILIES = {
    "fourier": _Family("fft", "ifft", _ALL, _ALL, "fourier"),
    "sine": _Family("dst1", "dst1", _INNER, _INNER, "cosine"),
    "cosine": _Family("dct1", "dct1", _ALL, _ALL, "sine"),
    "half-sine": _Family("dst3", "dst2", _NOT_FIRST, _NOT_LAST, "half-cosine"),
    "half-cosine": _Family("dct3", "dct2", _NOT_LAST, _NOT_LAST, "half-sine"),
    "robin": _Family("modes", "cos", _ALL, _ALL, "robin-slope"),  # these name robin.matrix's
    "robin-slope": _Family("", "sin", _ALL, _ALL, "robin"),
    "nodal": _Family("", "", _ALL, _ALL, "nodal"),  # an axis that is left untransformed
}
# Keyed by whether the lower and the upper end have a Dirichlet condition.
KIND_FOR_ENDS = {
    (True, True): "sine",
    (False, False): "cosine",
    (True, False): "half-sine",
    (False, True): "half-cosine",
}


@dataclass(frozen=True)
class Series:
    axis: Axis
    kind: str
    robin_ratios: robin.Rates | None = None

    @property
    def family(self) -> _Family:
        return _FAMILIES[self.kind]

    @property
    def mode_numbers(self) -> np.ndarray:
        n = self.axis.n
        if self.robin_ratios:
            return robin.wavenumbers(self.axis, self.robin_ratios) * (self.axis.length / math.pi)
        slots = np.arange(n, dtype=float)
        if self.kind == "fourier":
            return np.where(slots <= (n - 1) // 2, slots, slots - n)
        return slots + 0.5 if self.kind.startswith("half") else slots

    @property
    def wavenumbers(self) -> np.ndarray:
        turn = 2 * math.pi if self.kind == "fourier" else math.pi
        return self.mode_numbers * (turn / self.axis.length)

    @property
    def cutoff(self) -> float:
        """The mode number that alternates in sign from node to node."""
        return self.axis.cells / 2 if self.kind == "fourier" else self.axis.cells

    @property
    def is_nyquist(self) -> np.ndarray:
        return np.abs(self.mode_numbers) == self.cutoff

    def derivative(self, order: int) -> tuple[np.ndarray, Series]:
        """The multiplier of a derivative, and the series that the result belongs to."""
        factor = self.wavenumbers**order
        if self.kind == "fourier":
            factor = factor * (1, 1j, -1, -1j)[order % 4]
        else:
            is_sine = self.kind in ("sine", "half-sine", "robin-slope")
            factor = factor * ((1, 1, -1, -1) if is_sine else (1, -1, -1, 1))[order % 4]
        if order % 2 == 0:
            return factor, self
        # An odd derivative of the Nyquist mode vanishes at every node.
        return np.where(self.is_nyquist, 0, factor), replace(self, kind=self.family.derivative)
