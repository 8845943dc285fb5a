"""The eigenvalues and modes of a collocated problem, linearised at a state."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optixde.errors import ProblemError
from optixde.grids.grid import along
from optixde.methods.walls.collocation import Collocation
from optixde.solvers import eigen

# The largest matrix whose eigenvalues are all computed: if the nearest will do, and if not.
_FEW, MOST_IN_FULL = 500, 2000
_HUGE = 2.0**200


class Spectrum(NamedTuple):
    values: np.ndarray
    mode: Callable[[int], np.ndarray]  # the coefficients of one, by field
    is_whole: bool


class Pencil:
    """K + σC + σ²M. A named eigenvalue stands in the problem as t, and then C is the slope in t."""

    def __init__(self, system: Collocation, about: np.ndarray, is_named: bool) -> None:
        self._at = functools.partial(system.jacobian, [about, 0 * about, 0 * about])
        self._shape, self._dtype = about.shape, complex if np.iscomplexobj(about) else float
        self._is_named, self._plain = is_named, self._at(0.0)
        # Each power of σ, as a Jacobian, an order in time and a factor. Beside a huge t, K is lost.
        self._parts = [(self._plain, rate, 1.0) for rate in range(2 + bool(system.second_order))]
        if is_named:
            self._parts[1] = self._at(_HUGE), 0, 1 / _HUGE

    def _apply(self, power: int, flat: np.ndarray) -> np.ndarray:
        jacobian, rate, factor = self._parts[power]
        return factor * jacobian.apply(flat.reshape(self._shape), 1.0, rate)

    def _scale(self) -> float:
        """The size of the lowest eigenvalues, from what the parts make of a smooth field."""
        smooth = np.random.RandomState(0).uniform(0.5, 1, self._shape)
        for i, n in enumerate(self._shape[1:]):
            smooth *= along(0.3 ** np.arange(n), i, smooth.ndim - 1)
        low, *_, high = (np.abs(self._apply(k, smooth.ravel())) for k in range(len(self._parts)))
        acts = high > 1e-30 * low + 1e-9 * high.max()
        if not acts.any():
            raise ProblemError("the eigenvalue multiplies no field, so nothing determines it.")
        ratio = np.median(low[acts] / high[acts]) ** (1 / (len(self._parts) - 1))
        return float(ratio) or 1.0

    def spectrum(self, near: complex | None, count: int) -> Spectrum:
        # Slightly off, since `near` may be an eigenvalue itself, as 0 often is.
        shift = (near or 0.0) + 1e-3 * math.pi * max(self._scale(), 0.1 * abs(near or 0.0))
        axes = sorted(set.intersection(*(jacobian.uniform_axes for jacobian, *_ in self._parts)))
        counts = [self._shape[i] for i in axes]
        size = math.prod(self._shape) // math.prod(counts)
        if size * (len(self._parts) - 1) > (MOST_IN_FULL if near is None or axes else _FEW):
            return self._nearest(shift, count)
        parts = [f * jacobian.by_fourier_modes(axes, rate) for jacobian, rate, f in self._parts]
        pairs = [eigen.all_pairs(each, shift) for each in zip(*parts, strict=True)]
        owners = [(k, j) for k, (values, _) in enumerate(pairs) for j in range(len(values))]

        def mode(index: int) -> np.ndarray:
            k, j = owners[index]
            shape = [1 if i in axes else n for i, n in enumerate(self._shape, -len(self._shape))]
            u = pairs[k][1][:, j].reshape(shape)
            for i, n, number in zip(axes, counts, np.unravel_index(k, counts), strict=True):
                u = u * along(np.exp(2j * np.pi * number * np.arange(n) / n), i % u.ndim, u.ndim)
            return u

        return Spectrum(np.concatenate([values for values, _ in pairs]), mode, True)

    def _nearest(self, shift: complex, count: int) -> Spectrum:
        jacobian, sigma = (self._at(shift), 0.0) if self._is_named else (self._plain, shift)
        roughly, n = jacobian(sigma, is_once=True), math.prod(self._shape)

        def solve(rhs: np.ndarray) -> np.ndarray:
            u = roughly(rhs)
            for _ in range(4):
                u = u + (change := roughly(rhs - jacobian.apply(u, sigma)))
                if np.abs(change).max() <= 1e-7 * np.abs(u).max():
                    break
            return u.ravel()

        parts = [functools.partial(self._apply, k) for k in range(1, len(self._parts))]
        inverted = eigen.shifted_inverse(parts, solve, shift, n)
        values, vectors = eigen.nearest_pairs(
            inverted, n * len(parts), self._dtype, shift, count + 4
        )
        return Spectrum(values, lambda index: vectors[:n, index].reshape(self._shape), False)
