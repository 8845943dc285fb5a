"""exponax in double precision. Its coefficients and its whole loop are compiled before the call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import exponax
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")

Call = Callable[[], np.ndarray]
# With +u in the linear part, the round-off in a half spectrum's symmetry grows like eᵗ.
_LONGEST_STAY_IN_FOURIER_SPACE = 5.0


def compiled(stepper: Any, start: np.ndarray, steps: int, stay: int) -> Call:
    """`stay` counts the steps between two visits to the nodes."""
    visits, rest = divmod(steps, stay)

    def run(u: Any) -> Any:
        if visits:
            u = exponax.repeat(
                stepper if stay == 1 else exponax.RepeatedStepper(stepper, stay), visits
            )(u)
        return exponax.RepeatedStepper(stepper, rest)(u) if rest else u

    state = jax.device_put(start[None])
    program = jax.jit(run).lower(state).compile()
    return lambda: np.asarray(program(state))[0]


def diffusion(start: np.ndarray, dt: float, steps: int) -> Call:
    stepper = exponax.stepper.Diffusion(2, 2 * np.pi, len(start), dt, diffusivity=0.01)
    return compiled(stepper, start, steps, stay=1)


def allen_cahn(
    start: np.ndarray, dt: float, steps: int, loop: str, order: int = 4, linear: str = "lap"
) -> Call:
    """`linear` is the part that is exponentiated: "lap" as in our solver, or "lap + 1"."""
    shared = {"order": order, "dealiasing_fraction": None}
    box = (2, 2 * np.pi, len(start), dt)
    if linear == "lap":
        stay = steps
        stepper = exponax.stepper.generic.GeneralPolynomialStepper(
            *box,
            linear_coefficients=(0.0, 0.0, 0.04**2),
            polynomial_coefficients=(0.0, 1.0, 0.0, -1.0),
            **shared,
        )
    else:
        stay = max(1, int(_LONGEST_STAY_IN_FOURIER_SPACE / dt))
        stepper = exponax.stepper.reaction.AllenCahn(*box, diffusivity=0.04**2, **shared)
    return compiled(stepper, start, steps, stay if loop == "Fourier" else 1)


def burgers(start: np.ndarray, dt: float, steps: int, loop: str, order: int = 4) -> Call:
    # The conservative form takes two transforms, and the other three.
    options = {"order": order, "conservative": True, "dealiasing_fraction": None}
    stepper = exponax.stepper.Burgers(1, 2.0, len(start), dt, diffusivity=0.01 / np.pi, **options)
    return compiled(stepper, start, steps, steps if loop == "Fourier" else 1)


def kuramoto_sivashinsky(start: np.ndarray, dt: float, steps: int, loop: str) -> Call:
    stepper = exponax.stepper.KuramotoSivashinskyConservative(
        1, 32 * np.pi, len(start), dt, order=4, dealiasing_fraction=None
    )
    return compiled(stepper, start, steps, steps if loop == "Fourier" else 1)


def navier_stokes(start: np.ndarray, dt: float, steps: int, loop: str) -> Call:
    # Its vorticity has the opposite sign to ours.
    stepper = exponax.stepper.NavierStokesVorticity(
        2, 2 * np.pi, len(start), dt, diffusivity=1e-3, vorticity_convection_scale=-1.0, order=4
    )
    return compiled(stepper, start, steps, steps if loop == "Fourier" else 1)


PROBLEMS = {
    "diffusion": diffusion,
    "allen_cahn_etdrk4": allen_cahn,
    "burgers": burgers,
    "kuramoto_sivashinsky": kuramoto_sivashinsky,
    "navier_stokes": navier_stokes,
    "allen_cahn_benchmark": allen_cahn,
    "burgers_benchmark": burgers,
}
