"""How many conditions each end of an axis takes, from the waves that enter there.

With coefficients frozen at an end, seek solutions exp(s t + κ x) with a large rate s. Each root κ
whose wave decays into the domain needs one condition at that end (Kreiss, 1970).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optixde.expressions.algebra import Atom, Form
from optixde.methods.walls.evaluation import Evaluator, State, shape_of

Slopes = Mapping[Atom, Form]
# In units of one over the axis's length: roots below the first may have their condition at either
# end, s is chosen to put the others past the second, and those past the third are lost.
_SLOW, _FAST, _LOST = 40.0, 4e4, 2e11
_TILT = 0.1  # the contours lean away from the imaginary axis, on which roots may lie
_POINTS_OF_A_SIDE = 6


class Waves(NamedTuple):
    """At each of a few points of a side."""

    entering: np.ndarray
    leaving: np.ndarray
    slow: np.ndarray


def count_waves(
    evaluator: Evaluator,
    rows: Mapping[str, Slopes],
    side: str,
    state: State,
) -> Waves | None:
    """For the equations of some fields, taken alone. None if the count is not decided."""
    axis, grid, names = side[:-1], evaluator.grid, list(rows)
    inside = tuple(series.quadrature[0] for series in evaluator.series)
    wall = evaluator.moved(inside, axis, evaluator.chebyshev(axis).end(side[-1] == "+"))
    jets = [
        (i, j, c) for i, name in enumerate(names) for j, c in rows[name].items() if j.name in rows
    ]
    evolves = any("t" in jet.orders for _, jet, _ in jets)
    length = grid.axes[axis].length
    # With no time, a short wave along the side stands in for the large rate.
    k = {name: 1j * (1 if evolves else _FAST) / each.length for name, each in grid.axes.items()}
    k |= {axis: 1 / length, "t": 1}
    with np.errstate(all="ignore"):
        scales = [np.prod([k[order] for order in jet.orders]) for _, jet, _ in jets]
        sizes = [np.abs(evaluator(c, inside)(state)).max() for _, _, c in jets] * np.abs(scales)
        k["t"] = _large_rate([(i, jet) for i, jet, _ in jets], sizes, axis)
        values = [
            np.broadcast_to(evaluator(c, wall)(state), (1, *shape_of(wall))) for *_, c in jets
        ]
        picks = {*np.linspace(0, values[0].size - 1, _POINTS_OF_A_SIDE).astype(int)}
        if all(c.number is not None for *_, c in jets):
            picks = {0}
        terms = [
            (i, names.index(jet.name), jet.orders.count(axis), c * k["t"] ** jet.orders.count("t"))
            for (i, jet, _), scale, v in zip(jets, scales, values, strict=True)
            for c in [scale * v.ravel()[sorted(picks)]]
        ]
        (degree, right_of_lower), (_, growing) = (_roots(terms, len(names), s) for s in (-1, 1))
    if not np.isfinite([degree, right_of_lower, growing]).all():
        return None
    decaying, slow = degree - right_of_lower, right_of_lower - growing
    return Waves(decaying, growing, slow) if side[-1] == "-" else Waves(growing, decaying, slow)


def _large_rate(jets: Sequence[tuple[int, Atom]], sizes: Any, axis: str) -> float:
    weighed = [
        (i, jet.orders.count("t"), size * _FAST ** jet.orders.count(axis))
        for (i, jet), size in zip(jets, sizes, strict=True)
    ]
    rates = [
        (other / own) ** (1 / (order - lower))
        for i, order, own in weighed
        for j, lower, other in weighed
        if i == j and lower < order and own
    ]
    return max(rates, default=1.0) or 1.0


def _roots(
    terms: Sequence[tuple[int, int, int, np.ndarray]], size: int, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """The determinant's degree, and its roots to the right of a contour, by its winding."""
    reach = np.arcsinh(_LOST / _SLOW)
    height = _SLOW * np.sinh(np.linspace(-reach, reach, 600 + 100 * size))
    kappa = sign * (_SLOW + _TILT * np.abs(height)) + 1j * height
    matrices = np.zeros((len(terms[0][3]), len(kappa), size, size), complex)
    for i, j, order, coefficient in terms:
        matrices[..., i, j] += coefficient[:, None] * kappa**order
    phase, log = np.linalg.slogdet(matrices)
    degree = ((log[:, -1] - log[:, -2]) / np.log(height[-1] / height[-2])).round()
    turn = np.angle(phase[:, 1:] / phase[:, :-1]).sum(axis=1)
    return degree, ((degree * (np.pi - 2 * sign * np.arctan(_TILT)) - turn) / (2 * np.pi)).round()
