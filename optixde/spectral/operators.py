"""What every operator has in common.

Operators hold no buffers and no step size. Given a workspace and a step, a `Flow` plans how it
advances the state, and a `Term` plans how it is evaluated.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from optixde.backends import Array, Op, Vector
from optixde.errors import ProblemError
from optixde.expressions.values import Value
from optixde.spectral.basis import Basis
from optixde.spectral.transform import Transform

Spectra = Sequence[Array]


class Workspace:
    """The buffers of one run: its state in both spaces, and scratch shared by its operators."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self.transforms = [basis.transform for basis in bases]
        self.backend, self.transform = bases[0].backend, self.transforms[0]
        self.fields = [transform.new_field() for transform in self.transforms]
        self.spectra = [transform.new_spectrum() for transform in self.transforms]
        self.time = 0.0  # at the start of the current step
        self.uses_time = False
        self.tallies: dict[tuple[str, Hashable], Array] = {}
        # What steps report of themselves, each with its end time, until the next rest records it.
        self.log: list[tuple[float, Sequence[str], Vector]] = []
        self._scratch: dict[Hashable, Array] = {}

    def field(self, key: Hashable, transform: Transform | None = None) -> Array:
        transform = transform or self.transform
        return self._buffer(("field", key, transform.shape), transform.new_field)

    def spectrum(self, key: Hashable, transform: Transform | None = None) -> Array:
        transform = transform or self.transform
        layout = transform.shape, transform.fourier_axes
        return self._buffer(("spectrum", key, layout), transform.new_spectrum)

    def state(self, key: Hashable) -> list[Array]:
        """A spectrum for each field."""
        return [self.spectrum((key, i)) for i in range(len(self.spectra))]

    def block(self, key: Hashable, shape: tuple[int, ...]) -> Array:
        """Real scratch of any shape."""
        return self._buffer(("block", key, shape), lambda: self.backend.zeros(shape, False))

    def tally(self, name: str, key: Hashable, shape: tuple[int, ...]) -> Array:
        """A buffer for kernels to add to. Its sum joins the run's running total of that name."""
        return self.tallies.setdefault((name, key), self.block((name, key), shape))

    def constant(self, key: Hashable, values: np.ndarray | Callable[[], Any]) -> Array:
        """Host values on the device, made and moved there once however many stages ask."""
        make = values if callable(values) else lambda: values
        return self._buffer(key, lambda: self.backend.upload(np.asarray(make())))

    def refresh(self, target: Array, values: Callable[..., Vector], offset: float) -> Op:
        """An operation that fills `target` with `values(vectors, t)`, at `offset` into the step."""
        self.uses_time, vectors = True, self.backend.vectors
        return lambda: vectors.store(target, values(vectors, self.time + offset))

    def operand(self, value: Value, offset: float) -> tuple[Any, list[Op]]:
        """A value as a kernel's argument, with the operations that keep it up to date."""
        start = value.at(0.0)
        if not value.depends_on_time:
            if start.size == 1:
                return start.item(), []
            return self.constant(value, start), []
        buffer = self._buffer(value, lambda: self.backend.zeros(value.shape, value.allow_complex))
        return buffer, [self.refresh(buffer, value.on, offset)]

    def wipe(self) -> None:
        """Clear all spectra. No transform writes a slot with no mode, so a NaN would stay there."""
        scratch = [
            a for key, a in self._scratch.items() if isinstance(key, tuple) and key[0] == "spectrum"
        ]
        for spectrum in (*self.spectra, *scratch):
            self.backend.vectors.store(spectrum, 0.0)

    def _buffer(self, key: Hashable, make: Callable[[], Array]) -> Array:
        if key not in self._scratch:
            self._scratch[key] = make()
        return self._scratch[key]


@dataclass(frozen=True, eq=False)
class Stage:
    """Operations on the state, which they need in one space: `work.spectra` or `work.fields`."""

    is_spectral: bool
    ops: list[Op]


@dataclass(frozen=True, eq=False)
class Multiply:
    """A stage that multiplies the spectrum by a fixed factor, and can merge with its like."""

    factor: np.ndarray
    is_spectral = True


class Operator:
    basis: Basis
    fields: tuple[str, ...] = ("u",)
    # Whether some mode grows under the linear part.
    amplifies = False
    # Each field's basis, if they differ. They share the grid, the type and the backend.
    field_bases: tuple[Basis, ...] = ()

    @property
    def bases(self) -> tuple[Basis, ...]:
        return self.field_bases or (self.basis,) * len(self.fields)


class Flow(Operator, ABC):
    """A rule that advances a state over an interval of time."""

    # Whether a single step of any length is exact.
    is_exact = False
    order = 1
    # How often, at the least, a long run should stop for `check`.
    least_checks = 0
    # The round-off that a step leaves in each unit of time, however small the fields are.
    noise = 0.0
    # How far, relatively, a step that iterates may move when only its rounding changes.
    slack = 0.0
    # The places of the fields that are the rate of change of another, and so of its wall values.
    rates: Collection[int] = ()
    # Parameters by name, so that a checkpoint can say which one has changed.
    settings: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def stages(self, work: Workspace, start: float, dt: float) -> list[Stage | Multiply]:
        """The plan for advancing by `dt`, beginning at `start` into the current step."""

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        """Raise a ProblemError if the run cannot go on from here. Adaptive runs pass dt = 0."""

    def longest_step(self, sizes: np.ndarray) -> float:
        """A bound for adaptive steps, given each field's largest magnitude."""
        return np.inf

    def named(self, *fields: str) -> Self:
        """The same flow, with other names for its fields in `initial` and in the result."""
        valid = {name for name in fields if isinstance(name, str) and name.isidentifier()}
        if not len(valid) == len(fields) == len(self.fields):
            raise ProblemError(f"{len(self.fields)} distinct name(s) are needed, not {fields}.")
        renamed = copy.copy(self)
        renamed.fields = fields
        return renamed


class Term(Operator, ABC):
    """A right-hand side that maps the fields' spectra to those of their rates."""

    @abstractmethod
    def evaluate(self, work: Workspace, state: Spectra, rates: Spectra, offset: float) -> list[Op]:
        """The plan for `rates = term(state)` at `offset` into the step. It keeps `state`."""


def shared_basis(*operators: Operator) -> Basis:
    first = operators[0]
    for other in operators[1:]:
        if other.basis is not first.basis:
            raise ProblemError(
                f"operators must be built on one and the same Basis, but {first.basis} "
                f"and {other.basis} are separate objects."
            )
        if len(other.fields) != len(first.fields):
            raise ProblemError(
                f"operators must advance the same fields, not {first.fields} and {other.fields}."
            )
    return first.basis
