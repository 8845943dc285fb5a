"""Nonlinear equations, as the Strang compositions of the paper's supplement, section 1.6."""

import math
from typing import Any

import numpy as np

from optixde.errors import ProblemError, finite, positive
from optixde.models.linear import diffusion
from optixde.operators.base import Flow
from optixde.operators.modal import Linear
from optixde.operators.pointwise import Filtered, Pointwise, Product
from optixde.schemes.explicit import rk4
from optixde.schemes.splitting import strang
from optixde.series.basis import Basis, require_basis


def schrodinger(basis: Basis, nonlinearity: float = 1.0) -> Flow:
    """i u_t + ½∇²u + nonlinearity · |u|²u = 0, with both subflows exact."""
    if not require_basis(basis).transform.is_complex:
        raise ProblemError("basis has dtype=float, but Schrödinger's equation needs dtype=complex.")
    strength = finite("nonlinearity", nonlinearity)
    disperse = Linear(basis, 0.5j * basis.laplacian)
    if strength == 0:
        return disperse
    rotate = Pointwise(basis, lambda u, dt: u * np.exp(1j * (strength * dt * abs(u) ** 2)))
    return strang(disperse, rotate)


def allen_cahn(basis: Basis, epsilon: float) -> Flow:
    """u_t = ε²∇²u + u − u³, with both subflows exact."""
    diffuse = diffusion(basis, positive("epsilon", epsilon) ** 2)
    return strang(diffuse, Pointwise(basis, _cubic_reaction))


def _cubic_reaction(u: Any, dt: float) -> Any:
    # The floor keeps u = 0 at rest over very long steps, in single precision too.
    memory = max(math.exp(-2 * dt), 1e-37)
    return u / np.sqrt(memory - math.expm1(-2 * dt) * u**2)


def burgers(basis: Basis, viscosity: float, dealias: str = "3/2") -> Flow:
    """u_t + u (u_x + u_y + …) = viscosity ∇²u: exact diffusion around RK4 advection."""
    diffuse = diffusion(basis, positive("viscosity", viscosity))
    if not basis.grid.ndim:
        raise ProblemError("basis has no axes, but Burgers's equation needs at least one.")
    if set(basis.kinds.values()) == {"fourier"}:
        divergence = sum(basis.symbol(**{axis: 1}) for axis in basis.grid.axes)
        advect = Product(basis, np.square, [Filtered({})], dealias, outer=-divergence / 2)
    else:
        # The flux u²/2 does not share u's boundary conditions, so its derivative is expanded.
        inputs = [Filtered({}), *(Filtered({axis: 1}) for axis in range(basis.grid.ndim))]
        advect = Product(basis, lambda u, *slopes: -u * sum(slopes), inputs, dealias)
    return strang(diffuse, rk4(advect))
