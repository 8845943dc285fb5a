"""What `explain` returns: plain text in a terminal, and typeset in a notebook."""

from __future__ import annotations

from collections.abc import Iterator

from optixde.expressions.algebra import Form, total
from optixde.expressions.typeset import written
from optixde.methods.box.discretise import OnBox
from optixde.methods.shape.discretise import OnShape
from optixde.problem.split import Split

_SCHEMES = {
    "direct": "direct inversion, mode by mode",
    "krylov": "Krylov iteration, preconditioned by the inverse of the linear part",
    "newton-krylov": "Newton's method, with Krylov iterations preconditioned by the linear part",
    "capacitance": "direct inversion, by transforms and one dense system on the boundary",
    "ark4": "diffusion implicitly and reactions explicitly, to fourth order",
    "exact": "the exact exponential of the linear part",
    "exponential": "the exact exponential, and a fourth-order rule for the data that vary in time",
    "etdrk4": "the linear part exactly, and the rest to fourth order",
    "etdrk2": "the linear part exactly, and the rest to second order",
    "strang": "second-order splitting of the linear part and the rest",
    "lie": "first-order splitting of the linear part and the rest",
    "esdirk4": "implicit and of fourth order, preconditioned by the linear part",
}
Line = tuple[str | Form, ...]


class Explanation:
    """`scheme` and `dealias` are names, and `bases` has each field's series by axis."""

    def __init__(self, problem: OnBox | OnShape, dt: float | None, tol: float) -> None:
        self.scheme, self.dealias = problem.scheme, problem.dealias
        self.bases = {problem.reading.spelt(name): kinds for name, kinds in problem.bases.items()}
        self._problem = problem
        pace = f"steps adapt to tol = {tol:g}" if dt is None else f"steps are at most dt = {dt:g}"
        if problem.system.is_steady:
            pace = "the problem is steady"
        elif self.scheme == "exact" and dt is None:
            pace = "one jump reaches each output"
        why = (
            f", since {problem.stiffness}" if self.scheme == "esdirk4" and problem.stiffness else ""
        )
        splits = (*problem.rows, *problem.constraints)
        defined = problem.system.definitions.items()
        self._sections: dict[str, list[Line]] = {
            "Split": [line for split in splits for line in self._split(split)]
            + [("substituted: ", self._field(name), " = ", form) for name, form in defined],
            "Bases": [(self._field(name), ": " + problem.describe(name)) for name in problem.bases],
            "Scheme": [(f"{self.scheme}: {_SCHEMES[self.scheme]}{why}; {pace}",)],
            "Dealiasing": [(f"{self.dealias}: {problem.dealias_reason}",)],
        }

    def _field(self, name: str, *orders: str) -> Form:
        return self._problem.reading.jet(name, *orders).form

    def _split(self, split: Split) -> Iterator[Line]:
        row = split.row
        if self._problem.system.is_steady or split in self._problem.constraints:
            yield "for ", self._field(row.name), ", the sum of these is zero"
        else:
            rates = [c * self._field(row.name, *jet.orders, "t") for jet, c in row.mass.items()]
            yield total(rates or [self._field(row.name, "t")]), " is the sum of these"
        parts = {
            "linear, by transform": split.linear_form,
            "nonlinear or variable, at the nodes": split.remainder,
        }
        for label, form in (parts | {"source": split.source}).items():
            if form or (label == "source" and not row.form):
                yield "    - ", f"{label}: ", form

    def _text(self, latex: bool) -> str:
        def piece(part: str | Form) -> str:
            if isinstance(part, Form):
                return f"${written(part, True)}$" if latex else written(part)
            return part.replace("_", r"\_") if latex else part

        blocks = []
        for title, lines in self._sections.items():
            items = ["- " * (line[0] != "    - ") + "".join(map(piece, line)) for line in lines]
            blocks.append("\n".join([f"**{title}**\n" if latex else title, *items]))
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return self._text(latex=False)

    def _repr_markdown_(self) -> str:
        return self._text(latex=True)
