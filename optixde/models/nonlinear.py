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
    """The nonlinear Schrödinger equation i u_t + ½∇²u + nonlinearity · |u|²u = 0.

    Args:
        basis: A `Basis` with `dtype=complex`.
        nonlinearity: Positive to focus, negative to defocus, and zero for the linear equation.

    Returns:
        A flow of second order: Strang's splitting of two exact flows.

    Raises:
        ProblemError: If the basis is real.

    Example:
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(-16, 16, 128)), dtype=complex)
        >>> soliton = ox.evolve(ox.models.schrodinger(basis), "sech(x)", t=1, dt=0.01)
        >>> print(abs(soliton.u.values[-1]).max().round(3))
        1.0
    """
    if not require_basis(basis).transform.is_complex:
        raise ProblemError("basis has dtype=float, but Schrödinger's equation needs dtype=complex.")
    strength = finite("nonlinearity", nonlinearity)
    disperse = Linear(basis, 0.5j * basis.laplacian)
    if strength == 0:
        return disperse
    rotate = Pointwise(basis, lambda u, dt: u * np.exp(1j * (strength * dt * abs(u) ** 2)))
    return strang(disperse, rotate)


def allen_cahn(basis: Basis, epsilon: float) -> Flow:
    """The Allen–Cahn equation u_t = ε²∇²u + u − u³.

    Args:
        basis: The `Basis` of the field.
        epsilon: ε, which sets the width of an interface.

    Returns:
        A flow of second order: Strang's splitting of two exact flows.

    Raises:
        ProblemError: If `epsilon` is not positive.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> result = ox.evolve(ox.models.allen_cahn(basis, 0.1), "0.5 + 0.1 sin(x)", t=10, dt=0.1)
        >>> np.allclose(result.u.sel(t=10), 1)
        True
    """
    diffuse = diffusion(basis, positive("epsilon", epsilon) ** 2)
    return strang(diffuse, Pointwise(basis, _cubic_reaction))


def _cubic_reaction(u: Any, dt: float) -> Any:
    # The floor keeps u = 0 at rest over very long steps, in single precision too.
    memory = max(math.exp(-2 * dt), 1e-37)
    return u / np.sqrt(memory - math.expm1(-2 * dt) * u**2)


def burgers(basis: Basis, viscosity: float, dealias: str = "3/2") -> Flow:
    """Burgers's equation u_t + u (u_x + u_y + …) = viscosity ∇²u.

    Args:
        basis: The `Basis` of the field.
        viscosity: A positive number.
        dealias: "none", "2/3", "2/3-product" (which filters the product only) or "3/2".

    Returns:
        A flow of second order: exact diffusion around a Runge-Kutta step of the advection.

    Raises:
        ProblemError: If the basis has no axes, or dealiasing is asked for with a Robin side or
            with nonzero boundary data.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> result = ox.evolve(ox.models.burgers(basis, 0.5), "1 + sin(x)", t=1, dt=0.01)
        >>> result.u.mean("x").values.round(6)  # the mean is conserved
        array([1., 1.])
    """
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
