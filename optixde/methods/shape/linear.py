"""Diffusion with reactions on a domain: its steady states, and its implicit-explicit steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optixde.backends import Backend, Vector
from optixde.errors import ProblemError
from optixde.methods.shape import solvability
from optixde.methods.shape.capacitance import Capacitance
from optixde.methods.shape.laplacian import ResidentLaplacian, Species
from optixde.methods.shape.lattice import Lattice
from optixde.methods.shape.stencils import Stencils
from optixde.operators.base import Flow, Multiply, OpGroup
from optixde.operators.workspace import Workspace
from optixde.schemes.tableaux import DIAGONAL, EXPLICIT, IMPLICIT
from optixde.series.basis import Basis
from optixde.solvers.newton import fields_root

# From the fields at the inside nodes, and the time, to each field's rate there.
React = Callable[[Sequence[Vector], float], Sequence[Vector]]
_SINGULAR = 1e7  # a solution this much larger than one without the reactions


class ReactionDiffusion(Flow):
    """Diffusion and sources are implicit, with one matrix for all stages. Reactions are explicit.

    `basis` only says how the state is stored, and `backend` transforms in double precision.
    """

    order = 4

    def __init__(
        self,
        lattice: Lattice,
        species: Sequence[Species],
        react: React | None,
        basis: Basis,
        backend: Backend,
    ) -> None:
        self.lattice, self.species, self.react = lattice, species, react
        self.basis, self.fields = basis, tuple(each.name for each in species)
        self._backend, self._dtype = backend, complex if basis.transform.is_complex else float
        self.vectors = backend.vectors
        self._stencils = stencils = Stencils(lattice, self.vectors)
        self._laplacians = [
            ResidentLaplacian(s.laplacian, stencils) if s.laplacian else None for s in species
        ]

    def whole(self, index: int, inside: Any, t: float) -> np.ndarray:
        """A field with its ghosts, from its values inside, both on the host."""
        u = self.vectors.put(np.broadcast_to(inside, self.lattice.inside.shape).astype(self._dtype))
        return self.vectors.get(self._stencils.whole(u, self._ghosts(index, u, t)))

    def _ghosts(self, index: int, inside: Vector, t: float) -> Vector:
        laplacian = self._laplacians[index]
        return laplacian.ghosts(inside, t) if laplacian else self._stencils.extrapolated(inside)

    def _inverse(self, species: Species, shift: complex) -> Capacitance | None:
        if species.laplacian is None:
            return None
        shift = (shift - species.rate) / species.diffusivity
        return Capacitance(species.laplacian, shift, self._dtype, self._backend, self._stencils)

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        stencils, vectors = self._stencils, work.backend.vectors
        inverses = [self._inverse(each, 1 / (DIAGONAL * dt)) for each in self.species]

        def step() -> None:
            t = work.time + start
            state = [stencils.inside_of(vectors.load(field)) for field in work.fields]
            with np.errstate(all="ignore"):  # the time loop reports an overflow
                for i, u in enumerate(self._advance(state, inverses, t, dt)):
                    vectors.store(work.fields[i], stencils.stored(u, self._ghosts(i, u, t + dt)))

        work.uses_time = True
        return [OpGroup(False, [step])]

    def _advance(
        self, state: list[Vector], inverses: list[Capacitance | None], t: float, dt: float
    ) -> list[Vector]:
        smoothed, reach, values = self._stencils.smoothed, DIAGONAL * dt, list(state)
        # A diffusing field's slopes are kept times the mass, which then never has to be inverted.
        starts, slopes, sources = [], [], [[each.source(t)] for each in self.species]
        for i, (each, laplacian) in enumerate(zip(self.species, self._laplacians, strict=True)):
            starts.append(smoothed(state[i]) if laplacian else state[i])
            spread = laplacian(state[i], t) if laplacian else 0
            slopes.append([each.rate * starts[i] + each.diffusivity * spread])
        reactions = [self.react(values, t)] if self.react else []
        for implicit, explicit in zip(IMPLICIT, EXPLICIT, strict=True):
            now = t + dt * sum(explicit)
            for i, each in enumerate(self.species):
                inverse, laplacian = inverses[i], self._laplacians[i]
                sources[i].append(each.source(now))
                local = _dot([*implicit, DIAGONAL], sources[i]) + _dot(
                    explicit, [r[i] for r in reactions]
                )
                known = starts[i] + dt * _dot(implicit, slopes[i])
                if inverse is None or laplacian is None:
                    values[i] = (known + dt * local) / (1 - reach * each.rate)
                    slopes[i].append(each.rate * values[i])
                    continue
                known = known + dt * smoothed(local)
                values[i], _ = inverse(known / (reach * each.diffusivity), laplacian.data(now))
                slopes[i].append((smoothed(values[i]) - known) / reach)
            if self.react:
                reactions.append(self.react(values, now))
        missing = np.subtract([*IMPLICIT[-1], DIAGONAL], [*EXPLICIT[-1], 0]).tolist()
        return [u + dt * _dot(missing, [r[i] for r in reactions]) for i, u in enumerate(values)]

    def steady(
        self, guesses: Sequence[np.ndarray], tol: float, is_linear: bool
    ) -> list[np.ndarray] | None:
        """Each field with its ghosts, or None if no guess leads to a solution."""
        lattice, inverses = self.lattice, [self._inverse(each, 0.0) for each in self.species]
        vectors, count = self.vectors, len(self.species)

        def solved(state: Vector, is_final: bool = False) -> list[Vector]:
            rows, fields = [state[i, :] for i in range(count)], []
            rates = self.react(rows, 0.0) if self.react else [0.0] * count
            for i, each in enumerate(self.species):
                inverse, laplacian = inverses[i], self._laplacians[i]
                assert inverse is not None
                assert laplacian is not None
                source = (each.source(0.0) + rates[i]) / each.diffusivity
                u, added = inverse(self._stencils.smoothed(source), laplacian.data(0.0))
                fields.append(u)
                if is_final:
                    solvability.check(each, *map(vectors.get, (source, u, added)))
            return fields

        def residual(state: Vector) -> Vector:
            return state - vectors.xp.stack(solved(state))

        for guess in map(vectors.put, guesses):
            eps = 1e-13 if lattice.grid.ndim == 2 else 1e-11  # that of a solve
            root = (
                fields_root(vectors, residual, guess, tol / 100, 0.0, eps, is_linear)
                if self.react
                else guess
            )
            if root is not None:
                if (
                    self.react
                    and is_linear
                    and vectors.largest(root) > _SINGULAR * vectors.largest(residual(0 * root))
                ):
                    raise ProblemError("the source admits no solution: the operator is singular.")
                inside = map(vectors.get, solved(root, is_final=True))
                fields = [self.whole(i, u, 0.0) for i, u in enumerate(inside)]
                for u, inverse in zip(fields, inverses, strict=True):
                    for piece in inverse.floating if inverse else ():
                        nodes = lattice.shown[lattice.pieces[lattice.shown] == piece]
                        u[nodes] -= u[nodes].mean()
                return fields
        return None


def _dot(weights: Any, terms: Sequence[Any]) -> Any:
    return sum(w * term for w, term in zip(weights, terms, strict=False))
