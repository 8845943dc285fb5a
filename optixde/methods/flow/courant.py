"""The Courant number: how many cells the flow crosses in one step."""

from __future__ import annotations

from collections.abc import Sequence

from optixde.backends import Vector
from optixde.errors import ProblemError
from optixde.series.basis import Basis


def cells_per_time(basis: Basis, velocity: Sequence[Vector]) -> float:
    vectors, pairs = basis.backend.vectors, zip(velocity, basis.grid.axes.values(), strict=True)
    return vectors.largest(sum(abs(vectors.put(u)) / axis.spacing for u, axis in pairs))


def require_courant(courant: float, limit: float, dt: float, growth: float = 1.0) -> None:
    """`growth` is the factor by which the flow is still expected to speed up."""
    if courant > limit:
        raise ProblemError(
            f"dt = {dt:g} is too large for this flow: the Courant number is {courant:.3g}, "
            f"and the limit {limit:g}. Try dt = {0.8 * dt * limit / (courant * growth):.2g}."
        )
