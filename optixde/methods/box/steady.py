"""Steady problems: direct inversion, or Newton and Krylov iterations preconditioned by it."""

from __future__ import annotations

import warnings

import numpy as np

from optixde.backends import Vector
from optixde.errors import ProblemError, ResolutionWarning, SolverError
from optixde.methods.box.discretise import OnBox
from optixde.methods.box.operators import Operators
from optixde.models.linear import poisson
from optixde.operators.blocks import Blocks
from optixde.operators.inversion import Inverse, quadrature_error
from optixde.operators.workspace import Workspace
from optixde.schemes.implicit import Implicit, Residual, free_nodes
from optixde.solvers.newton import fields_root

_ADVICE = "Subtract that part from the source, or change the conditions."
_SINGULAR = (
    "the source admits no solution: the operator is singular under these conditions, "
    "and the source has a part in its null space."
)


def steady_state(operators: Operators, tol: float) -> list[np.ndarray]:
    problem, linear = operators.problem, operators.linear
    if problem.scheme == "direct":
        symbol = linear.symbols.entries[0, 0]
        constant = problem.rows[0].linear.get(problem.reading.jet(problem.names[0]), 0.0)
        inverse = Inverse(linear.forcings[0], symbol, 0.0, abs(constant))
        inverse.advice = _ADVICE
        return [inverse(0.0, 0.0, remove_null=False)]
    # A field known only up to a constant gets its mean added to its equation. The mean then acts
    # as a multiplier: it comes out as zero just if the equation can be solved.
    mean = np.zeros(linear.basis.transform.spectral_shape)
    mean.flat[0] = 1
    gauges = {i: linear.symbols.typical(i) for i in _floating(problem)}
    symbols = linear.symbols + Blocks({(i, i): gauge * mean for i, gauge in gauges.items()})
    work, inverse_blocks = Workspace(linear.bases), symbols.inverse()
    scheme = Implicit(linear, [operators.remainder], tol, problem.is_linear)
    residual = Residual(scheme, work, inverse_blocks * symbols, inverse_blocks)
    vectors = work.backend.vectors
    for guess in _guesses(problem):
        start = free_nodes(work, vectors.put(guess))
        if (found := residual.root(start, tol / 100, 0.0, problem.is_linear)) is not None:
            break
    else:
        if problem.is_linear and _has_no_solution(residual, start):
            raise ProblemError(_SINGULAR)
        raise SolverError(
            "the iteration did not converge. The problem may have no solution, or the grid may not "
            "resolve it"
            + ("." if problem.is_linear else ". If it has one, give a closer guess as initial.")
        )
    root = vectors.get(found)
    _require_regular(problem, root, vectors.get(residual(0 * found)) if problem.is_linear else root)
    volume = problem.grid.integrate(np.ones(problem.grid.shape))
    for i, gauge in gauges.items():
        level = problem.grid.integrate(root[i]) / volume
        root[i] -= level
        _require_solvable(operators, i, gauge * level, abs(gauge) * np.abs(root[i]).max(), tol)
    dtype = problem.backend.host_dtype(problem.is_complex)
    return [b.impose(u.astype(dtype), 0.0) for b, u in zip(linear.bases, root, strict=True)]


def _has_no_solution(residual: Residual, zero: Vector) -> bool:
    """Shifted a little, a singular operator has a solution, which grows as the shift shrinks."""
    backend = residual.work.backend
    vectors, eps = backend.vectors, backend.eps
    shift = eps**0.4
    root = fields_root(vectors, lambda u: residual(u) + shift * u, zero, 1e-2, 0.0, eps, True, 4)
    size = 0.0 if root is None else shift * vectors.largest(root)
    return size > 0.01 * vectors.largest(residual(zero))


def _require_regular(problem: OnBox, root: np.ndarray, driven: np.ndarray) -> None:
    """A singular operator shows as a solution far larger than the preconditioner's own."""
    gain = np.abs(root).max() / (np.abs(driven).max() or np.inf)
    if gain * problem.backend.eps > 1e-4:
        raise ProblemError(_SINGULAR)
    walls = sum(axis.cells**-2 for axis in problem.grid.axes.values() if not axis.is_periodic)
    if gain * walls > (1 if problem.stiffness else 0.05):  # a high contrast is a gain of its own
        warnings.warn(
            f"the operator amplifies the source {gain:.2g} times more than its linear part does. "
            "It may be singular but for the grid's error, and then no solution exists. "
            "See whether the result holds on a finer grid.",
            ResolutionWarning,
            stacklevel=5,
        )


def _floating(problem: OnBox) -> list[int]:
    jets = {jet for form in problem.system.forms for jet in form.atoms("jet")}
    return [
        i
        for i, name in enumerate(problem.names)
        if problem.reading.jet(name) not in jets
        and set(problem.fields[name].basis.kinds.values()) <= {"fourier", "cosine"}
        and not problem.fields[name].explicit_robin
    ]


def _guesses(problem: OnBox) -> list[np.ndarray]:
    """The user's; or the smoothest fields with the Dirichlet data, and then those ± 1,
    since many Jacobians are singular at zero."""
    guess = np.array([problem.start(name) for name in problem.names])
    if problem.is_linear:
        return [0 * guess]
    for values, name in zip(guess, problem.names, strict=True):
        basis = problem.fields[name].basis
        if name not in problem.initial and any(side.is_dirichlet for side in basis.lifted_sides):
            values[...] = poisson(basis, 0.0)
    return [guess] if problem.initial else [guess, guess + 1, guess - 1]


def _require_solvable(
    operators: Operators, row: int, imbalance: complex, scale: float, tol: float
) -> None:
    problem, pieces = operators.problem, operators.linear.forcings[row].pieces(0.0)
    size = sum(np.abs(piece).max() for piece in pieces) or scale
    # Data that balance as functions miss by the discretisation's error between walls.
    walls = sum(4 / axis.cells**2 for axis in problem.grid.axes.values() if not axis.is_periodic)
    rounding = 100 * problem.backend.eps * scale
    allowed = (tol + walls) * size + sum(quadrature_error(problem.grid, p) for p in pieces)
    if abs(imbalance) > allowed + rounding:
        raise ProblemError(
            f"the source admits no solution: {problem.names[row]} is fixed only up to a constant, "
            "so the source's mean must balance the flux through any sides, but it is off by "
            f"{abs(imbalance):.3g}. {_ADVICE}"
        )
