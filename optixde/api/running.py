"""Runs a flow under watch, and completes its result, whole or partial."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.backends import Vector
from optixde.errors import ProblemError, SolverError, finishing_partial
from optixde.operators.base import Flow, Multiply, OpGroup
from optixde.operators.workspace import Workspace
from optixde.runtime.loop import evolve
from optixde.runtime.program import Program

if TYPE_CHECKING:
    import xarray as xr

Check = Callable[[Sequence[Vector], float, float], None]
Derive = Callable[[Sequence[np.ndarray], float], Mapping[str, np.ndarray]]
# A step sees its data at a few times only, so a pulse could fall between those of a long one.
STEPS_WHEN_DRIVEN = 128
_EXPLOSIVE = 1e4


class Watched(Flow):
    least_checks = 5

    def __init__(
        self,
        flow: Flow,
        names: Sequence[str],
        checks: Sequence[Check],
        longest: float,
        settings: Mapping[str, Any],
    ) -> None:
        self._flow, self._checks, self._longest = flow, checks, longest
        self.basis, self.field_bases, self.fields = flow.basis, flow.bases, tuple(names)
        self.is_exact, self.order, self.amplifies = flow.is_exact, flow.order, flow.amplifies
        self.settings, self.roundoff_rate, self.iteration_tolerance = (
            settings,
            flow.roundoff_rate,
            flow.iteration_tolerance,
        )

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        return self._flow.stages(work, start, dt)

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        for check in (self._flow.check, *self._checks):
            check(fields, t, dt)

    def longest_step(self, sizes: np.ndarray) -> float:
        return min(self._longest, self._flow.longest_step(sizes))


def run(
    flow: Flow,
    initial: Sequence[np.ndarray],
    look: Callable[[Sequence[np.ndarray], float], None],
    derive: Derive,
    attributes: Mapping[str, Any],
    **options: Any,
) -> xr.Dataset:
    def states(result: xr.Dataset) -> list[tuple[list[np.ndarray], float]]:
        fields = [result[name].values for name in flow.fields]
        return [([f[i] for f in fields], t) for i, t in enumerate(result["t"].values.tolist())]

    def complete(result: xr.Dataset) -> xr.Dataset:
        like, derived = result[flow.fields[0]], dict[str, np.ndarray]()
        for i, state in enumerate(states(result)):
            for name, values in derive(*state).items():
                if name not in derived:
                    derived[name] = np.empty_like(like.values)
                derived[name][i] = values
        result = result.assign({name: (like.dims, values) for name, values in derived.items()})
        return result.assign_attrs(attributes)

    with finishing_partial(complete):
        result = evolve(flow, dict(zip(flow.fields, initial, strict=True)), **options)
    history = states(result)
    last, end = history[-1]
    try:
        flow.check(list(map(flow.basis.backend.vectors.put, last)), end, 0.0)
        if options["dt"] and not flow.is_exact:
            _require_stable(flow, initial, last, end, min(options["dt"], end))
    except (ProblemError, SolverError) as error:
        message = (
            f"the run failed by t = {end:.6g}: {error} Its outputs are in this error's .partial."
        )
        raise SolverError(message, complete(result), end) from None
    for fields, t in history:
        if t > 0:
            look(fields, t)
    return complete(result)


def _require_stable(
    flow: Flow, first: Sequence[np.ndarray], last: Sequence[np.ndarray], t: float, dt: float
) -> None:
    """A blow-up in the last steps may not have overflowed yet. One more step shows it."""

    def size(fields: Iterable[np.ndarray]) -> float:
        return max(float(np.abs(values).max()) for values in fields)

    if dt and size(last) > _EXPLOSIVE * size(first):
        program = Program(flow, dt)
        program.load(dict(zip(flow.fields, last, strict=True)), t - dt)
        program.finish()
        if not (program.is_finite() and size(program.read().values()) < _EXPLOSIVE * size(last)):
            raise SolverError(
                f"the solution has reached {size(last):.3g}, and explodes in one more step. "
                f"Either it blows up, or dt = {dt:g} is too large."
            )
