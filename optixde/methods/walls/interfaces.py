"""The equations that join two pieces at a break."""

from optixde.expressions.algebra import Atom, Form, as_form, total
from optixde.expressions.calculus import operands, partial
from optixde.expressions.functions import call
from optixde.expressions.metric import symbol
from optixde.problem.roles import Row


def jump_conditions(row: Row, axis: str, order: int) -> list[Form]:
    """Integrate the equation across the break, once for each order.

    A term c·∂F leaves the mean of c times the jump of F, and a delta leaves its strength. So
    (k u_x)_x + q δ = 0 gives [k u_x] + q = 0, and then [u] = 0.
    """
    terms, conditions = [(as_form(1), row.form)], []
    deltas = {atom for atom in row.form.atoms("delta") if atom.name == axis}
    for _ in range(order):
        parts = [
            (weight * _average(c, axis), leaf)
            for weight, form in terms
            for leaf in [*(atom for atom in operands(form) if axis in atom.orders), *sorted(deltas)]
            if (c := partial(form, leaf))
        ]
        if any(weight.atoms("delta") for weight, _ in parts):
            raise row.equation.error(
                "a delta may be a factor of a term only once. A source at a point of a plane makes "
                "the solution infinite there: spread it, as a narrow Gaussian."
            )
        deltas -= {leaf for _, leaf in parts}
        if len({leaf for _, leaf in parts}) == 1:  # a factor could only vanish
            parts = [(as_form(1), parts[0][1])]
        terms = [(weight, _primitive(leaf, axis)) for weight, leaf in parts]
        conditions.append(total(weight * _at("jump", form, axis) for weight, form in terms))
    if deltas:
        raise row.equation.error(
            f"its delta would make {row.name} infinite, as too few derivatives along {axis} "
            "spread it. Use a narrow Gaussian."
        )
    return conditions


def _primitive(leaf: Atom, axis: str) -> Form:
    if leaf.kind == "delta":
        return call("step", symbol(axis) - leaf.args[0])
    orders = list(leaf.orders)
    orders.remove(axis)
    return leaf.but(orders=orders).form if orders or leaf.kind == "jet" else leaf.args[0]


def _average(form: Form, axis: str) -> Form:
    return form if form.number is not None else _at("average", form, axis)


def _at(kind: str, form: Form, axis: str) -> Form:
    return Atom(kind, axis, args=[form]).form
