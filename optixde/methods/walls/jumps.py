"""Finds the fixed places, in space or time, where data jump, have a kink, or peak narrowly."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from optixde.expressions.algebra import Atom, Form
from optixde.expressions.functions import FUNCTIONS, call, evaluate
from optixde.expressions.values import by_name
from optixde.grids.axes import SAME_PLACE
from optixde.grids.grid import Grid

_SAMPLES, _LINES, _PARTS = 2048, 16, 16
_KINKS = ("abs", "max", "min")


def find_jumps(forms: Sequence[Form], variable: str, grid: Grid, end: float) -> list[float]:
    """Strictly inside the axis, or the run. Text shows them; a function's jumps are looked for."""
    extents = {**grid.metric.extents, "t": (0.0, end)}
    atoms = {atom for form in forms for atom in form.atoms("call", "given", "delta")}
    inner = [arg for form in forms for atom in form.atoms("call", "flux") for arg in atom.args]
    odd = {atom for form in (*forms, *inner) for term in form.terms for atom, n in term if n % 2}
    atoms = {atom for atom in atoms if atom.name != "abs" or atom in odd}  # |f|² is smooth
    atoms = {atom for atom in atoms if variable in atom.variables and not atom.has_field}
    jumping = [a for a in atoms if a.kind == "call" and FUNCTIONS[a.name].change is None]
    kinks = [a for a in atoms if a.kind == "call" and a.name in _KINKS]
    functions = [a for a in atoms if a.kind == "given" and a.sample.function]
    places: list[Any] = [atom.args[0].number for atom in atoms if atom.kind == "delta"]
    low, high = extents[variable]
    # The kink of |x| in |x| < a is none of the data's, but it shows where to look.
    tested = {inner for atom in jumping for arg in atom.args for inner in arg.atoms("call")}
    hints: list[float] = []
    for atom in sorted({*jumping, *kinks, *functions}, key=lambda atom: (len(atom.key), atom)):
        count = _SAMPLES
        if atom.form.atoms("given"):  # nothing hints at a thin layer, but each time takes a call
            count = (
                _SAMPLES // 8
                if variable == "t"
                else _SAMPLES * (32 if len(atom.variables) == 1 else 2)
            )
        samples = np.union1d(np.linspace(low, high, count + 1), hints)
        # A function may be undefined off the nodes, which is reported where it is needed.
        with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
            found = _steps(_sampler(atom, variable, extents), samples, atom.kind == "given")
            hints += found
            places += [] if atom in kinks and atom in tested else found
    slack = SAME_PLACE * max(abs(low), abs(high))
    kept = [low]
    for place in sorted(places):
        if kept[-1] + 1e3 * slack < place < high - 1e3 * slack:
            rounded = (round(place, digits) for digits in range(-15, 40))
            kept.append(next((x for x in rounded if abs(x - place) <= slack / 8), place) + 0.0)
    return kept[1:]


def find_peaks(form: Form, extents: Mapping[str, tuple[float, float]]) -> Iterator[dict[str, Any]]:
    """Where text may hold a feature too small for samples: the tops of its bumps, and the
    extremes of what it compares. Along one variable, each such place; else the highest."""
    for atom in form.atoms("call"):
        variables = [name for name in extents if name in atom.variables]
        if (
            atom.has_field
            or atom.form.atoms("given")
            or not variables
            or atom.variables - {*extents}
        ):
            continue
        if atom.name in ("exp", "sech", "cosh"):
            heights = [atom.args[0] if atom.name == "exp" else -call("abs", atom.args[0])]
        elif FUNCTIONS[atom.name].change is None and len(variables) > 1:
            heights = [switch := _switch(atom), -switch]
        else:
            continue
        for height in heights:
            with np.errstate(all="ignore"):
                yield from _tops(height, {name: extents[name] for name in variables})


def _tops(height: Form, extents: Mapping[str, tuple[float, float]]) -> Iterator[dict[str, Any]]:
    def sampled(axes: Sequence[np.ndarray]) -> np.ndarray:
        known = dict(zip(extents, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True))
        return np.nan_to_num(np.real(evaluate(height, lambda atom: known[atom.name])), nan=-np.inf)

    count = round(_SAMPLES ** (1 / len(extents))) + 1
    first = [np.linspace(low, high, count) for low, high in extents.values()]
    values = sampled(first)
    starts: Any = [np.unravel_index(values.argmax(), values.shape)]
    if len(extents) == 1:  # those that fall away within a few samples
        padded = np.pad(values, 4, "edge")
        is_top = (values > padded[3:-5]) & (values >= padded[5:-3])
        starts = np.argwhere(is_top & (values - np.minimum(padded[:-8], padded[8:]) > 0.05))
    for index in starts:
        axes = first
        for _ in range(7):
            cells = zip(axes, index, strict=True)
            axes = [
                np.linspace(x[max(i - 1, 0)], x[min(i + 1, len(x) - 1)], _PARTS + 1)
                for x, i in cells
            ]
            index = np.unravel_index(sampled(axes).argmax(), [_PARTS + 1] * len(axes))
        yield {name: x[i] for name, x, i in zip(extents, axes, index, strict=True)}


def _switch(atom: Atom) -> Form:
    return atom.args[0] - (atom.args[1] if len(atom.args) > 1 else 0)


def _sampler(atom: Atom, variable: str, extents: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Along a few lines, what jumps when the atom does: a switch's state, or a function's value."""
    random = np.random.RandomState(0)
    lines = _LINES if len(atom.variables) > 1 else 1
    others = {name: random.uniform(a, b, (1, lines)) for name, (a, b) in extents.items()}
    others["t"] = others["t"][0, 0] if atom.form.atoms("given") else others["t"]
    switch = _switch(atom) if atom.kind == "call" else atom.form

    def at(x: np.ndarray) -> np.ndarray:
        known = others | {variable: x[:, None]}

        def leaf(each: Atom) -> Any:
            if each.kind == "symbol":
                return known[each.name]
            names, function = by_name(each.name, each.sample and each.sample.function, known)
            if variable != "t":
                return function(*(known[name] for name in names))
            rows = (function(*(t if name == "t" else known[name] for name in names)) for t in x)
            return np.array([np.broadcast_to(row, (1, lines))[0] for row in rows])

        values = np.broadcast_to(evaluate(switch, leaf), (len(x), lines))
        if atom.kind == "given":
            return values
        if np.iscomplexobj(values) and values.imag.any():
            raise ValueError("a complex switch has no sign")
        return np.floor(values.real) if atom.name == "floor" else 1.0 * (values.real > 0)

    return at


def _steps(at: Callable[[np.ndarray], np.ndarray], x: np.ndarray, may_vary: bool) -> list[float]:
    """Narrow each suspect cell down to rounding. A jump keeps its height, and a slope does not."""
    values = at(x)
    if may_vary and not np.array_equal(values, at(x), equal_nan=True):
        return []  # random data
    rise = np.abs(np.diff(values, axis=0)).max(axis=1)
    padded = np.pad(rise, 1, "reflect")
    beside = np.minimum(padded[:-2], padded[2:]) if may_vary else 0
    cells = np.flatnonzero(rise > 3 * beside + may_vary * 1e-9 * np.nanmax(np.abs(values)))
    low, high, rows = x[cells], x[cells + 1], np.arange(len(cells))
    if not len(cells):
        return []
    for _ in range(12):
        parts = np.linspace(low, high, _PARTS + 1, axis=1)
        changes = np.abs(np.diff(at(parts.ravel()).reshape(*parts.shape, -1), axis=1))
        k = changes.max(axis=2).argmax(axis=1)
        low, high = parts[rows, k], parts[rows, k + 1]
    # One that only a single line has there lies on a curve, which no break can follow.
    lines = (changes[rows, k] > 1e-3 * rise[cells, None]).sum(axis=1)
    return ((low + high) / 2)[lines >= min(2, values.shape[1])].tolist()
