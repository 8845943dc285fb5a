"""The eigenfunctions of ∂²/∂x² under ∂u/∂n + rate·u = 0 at each end of an interval.

They are cos(kx − θ), with tan θ = rate/k at the lower end. An infinite rate is a Dirichlet end.
No fast transform has them, so a dense matrix interpolates them at the nodes.
"""

import functools

import numpy as np

from optixde.grids.axes import Axis

MOST_NODES = 2049
Rates = tuple[float, float]


@functools.lru_cache(maxsize=16)
def wavenumbers(axis: Axis, rates: Rates) -> np.ndarray:
    """Mode m solves kL = mπ + θ₋ + θ₊. The two sides cross once, so bisection cannot fail."""
    turns = np.pi * np.arange(axis.n)
    low, high = turns / axis.length, (turns + np.pi) / axis.length
    for _ in range(100):
        k = (low + high) / 2
        is_past = k * axis.length > turns + np.arctan2(rates[0], k) + np.arctan2(rates[1], k)
        low, high = np.where(is_past, low, k), np.where(is_past, k, high)
    return k


@functools.lru_cache(maxsize=16)
def matrix(axis: Axis, rates: Rates, which: str) -> np.ndarray:
    """ "modes" takes values to coefficients; "cos" and "sin" take coefficients to values."""
    k = wavenumbers(axis, rates)
    angles = np.outer(axis.nodes - axis.start, k) - np.arctan2(rates[0], k)
    is_free = np.ones(axis.n, bool)
    is_free[[0, -1]] = np.isfinite(rates)
    has_mode = np.arange(axis.n) < is_free.sum()
    if which == "sin":
        return np.sin(angles) * has_mode
    if which == "cos":
        return np.cos(angles) * has_mode * is_free[:, None]
    result = np.zeros_like(angles)
    result[np.ix_(has_mode, is_free)] = np.linalg.inv(np.cos(angles[np.ix_(is_free, has_mode)]))
    return result
