"""Butcher tableaux: numbers only."""

from typing import NamedTuple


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
