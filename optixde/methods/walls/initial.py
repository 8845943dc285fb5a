"""The state at t = 0, beyond what the user's values give at the nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from optixde.errors import SolverError
from optixde.grids.axes import lobatto
from optixde.grids.grid import along, slab
from optixde.methods.walls.closure import Closure
from optixde.methods.walls.collocation import Collocation
from optixde.methods.walls.data import initial_form
from optixde.methods.walls.evaluation import Evaluator, State
from optixde.problem.problem import Problem
from optixde.solvers.newton import damped_newton


def complete(
    problem: Problem, system: Collocation, values: np.ndarray, state: State, end: float
) -> None:
    """Fill in the fields that follow from the others, by a step too short to move those."""
    follows = [not problem.time_orders[name] for name in problem.names]
    rows = (row for row, f in zip(problem.rows, follows, strict=True) if f)
    # A rate is a difference, which needs a step well above round-off. A multiplier goes by the
    # rates too, and a first step removes what breaks its constraint. Conditions on such a field
    # may also make the shortest step fail.
    has_rates = problem.multipliers or any(
        "t" in j.orders for r in rows for j in r.form.atoms("jet")
    )
    sigmas, rate = [1e8 / end] if has_rates else [1e15 / end, 1e8 / end], state.rates[1][0]

    def step(start: np.ndarray, guess: np.ndarray, t: float, sigma: float) -> np.ndarray | None:
        def rates(change: np.ndarray) -> list[np.ndarray]:
            return [start + change, sigma * change, sigma * (sigma * change - rate)]

        root = damped_newton(
            lambda change: system.residual([each[None] for each in rates(change)], np.array([t]))[
                0
            ],
            lambda change: system.linearised(rates(change), t)(sigma),
            guess - start + rate / sigma,
            system.is_linear,
            lambda u: system.units(u, sigma),
            start,
        )
        return None if root is None or (root[2] > 1e-8 and sigma != sigmas[-1]) else start + root[0]

    for guess, sigma in ((guess, s) for guess in system.guesses() for s in sigmas):
        u = step(state.rates[0][0], guess, 0.0, sigma)
        if u is not None and system.multipliers:
            u[system.multipliers,] = 0
            values[:] = system.values(u)
            u = step(u, u, 1 / sigma, sigma)
        if u is not None:
            values[follows] = system.values(u)[follows]
            return
    others = [name for name, f in zip(problem.names, follows, strict=True) if f]
    raise SolverError(f"the equations do not determine {', '.join(others)} from the initial state.")


def own_wall_values(
    problem: Problem,
    evaluator: Evaluator,
    closures: Sequence[Closure],
    values: Sequence[np.ndarray],
) -> dict[str, np.ndarray]:
    """A wall with a dynamic condition, such as a tank, may start from a value of its own.

    It is added as a ripple that vanishes at the Gauss points, and so leaves the inside as it is.
    `values` holds the fields and their rates, and loses that value from the wall's node.
    """
    ripples: dict[str, np.ndarray] = {}
    for closure, (form, end, row) in ((c, joint) for c in closures for joint in c.joints):
        field, axis = problem.names[row], closure.axis
        order = problem.time_orders[field]
        if not (end and order and problem.reading.jet(field, *"t" * order) in form.atoms("jet")):
            continue
        name, series, i = (
            field + "_t" * (order - 1),
            evaluator.chebyshev(axis),
            evaluator.axes.index(axis),
        )
        wall, start = series.end(end == "+"), evaluator.state((), 0.0)
        on_it, inside = (
            evaluator(initial_form(problem, name), evaluator.moved(evaluator.nodes, axis, p))(start)
            for p in (replace(wall, inside=wall.x), replace(wall, x=wall.inside))
        )
        u, k, sign = values[order - 1][row], *((-1, 1) if end == "+" else (0, -1))
        if np.abs(on_it - inside).max() > 1e-6 * np.abs(u).max():
            n, dropped = series.axis.counts[k], closure.dropped[row][k]
            local, profile = sign * lobatto(n), np.zeros(series.size)
            shape = special.eval_legendre(n - dropped, local) * ((1 + local) / 2) ** (dropped - 1)
            profile[series.pieces[k]] = shape
            u[slab(i, slice(-1, None) if k else slice(1))] = inside
            ripples[name] = ripples.get(name, 0) + (on_it - inside) * along(profile, i, u.ndim)
    return ripples
