"""A typed problem on a shape, for the sharp method."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optixde.api.running import Check
from optixde.backends import Vector, Vectors
from optixde.errors import ProblemError, SolverError, one_of
from optixde.expressions.algebra import Atom, Form
from optixde.expressions.calculus import coefficients, degree, derivatives, linearised
from optixde.expressions.functions import evaluate
from optixde.expressions.typeset import written
from optixde.expressions.values import Value
from optixde.grids.conditions import Neumann, box_sides
from optixde.methods.shape.laplacian import Laplacian, Species
from optixde.methods.shape.lattice import Lattice
from optixde.methods.shape.linear import ReactionDiffusion
from optixde.methods.shape.monitor import RoughnessMonitor
from optixde.methods.shape.sampled import SampledInside, values_at_nodes
from optixde.operators.base import Flow
from optixde.problem.problem import Statement
from optixde.problem.reading import by_field
from optixde.problem.roles import Row
from optixde.problem.split import Split
from optixde.series.basis import Basis

_COVERED = (
    "on a shape, each equation must be a constant times the Laplacian of its own field, plus terms "
    "with no derivative in space"
)
_WORKING_ARRAYS = 40


class OnShape(Statement):
    dealias, dealias_reason = "none", "reactions act at the nodes"

    def __init__(
        self, grid: Any, *, domain: Any, bc: Any, scheme: str, dealias: str, **rest: Any
    ) -> None:
        super().__init__(grid, **rest)
        if scheme not in ("auto", "ark4"):
            raise ProblemError(
                f'scheme must be "auto" or "ark4" with a domain, not {scheme!r}: the sharp method '
                "can invert its operator, but cannot exponentiate it."
            )
        one_of("with a domain, dealias", dealias, ("auto", "none"))
        self.require_memory(1, _WORKING_ARRAYS)
        self.lattice = lattice = Lattice(self.grid, domain)
        self.read(bc, functools.partial(SampledInside, lattice=lattice))
        for row in self.system.constraints:
            raise row.equation.error(f"{_COVERED}. A constraint cannot join an evolution there.")
        for name, form in self.system.definitions.items():
            if any(jet.orders for jet in derivatives(form)):
                raise ProblemError(f"{_COVERED}, but the definition of {name} has one.")
        self.rows, self.constraints = [self._split(row) for row in self.system.rows], list[Split]()
        self._laplacians = self._read_conditions(bc)
        self._inside = lattice.named(lattice.positions(lattice.inside))
        self._values: dict[Form, Value] = {}
        self._coefficients = functools.cache(coefficients)
        self.initial = {
            name: values_at_nodes(label, given, lattice, lattice.inside)
            for name, (label, given) in self.given.items()
        }
        conditions = self._laplacians.values()
        data = [*self.initial.values(), *(each.data(0.0) for each in conditions)]
        self.settle(data, any(each.depends_on_time for each in conditions), _WORKING_ARRAYS)
        self.is_linear = max(degree(split.remainder) for split in self.rows) <= 1
        self.scheme = "ark4"
        if self.system.is_steady:
            self._shift_reactions()
            iterated = "krylov" if self.is_linear else "newton-krylov"
            self.scheme = iterated if any(split.remainder for split in self.rows) else "capacitance"
        self.bases = {name: dict.fromkeys(self.grid.axes, "fourier") for name in self.names}
        self._flow = self._compose()
        self.watch, self.checks = RoughnessMonitor(self._flow), list[Check]()
        for split in self.rows:
            if split.row.name in self._laplacians:
                self.watch.sample(f"the source of {split.row.equation.source.label}", split.source)
                self.watch.sample(*self.given.get(split.row.name, ("", None)))

    def describe(self, name: str) -> str:
        if name not in self._laplacians:
            return "at the nodes only, since it does not diffuse"
        return (
            f"a compact fourth-order Laplacian on {len(self.lattice.inside)} nodes and "
            f"{len(self.lattice.ghosts)} ghosts, inverted by Fourier transforms and sources along "
            f"the boundary, with singular terms at {len(self._laplacians[name].corners)} corner(s)"
        )

    def flow(self, tol: float) -> Flow:
        return self._flow

    def start(self) -> list[np.ndarray]:
        fields = []
        for i, name in enumerate(self.names):
            u, laplacian = self._flow.whole(i, self.initial[name], 0.0), self._laplacians.get(name)
            is_free = self.lattice.is_rim & (laplacian.b != 0 if laplacian else True)
            with contextlib.suppress(ProblemError):  # it may be undefined on the boundary itself
                rim = self.lattice.ghosts[is_free]
                u[rim] = values_at_nodes(*self.given[name], self.lattice, rim) if rim.size else 0
            fields.append(self.lattice.stored(u))
        return fields

    def steady(self, tol: float) -> list[np.ndarray]:
        guess = self._guess()
        guesses = [guess] if self.initial or self.is_linear else [guess, guess + 1, guess - 1]
        if (fields := self._flow.steady(guesses, tol, self.is_linear)) is None:
            raise SolverError(
                "the iteration did not converge. The problem may have no solution. "
                "If it has one, give a closer guess as initial."
            )
        return [
            self.lattice.stored(u).astype(self.backend.host_dtype(self.is_complex)) for u in fields
        ]

    def derive(self, fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        """All the fields, with NaN outside the domain."""
        lattice = self.lattice
        index = np.unravel_index(lattice.shown, lattice.shape)
        known = {name: values[index] for name, values in zip(self.names, fields, strict=True)}
        for name, form in self.system.definitions.items():
            with np.errstate(all="ignore"):
                known[name] = self._evaluate(
                    form, known, t, lattice.named(lattice.shown_points), {}
                )
        results = {name: np.full(self.grid.shape, np.nan, fields[0].dtype) for name in known}
        for name, values in known.items():
            results[name][index] = values
        return results

    def _split(self, row: Row) -> Split:
        if row.mass or row.name.endswith("_t") or f"{row.name}_t" in self.names:
            raise row.equation.error(f"{_COVERED}, and be of first order in time.")
        pure = [self.reading.jet(row.name, axis, axis) for axis in self.grid.axes]
        groups = row.form.by_fields()
        diffusivity = groups.get(pure[0].form, Form()).number or 0.0
        rate = groups.get(self.reading.jet(row.name).form, Form()).terms.get((), 0.0)
        split = Split(
            row,
            dict.fromkeys(pure if diffusivity else [], diffusivity),
            groups.get(Form() + 1, Form()),
            Form(),
        )
        if rate and (self.system.is_steady or rate.real < 0):
            split.linear[self.reading.jet(row.name)] = rate
        split.remainder = row.form - split.linear_form - split.source
        if others := [jet for jet in sorted(derivatives(split.remainder)) if jet.orders]:
            raise row.equation.error(f"{_COVERED}. The term in {written(others[0].form)} is not.")
        if self.system.is_steady and not diffusivity:
            raise row.equation.error(f"{_COVERED}, but this has no Laplacian.")
        if diffusivity and not self.system.is_steady and diffusivity.real < 0.1 * abs(diffusivity):
            why = (
                "ill-posed" if diffusivity.real < 0 else "not diffusive enough for the sharp method"
            )
            raise row.equation.error(f"with the diffusivity {diffusivity:g}, this is {why}.")
        return split

    def _diffusivity(self, split: Split) -> complex:
        return next((c for jet, c in split.linear.items() if jet.orders), 0.0)

    def _read_conditions(self, bc: Any) -> dict[str, Laplacian]:
        own = by_field(bc, self.reading)
        if clash := set(own or ()) & {key for keys in self.lattice.solid.parts for key in keys}:
            raise ProblemError(
                f'bc["{clash.pop()}"] could mean a field or a shape. Rename the shape.'
            )
        diffusing = [split.row.name for split in self.rows if self._diffusivity(split)]
        for name in own or self.names[: bc is not None and not diffusing]:
            if name not in diffusing:
                raise ProblemError(
                    f"the condition on {name} would be unused, since it does not diffuse."
                )
        return {
            name: Laplacian(
                self.lattice, bc if own is None else own.get(name), name, self.reading.value
            )
            for name in diffusing
        }

    def _guess(self) -> np.ndarray:
        guess = np.zeros(
            (len(self.names), len(self.lattice.inside)), complex if self.is_complex else float
        )
        for values, (name, laplacian) in zip(guess, self._laplacians.items(), strict=True):
            held = laplacian.b == 0
            level = (laplacian.given(0.0)[held] / laplacian.a[held]).mean() if held.any() else 0.0
            values[:] = self.initial.get(name, level)
        return guess

    def _shift_reactions(self) -> None:
        """Give the inverse each reaction's mean slope, and keep it regular if that is zero."""
        guess = dict(zip(self.names, self._guess(), strict=True))
        for split in self.rows:
            own = self.reading.jet(split.row.name)
            if split.remainder and any(own in each.remainder.atoms("jet") for each in self.rows):
                with np.errstate(all="ignore"):
                    slope = self._evaluate(linearised(split.remainder).get(own, Form()), guess, 0.0)
                rate = split.linear.get(own, 0.0) + np.mean(np.nan_to_num(slope)).item()
                least = (
                    self._diffusivity(split) / max(a.length for a in self.grid.axes.values()) ** 2
                )
                rate = rate if abs(rate) > abs(least) else -least
                split.remainder -= (rate - split.linear.get(own, 0.0)) * own.form
                split.linear[own] = rate

    def _evaluate(
        self,
        form: Form,
        fields: Mapping[str, np.ndarray],
        t: float,
        points: Mapping[str, np.ndarray] | None = None,
        cache: dict[Form, Value] | None = None,
    ) -> Any:
        values = self._values if cache is None else cache

        def known(part: Form) -> Any:
            if part.number is None and part not in values:
                values[part] = Value(
                    f"the term {written(part)[:60]}", part, points or self._inside, self.is_complex
                )
            return values[part].at(t) if part.number is None else part.number

        def field(jet: Atom) -> np.ndarray:
            return fields[jet.name]

        return evaluate(form, field, known)

    def _on_device(
        self, form: Form, vectors: Vectors, fields: Sequence[Vector], t: float
    ) -> Vector:
        """At the inside nodes."""
        parts = self._coefficients(form)

        def function(*args: Any) -> Any:
            known = dict(zip([*parts, *self.names], args, strict=False))
            return evaluate(form, lambda jet: known[jet.name], lambda c: known.get(c, c.number))

        values = [self._values[part].on(vectors, t) for part in parts]
        return vectors.put(vectors.evaluate(function, *values, *fields))

    def _compose(self) -> ReactionDiffusion:
        precise = self.backend.in_double_precision()

        def react(state: Sequence[Vector], t: float) -> list[Vector]:
            return [
                self._on_device(split.remainder, precise.vectors, state, t) for split in self.rows
            ]

        species = []
        for split in self.rows:
            name = split.row.name
            source = functools.partial(self._on_device, split.source, precise.vectors, [])
            for form in (split.source, *coefficients(split.remainder)):
                self._evaluate(form, {}, 0.0)  # so that bad data are found before the run
            rate = split.linear.get(self.reading.jet(name), 0.0)
            species.append(
                Species(name, self._laplacians.get(name), self._diffusivity(split), rate, source)
            )
        free = dict.fromkeys(box_sides(self.grid), Neumann(0))
        basis = Basis(
            self.grid, free, dtype=complex if self.is_complex else float, backend=self.backend
        )
        has_reactions = any(split.remainder for split in self.rows)
        return ReactionDiffusion(
            self.lattice, species, react if has_reactions else None, basis, precise
        )
