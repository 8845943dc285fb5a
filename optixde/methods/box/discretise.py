"""A typed problem on the grid's box, analysed: its bases, its split, its scheme and dealiasing."""

from __future__ import annotations

from typing import Any

import numpy as np

from optixde.errors import ProblemError, one_of
from optixde.expressions.algebra import Form, budget
from optixde.expressions.calculus import degree, derivatives
from optixde.expressions.values import Value
from optixde.grids.grid import Grid
from optixde.methods.box.bases import Boundaries
from optixde.methods.box.split import Splitter
from optixde.operators.dealiasing import RULES
from optixde.problem.coefficients import CoefficientSampler
from optixde.problem.posedness import require_well_posed
from optixde.problem.problem import Statement
from optixde.problem.sampled import Sampled

SCHEMES = ("auto", "etdrk4", "etdrk2", "strang", "lie", "esdirk4")
_WORKING_ARRAYS = 16  # for each field


class OnBox(Statement):
    def __init__(self, grid: Grid, *, bc: Any, scheme: str, dealias: str, **rest: Any) -> None:
        super().__init__(grid, **rest)
        one_of("scheme", scheme, SCHEMES)
        one_of("dealias", dealias, ("auto", *RULES))
        self.require_memory(1, _WORKING_ARRAYS)  # before any of the user's functions fills the grid
        self.read(bc, Sampled)
        with budget():
            boundaries = Boundaries(self.reading, self.system, bc, self.times[-1] or 1.0)
        self.on_sides = boundaries.given
        self.initial = {
            name: Value(label, value, grid.coordinates, True).at(0.0)
            for name, (label, value) in self.given.items()
        }
        data = [*self.initial.values(), *(value.at(0.0) for value in boundaries.values)]
        self.settle(data, any(v.depends_on_time for v in boundaries.values), _WORKING_ARRAYS)
        self.fields = boundaries.fields(complex if self.is_complex else float, self.backend)
        self.bases = {name: field.basis.kinds for name, field in self.fields.items()}
        sample = CoefficientSampler(
            grid, {name: self.start(name) for name in self.names}, self.times[-1]
        )
        with budget():
            require_well_posed(self.system, sample, self.is_complex)
        with budget():
            self.splitter = Splitter(self.system, self.fields, sample)
            self.rows = [self.splitter(row) for row in self.system.rows]
            self.constraints = [self.splitter(row) for row in self.system.constraints]
        self.remainders = [split.remainder for split in (*self.rows, *self.constraints)]
        self.is_linear = max(map(degree, self.remainders)) <= 1
        self.stiffness = next((split.stiffness for split in self.rows if split.stiffness), "")
        self.dealias, self.dealias_reason = self._choose_rule(dealias)
        self.scheme = self._choose_scheme(scheme)

    def start(self, name: str) -> np.ndarray:
        """A field's initial values, or the first guess of a steady one, with its Dirichlet data."""
        values = np.zeros(self.grid.shape, complex if self.is_complex else float)
        values += self.initial.get(name, 0.0)
        return self.fields[name].basis.impose(values, 0.0)

    def describe(self, name: str) -> str:
        field, notes = self.fields[name], []
        for axis, kind in field.basis.kinds.items():
            notes.append(f"{kind} along {axis}")
            if kind != "fourier" and not field.orders[axis]:
                notes[-1] += " (not differentiated, so with no condition)"
            elif kind != "fourier" and field.orders[axis] > 2:
                notes[-1] += (
                    " (which also makes every even derivative zero on a Dirichlet side, and every "
                    "odd one on a Neumann side)"
                )
        if sides := [side.name for side in field.active_sides]:
            notes.append(f"with the data on {', '.join(sides)} lifted, to second order in general")
        return ", ".join(notes)

    def _choose_rule(self, asked: str) -> tuple[str, str]:
        fields = self.fields.values()
        if any(field.active_sides or "robin" in field.basis.kinds.values() for field in fields):
            reason = (
                "cutting or padding a series would ring at a side with data or a Robin condition"
            )
            if asked not in ("auto", "none"):
                raise ProblemError(f'dealias must be "auto" or "none", not {asked!r}: {reason}.')
        elif asked != "auto":
            return asked, "as asked"
        elif self.is_linear:
            reason = "no product of fields is formed"
        elif self.stiffness:
            reason = "diffusion damps the shortest waves in every product"
        elif not all(order for field in fields for order in field.orders.values()):
            reason = "a field that is not differentiated along an axis need not be smooth along it"
        elif any(_is_nodal(form) for form in self.remainders):
            reason = "a coefficient is known at the nodes only"
        elif max(map(degree, self.remainders)) == 2:
            return "3/2", "padding is exact for a quadratic term"
        elif any(jet.orders for form in self.remainders for jet in derivatives(form)):
            return "3/2", "a derivative amplifies the aliases of a product"
        else:
            reason = "a reaction term's aliases are as small as the spectrum's tail"
        return "none", reason

    def _choose_scheme(self, asked: str) -> str:
        if self.system.is_steady:
            if asked != "auto":
                raise ProblemError(
                    f'the problem is steady, so scheme must be "auto", not {asked!r}.'
                )
            is_direct = len(self.rows) == 1 and not self.remainders[0]
            return "direct" if is_direct else "krylov" if self.is_linear else "newton-krylov"
        if asked != "auto":
            return asked
        if self.stiffness:
            return "esdirk4"
        is_plain = not any(split.row.mass for split in self.rows) and not self.constraints
        is_forced = any(
            split.source or self.fields[split.row.name].basis.lifted_sides
            for split in (*self.rows, *self.constraints)
        )
        if any(self.remainders) or (is_forced and not is_plain):
            return "etdrk4"
        return "exponential" if self.is_driven else "exact"


def _is_nodal(form: Form) -> bool:
    return any(
        atom.orders or getattr(atom.sample, "function", None) is None
        for atom in form.atoms("given")
    )
