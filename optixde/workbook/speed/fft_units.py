"""The cost of a step in FFT units: one SciPy rfftn and irfftn on the same grid, on one worker."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optixde.backends import Array, Op, host
from optixde.backends.cpu import RocketBackend
from optixde.backends.tracing import Kernel
from optixde.errors import ResolutionWarning
from optixde.workbook.speed import timing
from optixde.workbook.speed.speed_targets import SPEED_TARGETS

_SHORT = 2


class TransformsAlone(RocketBackend):
    """Leaves out every pointwise pass. Its answers are nonsense, and its time is a step's floor."""

    def __init__(self) -> None:
        super().__init__("double", 1)

    def bind(self, kernel: Kernel, targets: Sequence[Array], sources: Sequence[Array]) -> Op:
        return self.nothing

    def are_finite(self, arrays: Sequence[Array]) -> bool:
        return True


def step_costs(
    name: str, n: int, steps: int, rounds: int, variants: Mapping[str, Mapping[str, Any]]
) -> dict[str, float]:
    """For each set of options: the best long call less the best short one, over the extra steps.

    All take turns with a batch of FFTs that lasts about as long, and so meets the same noise.
    """
    problem = SPEED_TARGETS[name]
    sample = np.random.default_rng(0).random(problem.grid(n).shape)
    count = math.ceil(steps * problem.target)

    def transforms() -> None:
        for _ in range(count):
            host.irfftn(host.rfftn(sample), sample.shape)

    actions: dict[str, Any] = {"fft": transforms}
    for label, options in variants.items():
        run = problem.prepared(n, **options)
        actions[label] = functools.partial(run, _SHORT + steps)
        actions[label + " short"] = functools.partial(run, _SHORT)
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        best = timing.race(actions, rounds)
    unit = best["fft"] / count
    costs = {label: (best[label] - best[label + " short"]) / steps / unit for label in variants}
    return {"yardstick_ms": 1e3 * unit, **costs}


def run_memory_gb(name: str, n: int) -> float:
    """What a whole call adds to a process that has made the same call on a small grid."""
    setup = (
        "import warnings; warnings.simplefilter('ignore')\n"
        "from optixde.workbook.speed.speed_targets import SPEED_TARGETS\n"
        f"SPEED_TARGETS[{name!r}].prepared(160)(2)\n"
    )
    return timing.added_memory(setup, f"SPEED_TARGETS[{name!r}].prepared({n:d})(2)")


def diffusion_step_memory_gb(n: int) -> float:
    """Likewise for a stepper: its set-up, a field loaded, a few steps, and the field read."""
    setup = """
import numpy as np, optixde as ox
def run(n):
    side = ox.Periodic(0, 2 * np.pi, n)
    flow = ox.round_trip(ox.models.diffusion(ox.Basis(ox.Grid(x=side, y=side)), 0.01))
    stepper = ox.Stepper(flow, 0.05)
    stepper.load(lambda x, y: np.sin(x) * np.sin(y))
    stepper.advance(3)
    stepper.read()
run(256)
"""
    return timing.added_memory(setup, f"run({n:d})")
