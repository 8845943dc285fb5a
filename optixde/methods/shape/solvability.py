"""Whether a steady solution on a domain exists, and owes its size to more than the grid's error."""

from typing import Any

import numpy as np

from optixde.errors import warn
from optixde.methods.shape.laplacian import Laplacian, Species
from optixde.operators.solvability import require_balanced


def check(species: Species, source: np.ndarray, u: np.ndarray, added: np.ndarray) -> None:
    """`added` is the uniform source that each floating piece needed."""
    laplacian = species.laplacian
    assert laplacian is not None
    _check_level(species, laplacian, source, u, added)
    _warn_of_resonance(species, laplacian, source, u)


def _check_level(
    species: Species, laplacian: Laplacian, source: Any, u: np.ndarray, added: np.ndarray
) -> None:
    """Where nothing holds the mean, the data must balance. Where little does, the scheme's own
    small imbalance can set it."""
    a, b, lattice, h = laplacian.a, laplacian.b, laplacian.lattice, laplacian.lattice.solid.h
    cells = len(lattice.inside) / len(lattice.ghosts)  # about a quarter of the domain's width
    flux = np.abs(laplacian.given(0.0) / np.where(b, b, np.inf)).max()
    size = np.abs(source).max() + flux / (cells * h)  # the flux counts as a source
    if len(added):
        allowed = size * (0.2 / cells**2 + 0.3 / cells * bool(laplacian.untreated))
        scale = abs(species.diffusivity)
        require_balanced(species.name, scale * np.abs(added).max(), scale * allowed)
    if b.all():
        hold = abs(species.rate / species.diffusivity) + np.abs(a / b).mean() / (cells * h)
        if hold and (size / cells**4 > hold * np.abs(u).max() or hold * h**2 < 1e-10):
            warn(
                f"so little fixes the level of {species.name} that the grid's error may decide it. "
                "Leave that term out, and the level is set by a zero mean.",
            )


def _warn_of_resonance(species: Species, laplacian: Laplacian, source: Any, u: np.ndarray) -> None:
    squared = (species.rate / species.diffusivity).real
    lattice = laplacian.lattice
    if 0 < squared * lattice.solid.h**2 < 1:  # a coarser grid gets a warning of its own
        reach = np.abs(laplacian.a) + np.sqrt(squared) * np.abs(laplacian.b)
        driven = np.abs(source).max() / squared + np.abs(laplacian.given(0.0) / reach).max()
        if np.abs(u).max() * (squared * lattice.solid.h**2) ** 2 > 3 * driven:
            warn(
                f"{species.name} is so close to a resonance that the grid's error decides its "
                "size. At the resonance itself there is no solution.",
            )
