"""A problem on a box, ready to run: the same few members that one on a shape has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optixde.expressions.calculus import coefficients
from optixde.expressions.typeset import written
from optixde.methods.box.derived import DerivedFields
from optixde.methods.box.discretise import OnBox
from optixde.methods.box.monitor import SpectralTailMonitor
from optixde.methods.box.operators import Operators
from optixde.methods.box.steady import steady_state
from optixde.runtime.schedule import ODD_SHARE


class Compiled:
    def __init__(self, problem: OnBox) -> None:
        self._problem, self._operators, system = problem, Operators(problem), problem.system
        self._derived = (
            DerivedFields(self._operators) if system.constraints or system.definitions else None
        )
        self.flow, self.watch = self._operators.flow, _watch(problem)
        self.checks = [self.watch.check, *([self._derived.check] if self._derived else [])]

    def start(self) -> list[np.ndarray]:
        return [self._problem.initial[name] for name in self._problem.names]

    def steady(self, tol: float) -> list[np.ndarray]:
        return steady_state(self._operators, tol)

    def derive(self, fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        return self._derived(fields, t) if self._derived else {}


def _watch(problem: OnBox) -> SpectralTailMonitor:
    fields = {name: problem.fields[name] for name in problem.names}
    watch = SpectralTailMonitor(fields, problem.dealias, problem.times)
    when = ODD_SHARE * problem.times[-1]
    for label, given, side in problem.on_sides:
        watch.sample(label, given, problem.grid, problem.grid.axes, when, side)
    for split in (*problem.rows, *problem.constraints):
        name, label = split.row.name, split.row.equation.source.label
        axes = [axis for axis, order in problem.fields[name].orders.items() if order]
        if name in problem.given and not problem.system.is_steady:
            watch.sample(*problem.given[name], problem.grid, axes)
        watch.sample(f"the source of {label}", split.source, problem.grid, axes, when)
        for form in sorted(coefficients(split.remainder)):
            watch.sample(f"the coefficient {written(form)[:60]}", form, problem.grid, axes, when)
    return watch
