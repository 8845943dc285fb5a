"""Whether a source is compatible with an operator that has a null space."""

from typing import Any

import numpy as np

from optixde.errors import ProblemError
from optixde.grids.grid import Grid

# The share of a right-hand side that may lie in a null mode and still count as round-off.
COMPATIBLE = {"double": 1e-10, "single": 1e-5}


ADVICE = "Subtract that part from the source, or change the conditions."


def require_solvable(
    part: complex, allowed: float, cause: str, advice: str = ADVICE, error: Any = ProblemError
) -> None:
    """`part` of the source lies in the null space, and discretising can explain `allowed`."""
    if abs(part) > allowed:
        raise error(f"{cause} {np.real_if_close(part):.6g}. {advice}")


def require_balanced(name: str, imbalance: complex, allowed: float) -> None:
    cause = (
        f"the source admits no solution: {name} is fixed only up to a constant, so on each piece "
        "of the domain the source must balance the flux through the boundary, "
        "but its mean is off by"
    )
    require_solvable(abs(imbalance), allowed, cause)


def wall_error(grid: Grid) -> float:
    """The relative error of sines and cosines between walls, which is of second order."""
    return sum(4 / axis.cells**2 for axis in grid.axes.values() if not axis.is_periodic)


def quadrature_error(grid: Grid, values: np.ndarray) -> float:
    """A bound on the trapezoidal rule's error in a mean: twice Euler and Maclaurin's first term.

    Data that are compatible as functions miss by this much once they are sampled on an interval.
    """
    error = 0.0
    for position, axis in enumerate(grid.axes.values()):
        if not axis.is_periodic and values.shape[position] > 1:
            ends = np.moveaxis(values, position, 0)
            slopes = np.abs(ends[1] - ends[0]).mean() + np.abs(ends[-1] - ends[-2]).mean()
            error += slopes / (6 * axis.cells)
    return error
