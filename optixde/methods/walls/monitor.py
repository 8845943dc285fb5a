"""Finds out whether polynomials resolve a run and its data, and whether it stays well posed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optixde.errors import ProblemError
from optixde.expressions.algebra import Atom, Form
from optixde.expressions.calculus import coefficients
from optixde.expressions.typeset import written
from optixde.grids.axes import Interval
from optixde.grids.grid import Grid
from optixde.methods.walls.closure import Closure
from optixde.methods.walls.evaluation import Evaluator
from optixde.methods.walls.jumps import find_jumps
from optixde.methods.walls.sampled import Interpolated
from optixde.operators.discrete import Monitor
from optixde.operators.solvability import require_balanced
from optixde.problem.problem import Problem
from optixde.runtime.schedule import ODD_SHARE
from optixde.series.interpolants import interpolant

# The last eighth of the modes may carry this share of a field's variation, or of its data's.
TAIL, _DATA_TAIL = 1e-4, 1e-2
_SAMPLES = {1: 1025, 2: 257, 3: 49}  # along each axis, by how many the data vary along
Piece = tuple[str, int]  # an axis, and a place among its pieces


class Datum(NamedTuple):
    label: str
    form: Form  # with no field
    side: str = ""
    is_initial: bool = False


def data_of(problem: Problem) -> Iterator[Datum]:
    for name, (label, _) in problem.initial.items() if not problem.is_steady else ():
        yield Datum(label, initial_form(problem, name), is_initial=True)
    places = [(row.equation.source.label, row.form, "") for row in problem.rows]
    places += [(f"the condition on {c.side}", c.form, c.side) for c in problem.conditions]
    for label, form, side in places:
        for part in sorted(coefficients(form)):
            yield Datum(f"the term {written(part)[:60]} of {label}", part, side)


def initial_form(problem: Problem, name: str) -> Form:
    label, given = problem.initial[name]
    if isinstance(given, Form):
        if given.atoms("delta"):
            raise ProblemError(f"{label} cannot hold a delta. Start from a narrow Gaussian.")
        return given
    sampled = Interpolated(label, given, problem.grid)
    return Atom("given", label, variables=sampled.variables, sample=sampled).form


def stray_jumps(grid: Grid, datum: Datum, axis: str, end: float) -> list[float]:
    """Those along a Chebyshev axis that are not on a break."""
    nodes = grid.axes[axis]
    places = find_jumps([datum.form], axis, grid, end) if axis != datum.side[:-1] else []
    return [x for x in places if np.abs(np.subtract(nodes.edges, x)).min() > nodes.slack]


def nodes_needed(evaluator: Evaluator, datum: Datum, end: float) -> dict[Piece, int]:
    """To represent the data roughly. They are sampled finely: nodes can miss a narrow bump."""
    axes, form, mesh = evaluator.grid.axes, datum.form, evaluator.nodes
    varying = [a for a in axes if a in form.variables and a != datum.side[:-1]]
    fine = {}
    for name in (name for name in varying if not isinstance(axes[name], Interval)):
        counts = axes[name].counts
        counts = tuple(max(_SAMPLES[len(varying)] // len(counts), n + n // 4) for n in counts)
        fine[name] = interpolant(replace(axes[name], n=counts if len(counts) > 1 else counts[0]))
        mesh = evaluator.moved(mesh, name, fine[name].nodes)
    if datum.side:
        wall = evaluator.chebyshev(datum.side[:-1]).end(datum.side[-1] == "+")
        mesh = evaluator.moved(mesh, datum.side[:-1], wall)
    times = np.array([0.0] if datum.is_initial or "t" not in form.variables else [ODD_SHARE, 1.0])
    try:
        with np.errstate(all="ignore"):
            values: Any = (
                evaluator(form, mesh)(evaluator.state((), end * times)) if fine else np.nan
            )
    except ProblemError:  # such as 1/r, which the equations never meet at r = 0
        return {}
    needed = {}
    for name, series in fine.items() if np.isfinite(values).all() else ():
        i = evaluator.axes.index(name) - len(axes)
        if np.ndim(values) and values.shape[i] > 1:
            for k, sizes in enumerate(series.spectra(series.analysis(values, i), i)):
                beyond = np.cumsum(sizes[::-1]) > _DATA_TAIL * variation(values)
                needed[name, k] = int(beyond.sum()) * (1 + axes[name].is_periodic)
    return needed


def variation(values: np.ndarray) -> float:
    """Half the range, but well above round-off."""
    ranges = np.ptp(values.real), np.ptp(values.imag)
    return float(max(max(ranges) / 2, 1e-7 * np.abs(values).max()))


def tails(evaluator: Evaluator, values: np.ndarray) -> dict[Piece, float]:
    """The largest of the last modes of one field."""
    found = {}
    for i, (axis, series) in enumerate(
        zip(evaluator.axes, evaluator.series, strict=True), -len(evaluator.axes)
    ):
        for k, sizes in enumerate(series.spectra(series.analysis(values, i), i)):
            # Symmetry can clear every other mode, so at least two count.
            found[axis, k] = float(
                sizes[max(2, len(sizes) - max(2, len(sizes) // 8)) :].max(initial=0)
            )
    return found


def data_findings(problem: Problem, evaluator: Evaluator, end: float) -> Iterator[str]:
    grid, data = problem.grid, list(data_of(problem))
    strays = {(d, axis): stray_jumps(grid, d, axis, end) for d in data for axis in grid.walls}
    for axis in grid.walls:
        if places := sorted({x for (_, a), found in strays.items() if a == axis for x in found}):
            label = next(d.label for d in data if strays[d, axis])
            yield (
                f"{label} has a jump or a kink that is not on a break of {axis}, so the result is "
                f"rough. Give {axis} breaks={sorted([*grid.axes[axis].edges[1:-1], *places])[:64]}."
            )
    for datum in (d for d in data if not any(strays[d, axis] for axis in grid.walls)):
        for (axis, k), needed in nodes_needed(evaluator, datum, end).items():
            n = grid.axes[axis].counts[k]
            # An array's modes end at n, so only its last ones can show that it is rough.
            if needed > n - (0 if datum.is_initial else n // 8):
                yield (
                    f"the nodes along {axis} misrepresent {datum.label}. Use more nodes, put "
                    "breaks around a narrow feature, or smooth a jump that no break can follow."
                )
                return


class WallMonitor(Monitor):
    """`floating` has each field that only a constant is missing from, and its mean's weight."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        closures: Sequence[Closure],
        floating: Mapping[str, float],
        stops: Sequence[float],
        findings: list[str],
    ) -> None:
        self._problem, self._evaluator, self._floating = problem, evaluator, floating
        self._turning = [closure for closure in closures if closure.may_turn]
        self._stops, self._findings = {0.0, *stops}, findings
        self._scales = dict.fromkeys(problem.names, 0.0)
        self._lowest: dict[tuple[str, Piece], float] = {}
        self._highest: dict[tuple[str, Piece], tuple[float, str]] = {}

    def check(self, fields: Sequence[np.ndarray], t: float, dt: float) -> None:
        """Between outputs, a tail counts only if it grew: a sudden start leaves one that decays."""
        if t and self._turning:
            u = self._evaluator.coefficients(np.stack(fields[: len(self._scales)]))[None]
            for closure in self._turning:
                closure.require_right_ends(self._evaluator.state([u, 0 * u, 0 * u], t))
        if t in self._stops:
            self._lowest.clear()
        else:
            self.observe(fields, t, only_growing=True)

    def observe(
        self, fields: Sequence[np.ndarray], t: float | None, only_growing: bool = False
    ) -> None:
        floor = 1e-13 * max(np.abs(values).max() for values in fields[: len(self._scales)])
        for name, values in zip(self._scales, fields, strict=False):
            self._scales[name] = max(self._scales[name], variation(values))
            own = tails(self._evaluator, values)
            for piece, size in own.items():
                key = name, piece
                grew = size > 4 * self._lowest.setdefault(key, size)
                self._lowest[key] = min(self._lowest[key], size)
                if size > max(floor, self._highest.get(key, (0.0,))[0]) and (
                    grew or not only_growing
                ):
                    self._highest[key] = size, "" if t is None else f"at t = {t:.4g}, "
            if name in self._floating:
                level = mean(self._evaluator, values)
                doubt = 1e-8 * self._scales[name] + 10 * max(own.values()) + floor
                require_balanced(name, self._floating[name] * level, self._floating[name] * doubt)

    def findings(self) -> list[str]:
        """A tail is weighed against the whole run, since a field may start from nothing."""
        shares = [
            (size / self._scales[name], name, piece, when)
            for (name, piece), (size, when) in self._highest.items()
        ]
        share, name, (axis, k), when = max(shares, default=(0.0, "", ("", 0), ""))
        if share <= TAIL:
            return self._findings
        edges = self._problem.grid.axes[axis].edges
        where = f" between {edges[k]:g} and {edges[k + 1]:g}" if len(edges) > 2 else ""
        corner = " If data jump at a corner, the error is largest there." * (
            len(self._problem.grid.walls) > 1
        )
        return [
            *self._findings,
            f"{when}the spectrum of {name} has not decayed by the cutoff along {axis}{where}: its "
            f"last modes hold {share:.2g} of its variation, and the limit is {TAIL:g}. "
            f"Use more nodes along {axis}.{corner}",
        ]


def mean(evaluator: Evaluator, values: np.ndarray) -> complex:
    grid = evaluator.grid
    for i, series in enumerate(evaluator.series, -grid.ndim):
        values = series.to_axis(values, i)
    return grid.integrate(values) / grid.integrate(np.ones(grid.shape))
