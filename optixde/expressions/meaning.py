"""What a parsed text means: its names looked up, and its operators applied."""

import difflib
import functools
import math
import operator
import unicodedata
from collections.abc import Callable, Mapping, Sequence

from optixde.errors import ProblemError
from optixde.expressions.algebra import Atom, Form, as_form, budget, charge, total
from optixde.expressions.calculus import HIGHEST_ORDER, Calculus, partial
from optixde.expressions.functions import ALIASES, FUNCTIONS, call, power
from optixde.expressions.metric import Metric, symbol
from optixde.expressions.syntax import Node, parse
from optixde.expressions.tokens import Source, plain_name

CONSTANTS = {"pi": math.pi, "π": math.pi, "i": 1j}
_VECTOR_ARITY = {"grad": 1, "div": 1, "lap": 1, "dot": 2}
_CALLABLE = sorted({*FUNCTIONS, *_VECTOR_ARITY} - {"<", "<=", ">", ">=", "bracket"})
_COLLOCATED = ("integral", "mean", "delta")

VectorForm = tuple[Form, ...]


class _Placed(ProblemError):
    """An error that already points at its place."""


class Scope:
    """The names that a text may use: the axes, t, and whatever is put in `names`."""

    def __init__(
        self, axes: Sequence[str], calculus: Calculus | None = None, metric: Metric | None = None
    ) -> None:
        self.axes, self.calculus = list(axes), calculus or Calculus(())
        self.metric = metric or Metric({})
        self._spelt = {plain_name(axis): axis for axis in [*axes, "t"]}
        self.names: dict[str, Form | Callable[[], Form | VectorForm]] = {
            spelt: symbol(axis) for spelt, axis in self._spelt.items()
        }

    def read(self, source: Source) -> Form:
        with budget():
            return self.meaning(source, parse(source, self.names))

    def meaning(self, source: Source, tree: Node) -> Form:
        def of(node: Node) -> Form | VectorForm:
            args = [of(arg) for arg in node.args]
            try:
                charge(1)
                result = self._apply(node, args)
                return _scalar(result) if node is tree else result
            except _Placed:
                raise
            except ProblemError as error:
                raise _Placed(str(source.error(node.start, str(error)))) from None

        try:
            return _scalar(of(tree))
        except _Placed as error:
            raise ProblemError(str(error)) from None

    def orders(self, suffix: str) -> list[str] | None:
        """The axes that a suffix such as "xxt" spells, if it spells any."""
        readings: dict[int, list[str]] = {0: []}
        for start in range(min(len(suffix), 200)):
            for spelt, axis in self._spelt.items():
                if start in readings and suffix.startswith(spelt, start):
                    reading = sorted([*readings[start], axis])
                    if readings.setdefault(start + len(spelt), reading) != reading:
                        raise ProblemError(
                            f'"{suffix}" can be read as axes in two ways. Rename one.'
                        )
        return readings.get(len(suffix)) or None

    def split(self, name: str) -> tuple[str, list[str]]:
        """A name such as "u_xx" as its stem and its derivatives."""
        stem, _, suffix = name.rpartition("_")
        orders = self.orders(suffix) if stem and name not in self.names else None
        if orders is None or len(orders) > HIGHEST_ORDER or name.count("_") > 20:
            return name, []
        stem, more = self.split(stem)
        return stem, more + orders

    def is_function(self, name: str) -> bool:
        return name in ALIASES or name in _CALLABLE or self.operator_axes(name) is not None

    def operator_axes(self, name: str) -> list[str] | None:
        return self.orders(name[1:]) if name.startswith("d") and name not in _CALLABLE else None

    def unknown(self, name: str) -> ProblemError:
        close = difflib.get_close_matches(name[:40], [*self.names, *CONSTANTS], cutoff=0.5)
        close = sorted(close, key=lambda other: abs(len(other) - len(name)))[:1]
        letters = {
            unicodedata.name(n[0], "").split()[-1].lower(): n
            for n in [*self.names, name]
            if len(n) == 1
        }
        close += [n for word, n in letters.items() if word == name and n != name]
        close += [word for word, n in letters.items() if n == name and word in self.names]
        hint = f'Did you mean "{close[-1]}"? If not, add' if close else "Add"
        hint += f' it to params, as in params={{"{name[:40]}": 1}}.'
        if self.is_function(name):
            hint = f"To use the function, write {name}(...)."
        elif cuts := [i for i in range(1, len(name[:40])) if self._are_known(name[:i], name[i:])]:
            hint = f"For a product, write {name[: cuts[0]]}*{name[cuts[0] :]}."
        elif name == "e":
            hint = "For the exponential, write exp(...)."
        elif name.rpartition("_")[0] in self.names:
            hint = f"A derivative's suffix may use {', '.join(self._spelt)}."
        return ProblemError(f'the name "{name[:40]}" is not defined. {hint}')

    def _are_known(self, *names: str) -> bool:
        return all(self.split(name)[0] in {*self.names, *CONSTANTS} for name in names)

    def _look_up(self, name: str) -> Form | VectorForm:
        stem, orders = self.split(name)
        if stem not in self.names:
            if name in CONSTANTS:
                return as_form(CONSTANTS[name])
            raise self.unknown(name)
        entry = self.names[stem]
        form = entry if isinstance(entry, Form) else entry()
        if not orders:
            return form
        if (
            not set(orders) <= _scalar(form).variables
        ):  # more likely a slip than a way to write zero
            raise ProblemError(
                f'"{name}" is not defined, and as a derivative it would be zero, since {stem} is a '
                "parameter or an axis. If it is meant to be a field, take it out of params."
            )
        return self.calculus.differentiate(_scalar(form), orders)

    def _apply(self, node: Node, args: list[Form | VectorForm]) -> Form | VectorForm:
        match node.kind:
            case "number":
                return as_form(node.value)
            case "name":
                return self._look_up(node.text)
            case "vector":
                if len(args) != len(self.axes):
                    raise ProblemError(
                        f"a vector needs {len(self.axes)} components, one for each axis."
                    )
                return tuple(map(_scalar, args))
            case "sum":
                vectors = [arg for arg in args if isinstance(arg, tuple)]
                if len(vectors) == len(args):
                    return tuple(map(total, zip(*vectors, strict=True)))
                return total(map(_scalar, args))
            case "product":
                if sum(isinstance(arg, tuple) for arg in args) > 2:
                    raise ProblemError("a product of three vectors needs brackets.")
                return functools.reduce(_times, args)
            case "negative":
                return _times(as_form(-1), args[0])
            case "reciprocal":
                return _scalar(args[0]) ** -1
            case "power":
                if isinstance(args[0], tuple) and args[1] == as_form(2):
                    return _times(args[0], args[0])
                return power(*map(_scalar, args))
            case "partial":
                if (orders := self.orders(node.text)) is None:
                    raise ProblemError(f"a derivative may be along {', '.join(self._spelt)}.")
                return self.calculus.differentiate(_scalar(args[0]), orders)
            case "call" if node.text == "Δ":
                if not (result := self._call("lap", args)):
                    raise ProblemError(
                        "Δ is the Laplacian, and this one is zero. For a name such as Δx, "
                        "add that name to params."
                    )
                return result
            case "call" if node.text in _COLLOCATED and node.text not in self.names:
                if not self.calculus.collocated:
                    raise ProblemError(f"{node.text} needs a grid with a Chebyshev axis.")
                forms = list(map(_scalar, args))
                return self._delta(forms) if node.text == "delta" else self._over(node.text, forms)
        return self._call(ALIASES.get(node.text, node.text), args)

    def _call(self, name: str, args: list[Form | VectorForm]) -> Form | VectorForm:
        if not self.is_function(name) and name not in ("<", "<=", ">", ">="):
            if name in self.names or name in CONSTANTS:
                raise ProblemError(
                    f'"{name}" is not a function. Write {name} alone, or {name}*(...).'
                )
            close = difflib.get_close_matches(name[:40].lower(), _CALLABLE, 1)
            hint = f'Did you mean "{close[0]}"?' if close else f"There are: {', '.join(_CALLABLE)}."
            raise ProblemError(f'there is no function "{name[:40]}". {hint}')
        arity = FUNCTIONS[name].arity if name in FUNCTIONS else _VECTOR_ARITY.get(name, 1)
        if len(args) != arity:
            raise ProblemError(f"{name} takes {arity} argument(s), not {len(args)}.")
        first, calculus, metric = args[0], self.calculus, self.metric
        if orders := self.operator_axes(name):
            return calculus.differentiate(_scalar(first), orders)
        if name == "grad":
            return tuple(metric.slope(calculus, _scalar(first), axis) for axis in self.axes)
        if name == "lap":
            return metric.laplacian(calculus, _scalar(first), self.axes)
        if name == "div":
            parts = dict(zip(self.axes, self._vector(first), strict=True))
            return metric.divergence(calculus, parts)
        if name == "dot":
            return _times(*map(self._vector, args))
        if name == "abs" and isinstance(first, tuple):
            return call("sqrt", total(call("abs", part) ** 2 for part in first))
        return power(*map(_scalar, args)) if name == "pow" else call(name, *map(_scalar, args))

    def _over(self, name: str, args: list[Form]) -> Form:
        axes = [axis for axis in self.axes if symbol(axis) in args[1:] or not args[1:]]
        if args[1:] and len(axes) != len(args) - 1:
            raise ProblemError(
                f"write {name}(f), or {name}(f, axis) with an axis among {', '.join(self.axes)}."
            )
        return (self.metric.mean if name == "mean" else self.metric.integral)(args[0], axes)

    def _delta(self, args: list[Form]) -> Form:
        for axis in self.axes if len(args) == 1 else ():
            slope = partial(args[0], Atom("symbol", axis)).number
            place = (symbol(axis) - args[0] / slope).number if slope else None
            if slope and isinstance(place, float):
                return Atom("delta", axis, args=[as_form(place)], variables=[axis]).form / abs(
                    slope
                )
        raise ProblemError("delta needs a fixed place along one axis, as in delta(x - 0.5).")

    def _vector(self, value: Form | VectorForm) -> VectorForm:
        if isinstance(value, Form) and len(self.axes) > 1:
            raise ProblemError("a vector is needed here, such as grad(u) or [u, v].")
        return value if isinstance(value, tuple) else (value,)


def _scalar(value: Form | VectorForm) -> Form:
    if isinstance(value, tuple) and len(value) > 1:
        raise ProblemError("a vector stands where a scalar is needed. Use div(...) or dot(...).")
    return value[0] if isinstance(value, tuple) else value


def _times(a: Form | VectorForm, b: Form | VectorForm) -> Form | VectorForm:
    if isinstance(a, Form):
        return a * b if isinstance(b, Form) else tuple(a * part for part in b)
    return _times(b, a) if isinstance(b, Form) else total(map(operator.mul, a, b))


def plain_keys(label: str, given: Mapping[str, object]) -> dict[str, object]:
    """A dict by name, with its keys spelt as the tokens are."""
    if not all(isinstance(key, str) for key in given):
        raise ProblemError(f"{label} must have names as its keys, not {list(given)}.")
    plain = {plain_name(key): value for key, value in given.items()}
    if len(plain) < len(given):
        raise ProblemError(f"{label} has two spellings of one name among {list(given)}.")
    return plain
