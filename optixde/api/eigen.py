"""`eigen`: eigenvalues and modes, from the same discretised system that `solve` takes."""

from __future__ import annotations

import cmath
import json
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from optixde.api.refinement import doubled, first_grid
from optixde.backends import make_backend
from optixde.errors import ProblemError, instance, shown, warn, whole
from optixde.expressions.algebra import Form
from optixde.expressions.calculus import degree
from optixde.expressions.meaning import plain_keys
from optixde.expressions.tokens import plain_name
from optixde.grids.axes import Axis, Chebyshev, Interval
from optixde.grids.grid import Grid, from_json, to_json
from optixde.methods.walls.data import data_findings, data_of, form_of
from optixde.methods.walls.discretise import assemble, require_supported
from optixde.methods.walls.evaluation import Evaluator, mapped
from optixde.methods.walls.sampled import Interpolated
from optixde.methods.walls.spectrum import Pencil, Spectrum
from optixde.operators.discrete import Choices
from optixde.problem.coefficients import varies_in_time
from optixde.problem.problem import Problem, Statement, read_implicit
from optixde.runtime.options import RunOptions, tolerance
from optixde.solvers.eigen import resolved

if TYPE_CHECKING:
    import xarray as xr

_MOST_FOR_AN_INTERVAL = {1: 256, 2: 64, 3: 32}  # Chebyshev nodes that stand in for its own


def eigen(
    equations: str | list[str],
    grid: Grid,
    *,
    eigenvalue: str | None = None,
    about: Any = None,
    bc: Any = None,
    params: Any = None,
    domain: Any = None,
    count: int = 6,
    near: complex | None = None,
    tol: float = 1e-6,
) -> xr.Dataset:
    """Find eigenvalues and their modes: K u + σ C u + σ² M u = 0.

    Each value is computed on the grid and on one half as fine again, and is returned only if the
    two agree. Sources and boundary data drop out, since the problem is linearised.

    Args:
        equations: As for `solve`. With `eigenvalue` they are steady. Without it they have time
            derivatives, and the values are the rates σ of small disturbances exp(σt).
        grid: The axes. Those with no `n` get nodes until `count` values are resolved.
        eigenvalue: The name that stands for the eigenvalue. It must appear linearly.
        about: The state to linearise at: values as for the `initial` of `solve`, or a steady
            result. A field that is left out is zero.
        bc: As for `solve` on a `Chebyshev` axis.
        params: As for `solve`.
        domain: Shapes are not supported, so it must be None.
        count: How many values to return. A repeated value counts each time.
        near: Return the values nearest to this number, nearest first. By default that is 0 with
            `eigenvalue`, and otherwise the largest real parts come first.
        tol: How closely, relative to its size, a value must agree on the two grids.

    Returns:
        A Dataset with `eigenvalue` along `mode`, and each field along `mode` and the axes. Each
        mode is scaled to a largest size of 1.

    Raises:
        ProblemError: If the input is wrong.

    Warns:
        ResolutionWarning: If fewer than `count` values are resolved.

    Example:
        >>> import optixde as ox
        >>> string = ox.Grid(x=ox.Chebyshev(0, 1))
        >>> modes = ox.eigen("-u_xx = pi^2*lam*u", string, eigenvalue="lam", bc="u = 0", count=3)
        >>> modes.eigenvalue.values.round(8).tolist()
        [1.0, 4.0, 9.0]
    """
    instance("grid", grid, Grid, "an ox.Grid")
    count, tol = whole("count", count, 1), tolerance("tol", tol)
    if domain is not None:
        raise ProblemError("eigen takes no domain. For a disk or a ring, use ox.Grid.cylindrical.")
    if near is not None and not (isinstance(near, numbers.Complex) and cmath.isfinite(near)):
        raise ProblemError(f"near must be a finite number, not {shown(near)}.")
    own = plain_keys(
        "params", instance("params", {} if params is None else params, Mapping, "a dict")
    )
    if eigenvalue is not None:
        name = plain_name(instance("eigenvalue", eigenvalue, str, 'a name such as "lam"'))
        if name in own:
            raise ProblemError(f'params has the key "{name}", which is the eigenvalue.')
        near = near or 0.0
    given = Statement(equations, grid, None, bc, own, None)
    problem = _Eigenproblem(given, eigenvalue, about, near, count)
    nodes = problem.first_grid()
    while True:
        coarse, fine = (problem.on(nodes, factor) for factor in (1, 1.5))
        chosen = resolved(fine.spectrum.values, coarse.spectrum.values, near, tol)
        if len(chosen) >= count or (finer := doubled(nodes, grid)) == nodes:
            break
        nodes = finer
    if findings := [*coarse.findings, *_doubts(fine.spectrum, chosen, near, count)]:
        warn(" Also, ".join(findings))
    return _dataset(fine, chosen[:count], nodes, eigenvalue)


class _Solved(NamedTuple):
    problem: Problem
    evaluator: Evaluator
    spectrum: Spectrum
    is_real: bool
    findings: list[str]


class _Eigenproblem(NamedTuple):
    given: Statement
    eigenvalue: str | None
    about: Any
    near: complex | None
    wanted: int

    def _statement(self, grid: Grid, value: Any) -> Statement:
        named = {} if self.eigenvalue is None else {self.eigenvalue: value}
        return replace(self.given, grid=grid, params=self.given.params | named)

    def first_grid(self) -> Grid:
        grid = self.given.grid
        collocated = first_grid(self._statement(_collocated(grid, 1), 1.0), RunOptions(np.zeros(0)))
        return grid.with_axes({k: a for k, a in collocated.axes.items() if grid.axes[k].n is None})

    def on(self, nodes: Grid, factor: float) -> _Solved:
        """Arrays hold values at `nodes`, whatever the grid that is solved on."""

        def sampler(label: str, given: Any, grid: Grid, side: str = "") -> Interpolated:
            return Interpolated(label, given, grid if callable(given) else nodes, side)

        grid = _collocated(nodes, factor)
        problem = plain = read_implicit(self._statement(grid, 1.0), sampler, False)
        if any(map(varies_in_time, plain.forms)):
            raise ProblemError("eigenvalues need a problem whose data do not depend on t.")
        if plain.is_steady != (self.eigenvalue is not None):
            raise ProblemError(
                'give either time derivatives, or a name such as eigenvalue="lam", but not both.'
            )
        if self.eigenvalue is not None:
            problem = read_implicit(self._statement(grid, "t"), sampler, False)
            if max(degree(form - form.source, "t") for form in problem.forms) > 1:
                raise ProblemError(
                    f"{self.eigenvalue} must appear linearly. Name its power instead."
                )
        choices = Choices(make_backend("cpu"))
        require_supported(problem, choices)
        evaluator, forms = Evaluator(grid, problem.names), self._state(problem, nodes)
        blank = np.zeros((1, *evaluator.shape))
        start = evaluator.state((), 0.0)
        values = np.vstack([evaluator(form, evaluator.nodes)(start) + blank for form in forms])
        is_real = not problem.is_complex([values])
        about = evaluator.coefficients(values) * (
            1 if is_real and not isinstance(self.near, complex) else 1 + 0j
        )
        state = evaluator.state([about[None], 0 * about[None], 0 * about[None]], 0.0)
        system = assemble(problem, evaluator, state, choices.backend).system
        if not system.is_analytic and values.any():
            raise ProblemError(
                "abs, conj, re and im of a complex field have no complex slope. Write the "
                "equations for its real and imaginary parts, and leave near real."
            )
        spectrum = Pencil(system, about, plain.is_steady).spectrum(self.near, self.wanted)
        data = list(data_of(plain, with_sources=False))
        return _Solved(
            plain, evaluator, spectrum, is_real, list(data_findings(data, evaluator, 0.0))
        )

    def _state(self, problem: Problem, nodes: Grid) -> list[Form]:
        about, names = self.about, problem.names
        if hasattr(about, "data_vars"):
            if "t" in about.dims:
                raise ProblemError("about must be one state. Choose it with .isel(t=-1).")
            nodes = from_json(about.attrs["grid"]) if "grid" in about.attrs else nodes
            if nodes.metric.extents != problem.grid.metric.extents:
                raise ProblemError(f"about lies on {nodes}, which does not span the grid.")
            about = {
                k: u.reset_coords(drop=True) for k, u in about.items() if plain_name(k) in names
            }
        about = {} if about is None else about if isinstance(about, Mapping) else {names[0]: about}
        values = plain_keys("about", about)
        if stray := set(values) - set(names):
            raise ProblemError(
                f"about has the key {shown(stray.pop())}, but the fields are {names}."
            )
        labelled = ((f'about["{name}"]', values.get(name, 0)) for name in names)
        return [form_of(label, problem.reading.value(label, v), nodes) for label, v in labelled]


def _collocated(grid: Grid, factor: float) -> Grid:
    """An odd number of periodic nodes leaves out the shortest wave, whose slope is false."""

    def changed(axis: Axis) -> Axis:
        if isinstance(axis, Interval):
            axis = Chebyshev(axis.start, axis.stop, min(axis.n, _MOST_FOR_AN_INTERVAL[grid.ndim]))
        if axis.n is None:
            return axis
        counts = tuple(round(factor * n) for n in axis.counts)
        return replace(axis, n=counts[0] | 1 if axis.is_periodic else counts)

    return grid.with_axes({name: changed(axis) for name, axis in grid.axes.items()})


def _doubts(spectrum: Spectrum, chosen: list[int], near: complex | None, count: int) -> list[str]:
    doubts = []
    if len(chosen) < count:
        doubts.append(
            f"the grid resolves only {len(chosen)} of the {count} eigenvalues that were asked for. "
            "Use more nodes, or a larger tol."
        )
    is_oscillating = np.abs(spectrum.values.imag) > 1e-6 * np.abs(spectrum.values)
    if (
        near is None
        and not spectrum.is_whole
        and (is_oscillating.any() or (spectrum.values.real > 0).any())
    ):
        doubts.append(
            "the problem is too large for all its rates to be computed, so these are the largest "
            "among those nearest to zero. Give near to look elsewhere."
        )
    return doubts


def _dataset(solved: _Solved, chosen: list[int], grid: Grid, name: str | None) -> xr.Dataset:
    import xarray as xr

    problem, evaluator, spectrum, is_real, _ = solved
    pairs = zip(evaluator.series, grid.axes.values(), strict=True)
    maps = [(i, s.at(s.locate(axis.nodes))) for i, (s, axis) in enumerate(pairs, -grid.ndim)]
    values, shape = spectrum.values[chosen], (len(problem.names), *grid.shape)
    modes = np.array([mapped(maps, spectrum.mode(i)).ravel() for i in chosen]).reshape(
        -1, np.prod(shape)
    )
    lowest = np.median(np.sort(np.abs(spectrum.values))[:9])
    if (np.abs(values.imag) <= 1e-9 * np.abs(values) + 1e-12 * lowest).all():
        values = values.real
        modes = _real_modes(values, modes) if is_real else modes
    modes = modes / np.take_along_axis(modes, np.abs(modes).argmax(axis=1)[:, None], 1)
    dims, reading = ("mode", *grid.axes), problem.reading
    fields = modes.reshape(-1, *shape).swapaxes(0, 1)
    stored = {
        k: v
        for k, v in json.loads(reading.parameters.to_json()).items()
        if k != plain_name(name or "")
    }
    return xr.Dataset(
        {"eigenvalue": ("mode", values)}
        | {reading.spelt(k): (dims, u) for k, u in zip(problem.names, fields, strict=True)},
        {"mode": np.arange(len(values)), **{k: axis.nodes for k, axis in grid.axes.items()}},
        {
            "equations": "\n".join(each.source.text for each in reading.equations),
            "params": json.dumps(stored),
            "grid": to_json(grid),
        },
    )


def _real_modes(values: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Those of a repeated value come as complex mixes, whose parts span the same space."""
    result = np.empty(modes.shape)
    firsts = (
        np.isclose(values[:, None], values, 1e-8, 1e-11 * np.abs(values).max(initial=0)).argmax(
            axis=1
        )
        if len(values)
        else values
    )
    for first in np.unique(firsts):
        own = modes[firsts == first]
        own = own / np.linalg.norm(own, axis=1, keepdims=True)
        result[firsts == first] = np.linalg.svd(np.vstack([own.real, own.imag]), False)[2][
            : len(own)
        ]
    return result
