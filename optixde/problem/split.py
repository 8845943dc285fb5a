"""Each equation as a part that the transform diagonalises, a source, and the rest."""

from __future__ import annotations

from dataclasses import dataclass

from optixde.expressions.algebra import Atom, Form, total
from optixde.problem.roles import Row


@dataclass
class Split:
    row: Row
    linear: dict[Atom, complex]
    source: Form
    remainder: Form
    stiffness: str = ""  # why the remainder needs implicit steps, if it does

    @property
    def linear_form(self) -> Form:
        return total(c * jet.form for jet, c in self.linear.items())
