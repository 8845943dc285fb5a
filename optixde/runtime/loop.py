"""The one time loop: output times, progress, blow-up, interruption and checkpoints."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from optixde.errors import Interrupted, ProblemError, SolverError
from optixde.expressions.values import by_name
from optixde.operators.base import Flow, require_flow
from optixde.operators.discrete import Monitor, Outputs
from optixde.runtime.checkpoint import Checkpoint
from optixde.runtime.memory import require_memory
from optixde.runtime.options import RunOptions
from optixde.runtime.program import Program
from optixde.runtime.progress import progress_bar
from optixde.runtime.record import Record, SyncPoint
from optixde.runtime.result import dataset
from optixde.runtime.schedule import output_times, schedule
from optixde.runtime.state import State
from optixde.runtime.step_control import AdaptiveSteps, FixedSteps

if TYPE_CHECKING:
    import xarray as xr

_CHECKS = 5  # how often, at the least, monitors see a long run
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

    Args:
        flow: What advances the state, such as `Linear`, `strang(...)` or `etdrk4(...)`.
        initial: A number, text, an array or a function of the axes; or a dict of them by field.
        t: An end time, which gives outputs at 0 and `t`; or the output times.
        dt: The longest step. Each interval between outputs is cut into the fewest equal steps
            that are no longer. An exact flow needs none, and jumps from output to output.
        tol: In place of `dt`, makes the steps adapt. It bounds each step's estimated error,
            relative to the largest value that the field has had.
        diagnostics: A function that takes any of the fields and `t`, by name, and returns a dict
            of numbers.
        every: The time between calls of `diagnostics`.
        until: A function that takes any of the diagnostics and `t`, by name, and ends the run
            early by returning true.
        checkpoint: A file in which the run saves itself. The same call, made again, resumes.
        checkpoint_seconds: The wall-clock time between saves.
        progress: True or False. "auto" shows a bar after two seconds, in a terminal or notebook.

    Returns:
        A Dataset with each field along `t` and the axes, and each diagnostic along `sample_time`.

    Raises:
        ProblemError: If an argument is wrong, the outputs cannot fit in memory, or the checkpoint
            belongs to another run.
        SolverError: If the state stops being finite. Its `partial` has the outputs so far.
        Interrupted: On Ctrl-C.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> result = ox.evolve(ox.models.diffusion(basis, 1), "sin(x)", t=[0, 1, 2])
        >>> result.u.max("x").values.round(4)  # exp(-t)
        array([1.    , 0.3679, 0.1353])
    """
    options = RunOptions(
        output_times(t),
        dt,
        tol,
        progress,
        checkpoint,
        checkpoint_seconds,
        diagnostics,
        every,
        until,
    )
    return Run(require_flow("flow", flow), initial, options).complete().result()


def recover() -> xr.Dataset:
    """What the latest interrupted run had computed.

    Returns:
        A Dataset of its outputs, followed by its latest state.

    Raises:
        ProblemError: If no run of this process has been interrupted.

    Example:
        >>> import optixde as ox
        >>> def press_ctrl_c(t):
        ...     if t > 2.5:
        ...         raise KeyboardInterrupt
        ...     return {}
        >>> try:
        ...     ox.evolve(ox.models.decay(1), 1.0, t=9, diagnostics=press_ctrl_c, every=1)
        ... except KeyboardInterrupt:
        ...     pass
        >>> ox.recover().t.values
        array([0., 2.])
    """
    if not _interrupted:
        raise ProblemError("no run has been interrupted, so there is nothing to recover.")
    return _interrupted[0].partial


class Run:
    def __init__(
        self,
        flow: Flow,
        initial: Any,
        options: RunOptions,
        outputs: Outputs | None = None,
        monitors: Sequence[Monitor] = (),
    ) -> None:
        self.options, self.outputs, self.monitors = options, outputs or Outputs(), monitors
        times, dt, tol, basis = options.times, options.dt, options.tol, flow.basis
        self.is_adaptive = dt is None and not flow.is_exact
        if self.is_adaptive and tol is None:
            raise ProblemError(
                "dt is None, but this flow is not exact and needs a step size, or tol."
            )
        self.stops, count = schedule(times, options.every, dt, options.jumps), len(flow.fields)
        item_size = basis.backend.host_dtype(basis.transform.is_complex).itemsize
        require_memory(basis.grid, len(times) * count, 4 * count, item_size)
        first = next((stop.dt for stop in self.stops if stop.steps), 1.0)
        self.program = program = Program(
            flow, first * flow.first_step if self.is_adaptive else first
        )
        if self.is_adaptive and program.totals:
            raise ProblemError("dt is None, but this flow adds up forces, which needs equal steps.")
        self.record = Record(program, times, options.diagnostics)
        program.load(initial)
        self.controller = (
            AdaptiveSteps(program, self.stops, tol, monitors)
            if self.is_adaptive and tol
            else FixedSteps(program, self.stops, max(flow.least_checks, _CHECKS * bool(monitors)))
        )
        self.point, self.checkpoint = self._point_at(0.0, 0, 0, program.state()), None
        if options.checkpoint is not None:
            given = {"t": times.tolist(), "dt": dt, "every": options.every}
            given |= {"tol": tol if self.is_adaptive else None, **flow.settings, **options.settings}
            seconds = options.checkpoint_seconds
            self.checkpoint = Checkpoint(options.checkpoint, seconds, program, self.record, given)
            self.point = self.checkpoint.open(self.point)
            self._reload()

    def complete(self) -> Self:
        controller = self.controller
        done = controller.progress(self.point)
        with progress_bar(self.options.progress, controller.total, done, controller.unit) as bar:
            self._run(bar)
        return self

    def result(self) -> xr.Dataset:
        """Of all that has been recorded so far."""
        record, series = self.record, None
        state = {name: values[: len(record.times)] for name, values in record.fields.items()}
        if record.samples:
            series = self.outputs.series(np.array(record.sample_times), record.series())
        steps = self.controller.steps(self.point)
        with np.errstate(all="ignore"):  # a run that failed may have overflowed
            return dataset(record.basis, self.outputs, state, record.times, series, steps)

    def check(self, dt: float) -> None:
        for check in (self.program.flow.check, *(each.check for each in self.monitors)):
            check(list(self.point.fields.resident.values()), self.point.time, dt)

    def _run(self, bar: Any) -> None:
        try:
            while self.point.stop < len(self.stops) and not self._may_end():
                with self.program.work.backend.enough_memory(SolverError):
                    self._go_to_next_point(bar)
                if self.checkpoint and self.checkpoint.is_due:
                    self.checkpoint.save(self.point)
                    self._reload()
        except KeyboardInterrupt:
            self.record.cut(self.point.outputs, self.point.samples)
            message = f"stopped after t = {self.point.time:g}. ox.recover() returns the run so far."
            self._conclude()
            _interrupted[:] = [Interrupted(message, self.result())]
            raise _interrupted[0] from None
        except (ProblemError, SolverError) as error:
            if isinstance(error, ProblemError) and self.program.t == 0:
                raise
            # Data that turn bad later must not cost the outputs so far.
            raise SolverError(
                f"the run stopped at t = {self.program.t:.6g}: {error} "
                "The outputs so far are in this error's .partial.",
                self.result(),
                self.program.t,
            ) from error.__cause__
        self._conclude()

    def _conclude(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.point)
        if self.point.stop < len(self.stops):
            self.record.add_output(self.point.time, self.point.fields)

    def _may_end(self) -> bool:
        if self.options.until is None or self.record.sample_times[-1:] != [self.point.time]:
            return False
        known = {**self.record.samples[-1], "t": self.point.time}
        names, function = by_name("until", self.options.until, known)
        return bool(function(*(known[name] for name in names)))

    def _go_to_next_point(self, bar: Any) -> None:
        index, taken, memory = self.point.stop, None, self.point.controller
        stop = self.stops[index]
        if stop.steps:
            begin = self.stops[index - 1].time if index else 0.0
            self.check(0.0 if self.is_adaptive else stop.dt)
            self.program.work.memory.clear()
            taken, memory = self.controller.advance(self.point, begin, bar)
        fields = self.program.state()
        self._take_log()
        if taken is not None:
            self.point = self._point_at(self.program.t, index, taken, fields)._replace(
                controller=memory
            )
            return
        if stop.is_output:
            self.record.add_output(stop.time, fields)
        if stop.is_sample:
            sample = self.record.measure(stop.time, fields, self.program.totals)
            self.record.add_sample(stop.time, sample)
        self.point = self._point_at(stop.time, index + 1, 0, fields)._replace(controller=memory)

    def _take_log(self) -> None:
        log, vectors = self.program.work.log, self.program.work.backend.vectors
        if log:
            rows = vectors.get(vectors.xp.stack([values for _, _, values in log])).tolist()
            for (t, names, _), row in zip(log, rows, strict=True):
                self.record.add_sample(t, dict(zip(names, row, strict=True)))
            log.clear()

    def _point_at(self, t: float, stop: int, taken: int, fields: State) -> SyncPoint:
        counts = len(self.record.times), len(self.record.samples)
        return SyncPoint(t, stop, taken, fields, dict(self.program.totals), *counts)

    def _reload(self) -> None:
        self.program.place(self.point.fields, self.point.time)
        self.program.totals = dict(self.point.totals)
