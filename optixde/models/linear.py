"""Linear equations, which need nothing but a symbol."""

from typing import Any

import numpy as np

from optixde.errors import finite, non_negative
from optixde.operators.modal import Linear
from optixde.series.basis import Basis, require_basis


def decay(rate: float) -> Linear:
    """The scalar equation u_t = −rate · u.

    Args:
        rate: A real number. A negative one makes u grow.

    Returns:
        A `Linear` on a basis with no axes. It is exact for any step.

    Example:
        >>> import optixde as ox
        >>> ox.evolve(ox.models.decay(2), 1.0, t=0.5).u.values.round(4)
        array([1.    , 0.3679])
    """
    return Linear(Basis(None), -finite("rate", rate))


def diffusion(basis: Basis, diffusivity: float, source: Any = None) -> Linear:
    """The heat equation u_t = diffusivity ∇²u + source.

    Args:
        basis: The `Basis` of the field.
        diffusivity: A number of at least zero.
        source: A number, text, an array, or a function of the axes and `t`. None is zero.

    Returns:
        A `Linear`. It is exact for any step, unless its data vary in time.

    Raises:
        ProblemError: If the diffusivity is negative.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> rod = ox.Basis(ox.Grid(x=ox.Interval(0, np.pi, 17)), ox.Dirichlet(0))
        >>> result = ox.evolve(ox.models.diffusion(rod, 0.5), "sin(x)", t=2)
        >>> print(result.u.values[-1].max().round(4))
        0.3679
    """
    symbol = non_negative("diffusivity", diffusivity) * require_basis(basis).laplacian
    return Linear(basis, symbol, source)


def helmholtz(
    basis: Basis, shift: complex, source: Any, *, remove_null: bool = False
) -> np.ndarray:
    """Solve shift · u − ∇²u = source. For many sources, keep a `Linear` and call its `solve`.

    Args:
        basis: The `Basis` of the field, with its boundary conditions.
        shift: A number, which may be complex if the field is.
        source: A number, text, an array or a function of the axes.
        remove_null: Whether to discard the part of the source that admits no solution, such as
            its mean in a periodic box.

    Returns:
        u at the nodes, with no part in the operator's null space.

    Raises:
        ProblemError: If the source admits no solution, and `remove_null` is false.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> print(ox.models.helmholtz(basis, 3, "cos(x)").max().round(6))
        0.25
    """
    return diffusion(basis, 1.0, source).solve(shift, 0.0, remove_null=remove_null)


def poisson(basis: Basis, source: Any, *, remove_null: bool = False) -> np.ndarray:
    """Solve −∇²u = source. If no condition fixes the level of u, its mean is zero.

    Args:
        basis: The `Basis` of the field, with its boundary conditions.
        source: A number, text, an array or a function of the axes.
        remove_null: Whether to discard the part of the source that admits no solution, such as
            its mean in a periodic box.

    Returns:
        u at the nodes, with no part in the operator's null space.

    Raises:
        ProblemError: If the source admits no solution, and `remove_null` is false.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> print(ox.models.poisson(basis, "cos(2x)").max().round(6))
        0.25
    """
    return helmholtz(basis, 0.0, source, remove_null=remove_null)
