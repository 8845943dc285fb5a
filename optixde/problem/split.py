"""Each equation as a linear part that a method can invert, a source, and the remainder."""

from collections.abc import Callable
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


def split_row(row: Row, can_invert: Callable[[Atom, Form], bool]) -> Split:
    """`can_invert` says, of a derivative and its coefficient, whether the constant part is L's."""
    split = Split(row, {}, Form(), Form())
    for part, coefficient in row.form.by_fields().items():
        jet, constant = part.atom, coefficient.terms.get(())
        if not part.has_field:
            split.source = coefficient
        elif jet and jet.kind == "jet" and constant and can_invert(jet, coefficient):
            split.linear[jet] = constant
            split.remainder += (coefficient - constant) * part
        else:
            split.remainder += coefficient * part
    return split
