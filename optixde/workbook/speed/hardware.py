"""The paper's timed problems (supplement 4), on any backend."""

from __future__ import annotations

import functools
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import optixde as ox
from optixde.backends import Backend
from optixde.operators.base import Flow
from optixde.operators.inversion import Inverse
from optixde.workbook.speed import timing
from optixde.workbook.speed.speed_targets import SPEED_TARGETS, square
from optixde.workbook.studies.cylinder import cylinder_flow


class Run(NamedTuple):
    flow: Flow
    start: np.ndarray
    dt: float

    def stepper(self) -> ox.Stepper:
        stepper = ox.Stepper(self.flow, self.dt)
        stepper.load(self.start)
        return stepper

    def after(self, steps: int) -> np.ndarray:
        stepper = self.stepper()
        stepper.advance(steps)
        return stepper.read()[self.flow.fields[0]]


def _run(flow: Flow, name: str, dt: float) -> Run:
    return Run(flow, SPEED_TARGETS[name].start(*flow.basis.grid.coordinates.values()), dt)


def diffusion(n: int, backend: Backend) -> Run:
    """From the nodes to the nodes in every step."""
    flow = ox.models.diffusion(ox.Basis(square(n), backend=backend), 0.01)
    return _run(ox.round_trip(flow), "diffusion", 1e-3)


def burgers(n: int, backend: Backend, dealias: str = "2/3") -> Run:
    basis = ox.Basis(SPEED_TARGETS["burgers"].grid(n), backend=backend)
    return _run(ox.models.burgers(basis, 0.01 / np.pi, dealias), "burgers", 5e-4)


def allen_cahn(n: int, backend: Backend) -> Run:
    flow = ox.models.allen_cahn(ox.Basis(square(n), backend=backend), 0.04)
    return _run(flow, "allen_cahn_strang", 0.05)


def cylinder(n: int, backend: Backend) -> Run:
    return _run(cylinder_flow(n // 40, 200, 40, 20, 0.0025, 1, backend=backend), "cylinder", 0.01)


class Clock(NamedTuple):
    """Each method gives a median and an interquartile range, in milliseconds."""

    repeats: int
    least_seconds: float  # of a sample, which takes as many steps as that needs

    def _typical(self, run: Callable[[int], object], backend: Backend) -> tuple[float, float]:
        return timing.typical_ms(run, backend, self.repeats, self.least_seconds)

    def _each(self, action: Callable[[], object], backend: Backend) -> tuple[float, float]:
        def run(count: int) -> None:
            for _ in range(count):
                action()

        return self._typical(run, backend)

    def step(self, run: Run) -> tuple[float, float]:
        stepper = run.stepper()
        times = self._typical(stepper.advance, run.flow.basis.backend)
        stepper.read()  # raises if the run went wrong, which would make its time meaningless
        return times

    def step_with_transfers(self, run: Run) -> tuple[float, float]:
        stepper = run.stepper()

        def there_and_back() -> None:
            stepper.load(run.start)
            stepper.advance()
            stepper.read()

        return self._each(there_and_back, run.flow.basis.backend)

    def poisson(self, n: int, backend: Backend) -> dict[str, tuple[float, float]]:
        """Making the inverse; applying it where the field lies; and a whole call, from the host."""
        basis = ox.Basis(square(n), backend=backend)
        x, y = basis.grid.coordinates.values()
        source, laplace = np.sin(x) + np.cos(2 * y), ox.Linear(basis, basis.laplacian)
        make = functools.partial(Inverse, laplace.forcing, laplace.symbol, 0.0, 0.0)
        inverse = make()
        if np.abs(inverse(source, 0.0, False) - np.sin(x) - np.cos(2 * y) / 4).max() > 1e-12:
            raise ox.SolverError("the timed Poisson solve is wrong.")
        return {
            "setup": self._each(make, backend),
            "solve": self._typical(functools.partial(backend.repeat, inverse.ops), backend),
            "call": self._each(lambda: inverse(source, 0.0, False), backend),
        }


def allocated_mib(make: Callable[[Backend], Run], backend: Backend) -> float:
    """On a GPU, the peak of set-up and a few steps. On the host, the arrays held while stepping."""
    if backend.is_gpu:
        return (backend.peak_bytes(lambda: make(backend).after(3)) or np.nan) / 2**20
    make(backend).after(1)  # so that caches are full
    tracemalloc.start()
    try:
        stepper = make(backend).stepper()
        stepper.advance(3)
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return (
            sum(each.size for each in tracemalloc.take_snapshot().filter_traces([arrays]).traces)
            / 2**20
        )
    finally:
        tracemalloc.stop()
