"""What every typed problem has, on a box or on a shape: its equations, times and initial data."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optixde.backends import make_backend
from optixde.errors import ProblemError, instance, shown
from optixde.expressions.algebra import Form, budget
from optixde.expressions.meaning import plain_keys
from optixde.grids.grid import Grid
from optixde.problem.coefficients import varies_in_time
from optixde.problem.reading import Reading, by_field
from optixde.problem.roles import System
from optixde.problem.sampled import Sampler
from optixde.runtime.memory import require_memory
from optixde.runtime.schedule import output_times


class Statement:
    stiffness, is_complex = "", False

    def __init__(
        self,
        grid: Grid,
        *,
        equations: Any,
        initial: Any,
        params: Any,
        t: Any,
        backend: Any,
        precision: str,
        threads: int | None,
    ) -> None:
        self.grid: Grid = instance("grid", grid, Grid, "an ox.Grid")
        self.backend = make_backend(backend, precision, threads)
        self.times = np.zeros(1) if t is None else output_times(t)
        self._typed = equations, params, initial

    def require_memory(self, shown: int, working: int) -> None:
        size = self.backend.host_dtype(self.is_complex).itemsize
        require_memory(self.grid, len(self.times) * shown, working, size)

    def read(self, bc: Any, sampler: Sampler) -> None:
        equations, params, initial = self._typed
        with budget():
            self.reading = Reading(equations, self.grid, params, initial, sampler)
            self.system = System(self.reading, by_field(bc, self.reading) or ())
            self.names = [row.name for row in self.system.rows]
            self.given = self._read_initial(initial)

    def settle(self, data: Sequence[np.ndarray], bc_varies: bool, working_arrays: int) -> None:
        """From the initial and boundary data: whether fields are complex, and driven in time."""
        forms = [*self.system.forms, *self.system.definitions.values()]
        self.is_complex = any(map(np.iscomplexobj, data)) or any(map(_is_complex, forms))
        self.is_complex |= any(c.imag for row in self.system.rows for c in row.mass.values())
        self.is_driven = bc_varies or any(map(varies_in_time, self.system.forms))
        if self.system.is_steady and (self.is_driven or any(map(varies_in_time, forms))):
            raise ProblemError("with no time derivative the problem is steady, but its data use t.")
        shown_count = len({*self.reading.unknowns, *self.names})
        self.require_memory(shown_count, working_arrays * len(self.names))

    def _read_initial(self, initial: Any) -> dict[str, tuple[str, Any]]:
        names = self.names
        if initial is None:
            return {}
        if not isinstance(initial, Mapping):
            given = {names[0]: ("initial", initial)}
        else:
            given = {k: (f'initial["{k}"]', v) for k, v in plain_keys("initial", initial).items()}
        for name in given:
            if name not in names and not (self.system.is_steady and name in self.reading.unknowns):
                why = "follows from the others" if name in self.reading.unknowns else "is no field"
                raise ProblemError(
                    f"initial has the key {shown(name)}, which {why}. The keys are {names}."
                )
        missing = [name for name in names if name not in given]
        if missing and not (self.system.is_steady and isinstance(initial, Mapping)):
            example = ", ".join(f'"{name}": ...' for name in names)
            raise ProblemError(
                f"initial has no value for {missing[0]}. Give initial={{{example}}}."
            )
        return {name: (label, self.reading.value(label, v)) for name, (label, v) in given.items()}

    @functools.cached_property
    def settings(self) -> dict[str, str]:
        """What a checkpoint can name if it differs."""
        texts = ["".join(each.source.text.split()) for each in self.reading.equations]
        numbers = {
            f'params["{name}"]': repr(form.number)
            for name, form in self.reading.parameters.forms.items()
            if isinstance(form, Form) and form.number is not None
        }
        return {"equations": "; ".join(texts), **numbers}


def _is_complex(form: Form) -> bool:
    forms = [form, *(arg for atom in form.atoms("call", "flux") for arg in atom.args)]
    samples: list[Any] = [atom.sample for atom in form.atoms("given")]
    return any(c.imag for each in forms for c in each.terms.values()) or any(
        np.iscomplexobj(sample.on_grid.at(0.0)) for sample in samples
    )
