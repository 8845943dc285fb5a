"""The fields that have no time derivative, and follow from the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optixde.backends import Vector
from optixde.methods.box.nodal import NodalPlanner, ProductGrid
from optixde.methods.box.operators import Operators
from optixde.operators.workspace import Workspace

_COMPATIBLE = 1e-5


class DerivedFields:
    """The constrained and the defined fields, computed from a state."""

    def __init__(self, operators: Operators) -> None:
        problem, remainder = operators.problem, operators.remainder
        self._problem = problem
        self._null_modes = {
            name: problem.backend.vectors.taking(np.flatnonzero(is_null))
            for name, is_null in operators.null_modes.items()
            if is_null.any()
        }
        self._work = work = Workspace(remainder.bases)
        self._ops = [
            op
            for transform, field, modes in zip(
                work.transforms, work.fields, work.spectra, strict=True
            )
            for op in transform.forward(field, modes)
        ]
        nodal = remainder.constrained(work, work.spectra, 0.0)
        self._sources = {}
        for constraint in remainder.constraints:
            if constraint.name in self._null_modes:
                self._sources[constraint.name] = work.spectrum((constraint.name, "source"))
                replace(constraint, scale=None).plan_alone(nodal, self._sources[constraint.name])
        self._ops += nodal.ops
        forms = {each.name: problem.reading.jet(each.name).form for each in remainder.constraints}
        forms |= problem.system.definitions
        shown = NodalPlanner(
            ProductGrid(problem.fields, "none"), work, nodal.spectra, 0.0, is_output=True
        )
        self._values = dict(zip(forms, shown.compute(list(forms.values())), strict=True))
        self._show = shown.ops

    def __call__(self, fields: Sequence[np.ndarray], t: float) -> dict[str, np.ndarray]:
        self._load(fields, t)
        self._work.backend.repeat(self._show, 1)
        return {name: self._work.backend.read(values) for name, values in self._values.items()}

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        """Refuse a constraint that has no solution, where its inverse would drop a part."""
        if self._sources:
            self._load(fields, t)
        problem, vectors = self._problem, self._problem.backend.vectors
        walls = sum(4 / a.cells**2 for a in problem.grid.axes.values() if not a.is_periodic)
        eps = problem.backend.eps
        for split in problem.constraints:
            if (name := split.row.name) in self._sources:
                modes = vectors.xp.abs(vectors.load(self._sources[name]))
                noise = 100 * eps * max(map(vectors.largest, fields))
                part = vectors.largest(self._null_modes[name](vectors.xp.reshape(modes, (-1,))))
                if part > (_COMPATIBLE + 100 * eps + walls) * vectors.largest(modes) + noise:
                    is_mean = part == vectors.number(modes[(0,) * modes.ndim])
                    cause = "mean" if is_mean else "part in the operator's null space"
                    raise split.row.equation.error(
                        f"this has no solution for {name}: the {cause} of the other terms, with "
                        f"any flux through the sides, must be zero, but has the size {part:.3g}. "
                        "Subtract it."
                    )

    def _load(self, fields: Sequence[Vector], t: float) -> None:
        self._work.time = t
        for buffer, values in zip(self._work.fields, fields, strict=True):
            self._work.backend.vectors.store(buffer, values)
        self._work.backend.repeat(self._ops, 1)
