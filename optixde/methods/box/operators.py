"""An analysed problem as operators: a linear system, a remainder, and a scheme for both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optixde.expressions.algebra import Form
from optixde.expressions.calculus import operands
from optixde.methods.box.discretise import OnBox
from optixde.methods.box.nodal import ProductGrid
from optixde.methods.box.remainder import Reaction, Remainder, SpectralSum
from optixde.operators.base import Flow
from optixde.operators.blocks import Blocks
from optixde.operators.forcing import Forcing
from optixde.operators.inversion import null_modes
from optixde.operators.modal import Modal
from optixde.problem.coefficients import varies_in_time
from optixde.problem.split import Split
from optixde.schemes.explicit import rk4
from optixde.schemes.exponential import etdrk2, etdrk4
from optixde.schemes.implicit import Implicit
from optixde.schemes.splitting import lie, strang

Symbols = dict[str, np.ndarray]


class Operators:
    def __init__(self, problem: OnBox) -> None:
        self.problem, self._splitter = problem, problem.splitter
        # Each constrained field's linear dependence on the state, and its operator's null modes.
        self._responses: dict[str, Symbols] = {}
        self.null_modes: dict[str, np.ndarray] = {}
        constraints = [self._constraint(split) for split in problem.constraints]
        self._is_homogeneous = not any(each.form or each.forcing for each in constraints)
        entries: dict[tuple[int, int], np.ndarray] = {}
        forcings, sums = [], []
        for i, split in enumerate(problem.rows):
            symbols, forcing, rest = self._row(split)
            entries |= {(i, problem.names.index(name)): s for name, s in symbols.items()}
            forcings.append(forcing)
            sums.append(rest)
        self.linear = Modal(Blocks(entries), forcings, problem.names)
        self.remainder = Remainder(ProductGrid(problem.fields, problem.dealias), sums, constraints)

    def flow(self, tol: float) -> Flow:
        linear, remainder, scheme = self.linear, self.remainder, self.problem.scheme
        if scheme == "esdirk4":
            return Implicit(linear, [remainder], tol, self.problem.is_linear)
        if all(row.is_zero for row in remainder.rows):
            return linear
        if scheme in ("strang", "lie"):
            return (strang if scheme == "strang" else lie)(linear, self._nonlinear_flow())
        return (etdrk2 if scheme == "etdrk2" else etdrk4)(linear, remainder)

    def _nonlinear_flow(self) -> Flow:
        problem = self.problem
        jets = [problem.reading.jet(name) for name in problem.names]
        is_pointwise = all(
            set(operands(row.form)) <= set(jets)
            and not (varies_in_time(row.form) or row.symbols or row.basis.lifted_sides)
            and row.scale is None
            for row in self.remainder.rows
        )
        if is_pointwise and problem.dealias == "none":
            return Reaction(self.remainder, jets)
        return rk4(self.remainder)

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
        basis = self.problem.fields[name].basis
        return SpectralSum(
            name, basis, split.remainder, symbols, self._splitter.forcing(split), inverse
        )

    def _inverse(
        self, name: str, symbol: np.ndarray, linear: Mapping
    ) -> tuple[np.ndarray, np.ndarray]:
        """One over a symbol, with zero for its null modes, and where those are."""
        transform = self.problem.fields[name].basis.transform
        constant = abs(linear.get(self.problem.reading.jet(name), 0.0))
        is_zero, is_null = null_modes(transform, symbol, constant)
        return ~is_zero / np.where(is_zero, 1, symbol), is_null

    def _row(self, split: Split) -> tuple[Symbols, Forcing, SpectralSum]:
        problem, name, mass = self.problem, split.row.name, split.row.mass
        basis, symbols = problem.fields[name].basis, self._splitter.symbols(split.linear)
        rides_along = problem.dealias == "none" and not problem.system.is_steady
        has_kernel = split.remainder and not split.remainder.atoms("flux")
        if rides_along and has_kernel and not varies_in_time(split.source):  # which saves a pass
            split = replace(split, source=Form(), remainder=split.remainder + split.source)
        forcing, coupling = self._splitter.forcing(split), {}
        if not self._is_homogeneous:
            coupling = {k: s for k, s in symbols.items() if k in self._responses}
            coupling |= {k: -s for k, s in self._eliminated(symbols).items()}
        if not mass:
            return (
                self._on_state(symbols),
                forcing,
                SpectralSum(name, basis, split.remainder, coupling),
            )
        scale, is_null = self._inverse(name, self._splitter.symbols(mass)[name], mass)
        is_diagonal = all(self._splitter.is_diagonal(jet, name) for jet in mass)
        if is_null.any() or not is_diagonal or problem.fields[name].explicit_robin:
            raise split.row.equation.error(
                f"the operator on {name}_t has no direct inverse. Give that expression a name, "
                'and an equation of its own, as in ["w_t = ...", "lap(psi) = w"].'
            )
        scaled = {k: scale * s for k, s in self._on_state(symbols).items()}
        return (
            scaled,
            Forcing(basis, 0),
            SpectralSum(name, basis, split.remainder, coupling, forcing, scale),
        )
