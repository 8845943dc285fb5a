"""How a run gets from one sync point to the next: by equal steps, or by steps that adapt."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from optixde.errors import SolverError
from optixde.operators.discrete import Monitor
from optixde.runtime.program import Program
from optixde.runtime.record import SyncPoint
from optixde.runtime.schedule import Stop

_SECONDS_FOR_A_BATCH = 0.5
# A batch is at most this many steps, or this share of those taken, which dates a blow-up closely.
_SMALL_BATCH, _BATCH_SHARE = 8, 0.02
# The state comes back to the nodes after about this much work, within these numbers of steps.
# That depends on the problem alone, so a run rounds alike whether or not it was ever resumed.
_POINT_STEPS_BETWEEN_SYNCS, _FEWEST_STEPS, _MOST_STEPS = 2**26, 32, 1024

_RUNGS, _PLANS_KEPT, _STEPS_BETWEEN_SYNCS, _PATIENCE = 80, 4, 24, 4
_FROM_NOTHING = 2**-30  # as a share of the interval


class FixedSteps:
    unit = "step"

    def __init__(self, program: Program, stops: Sequence[Stop], checks: int) -> None:
        self.program, self.stops = program, stops
        self.total = sum(stop.steps for stop in stops)
        affordable = _POINT_STEPS_BETWEEN_SYNCS // math.prod(program.basis.grid.shape)
        if checks:
            affordable = min(affordable, max(self.total // checks, 2 * _FEWEST_STEPS))
        self._leg = min(max(affordable, _FEWEST_STEPS), _MOST_STEPS)
        self._batch, self._taken_here = 1, 0

    def steps(self, point: SyncPoint) -> int:
        return sum(stop.steps for stop in self.stops[: point.stop]) + point.taken

    def progress(self, point: SyncPoint) -> int:
        return self.steps(point)

    def advance(
        self, point: SyncPoint, begin: float, bar: Any
    ) -> tuple[int | None, dict[str, Any]]:
        """How far the run is into its interval, or None at its end; and what to remember."""
        stop = self.stops[point.stop]
        left = min(stop.steps - point.taken, self._leg)
        taken = point.taken + left
        self.program.restart(begin, stop.dt, point.taken)
        while left:
            count = min(left, self._batch)
            left -= count
            self._take(count, ends_at_nodes=not left)
            bar.update(count)
        return taken if taken < stop.steps else None, {}

    def _take(self, count: int, ends_at_nodes: bool) -> None:
        before, clock = self.program.t, time.perf_counter()
        self.program.run(count - ends_at_nodes)
        if ends_at_nodes:
            self.program.finish()
        if not self.program.is_finite():
            advice = (
                ""
                if self.program.flow.is_exact
                else (f", or dt = {self.program.dt:g} is too large: try a smaller one")
            )
            raise SolverError(
                f"the solution stopped being finite after t = {before:.6g}. "
                f"{'Either it' if advice else 'It'} blows up{advice}."
            )
        self._taken_here += count
        affordable = _SECONDS_FOR_A_BATCH * count / max(time.perf_counter() - clock, 1e-9)
        prompt = max(_SMALL_BATCH, _BATCH_SHARE * self._taken_here)
        self._batch = max(1, int(min(affordable, prompt)))


class AdaptiveSteps:
    """Step doubling: two steps are kept if one of twice the size ends close enough to them.

    That needs nothing of the scheme but its order, and errs on the safe side. Sizes are the
    interval over a power of two, so steps land on the outputs, and their factors are reused.
    """

    unit, total = "‰", 1000

    def __init__(
        self, program: Program, stops: Sequence[Stop], tol: float, monitors: Sequence[Monitor]
    ) -> None:
        self.program, self.stops, self.tol, self._monitors = program, stops, tol, monitors
        program.plans_kept = _PLANS_KEPT
        work, backend = program.work, program.work.backend
        start, coarse = ([work.field((key, i)) for i in range(len(work.fields))] for key in "sc")
        self._save = list(map(backend.copy, start, work.fields))
        self._restore = list(map(backend.copy, work.fields, start))
        self._set_aside = list(map(backend.copy, coarse, work.fields)) + self._restore
        pairs = zip(coarse, work.fields, strict=True)
        self._subtract = [backend.pointwise(np.subtract, [c], c, field) for c, field in pairs]
        self._free = [
            (field[transform.nodes], error[transform.nodes])
            for field, error, transform in zip(work.fields, coarse, work.transforms, strict=True)
        ]
        self._rounding = 64 * backend.eps

    def steps(self, point: SyncPoint) -> int:
        return int(point.controller.get("steps", 0))

    def progress(self, point: SyncPoint) -> int:
        return self._share(point.time)

    def _share(self, t: float) -> int:
        return min(self.total, int(self.total * t / (self.stops[-1].time or 1)))

    def advance(
        self, point: SyncPoint, begin: float, bar: Any
    ) -> tuple[int | None, dict[str, Any]]:
        program, span, flow = self.program, self.stops[point.stop].dt, self.program.flow
        fields = list(point.fields.resident.values())
        now = np.array(list(map(program.work.backend.vectors.largest, fields)))
        memory: dict[str, Any] = {
            "dt": flow.first_step * span,
            "steps": 0,
            "wait": 0,
            **point.controller,
        }
        sizes = np.maximum(now, memory.get("sizes", 0.0))
        taken, last = point.taken, memory["steps"] + _STEPS_BETWEEN_SYNCS
        while taken < 2**_RUNGS and memory["steps"] < last:
            t = begin + span * (taken / 2**_RUNGS)
            wanted = min([memory["dt"], *(2 * each.longest_step(now) for each in self._monitors)])
            rung = max(0, math.ceil(math.log2(span / wanted) - 1e-9))
            while rung < _RUNGS and taken % 2 ** (_RUNGS - rung):
                rung += 1
            dt = span / 2**rung
            if rung > _RUNGS or wanted < 2 * math.ulp(t):
                program.restart(t, program.dt)
                raise SolverError(
                    f"no step is small enough to meet tol = {self.tol:g} after t = {t:.6g}, and "
                    f"the solution has reached {now.max():.3g}. It blows up there, or leaves "
                    "the range in which the equation is defined."
                )
            new, errors = self._try(t, dt)
            excess = self._excess(
                np.maximum(errors - flow.roundoff(new, dt), 0),
                new,
                sizes,
                dt <= _FROM_NOTHING * span,
            )
            if excess <= 1:
                taken += 2 ** (_RUNGS - rung)
                now, sizes = new, np.maximum(sizes, new)
                memory["steps"] += 2
                memory["wait"] = max(0, memory["wait"] - 1)
                if not memory["wait"] and excess * 2 ** (flow.order + 1) < 0.9:
                    memory["dt"] = max(memory["dt"], 2 * dt)
                bar.update(max(0, self._share(t + dt) - bar.n))
            else:
                program.work.backend.repeat(self._restore, 1)
                if math.isinf(excess):
                    program.work.wipe()
                down = math.ceil(math.log2(min(excess, 1e12)) / (flow.order + 1))
                memory |= {"dt": dt / 2 ** min(down, 3), "wait": _PATIENCE}
        program.restart(begin + span * (taken / 2**_RUNGS), program.dt)
        return taken if taken < 2**_RUNGS else None, memory | {"sizes": sizes.tolist()}

    def _try(self, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Each field's size after two half steps, and its distance from one whole step."""
        program, backend = self.program, self.program.work.backend
        backend.repeat(self._save, 1)
        program.restart(t, dt)
        program.finish()
        backend.repeat(self._set_aside, 1)
        program.restart(t, dt / 2)
        program.run(1)
        program.finish()
        backend.repeat(self._subtract, 1)
        sizes, errors = np.array([list(map(backend.largest, pair)) for pair in self._free]).T
        return sizes, errors

    def _excess(self, errors: np.ndarray, new: np.ndarray, old: np.ndarray, is_tiny: bool) -> float:
        """The worst error over what is allowed."""
        if not np.isfinite(errors).all():
            return math.inf
        sizes = np.maximum(old, new)
        allowed = np.maximum(self.tol * sizes, max(self._rounding * sizes.max(), 1e-300))
        # A field that has been zero looks the same at every scale, so no step would ever do.
        return float(np.max(np.where(is_tiny & (old == 0), 0, errors) / allowed))
