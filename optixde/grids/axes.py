"""The axes of a grid: their nodes and quadrature weights."""

from dataclasses import dataclass

import numpy as np

from optixde.errors import ProblemError, finite, whole


@dataclass(frozen=True)
class Axis:
    start: float
    stop: float
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", finite("start", self.start))
        object.__setattr__(self, "stop", finite("stop", self.stop))
        object.__setattr__(self, "n", whole("n", self.n, 2 if self.is_periodic else 3))
        if self.stop <= self.start:
            raise ProblemError(f"stop must exceed start, but {self.stop} <= {self.start}.")

    @property
    def is_periodic(self) -> bool:
        return isinstance(self, Periodic)

    @property
    def cells(self) -> int:
        return self.n if self.is_periodic else self.n - 1

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def nodes(self) -> np.ndarray:
        return np.linspace(self.start, self.stop, self.n, endpoint=not self.is_periodic)

    @property
    def weights(self) -> np.ndarray:
        """The trapezoidal rule's."""
        weights = np.full(self.n, self.spacing)
        if not self.is_periodic:
            weights[[0, -1]] /= 2
        return weights


class Periodic(Axis):
    """`n` nodes from `start` up to, but without, `stop`."""


class Interval(Axis):
    """`n` nodes from `start` to `stop`, both included."""
