"""The search for a contestant's cheapest way to a given accuracy. It is the same for all."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

RUNGS_TO_DOUBLE = 4
NOISE = 1.3  # a run that is within this factor of the fastest may really be faster
_MOST_FINALISTS, _SECONDS_FOR_FINALISTS = 5, 2.0

Method = Mapping[str, Any]


class Trial(NamedTuple):
    method: Method
    n: int
    steps: int  # zero for a steady problem
    seconds: float
    error: float


def ladder(fewest: int, doublings: int) -> list[int]:
    rungs = range(RUNGS_TO_DOUBLE * doublings + 1)
    return [round(fewest * 2 ** (rung / RUNGS_TO_DOUBLE)) for rung in rungs]


@dataclass
class Search:
    """`run(method, n, steps)` returns the field of errors, for `norm`, and the seconds it took."""

    run: Callable[[Method, int, int], tuple[np.ndarray, float]]
    norm: Callable[[np.ndarray], float]
    sizes: Sequence[int]
    step_counts: Sequence[int]
    target: float
    budget: float  # seconds for one run
    trials: list[Trial] = field(default_factory=list)

    def explore(self, method: Method) -> None:
        """Refine the grid until that costs more than it saves in steps."""
        rung, fewest = 0, np.inf
        for n in self.sizes:
            rung, trial = self._climb(method, n, rung)
            if trial.error <= self.target:
                if trial.steps >= fewest or rung == 0 or trial.seconds > self._worthwhile():
                    return
                fewest, rung = trial.steps, rung - 1
            elif trial.seconds > self._worthwhile() or fewest < np.inf:
                return

    def finalists(self) -> list[Trial]:
        """The fastest trials that were accurate enough, within the noise of each other."""
        accurate = [trial for trial in self.trials if trial.error <= self.target]
        accurate.sort(key=lambda trial: trial.seconds)
        limit = min(self.budget, self._worthwhile())
        close = [trial for trial in accurate[:_MOST_FINALISTS] if trial.seconds <= limit]
        spent = np.cumsum([trial.seconds for trial in close])
        return close[: max(1, int(sum(spent <= _SECONDS_FOR_FINALISTS)))]

    def _worthwhile(self) -> float:
        times = (NOISE * trial.seconds for trial in self.trials if trial.error <= self.target)
        return min([self.budget, *times])

    def _try(self, method: Method, n: int, rung: int) -> tuple[Trial, np.ndarray]:
        steps = self.step_counts[rung]
        errors, seconds = self.run(method, n, steps)
        with np.errstate(all="ignore"):
            error = self.norm(errors)
        self.trials.append(Trial(method, n, steps, seconds, error if error < np.inf else np.inf))
        return self.trials[-1], errors

    def _climb(self, method: Method, n: int, rung: int) -> tuple[int, Trial]:
        """The lowest accurate rung on this grid, or else the one for the next grid to start at."""
        top, failed = len(self.step_counts) - 1, None
        trial, errors = self._try(method, n, rung)
        while trial.error > self.target:
            if rung == top or trial.seconds > self._worthwhile():
                return rung, trial
            failed, rung = rung, min(rung + RUNGS_TO_DOUBLE, top)
            previous, before = trial, errors
            trial, errors = self._try(method, n, rung)
            # No further doubling changes the answer as much as this one, so the rest is the grid's.
            is_stable = previous.error < np.inf and trial.error < np.inf
            if is_stable and trial.error - self.norm(errors - before) > self.target:
                return failed, previous
        stride = 1
        while rung > (0 if failed is None else failed + 1):
            lower = max(0, rung - stride) if failed is None else (failed + rung) // 2
            attempt, _ = self._try(method, n, lower)
            if attempt.error <= self.target:
                rung, trial, stride = lower, attempt, 2 * stride
            else:
                failed = lower
        return rung, trial
