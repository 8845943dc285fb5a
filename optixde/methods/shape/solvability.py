"""Whether a steady solution on a domain exists, and owes its size to more than the grid's error."""

from typing import Any

import numpy as np

from optixde.errors import warn
from optixde.methods.shape.laplacian import Laplacian, Species
from optixde.operators.solvability import require_balanced


def check(species: Species, source: np.ndarray, u: np.ndarray, added: np.ndarray) -> None:
    """`added` is the uniform source that each floating piece needed."""
    assert species.laplacian is not None
    if len(added):
        cells, size = _cells_and_size(species.laplacian, source)
        allowed = size * (0.2 / cells**2 + 0.3 / cells * bool(species.laplacian.untreated))
        scale = abs(species.diffusivity)
        require_balanced(species.name, scale * np.abs(added).max(), scale * allowed)
    _warn_of_resonance(species, species.laplacian, source, u)
    _warn_of_a_loose_level(species, species.laplacian, source, u)


def _cells_and_size(laplacian: Laplacian, source: Any) -> tuple[float, float]:
    """About a quarter of the domain's width; and the source's size, with the flux as a source."""
    lattice = laplacian.lattice
    cells = len(lattice.inside) / len(lattice.ghosts)
    flux = np.abs(laplacian.given(0.0) / np.where(laplacian.b, laplacian.b, np.inf)).max()
    return cells, np.abs(source).max() + flux / (cells * lattice.solid.h)


def _warn_of_a_loose_level(
    species: Species, laplacian: Laplacian, source: Any, u: np.ndarray
) -> None:
    """Where little holds the mean, the scheme's own small imbalance can set it."""
    if laplacian.b.all():
        (cells, size), h = _cells_and_size(laplacian, source), laplacian.lattice.solid.h
        hold = abs(species.rate / species.diffusivity) + np.abs(
            laplacian.a / laplacian.b
        ).mean() / (cells * h)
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
