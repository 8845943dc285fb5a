"""The fields that have no time derivative, and follow from the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optixde.backends import Vector
from optixde.methods.box.nodal import NodalPlanner, ProductGrid
from optixde.methods.box.operators import Operators
from optixde.operators.discrete import Monitor
from optixde.operators.solvability import require_solvable, wall_error
from optixde.operators.workspace import Workspace

_COMPATIBLE = 1e-5


class DerivedFields(Monitor):
    """The constrained and the defined fields, computed from a state."""

    def __init__(self, operators: Operators) -> None:
        problem, remainder = operators.problem, operators.remainder
        self._problem, backend = problem, remainder.basis.backend
        self._null_modes = {
            name: backend.vectors.taking(np.flatnonzero(is_null))
            for name, is_null in operators.null_modes.items()
            if is_null.any()
        }
        self._work = work = Workspace(remainder.bases)
        nodal = remainder.constrained(work, work.spectra, 0.0)
        self._sources = {}
        for constraint in remainder.constraints:
            if constraint.name in self._null_modes:
                self._sources[constraint.name] = work.spectrum((constraint.name, "source"))
                replace(constraint, scale=None).plan_alone(nodal, self._sources[constraint.name])
        self._ops = work.forward(work.fields, work.spectra) + nodal.ops
        forms = {each.name: problem.reading.jet(each.name).form for each in remainder.constraints}
        forms |= problem.definitions
        nodes = ProductGrid(operators.fields, "none")
        shown = NodalPlanner(nodes, work, nodal.spectra, 0.0, is_output=True)
        self._values = dict(zip(forms, shown.compute(list(forms.values())), strict=True))
        self._show = shown.ops

    def __call__(self, fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        self._load(fields, t)
        self._work.backend.repeat(self._show, 1)
        return {
            self._problem.reading.spelt(name): self._work.backend.read(values)
            for name, values in self._values.items()
        }

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        """Refuse a constraint that has no solution, where its inverse would drop a part."""
        if self._sources:
            self._load(fields, t)
        vectors, eps = self._work.backend.vectors, self._work.backend.eps
        share = _COMPATIBLE + 100 * eps + wall_error(self._problem.grid)
        for row in (row for row in self._problem.constraints if row.name in self._sources):
            modes = vectors.xp.abs(vectors.load(self._sources[row.name]))
            allowed = share * vectors.largest(modes) + 100 * eps * max(map(vectors.largest, fields))
            part = vectors.largest(self._null_modes[row.name](vectors.xp.reshape(modes, (-1,))))
            is_mean = part > allowed and part == vectors.number(modes[(0,) * modes.ndim])
            cause = (
                f"this has no solution for {row.name}: the "
                f"{'mean' if is_mean else 'part in the null space'} of the other terms, with any "
                "flux through the sides, must be zero, but has the size"
            )
            require_solvable(part, allowed, cause, "Subtract it.", row.equation.error)

    def _load(self, fields: Sequence[Vector], t: float) -> None:
        self._work.time = t
        for buffer, values in zip(self._work.fields, fields, strict=True):
            self._work.backend.vectors.store(buffer, values)
        self._work.backend.repeat(self._ops, 1)
