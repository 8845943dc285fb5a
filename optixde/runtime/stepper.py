"""Stepping by hand, for loops of the user's own and for benchmarks."""

from typing import Any

import numpy as np

from optixde.errors import ProblemError, SolverError, whole
from optixde.operators.base import Flow
from optixde.runtime.program import Program


class Stepper:
    """A flow planned once for steps of one size, for a time loop of your own.

    Call `load`, and then `advance` and `read` as often as you like. `t` is the current time.
    Loading again starts a new run with the same plan.

    Args:
        flow: What advances the state, as for `evolve`.
        dt: The size of every step.

    Raises:
        ProblemError: If `dt` is not positive, or the stepper is used before `load`.
        SolverError: From `read`, if the state has stopped being finite.

    Example:
        >>> import optixde as ox
        >>> stepper = ox.Stepper(ox.models.decay(1), dt=0.25)
        >>> stepper.load(1.0)
        >>> stepper.advance(4)
        >>> print(stepper.t, stepper.read()["u"].round(4))
        1.0 0.3679
    """

    def __init__(self, flow: Flow, dt: float) -> None:
        self._program = Program(flow, dt)
        self._is_loaded = False

    @property
    def t(self) -> float:
        return self._program.t

    def load(self, initial: Any, t: float = 0.0) -> None:
        """Set the state at time `t`: one value, or a dict of values by field."""
        self._is_loaded = False
        self._program.load(initial, t)
        self._is_loaded = True

    def advance(self, steps: int = 1) -> None:
        """Take steps, from the fields at the nodes to the fields at the nodes."""
        self._require_state()
        if whole("steps", steps, 0):
            self._is_loaded = False  # until the steps are complete, the state is mid-cycle
            self._program.run(steps - 1)
            self._program.finish()
            self._is_loaded = True

    def read(self) -> dict[str, np.ndarray]:
        """Host copies of the fields."""
        self._require_state()
        if not self._program.is_finite():
            message = f"the solution stopped being finite before t = {self.t:g}."
            raise SolverError(message, time=self.t)
        return self._program.read()

    def _require_state(self) -> None:
        if not self._is_loaded:
            raise ProblemError("the stepper has no state. Call load(initial) first.")
