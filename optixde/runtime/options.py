"""How a run is to go, checked once."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optixde.errors import ProblemError, non_negative, one_of, positive


@dataclass(frozen=True)
class RunOptions:
    times: np.ndarray  # of the outputs
    dt: float | None = None
    tol: float | None = None
    progress: bool | str = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 60.0
    diagnostics: Callable[..., Any] | None = None
    every: float | None = None
    until: Callable[..., Any] | None = None
    # Parameters by name, so that a checkpoint can say which one has changed.
    settings: Mapping[str, Any] = field(default_factory=dict)
    jumps: Sequence[float] = ()  # further times at which a step must end

    def __post_init__(self) -> None:
        one_of("progress", self.progress, ("auto", True, False))
        if (self.diagnostics is None) != (self.every is None):
            raise ProblemError("diagnostics and every go together, but only one of them was given.")
        if self.until is not None and self.diagnostics is None:
            raise ProblemError("until needs diagnostics to look at, but diagnostics is None.")
        non_negative("checkpoint_seconds", self.checkpoint_seconds)
        for name, check in {"dt": positive, "every": positive, "tol": tolerance}.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))


def tolerance(name: str, tol: Any) -> float:
    if not 1e-14 <= positive(name, tol) <= 0.1:
        raise ProblemError(f"{name} must lie between 1e-14 and 0.1, but is {tol}.")
    return float(tol)
