"""Finds the fixed places, in space or time, where data jump or have a kink."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optixde.expressions.algebra import Atom, Form
from optixde.expressions.functions import FUNCTIONS, evaluate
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
        is_slow = variable == "t" and bool(atom.form.atoms("given"))
        samples = np.union1d(np.linspace(low, high, _SAMPLES // (1 + 7 * is_slow) + 1), hints)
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


def _sampler(atom: Atom, variable: str, extents: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Along a few lines, what jumps when the atom does: a switch's state, or a function's value."""
    random = np.random.RandomState(0)
    lines = _LINES if len(atom.variables) > 1 else 1
    others = {name: random.uniform(a, b, (1, lines)) for name, (a, b) in extents.items()}
    others["t"] = others["t"][0, 0] if atom.form.atoms("given") else others["t"]
    switch = atom.form
    if atom.kind == "call":
        switch = atom.args[0] - (atom.args[1] if len(atom.args) > 1 else 0)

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
