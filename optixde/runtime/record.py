"""What a run has recorded so far."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from optixde.errors import ProblemError, shown
from optixde.expressions.values import by_name
from optixde.runtime.program import Program
from optixde.runtime.state import State


def resident(diagnostics: Any) -> Any:
    """Marks diagnostics that take the backend's vectors, and so need no field on the host."""
    diagnostics.is_resident = True
    return diagnostics


class SyncPoint(NamedTuple):
    """A moment when the state was at the nodes, from which a run can go on."""

    time: float
    stop: int  # the index of the next stop
    taken: int  # steps towards it; if they adapt, 2⁻⁸⁰ths of the interval
    fields: State
    totals: Mapping[str, float]
    outputs: int  # recorded so far
    samples: int
    controller: Mapping[str, Any] = MappingProxyType({})  # what adaptive steps have learnt


class Record:
    def __init__(
        self, program: Program, outputs: np.ndarray, diagnostics: Callable[..., Any] | None
    ) -> None:
        self.basis, fields = program.basis, program.flow.fields
        self._taken = ["t", "sample_time", *self.basis.grid.axes]
        for name in fields:
            self._claim(name, "field")
        dtype = self.basis.backend.host_dtype(self.basis.transform.is_complex)
        shape = (len(outputs), *self.basis.grid.shape)
        self.fields = {name: np.empty(shape, dtype) for name in fields}
        self.times: list[float] = []
        self.sample_times: list[float] = []
        self.samples: list[Mapping[str, Any]] = []
        self._names: list[str] | None = None
        self._diagnostics, self._is_resident = None, hasattr(diagnostics, "is_resident")
        if diagnostics is not None:
            self._diagnostics = by_name("diagnostics", diagnostics, [*fields, *program.totals, "t"])

    def add_output(self, t: float, fields: Mapping[str, np.ndarray]) -> None:
        if not self.times or t > self.times[-1]:
            for name, values in fields.items():
                self.fields[name][len(self.times)] = values
            self.times.append(t)

    def add_sample(self, t: float, sample: Mapping[str, Any]) -> None:
        self.samples.append(sample)
        self.sample_times.append(t)

    def measure(self, t: float, state: State, totals: Mapping[str, float]) -> Mapping[str, Any]:
        """The diagnostics of a state."""
        if self._diagnostics is None:
            return {}
        names, function = self._diagnostics
        known, fields = {**totals, "t": t}, state.resident if self._is_resident else state
        return self._checked(function(*(known[n] if n in known else fields[n] for n in names)))

    def cut(self, outputs: int, samples: int) -> None:
        del self.times[outputs:], self.sample_times[samples:], self.samples[samples:]

    def series(self) -> dict[str, np.ndarray]:
        names = self.samples[0] if self.samples else ()
        return {name: np.array([sample[name] for sample in self.samples]) for name in names}

    def states(self) -> list[tuple[list[np.ndarray], float]]:
        return [([u[i] for u in self.fields.values()], t) for i, t in enumerate(self.times)]

    def _checked(self, sample: Any) -> Mapping[str, Any]:
        if not isinstance(sample, Mapping) or not all(
            isinstance(name, str)
            and np.ndim(value) == 0
            and np.asarray(value).dtype.kind in "biufc"
            for name, value in sample.items()
        ):
            raise ProblemError(f"diagnostics must return a dict of numbers, not {shown(sample)}.")
        if self._names is None:
            self._names = list(sample)
            for name in sample:
                self._claim(name, "diagnostic")
        elif set(sample) != set(self._names):
            raise ProblemError(
                f"diagnostics returned {self._names} at first, but now {list(sample)}."
            )
        return {name: np.asarray(value).item() for name, value in sample.items()}

    def _claim(self, name: str, kind: str) -> None:
        if name in self._taken:
            raise ProblemError(f"the {kind} {name!r} has the name of an axis or a field.")
        self._taken.append(name)
