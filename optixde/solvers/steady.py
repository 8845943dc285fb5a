"""Steady states of a discretised system, by Newton and Krylov iterations."""

import numpy as np

from optixde.backends import Vector
from optixde.errors import ProblemError, SolverError
from optixde.operators.discrete import Discrete, LinearPart, SteadyEquation
from optixde.solvers.newton import fields_root

_SINGULAR = (
    "the source admits no solution: the operator is singular under these conditions, "
    "and the source has a part in its null space."
)


def steady_state(system: Discrete, has_guess: bool, tol: float) -> list[np.ndarray]:
    assert isinstance(system.linear, LinearPart)
    equation, is_linear = system.linear.steady_equation(system), system.is_linear
    vectors, residual = equation.vectors, equation.residual
    if system.method.scheme in ("direct", "capacitance"):
        return equation.fields(equation.guess(0), 1.0, tol)
    # Many Jacobians are singular at zero, so with no guess from the user, others are tried too.
    for shift in (0,) if is_linear or has_guess else (0, 1, -1):
        guess = equation.guess(shift)
        root = fields_root(vectors, residual, guess, tol / 100, 0.0, equation.eps, is_linear)
        if root is not None:
            break
    else:
        if is_linear and _has_no_solution(equation, 0 * guess):
            raise ProblemError(_SINGULAR)
        raise SolverError(
            "the iteration did not converge. The problem may have no solution, or the grid may not "
            "resolve it"
            + ("." if is_linear else ". If it has one, give a closer guess as initial.")
        )
    driven = vectors.largest(residual(0 * root) if is_linear else root)
    if (gain := vectors.largest(root) / (driven or np.inf)) > equation.largest_gain:
        raise ProblemError(_SINGULAR)
    return equation.fields(root, gain, tol)


def _has_no_solution(equation: SteadyEquation, zero: Vector) -> bool:
    """Shifted a little, a singular operator has a solution, which grows as the shift shrinks."""
    vectors, residual, eps = equation.vectors, equation.residual, equation.eps
    shift = eps**0.4
    root = fields_root(vectors, lambda u: residual(u) + shift * u, zero, 1e-2, 0.0, eps, True, 4)
    size = 0.0 if root is None else shift * vectors.largest(root)
    return size > 0.01 * vectors.largest(residual(zero))
