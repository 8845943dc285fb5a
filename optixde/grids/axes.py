"""The axes of a grid: their nodes and quadrature weights."""

import itertools
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optixde.backends import host
from optixde.errors import ProblemError, finite, instance, shown, whole

# Places closer than this share of an axis's largest coordinate are one place.
SAME_PLACE = 32 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Axis:
    start: float
    stop: float
    n: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", finite("start", self.start))
        object.__setattr__(self, "stop", finite("stop", self.stop))
        if self.stop <= self.start:
            raise ProblemError(f"stop must exceed start, but {self.stop} <= {self.start}.")
        if self.n is not None or isinstance(self, Interval):
            object.__setattr__(self, "n", self._checked_n())

    def _checked_n(self) -> Any:
        return whole("n", self.n, 2 if self.is_periodic else 3)

    @property
    def is_periodic(self) -> bool:
        return isinstance(self, Periodic)

    @property
    def edges(self) -> tuple[float, ...]:
        """The ends of its pieces."""
        return self.start, self.stop

    @property
    def counts(self) -> tuple[int, ...]:
        """The nodes of each piece."""
        if self.n is None:
            raise ProblemError(
                f"{self} has no nodes yet, and they cannot be chosen here. "
                "Give n, or take the nodes from a result."
            )
        return self.n if isinstance(self.n, tuple) else (self.n,) * (len(self.edges) - 1)

    @property
    def size(self) -> int:
        """The number of nodes. Two pieces share the one at their break."""
        return sum(self.counts) - len(self.counts) + 1

    @property
    def cells(self) -> int:
        return self.size - (not self.is_periodic)

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def spacing(self) -> float:
        """Between neighbouring nodes, on average."""
        return self.length / self.cells

    @property
    def slack(self) -> float:
        """How far rounding may move a place on this axis."""
        return SAME_PLACE * max(abs(self.start), abs(self.stop))

    @property
    def nodes(self) -> np.ndarray:
        return np.linspace(self.start, self.stop, self.size, endpoint=not self.is_periodic)

    @property
    def weights(self) -> np.ndarray:
        """The trapezoidal rule's."""
        weights = np.full(self.size, self.spacing)
        if not self.is_periodic:
            weights[[0, -1]] /= 2
        return weights


@dataclass(frozen=True)
class Periodic(Axis):
    """An axis that joins up with itself, with evenly spaced nodes under a Fourier series.

    The nodes are start + j·(stop − start)/n for j = 0, …, n − 1, so `stop` is not one of them.

    Args:
        start: The lower end.
        stop: The upper end, which is the same point as `start`.
        n: The number of nodes, at least 2. If it is left out, `solve` and `flow` add nodes until
            the error in space is about `tol`.

    Raises:
        ProblemError: If the ends are not finite and ascending, or `n` is too small.

    Example:
        >>> import optixde as ox
        >>> ox.Periodic(0, 1, 4).nodes.tolist()
        [0.0, 0.25, 0.5, 0.75]
    """

    n: Any = None


class Interval(Axis):
    """An axis between two walls, with evenly spaced nodes under sines or cosines.

    This is the paper's method. Its error at a wall is of second order in general, and it takes
    one linear condition at each end. `Chebyshev` has neither limit.

    Args:
        start: The lower end, which is the first node.
        stop: The upper end, which is the last node.
        n: The number of nodes, at least 3.

    Raises:
        ProblemError: If the ends are not finite and ascending, or `n` is too small.

    Example:
        >>> import optixde as ox
        >>> ox.Interval(0, 1, 5).nodes.tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """


@dataclass(frozen=True, init=False)
class Chebyshev(Axis):
    """An axis between two walls, on which smooth solutions converge to round-off.

    A field is a polynomial on each piece between breaks. Its nodes are the Chebyshev–Lobatto
    points −cos(πj/(n − 1)) of each piece, ascending, and a break is listed once. Fields and their
    fluxes are continuous across a break, and a coefficient that jumps there is read from each side.

    Args:
        start: The lower end, which is the first node.
        stop: The upper end, which is the last node.
        n: The nodes of each piece, at least 3: one number, or one for each piece. If it is left
            out, `solve` adds nodes until the error in space is about `tol`, and adds a break at
            each jump, kink and `delta` that it finds in the problem.
        breaks: Places between the ends where one piece meets the next.

    Raises:
        ProblemError: If the ends are not finite and ascending, a break is outside the axis or
            repeated, or `n` does not fit the pieces.

    Example:
        >>> import optixde as ox
        >>> ox.Chebyshev(0, 3, 3, breaks=[1]).nodes.tolist()
        [0.0, 0.5, 1.0, 2.0, 3.0]
    """

    breaks: tuple[float, ...]

    def __init__(
        self,
        start: float,
        stop: float,
        n: int | Sequence[int] | None = None,
        *,
        breaks: Iterable[float] = (),
    ) -> None:
        listed: Any = [breaks] if isinstance(breaks, numbers.Real) else breaks
        instance("breaks", listed, Iterable, "a list of numbers")
        places = [finite("a break", place) for place in listed]
        if places != sorted(places) and np.ndim(n):  # type: ignore[arg-type]
            raise ProblemError(f"with an n for each piece, breaks must ascend, but are {places}.")
        object.__setattr__(self, "breaks", tuple(sorted(places)))
        super().__init__(start, stop, n)
        for place in places:
            if not self.start < place < self.stop:
                raise ProblemError(
                    f"the break {place} is outside the axis: "
                    f"breaks lie strictly between {self.start} and {self.stop}."
                )
        for low, high in itertools.pairwise(self.edges):
            if high - low < 1e3 * self.slack:
                raise ProblemError(f"breaks must be distinct, but {low} and {high} all but meet.")

    def _checked_n(self) -> Any:
        if not isinstance(self.n, list | tuple | np.ndarray):
            return whole("n", self.n, 3)
        if len(self.n) != len(self.breaks) + 1:
            raise ProblemError(
                f"n must be one number, or one for each of the {len(self.breaks) + 1} piece(s), "
                f"not {shown(self.n)}."
            )
        return tuple(whole("n", count, 3) for count in self.n)

    @property
    def edges(self) -> tuple[float, ...]:
        return self.start, *self.breaks, self.stop

    @property
    def nodes(self) -> np.ndarray:
        pieces = zip(itertools.pairwise(self.edges), self.counts, strict=True)
        return np.concatenate([[self.start], *(stretched(lobatto(n), *e)[1:] for e, n in pieces)])

    @property
    def weights(self) -> np.ndarray:
        """Clenshaw and Curtis's, which integrate each piece's polynomial exactly."""
        weights, first = np.zeros(self.size), 0
        for length, n in zip(np.diff(self.edges), self.counts, strict=True):
            moments = np.zeros(n)
            moments[::2] = 1 / (1 - np.arange(0, n, 2) ** 2)
            own = host.dct(moments, 1) * length / (n - 1)
            own[[0, -1]] /= 2
            weights[first : first + n] += own
            first += n - 1
        return weights


def lobatto(n: int) -> np.ndarray:
    """The Chebyshev–Lobatto points of [−1, 1]. The sine keeps them exactly symmetric."""
    return np.sin(np.pi * np.arange(1 - n, n, 2) / (2 * n - 2))


def stretched(local: np.ndarray, low: float, high: float) -> np.ndarray:
    """Points of [−1, 1] on [low, high], with the ends exact."""
    return low * ((1 - local) / 2) + high * ((1 + local) / 2)
