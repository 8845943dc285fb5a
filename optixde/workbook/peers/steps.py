"""The race over the cost of one step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optixde.workbook.peers.peer_list import OURS
from optixde.workbook.peers.processes import (
    RaceError,
    Runner,
    Task,
    best_in_turns,
    compilation,
    described,
)
from optixde.workbook.speed.speed_targets import SPEED_TARGETS

ROUND_OFF = 1e-10


class Entry(NamedTuple):
    contestant: str
    scheme: str
    variants: Sequence[Mapping[str, Any]] = ({},)  # all must agree, and the fastest counts
    tolerance: float = ROUND_OFF  # on the largest difference from our field, over its largest value
    share: float = 1.0  # of the problem's steps, so that a slow call lasts about as long as ours


_LOOPS = ({"loop": "Fourier"}, {"loop": "nodes"})
_HALVES = ({"halves": "merged"}, {"halves": "apart"})
ENTRIES = {
    "diffusion": [
        Entry(OURS, "exact"),
        Entry("exponax", "exact"),
        Entry("authors", "exact", share=0.25),
    ],
    "allen_cahn_strang": [Entry(OURS, "Strang"), Entry("authors", "Strang", _HALVES, share=0.25)],
    "allen_cahn_etdrk4": [Entry(OURS, "ETDRK4"), Entry("exponax", "ETDRK4", _LOOPS)],
    "burgers": [Entry(OURS, "ETDRK4"), Entry("exponax", "ETDRK4", _LOOPS)],
    "kuramoto_sivashinsky": [Entry(OURS, "ETDRK4"), Entry("exponax", "ETDRK4", _LOOPS)],
    "navier_stokes": [
        Entry(OURS, "ETDRK4"),
        Entry("exponax", "ETDRK4", _LOOPS, share=0.5),
        Entry("fluidsim", "integrating-factor RK4", share=0.5),
    ],
    "cylinder": [
        Entry(OURS, "Strang, Heun"),
        # The two second-order rules for advection differ by O(dt³) in a step, most of all in the
        # thin vortex sheet of the impulsive start.
        Entry("authors", "Strang, midpoint", tolerance=1e-3, share=0.2),
    ],
}


def difference(answer: np.ndarray, ours: np.ndarray) -> float:
    if answer.shape != ours.shape:
        return np.inf
    return float(abs(answer - ours).max() / abs(ours).max())


def race(
    name: str,
    runners: Mapping[str, Runner],
    *,
    n: int,
    steps: int,
    rounds: int,
    time_compilation: bool,
    entries: Sequence[Entry] | None = None,
) -> list[dict[str, Any]]:
    """A row for each contestant, from the difference between a long call and a short one."""
    problem, ours = SPEED_TARGETS[name], runners[OURS]
    grid = problem.grid(n)
    start = np.broadcast_to(problem.start(*grid.coordinates.values()), grid.shape).copy()
    present = [entry for entry in entries or ENTRIES[name] if entry.contestant in runners]

    def task(count: int, options: Mapping[str, Any]) -> Task:
        return Task(name, {"start": start, "dt": problem.dt, "steps": count, **options})

    lengths = [max(2, round(steps * entry.share)) for entry in present]
    expected = {long: ours.answer(task(long, {}))[0] for long in set(lengths)}
    pairs = max(1, steps // 2)
    runs, turns = [], [(ours, Task("fft_pairs", {"start": start, "steps": pairs}))]
    for entry, long in zip(present, lengths, strict=True):
        runner, short = runners[entry.contestant], max(1, long // 8)
        for options in entry.variants:
            gap = difference(runner.answer(task(long, options))[0], expected[long])
            if not gap <= entry.tolerance:
                raise RaceError(
                    f"{entry.contestant} differs from our answer to {name} by {gap:.1e}, which is "
                    f"more than {entry.tolerance:.0e}. Its time would mean nothing."
                )
            runs.append((entry, options, long, short, gap))
            turns += [(runner, task(long, options)), (runner, task(short, options))]

    fft_seconds, *times = best_in_turns(turns, rounds)
    fastest: dict[str, dict[str, Any]] = {}
    for (entry, options, long, short, gap), slow, quick in zip(
        runs, times[::2], times[1::2], strict=True
    ):
        if entry.contestant in fastest and fastest[entry.contestant]["call_s"] <= slow:
            continue
        step = (slow - quick) / (long - short) if slow > quick else np.nan
        fastest[entry.contestant] = {
            "problem": problem.title,
            "n": n,
            "contestant": entry.contestant,
            "scheme": entry.scheme,
            "options": options,
            "step_ms": 1e3 * step,
            "yardsticks": step * pairs / fft_seconds,
            "relative_to_ours": np.nan,
            "steps": long,
            "call_s": slow,
            "setup_ms": 1e3 * np.maximum(quick - short * step, 0),
            "compilation_s": np.nan,
            "difference": gap,
            "tolerance": entry.tolerance,
            "version": runners[entry.contestant].version,
        }
    for who, row in fastest.items():
        if time_compilation:
            first = task(row["steps"], row["options"])
            row["compilation_s"] = compilation(runners[who].contestant, first, row["call_s"])
        row["relative_to_ours"] = row["step_ms"] / fastest[OURS]["step_ms"]
        row["options"] = described(row["options"])
    return list(fastest.values())
