"""The one time loop: output times, progress, blow-up, interruption and checkpoints."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from optixde.errors import Interrupted, ProblemError, SolverError, non_negative, one_of, positive
from optixde.expressions.values import by_name
from optixde.operators.base import Flow, require_flow
from optixde.runtime.checkpoint import Checkpoint
from optixde.runtime.memory import require_memory
from optixde.runtime.program import Program
from optixde.runtime.progress import progress_bar
from optixde.runtime.record import Record, SyncPoint
from optixde.runtime.schedule import output_times, schedule
from optixde.runtime.state import State
from optixde.runtime.step_control import FIRST_STEP, AdaptiveSteps, FixedSteps

if TYPE_CHECKING:
    import xarray as xr

_interrupted: list[Interrupted] = []


def evolve(
    flow: Flow,
    initial: Any,
    *,
    t: Any,
    dt: float | None = None,
    tol: float | None = None,
    diagnostics: Callable[..., Any] | None = None,
    every: float | None = None,
    until: Callable[..., Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool | str = "auto",
) -> xr.Dataset:
    """Run a flow from time 0, and return its fields at the output times.

    `t` is an end time or the output times. Each interval between them is cut into the fewest
    equal steps no longer than `dt`; an exact flow needs no `dt`, and jumps. With `tol` in place of
    `dt`, the steps adapt. `diagnostics` is a
    function of the fields and `t`, by name, that returns a dict of numbers. It is called at the
    multiples of `every`, and its results lie along `sample_time`. `until` is a function of those
    results that ends the run early by returning true. A run with a `checkpoint` file saves itself
    there, and goes on from it when it is started again.
    """
    require_flow("flow", flow)
    one_of("progress", progress, ("auto", True, False))
    outputs = output_times(t)
    if dt is None and tol is None and not flow.is_exact:
        raise ProblemError("dt is None, but this flow is not exact and needs a step size, or tol.")
    tol = None if tol is None else tolerance(tol)
    is_adaptive = dt is None and not flow.is_exact
    if (diagnostics is None) != (every is None):
        raise ProblemError("diagnostics and every go together, but only one of them was given.")
    if until is not None and diagnostics is None:
        raise ProblemError("until needs diagnostics to look at, but diagnostics is None.")
    every = None if every is None else positive("every", every)
    dt = None if dt is None else positive("dt", dt)
    seconds = non_negative("checkpoint_seconds", checkpoint_seconds)
    stops = schedule(outputs, every, dt)
    item_size = flow.basis.backend.host_dtype(flow.basis.transform.is_complex).itemsize
    count = len(flow.fields)
    require_memory(flow.basis.grid, len(outputs) * count, 4 * count, item_size)
    first = next((stop.dt for stop in stops if stop.steps), 1.0)
    program = Program(flow, first * FIRST_STEP if is_adaptive else first)
    if is_adaptive and program.totals:
        raise ProblemError("dt is None, but this flow adds up forces, which needs equal steps.")
    record = Record(program, outputs, diagnostics)
    program.load(initial)
    pace = AdaptiveSteps(program, stops, tol) if is_adaptive and tol else FixedSteps(program, stops)
    loop = _Loop(pace, record, until)
    if checkpoint is not None:
        times = {"t": outputs.tolist(), "dt": dt, "every": every}
        times["tol"] = tol if is_adaptive else None
        loop.attach(Checkpoint(checkpoint, seconds, program, record, times))
    with progress_bar(progress, pace.total, pace.progress(loop.rest), pace.unit) as bar:
        return loop.run(bar)


def tolerance(tol: Any) -> float:
    if not 1e-14 <= positive("tol", tol) <= 0.1:
        raise ProblemError(f"tol must lie between 1e-14 and 0.1, but is {tol}.")
    return float(tol)


def recover() -> xr.Dataset:
    """What the latest interrupted run had computed: its outputs, and then its latest state."""
    if not _interrupted:
        raise ProblemError("no run has been interrupted, so there is nothing to recover.")
    return _interrupted[0].partial


class _Loop:
    def __init__(
        self, pace: FixedSteps | AdaptiveSteps, record: Record, until: Callable[..., Any] | None
    ) -> None:
        self.pace, self.record, self.until = pace, record, until
        self.program, self.stops = pace.program, pace.stops
        self.checkpoint: Checkpoint | None = None
        self.rest = self._rest_at(0.0, 0, 0, self.program.state())

    @property
    def steps(self) -> int:
        return self.pace.steps(self.rest)

    def attach(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.rest = checkpoint.open(self.rest)
        self._reload()

    def run(self, bar: Any) -> xr.Dataset:
        try:
            while self.rest.stop < len(self.stops) and not self._may_end():
                with self.program.work.backend.enough_memory(SolverError):
                    self._go_to_next_rest(bar)
                if self.checkpoint and self.checkpoint.is_due:
                    self.checkpoint.save(self.rest)
                    self._reload()
        except KeyboardInterrupt:
            self.record.cut(self.rest.outputs, self.rest.samples)
            message = f"stopped after t = {self.rest.time:g}. ox.recover() returns the run so far."
            _interrupted[:] = [Interrupted(message, self._conclude())]
            raise _interrupted[0] from None
        except (ProblemError, SolverError) as error:
            if isinstance(error, ProblemError) and self.program.t == 0:
                raise
            # Data that turn bad later must not cost the outputs so far.
            raise SolverError(
                f"the run stopped at t = {self.program.t:.6g}: {error} "
                "The outputs so far are in this error's .partial.",
                self.record.dataset(self.steps),
                self.program.t,
            ) from error.__cause__
        return self._conclude()

    def _conclude(self) -> xr.Dataset:
        if self.checkpoint:
            self.checkpoint.save(self.rest)
        if self.rest.stop < len(self.stops):
            self.record.add_output(self.rest.time, self.rest.fields)
        return self.record.dataset(self.steps)

    def _may_end(self) -> bool:
        if self.until is None or self.record.sample_times[-1:] != [self.rest.time]:
            return False
        known = {**self.record.samples[-1], "t": self.rest.time}
        names, function = by_name("until", self.until, known)
        return bool(function(*(known[name] for name in names)))

    def _go_to_next_rest(self, bar: Any) -> None:
        index, taken, memory = self.rest.stop, None, self.rest.pace
        stop = self.stops[index]
        if stop.steps:
            begin = self.stops[index - 1].time if index else 0.0
            taken, memory = self.pace.advance(self.rest, begin, bar)
        fields = self.program.state()
        self._take_log()
        if taken is not None:
            self.rest = self._rest_at(self.program.t, index, taken, fields)._replace(pace=memory)
            return
        if stop.is_output:
            self.record.add_output(stop.time, fields)
        if stop.is_sample:
            sample = self.record.measure(stop.time, fields, self.program.totals)
            self.record.add_sample(stop.time, sample)
        self.rest = self._rest_at(stop.time, index + 1, 0, fields)._replace(pace=memory)

    def _take_log(self) -> None:
        log, vectors = self.program.work.log, self.program.work.backend.vectors
        if log:
            rows = vectors.get(vectors.xp.stack([values for _, _, values in log])).tolist()
            for (t, names, _), row in zip(log, rows, strict=True):
                self.record.add_sample(t, dict(zip(names, row, strict=True)))
            log.clear()

    def _rest_at(self, t: float, stop: int, taken: int, fields: State) -> SyncPoint:
        counts = len(self.record.times), len(self.record.samples)
        return SyncPoint(t, stop, taken, fields, dict(self.program.totals), *counts)

    def _reload(self) -> None:
        self.program.place(self.rest.fields, self.rest.time)
        self.program.totals = dict(self.rest.totals)
