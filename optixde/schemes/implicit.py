"""Implicit steps and steady states, with the linear part's inverse as the preconditioner."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optixde.backends import Array, Vector
from optixde.operators.base import Multiply, OpGroup, Term
from optixde.operators.blocks import Blocks
from optixde.operators.modal import Modal
from optixde.operators.workspace import Workspace
from optixde.schemes.explicit import Scheme
from optixde.schemes.tableaux import DIAGONAL, IMPLICIT
from optixde.solvers.newton import fields_root

_NEWTON_STEPS = 12
# The weights magnify a stage's error, and step control must not mistake that for the scheme's.
_STAGE_TOLERANCE = 1e-3
# The preconditioned residual understates the error, and the more so the longer the step.
_UNDERSTATEMENT = 10


class Residual:
    """own·u + other·(slope(u) + offset), on the fields at the nodes, stacked in one vector."""

    def __init__(self, scheme: Scheme, work: Workspace, own: Blocks, other: Blocks) -> None:
        self.work, backend = work, work.backend
        self._fields = [work.field(("iterate", i)) for i in range(len(work.fields))]
        state, slope, offset = (Blocks.column(work.state(("residual", k))) for k in range(3))
        self._read_offset, self._ops = self._forward(offset), self._forward(state)
        self._ops += scheme.slope(work, state, slope, 0.0)
        weights = own.map(backend.upload), other.map(backend.upload)
        self._ops += scheme.fuse(
            work, lambda a, b, u, k, c: a * u + b * (k + c), [slope], *weights, state, slope, offset
        )
        for transform, field, modes in zip(
            work.transforms, self._fields, slope.values, strict=True
        ):
            self._ops += transform.inverse(modes, field, modes)
        self._ops = backend.join(self._ops)

    def _forward(self, spectra: Blocks) -> list:
        triples = zip(self.work.transforms, self._fields, spectra.values, strict=True)
        return [op for transform, field, modes in triples for op in transform.forward(field, modes)]

    def _run(self, ops: list, values: Vector) -> None:
        store_fields(self.work, self._fields, values)
        self.work.backend.repeat(ops, 1)

    def set_offset(self, values: Vector) -> None:
        self._run(self._read_offset, values)

    def __call__(self, values: Vector) -> Vector:
        self._run(self._ops, values)
        if not self.work.backend.are_finite(self._fields):
            self.work.wipe()
        return load_fields(self.work, self._fields)

    def root(
        self, guess: Vector, tol: float, small: float, is_linear: bool, **limits: int
    ) -> Vector | None:
        backend = self.work.backend
        eps = backend.eps
        return fields_root(backend.vectors, self, guess, tol, small, eps, is_linear, **limits)


class Implicit(Scheme):
    """A step that does not converge leaves NaN, which makes an adaptive run try a shorter one."""

    order = 4

    def __init__(self, linear: Modal, terms: Sequence[Term], tol: float, is_linear: bool) -> None:
        super().__init__(terms, linear)
        self.symbols, self.tol, self.is_linear = linear.symbols, tol, is_linear
        self.iteration_tolerance = _STAGE_TOLERANCE * tol

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        reach, one = DIAGONAL * dt, Blocks.identity(len(work.fields), self.basis.grid.ndim)
        shifted = one - reach * self.symbols
        rate = Residual(self, work, self.symbols, one)
        stage = Residual(self, work, one, -reach * shifted.inverse())
        doubt = min(_UNDERSTATEMENT, max(float(np.abs(entry).max()) for entry in shifted.values))
        limits = self.tol / 10, _STAGE_TOLERANCE * self.tol / doubt, self.is_linear

        def advance(u: Vector, t: float) -> Vector | None:
            work.time = t
            rate.set_offset(0 * u)
            slopes, value, before = [rate(u)], u, 1.0
            for row in IMPLICIT:
                share = sum(row) + DIAGONAL
                known = u + dt * sum(a * k for a, k in zip(row, slopes, strict=True))
                work.time = t + share * dt
                stage.set_offset(known / reach)
                guess = u + share / before * (value - u)
                if (root := stage.root(guess, *limits, patience=_NEWTON_STEPS)) is None:
                    return None
                value, before = root, share
                slopes.append((value - known) / reach)
            return value

        def step() -> None:
            now = work.time
            with np.errstate(all="ignore"):
                u = load_fields(work, work.fields)
                new = advance(free_nodes(work, u), now + start)
                store_fields(work, work.fields, u * np.nan if new is None else new)
            work.time = now

        return [OpGroup(False, [step])]


def load_fields(work: Workspace, buffers: Sequence[Array]) -> Vector:
    """Stacked, in double precision."""
    vectors = work.backend.vectors
    return vectors.in_double_precision(vectors.xp.stack(list(map(vectors.load, buffers))))


def store_fields(work: Workspace, buffers: Sequence[Array], fields: Vector) -> None:
    for i, buffer in enumerate(buffers):
        work.backend.vectors.store(buffer, fields[i, ...])


def free_nodes(work: Workspace, fields: Vector) -> Vector:
    """The fields with zero on their Dirichlet sides, where a residual is zero too."""
    result = work.backend.vectors.xp.zeros_like(fields)
    for i, transform in enumerate(work.transforms):
        result[(i, *transform.nodes)] = fields[(i, *transform.nodes)]
    return result
