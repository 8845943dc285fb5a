"""Linear equations, which need nothing but a symbol."""

from typing import Any

import numpy as np

from optixde.errors import finite, non_negative
from optixde.operators.modal import Linear
from optixde.series.basis import Basis, require_basis


def decay(rate: float) -> Linear:
    """The scalar equation u_t = −rate · u."""
    return Linear(Basis(None), -finite("rate", rate))


def diffusion(basis: Basis, diffusivity: float, source: Any = None) -> Linear:
    """u_t = diffusivity ∇²u + source."""
    symbol = non_negative("diffusivity", diffusivity) * require_basis(basis).laplacian
    return Linear(basis, symbol, source)


def helmholtz(
    basis: Basis, shift: complex, source: Any, *, remove_null: bool = False
) -> np.ndarray:
    """The solution of shift · u − ∇²u = source. For many sources, keep a `Linear` and `solve`."""
    return diffusion(basis, 1.0, source).solve(shift, 0.0, remove_null=remove_null)


def poisson(basis: Basis, source: Any, *, remove_null: bool = False) -> np.ndarray:
    """The solution of −∇²u = source, with zero mean if no Dirichlet condition fixes its level."""
    return helmholtz(basis, 0.0, source, remove_null=remove_null)
