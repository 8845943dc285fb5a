"""Two-dimensional periodic flow: ω = v_x − u_y = −∇²ψ, with u = ψ_y and v = −ψ_x."""

from typing import Any

import numpy as np

from optixde.errors import ProblemError, finite, non_negative, one_of, shown
from optixde.methods.flow import momentum
from optixde.methods.flow.transport import Advection, inverse_laplacian
from optixde.models.linear import diffusion
from optixde.operators.base import Flow, Term
from optixde.operators.dealiasing import RULES
from optixde.operators.pointwise import Filtered, Product
from optixde.operators.solvability import COMPATIBLE
from optixde.schemes.explicit import rk2
from optixde.schemes.splitting import strang
from optixde.series.basis import Basis, require_basis


def require_plane(basis: Basis) -> None:
    if list(require_basis(basis).kinds.values()) != ["fourier"] * 2 or basis.transform.is_complex:
        raise ProblemError(f"basis must be real, with two periodic axes, but is {basis}.")


def uniform_stream(stream: Any, ndim: int = 2) -> tuple[float, ...]:
    is_sequence = isinstance(stream, tuple | list) or np.ndim(stream) == 1
    if not is_sequence or len(stream) != ndim:
        raise ProblemError(
            f"stream must be {ndim} numbers, one for each axis, not {shown(stream)}."
        )
    return tuple(finite(f"stream[{i}]", mean) for i, mean in enumerate(stream))


def advection(basis: Basis, dealias: str = "2/3", stream: Any = (0.0, 0.0)) -> Term:
    """The term −(u ω_x + v ω_y) of the vorticity equation, with the velocity found from ω.

    Args:
        basis: A real `Basis` with two periodic axes.
        dealias: "none", "2/3", "2/3-product" (which filters the product only) or "3/2".
        stream: A uniform velocity (U, V) that is added to the vorticity's own.

    Returns:
        A term, for `rk2`, `rk4`, `etdrk2` or `etdrk4`.

    Raises:
        ProblemError: If the basis is not a real, periodic plane.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> side = ox.Periodic(0, 2 * np.pi, 16)
        >>> basis = ox.Basis(ox.Grid(x=side, y=side))
        >>> carry = ox.rk4(ox.fluids.advection(basis, stream=(1, 0)))
        >>> result = ox.evolve(carry, "sin(x)", t=1, dt=0.02)
        >>> np.allclose(result.u.sel(t=1, y=0), np.sin(result.x - 1), atol=1e-6)
        True
    """
    require_plane(basis)
    mean_u, mean_v = uniform_stream(stream)
    if one_of("dealias", dealias, RULES) != "3/2":
        return Advection(basis, dealias, (mean_u, mean_v))
    to_stream = inverse_laplacian(basis.transform)
    inputs = [Filtered({axis: 1}, symbol) for symbol in (to_stream, None) for axis in (0, 1)]

    def product(psi_x: Any, psi_y: Any, w_x: Any, w_y: Any) -> Any:
        return (psi_x - mean_v) * w_y - (psi_y + mean_u) * w_x

    return Product(basis, product, inputs, dealias)


def navier_stokes(basis: Basis, viscosity: float, dealias: str = "2/3") -> Flow:
    """Flow in a periodic plane, in the form ω_t + u·∇ω = viscosity ∇²ω.

    Args:
        basis: A real `Basis` with two periodic axes.
        viscosity: A number of at least zero.
        dealias: "none", "2/3", "2/3-product" (which filters the product only) or "3/2".

    Returns:
        A flow of second order, exact diffusion around Heun's rule, with the field `vorticity`.

    Raises:
        ProblemError: If the basis is not a real, periodic plane.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> side = ox.Periodic(0, 2 * np.pi, 16)
        >>> basis = ox.Basis(ox.Grid(x=side, y=side))
        >>> step = ox.fluids.navier_stokes(basis, 0.5)
        >>> result = ox.evolve(step, "sin(x) * sin(y)", t=1, dt=0.1)
        >>> print(result.vorticity.values[-1].max().round(4))  # exp(-2 viscosity t)
        0.3679
    """
    diffuse = diffusion(basis, non_negative("viscosity", viscosity))
    return strang(diffuse, rk2(advection(basis, dealias))).named("vorticity")


def velocity(basis: Basis, vorticity: Any) -> tuple[np.ndarray, np.ndarray]:
    """The velocity of zero mean, and free of divergence, whose vorticity v_x − u_y is given.

    Args:
        basis: A real `Basis` with two periodic axes.
        vorticity: Text, an array or a function of the axes.

    Returns:
        u and v at the nodes.

    Raises:
        ProblemError: If the basis is not a real, periodic plane, or the mean vorticity is not zero.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> side = ox.Periodic(0, 2 * np.pi, 16)
        >>> basis = ox.Basis(ox.Grid(x=side, y=side))
        >>> u, v = ox.fluids.velocity(basis, "cos(x)")
        >>> np.allclose(u, 0), np.allclose(v, np.sin(basis.grid.coordinates["x"]))
        (True, True)
    """
    require_plane(basis)
    values = basis.value("vorticity", vorticity).at(0.0)
    if abs(values.mean()) > COMPATIBLE[basis.backend.precision] * np.abs(values).max():
        raise ProblemError(
            f"vorticity has the mean {values.mean():.6g}, but that of a periodic flow is zero."
        )
    # Straight from the vorticity's modes: a streamfunction at the nodes would add its own
    # round-off, for the derivatives to amplify.
    to_stream, derivative = inverse_laplacian(basis.transform), basis.transform.differentiate
    return derivative(values, {1: 1}, to_stream), -derivative(values, {0: 1}, to_stream)


def pressure(basis: Basis, u: Any, v: Any, force: tuple[Any, Any] = (0.0, 0.0)) -> np.ndarray:
    """The pressure of a flow at unit density, from −∇²p = ∇·(u·∇u − force).

    Args:
        basis: A real `Basis` with two periodic axes.
        u: The velocity along the first axis: a number, text, an array or a function of the axes.
        v: The velocity along the second axis.
        force: The two components of a body force, given in the same way.

    Returns:
        p at the nodes, with zero mean.

    Raises:
        ProblemError: If the basis is not a real, periodic plane.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> side = ox.Periodic(0, 2 * np.pi, 16)
        >>> basis = ox.Basis(ox.Grid(x=side, y=side))
        >>> p = ox.fluids.pressure(basis, "sin(x) * cos(y)", "-cos(x) * sin(y)")
        >>> print(p[0, 0].round(6))  # (cos 2x + cos 2y) / 4
        0.5
    """
    require_plane(basis)
    velocity = [basis.value(name, given).at(0.0) for name, given in (("u", u), ("v", v))]
    return momentum.pressure(basis, velocity, [basis.value("force", f).at(0.0) for f in force])
