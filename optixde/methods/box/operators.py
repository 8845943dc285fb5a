"""The split equations as operators: L as a small matrix for each mode, and N as one term."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optixde.expressions.algebra import Form
from optixde.methods.box.nodal import ProductGrid
from optixde.methods.box.remainder import Remainder, SpectralSum
from optixde.methods.box.split import Splitter
from optixde.operators.blocks import Blocks
from optixde.operators.discrete import Method
from optixde.operators.forcing import Forcing
from optixde.operators.inversion import pseudo_inverse
from optixde.problem.coefficients import varies_in_time
from optixde.problem.split import Split

Symbols = dict[str, np.ndarray]


class Operators:
    """L is `symbols` and `forcings`, with the constrained fields eliminated. N is `remainder`."""

    def __init__(self, splitter: Splitter, method: Method) -> None:
        self.problem = problem = splitter.problem
        self.fields, self.method, self._splitter = splitter.fields, method, splitter
        count = len(problem.rows)
        # Each constrained field's linear dependence on the state, and its operator's null modes.
        self._responses: dict[str, Symbols] = {}
        self.null_modes: dict[str, np.ndarray] = {}
        constraints = [self._constraint(split) for split in method.splits[count:]]
        self._is_homogeneous = not any(each.form or each.forcing for each in constraints)
        symbols, self.forcings, sums = zip(*map(self._row, method.splits[:count]), strict=True)
        place = problem.names.index
        self.symbols = Blocks(
            {(i, place(name)): s for i, row in enumerate(symbols) for name, s in row.items()}
        )
        jets = [problem.reading.jet(name) for name in problem.names]
        self.remainder = Remainder(
            ProductGrid(self.fields, method.dealias), sums, constraints, jets
        )

    def _eliminated(self, symbols: Symbols) -> Symbols:
        """The part of a linear form that acts on the state through the constrained fields."""
        result: Symbols = {}
        for name, symbol in symbols.items():
            for other, response in self._responses.get(name, {}).items():
                result[other] = result.get(other, 0.0) + symbol * response
        return result

    def _on_state(self, symbols: Symbols) -> Symbols:
        result = self._eliminated(symbols)
        for name in self.problem.names:
            if name in symbols:
                result[name] = result.get(name, 0.0) + symbols[name]
        return result

    def _constraint(self, split: Split) -> SpectralSum:
        name, symbols = split.row.name, self._splitter.symbols(split.linear)
        inverse, self.null_modes[name] = self._inverse(name, -symbols.pop(name), split.linear)
        self._responses[name] = {k: inverse * s for k, s in self._on_state(symbols).items()}
        basis, forcing = self.fields[name].basis, self._splitter.forcing(split)
        return SpectralSum(name, basis, split.remainder, symbols, forcing, inverse)

    def _inverse(self, name: str, symbol: np.ndarray, terms: Mapping) -> tuple[np.ndarray, ...]:
        constant = abs(terms.get(self.problem.reading.jet(name), 0.0))
        return pseudo_inverse(self.fields[name].basis.transform, symbol, constant)

    def _row(self, split: Split) -> tuple[Symbols, Forcing, SpectralSum]:
        problem, name, mass = self.problem, split.row.name, split.row.mass
        basis, symbols = self.fields[name].basis, self._splitter.symbols(split.linear)
        may_fuse = self.method.dealias == "none" and not problem.is_steady
        has_kernel = split.remainder and not split.remainder.atoms("flux")
        if may_fuse and has_kernel and not varies_in_time(split.source):  # which saves a pass
            split = replace(split, source=Form(), remainder=split.remainder + split.source)
        forcing, coupling = self._splitter.forcing(split), {}
        if not self._is_homogeneous:
            coupling = {k: s for k, s in symbols.items() if k in self._responses}
            coupling |= {k: -s for k, s in self._eliminated(symbols).items()}
        on_state = self._on_state(symbols)
        if not mass:
            return on_state, forcing, SpectralSum(name, basis, split.remainder, coupling)
        scale, is_null = self._inverse(name, self._splitter.symbols(mass)[name], mass)
        is_diagonal = all(self._splitter.is_diagonal(jet, name) for jet in mass)
        if is_null.any() or not is_diagonal or self.fields[name].explicit_robin:
            raise split.row.equation.error(
                f"the operator on {name}_t has no direct inverse. Give that expression a name, "
                'and an equation of its own, as in ["w_t = ...", "lap(psi) = w"].'
            )
        remainder = SpectralSum(name, basis, split.remainder, coupling, forcing, scale)
        return {k: scale * s for k, s in on_state.items()}, Forcing(basis, 0), remainder
