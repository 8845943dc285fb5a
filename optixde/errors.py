"""The package's exceptions, and the argument checks that raise them."""

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Collection
from typing import Any, TypeVar

T = TypeVar("T")


class ProblemError(ValueError):
    """The input is wrong."""


class SolverError(RuntimeError):
    """A run failed. `partial` holds the outputs that it had reached, and `time` says when."""

    def __init__(self, message: str, partial: Any = None, time: float | None = None) -> None:
        super().__init__(message)
        self.partial = partial
        self.time = time


class ResolutionWarning(UserWarning):
    """The grid is too coarse for the result to be trusted."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `partial` holds its outputs so far, and then its latest state."""

    def __init__(self, message: str, partial: Any) -> None:
        super().__init__(message)
        self.partial = partial


def warn(message: str, category: type[Warning] = ResolutionWarning) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("optixde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """A value as it appears in a message: short, and without NumPy's wrappers."""
    if isinstance(value, numbers.Number):
        return str(value)
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = 60
    return brief.repr(value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ProblemError(f"{name} must be a finite real number, not {shown(value)}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ProblemError(f"{name} must be positive, not {shown(value)}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ProblemError(f"{name} must not be negative, but is {shown(value)}.")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ProblemError(f"{name} must be an integer of at least {least}, not {shown(value)}.")
    return int(value)


def one_of(name: str, value: T, choices: Collection[T]) -> T:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ProblemError(f"{name} must be one of {listed}, not {shown(value)}.")
    return value


def instance(name: str, value: Any, kind: Any, example: str) -> Any:
    if not isinstance(value, kind):
        raise ProblemError(f"{name} must be {example}, not {shown(value)}.")
    return value
