"""Implicit stages on a box: Newton-Krylov iterations, preconditioned by the inverse of L."""

from collections.abc import Sequence

import numpy as np

from optixde.backends import Array, Vector
from optixde.operators.blocks import Blocks
from optixde.operators.discrete import Discrete, StageEquation
from optixde.operators.modal import Modal
from optixde.operators.workspace import Workspace
from optixde.schemes.explicit import RightHandSide
from optixde.schemes.implicit import STAGE_TOLERANCE
from optixde.solvers.newton import fields_root

_NEWTON_STEPS = 12
# The preconditioned residual understates the error, and the more so the longer the step.
_UNDERSTATEMENT = 10


class Residual:
    """own·u + other·(slope(u) + offset), on the fields at the nodes, stacked in one vector."""

    def __init__(self, work: Workspace, system: Discrete, own: Blocks, other: Blocks) -> None:
        assert isinstance(system.linear, Modal)
        self.work, backend = work, work.backend
        rate = RightHandSide([system.nonlinear], system.linear)
        self._fields = [work.field(("iterate", i)) for i in range(len(work.fields))]
        state, slope, offset = (Blocks.column(work.state(("residual", k))) for k in range(3))
        self._read_offset = work.forward(self._fields, offset.values)
        ops = work.forward(self._fields, state.values) + rate.slope(work, state, slope, 0.0)
        arguments = own.map(backend.upload), other.map(backend.upload), state, slope, offset
        ops += rate.fuse(work, lambda a, b, u, k, c: a * u + b * (k + c), [slope], *arguments)
        self._ops = backend.join(ops + work.inverse(slope.values, self._fields))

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


class BoxStage(StageEquation):
    """u − reach·(L u + N(u, t)) = known, preconditioned by the inverse of 1 − reach·L."""

    def __init__(
        self, work: Workspace, system: Discrete, symbols: Blocks, reach: float, tol: float
    ) -> None:
        self._work, self._reach = work, reach
        one = Blocks.identity(len(work.fields), len(work.transform.shape))
        shifted = one - reach * symbols
        self._rate = Residual(work, system, symbols, one)
        self._stage = Residual(work, system, one, -reach * shifted.inverse())
        doubt = min(_UNDERSTATEMENT, max(float(np.abs(entry).max()) for entry in shifted.values))
        self._limits = tol / 10, STAGE_TOLERANCE * tol / doubt, work.backend.eps, system.is_linear

    def load(self) -> Vector:
        return free_nodes(self._work, load_fields(self._work, self._work.fields))

    def store(self, u: Vector, t: float) -> None:
        store_fields(self._work, self._work.fields, u)

    def mass(self, u: Vector) -> Vector:
        return u

    def slope(self, u: Vector, t: float) -> Vector:
        self._work.time = t
        self._rate.set_offset(0 * u)
        return self._rate(u)

    def solve(self, known: Vector, t: float, guess: Vector) -> Vector | None:
        self._work.time, vectors = t, self._work.backend.vectors
        self._stage.set_offset(known / self._reach)
        return fields_root(vectors, self._stage, guess, *self._limits, _NEWTON_STEPS)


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
