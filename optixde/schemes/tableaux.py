"""Butcher tableaux: numbers only."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre


class Tableau(NamedTuple):
    """An additive pair, by its rows below the diagonal, from the second stage on.

    The implicit half's first stage is explicit. Its last row, with the diagonal, is the weights.
    """

    order: int
    diagonal: float
    implicit: list[list[float]]
    explicit: list[list[float]]


# Kennedy and Carpenter's ARK4(3)6L[2]SA, whose implicit half is L-stable.
ARK4 = Tableau(
    order=4,
    diagonal=1 / 4,
    implicit=[
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    explicit=[
        [1 / 2],
        [13861 / 62500, 6889 / 62500],
        [
            -116923316275 / 2393684061468,
            -2731218467317 / 15368042101831,
            9408046702089 / 11113171139209,
        ],
        [
            -451086348788 / 2902428689909,
            -2682348792572 / 7519795681897,
            12662868775082 / 11960479115383,
            3355817975965 / 11060851509271,
        ],
        [
            647845179188 / 3216320057751,
            73281519250 / 8382639484533,
            552539513391 / 3454668386233,
            3354512671639 / 8306763924573,
            4040 / 17871,
        ],
    ],
)


class Collocated(NamedTuple):
    """A collocation method, as matrices on the changes from a step's start to its stages."""

    nodes: np.ndarray  # the stages' times, as shares of the step
    fit: np.ndarray  # to the Legendre coefficients of the polynomial through them
    slopes: np.ndarray  # to its slopes at the stages: the inverse of Butcher's matrix
    # That matrix is basis·diag(rates)·into. The real rate is first, and then those above it.
    rates: np.ndarray
    basis: np.ndarray
    into: np.ndarray

    def changes_at(self, shares: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * shares - 1, len(self.nodes)) @ self.fit


@functools.cache
def radau_iia(stages: int) -> Collocated:
    """For an odd number s of stages, whose times are the roots of Pₛ − Pₛ₋₁."""
    roots = np.append(legendre.legroots([0] * (stages - 1) + [-1, 1]).real[:-1], 1.0)
    fit = np.linalg.inv(legendre.legvander([-1, *roots], stages))[:, 1:]
    slopes = 2 * legendre.legval(roots, legendre.legder(fit)).T
    rates, basis = np.linalg.eig(slopes)
    order = np.argsort(np.abs(rates.imag) + 1e3 * (rates.imag < 0))
    basis = basis[:, order]
    return Collocated((1 + roots) / 2, fit, slopes, rates[order], basis, np.linalg.inv(basis))
