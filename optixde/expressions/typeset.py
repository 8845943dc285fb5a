"""Forms as plain text, and as LaTeX."""

import re

from optixde.expressions.algebra import Atom, Form

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi psi "
    "omega"
)


def written(form: Form, latex: bool = False) -> str:
    parts = []
    for monomial, c in form.terms.items():
        is_negative = (c.real or c.imag) < 0 and not (c.real and c.imag)
        c = -c if is_negative else c
        factors = [] if c == 1 and monomial else [_number(c, latex)]
        for atom, n in monomial:
            text = _atom(atom, latex)
            factors.append(text if n == 1 else f"{{{text}}}^{{{n}}}" if latex else f"{text}^{n}")
        parts.append((" - " if is_negative else " + ") + (r"\," if latex else "*").join(factors))
    return re.sub(r"^ - ", "-", "".join(parts)).removeprefix(" + ") or "0"


def typeset_name(name: str) -> str:
    """Of all that a name can hold, only the underscore needs escaping."""
    if name in _GREEK.split():
        return f"{{\\{name}}}"
    return name if len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}"


def _number(c: complex, latex: bool) -> str:
    imaginary = "i" if c.imag == 1 else f"{c.imag:.6g}i"
    text = (
        f"({c.real:.6g} + {imaginary})"
        if c.real and c.imag
        else imaginary
        if c.imag
        else f"{c:.6g}"
    )
    text = text.replace("+ -", "- ")
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text) if latex else text


def _atom(atom: Atom, latex: bool) -> str:
    spell = typeset_name if latex else str
    args = [written(arg, latex) for arg in atom.args]
    opening, closing = (r"\left(", r"\right)") if latex else "()"
    inside = opening + ", ".join(args) + closing
    suffix = "".join(map(spell, atom.orders))
    if atom.kind == "flux":
        return (rf"\partial_{{{suffix}}}" if latex else f"d{suffix}") + inside
    if atom.kind == "integral":
        axes = atom.name.split(",")
        differentials = "".join(rf"\,d{spell(axis)}" for axis in axes)
        return rf"\int{inside}{differentials}" if latex else f"integral({', '.join(args + axes)})"
    if atom.kind == "delta":
        return f"{spell('delta')}{opening}{spell(atom.name)} - {args[0]}{closing}".replace(
            "- -", "+ "
        )
    if atom.kind in ("jump", "average", "top", "level"):
        return (rf"\operatorname{{{atom.kind}}}" if latex else atom.kind) + inside
    if atom.kind != "call":
        stem, suffix = (atom.rate_of, suffix + "t") if atom.rate_of else (atom.name, suffix)
        text = spell(stem) + ((f"_{{{suffix}}}" if latex else f"_{suffix}") if suffix else "")
        wall = rf"\left[{text}\right]_\text{{Robin}}" if latex else f"robin({text})"
        return wall if atom.kind == "wall" else text
    if atom.name == "abs" and latex:
        return rf"\left|{args[0]}\right|"
    if atom.name[0] in "<>":
        names = {"<": r"\lt", ">": r"\gt", "<=": r"\le", ">=": r"\ge"}
        return f"{opening}{args[0]} {names[atom.name] if latex else atom.name} {args[1]}{closing}"
    if atom.name == "bracket":
        return inside
    return (rf"\operatorname{{{atom.name}}}" if latex else atom.name) + inside
