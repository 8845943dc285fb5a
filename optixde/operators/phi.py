"""The φ functions of exponential integrators, free of cancellation."""

import math
from typing import Any

import numpy as np

from optixde.errors import whole

# Outside this radius the recurrence loses under two bits a step; inside, the series converges.
_SERIES_RADIUS = 2.0
_SERIES_TERMS = 24


def phi(order: int, z: Any) -> np.ndarray:
    """The φ functions of exponential integrators, free of cancellation near zero.

        φₖ(z) = Σⱼ zʲ/(j + k)!,  so that φ₀ = eᶻ and φ₁ = (eᶻ − 1)/z

    Args:
        order: k, an integer of at least zero.
        z: A real or complex number, or an array of them.

    Returns:
        An array of the shape of `z`, in double precision.

    Raises:
        ProblemError: If the order is negative or not an integer.

    Example:
        >>> import optixde as ox
        >>> ox.phi(1, [0, 1e-20, 1]).round(5)
        array([1.     , 1.     , 1.71828])
    """
    z = np.asarray(z)
    z = z.astype(complex if z.dtype.kind == "c" else float, copy=False)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if whole("order", order, 0) == 0:
            return np.asarray(np.exp(z))
        result = np.empty_like(z)
        is_small = np.abs(z) < _SERIES_RADIUS
        small, large = z[is_small], z[~is_small]
        total = np.zeros_like(small)
        for j in reversed(range(_SERIES_TERMS)):
            total = total * small + 1 / math.factorial(j + order)
        result[is_small] = total
        value = np.expm1(large) / large
        for k in range(1, order):
            value = (value - 1 / math.factorial(k)) / large
        result[~is_small] = value
    return result


def parabola_weights(first: Any, second: Any, third: Any) -> list[Any]:
    """From φ₁, φ₂ and φ₃: the weights of f(0), f(½) and f(1) in ∫₀¹ exp(z (1 − s)) f(s) ds.

    They are exact for a parabola. From φ₂, φ₃ and φ₄, the exponential is replaced by its own
    integral, (1 − s) φ₁(z (1 − s)).
    """
    return [first - 3 * second + 4 * third, 4 * second - 8 * third, 4 * third - second]
