"""From the user's text to forms: which names are the unknowns, and what each equation says."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from optixde.errors import ProblemError, shown
from optixde.expressions.algebra import Atom, Form
from optixde.expressions.calculus import Calculus
from optixde.expressions.meaning import CONSTANTS, Scope, plain_keys
from optixde.expressions.syntax import Node, parse
from optixde.expressions.tokens import Source, plain_name
from optixde.grids.grid import Grid
from optixde.problem.parameters import Parameters
from optixde.problem.sampled import Sampled, Sampler

MOST_EQUATIONS = 24
# How strongly a use of an undefined name suggests that it is an unknown, and not a slip.
_PLAIN, _INSIDE_DERIVATIVE, _ALONE_ON_THE_LEFT, _DIFFERENTIATED, _EVOLVING = range(5)


class Equation(NamedTuple):
    source: Source
    form: Form  # equals zero

    def error(self, message: str) -> ProblemError:
        return ProblemError(f"{self.source.label}, {shown(self.source.text)}: {message}")


class Vocabulary:
    """The names that values may use: the axes, t and the parameters."""

    def __init__(
        self, grid: Grid, params: Any, sampler: Sampler = Sampled, is_collocated: bool = False
    ) -> None:
        axes = list(grid.axes)
        calculus = Calculus(
            [name for name, axis in grid.axes.items() if axis.is_periodic],
            axes if is_collocated else (),
            [name for name in grid.walls if 0 in grid.axes[name].edges],
        )
        self.grid, self.scope = grid, Scope(axes, calculus, grid.metric)
        self.parameters = Parameters(self.scope, grid, params, sampler)
        # Equations of second order in time become first-order ones, in fields such as u_t.
        self.rate_of: dict[str, str] = {}

    def jet(self, name: str, *orders: str) -> Atom:
        variables = [*self.grid.axes, "t"]
        return Atom("jet", name, orders, variables=variables, rate_of=self.rate_of.get(name, ""))

    def stem(self, name: str) -> str:
        """The field itself, or the one whose time derivative it is."""
        return self.rate_of.get(name, name)

    def equation(self, source: Source) -> Equation:
        tree = parse(source, self.scope.names, is_equation=True)
        return Equation(source, self.scope.meaning(source, tree))

    def value(self, label: str, given: Any) -> Any:
        """Text becomes a form. Other values stay as they are."""
        if not isinstance(given, str):
            return given
        form = self.scope.read(Source(label, given))
        if form.has_field:
            raise ProblemError(
                f"{label} is {shown(given)}, but may depend on the coordinates, t and params only, "
                "not on the solution." + " A condition on a Chebyshev axis may." * ("bc" in label)
            )
        return form


class Reading(Vocabulary):
    def __init__(
        self,
        equations: Any,
        grid: Grid,
        params: Any,
        initial: Any,
        sampler: Sampler,
        is_collocated: bool = False,
    ) -> None:
        super().__init__(grid, params, sampler, is_collocated)
        sources = _sources(equations)
        keys = initial if isinstance(initial, Mapping) else {}
        named = [name for name in plain_keys("initial", keys) if self.scope.split(name)[1] != ["t"]]
        for name in named:
            if name in self.scope.names:
                raise ProblemError(f'initial has the key "{name}", which is an axis or in params.')
            self.scope.names[name] = self.jet(name).form
        trees = [parse(source, self.scope.names, is_equation=True) for source in sources]
        self.unknowns = self._find_unknowns(sources, trees, named)
        self.scope.names |= {name: self.jet(name).form for name in self.unknowns}
        self.rate_of |= {f"{name}_t": name for name in self.unknowns}
        self.equations = [
            Equation(source, self.scope.meaning(source, tree))
            for source, tree in zip(sources, trees, strict=True)
        ]
        if len(self.unknowns) < len(sources):
            raise ProblemError(
                f"there are {len(sources)} equation(s), but the unknowns are {self.unknowns}. "
                "Each needs one equation. A name in params is not an unknown."
            )
        words = [word for each in sources for word in re.findall(r"[^\W_]+", each.text)]
        self._spellings = {plain_name(word): word for word in [*words, *keys]}

    def spelt(self, name: str) -> str:
        """As the user wrote it, since µ and μ are one name to us but two keys to a Dataset."""
        stem = self.stem(name)
        return self._spellings.get(stem, stem) + name[len(stem) :]

    def _find_unknowns(
        self, sources: list[Source], trees: list[Node], named: list[str]
    ) -> list[str]:
        uses: dict[str, list[tuple[int, Source, Node]]] = {}
        for source, tree in zip(sources, trees, strict=True):
            left, right = tree.args
            start = _ALONE_ON_THE_LEFT if left.kind == "name" else _PLAIN
            for node, rank in (*self._uses(left, start), *self._uses(right, _PLAIN)):
                stem, orders = self.scope.split(node.text)
                if stem in named or (
                    stem not in self.scope.names and (orders or stem not in CONSTANTS)
                ):
                    rank = _EVOLVING if stem in named else max(rank, _rank(orders))
                    uses.setdefault(stem, []).append((rank, source, node))
        for source in self.parameters.texts if len(uses) < len(sources) else ():
            # A field may stand in a parameter alone, as a displacement does in a stress.
            for node, _ in self._uses(parse(source, self.scope.names), _PLAIN):
                stem, orders = self.scope.split(node.text)
                if stem in named or (orders and stem not in self.scope.names):
                    uses.setdefault(stem, []).append((_PLAIN, source, node))
        ranked = sorted(uses, key=lambda n: (-max(use[0] for use in uses[n]), -len(uses[n])))
        if len(ranked) > len(sources):
            self.scope.names |= {name: Form() for name in ranked[: len(sources)]}
            _, source, node = uses[ranked[len(sources)]][0]
            if ranked[len(sources)] in named:
                raise ProblemError(
                    f"initial names the fields {named}, but there are {len(sources)} equation(s). "
                    "Each field needs one."
                )
            raise source.error(node.start, str(self.scope.unknown(node.text)))
        return list(uses)

    def _uses(self, node: Node, rank: int) -> Iterator[tuple[Node, int]]:
        if node.kind == "name":
            yield node, rank
        elif node.kind == "partial":
            rank = _rank(self.scope.orders(node.text) or [])
        elif node.kind == "call" and node.text in ("lap", "Δ", "grad", "div"):
            rank = _DIFFERENTIATED
        elif node.kind == "call" and (axes := self.scope.operator_axes(node.text)):
            rank = _rank(axes)
        elif node.kind != "sum" or len(node.args) > 1:
            rank = min(rank, _INSIDE_DERIVATIVE)
        for arg in node.args:
            yield from self._uses(arg, rank)


def _rank(orders: list[str]) -> int:
    return _EVOLVING if "t" in orders else _DIFFERENTIATED if orders else _PLAIN


def _sources(equations: Any) -> list[Source]:
    if isinstance(equations, str):
        lines = [line for line in equations.splitlines() if line.strip()]
        if len(lines) < 2 or not all(re.search("(?<![<>])=", line) for line in lines):
            return [Source("the equation", equations)]
        equations = [line.strip() for line in lines]
    if not isinstance(equations, list | tuple) or not all(isinstance(e, str) for e in equations):
        raise ProblemError(f"equations must be a string or a list of them, not {shown(equations)}.")
    if not 1 <= len(equations) <= MOST_EQUATIONS:
        raise ProblemError(f"give 1 to {MOST_EQUATIONS} equations, not {len(equations)}.")
    return [Source(f"equation {number}", text) for number, text in enumerate(equations, 1)]


def by_field(bc: Any, reading: Reading) -> dict[str, Any] | None:
    """The conditions keyed by field, or None if all fields share them."""
    keys = {key: plain_name(str(key)) for key in bc} if isinstance(bc, Mapping) else {}
    if not any(name in reading.unknowns for name in keys.values()):
        return None
    for key, name in keys.items():
        if name not in reading.unknowns:
            raise ProblemError(
                f"bc is keyed by field, but {shown(key)} is not among {reading.unknowns}."
            )
    return {name: bc[key] for key, name in keys.items()}
