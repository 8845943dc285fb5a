"""The Courant number: how many cells the flow crosses in one step."""

from collections.abc import Sequence

import numpy as np

from optixde.backends import Vector
from optixde.errors import ProblemError
from optixde.operators.discrete import Monitor
from optixde.series.basis import Basis

_ADAPTIVE_COURANT, _HOPELESS_COURANT = 1.0, 2.0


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


class CourantMonitor(Monitor):
    """Limits adaptive steps by the Courant number, and refuses fixed ones that are unstable."""

    def __init__(self, basis: Basis, viscosity: float) -> None:
        self._basis, self._viscosity = basis, viscosity
        self._spacings = np.array([axis.spacing for axis in basis.grid.axes.values()])

    def longest_step(self, sizes: np.ndarray) -> float:
        rate = float(np.sum(sizes / self._spacings))
        return _ADAPTIVE_COURANT / rate if rate else np.inf

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        rate = cells_per_time(self._basis, fields) if dt else 0.0
        # Where viscosity damps the shortest waves faster than they move, any step is stable.
        if rate > 2 * self._viscosity * np.sum(self._spacings**-2):
            require_courant(rate * dt, _HOPELESS_COURANT, dt)
