"""The lattice's gathers and differences, on a backend's vectors."""

import numpy as np

from optixde.backends import Backend, Vector
from optixde.methods.shape.lattice import Lattice


class Stencils:
    """A *whole* field is flat, over the lattice's box. An *inside* one has those nodes only."""

    def __init__(self, lattice: Lattice, backend: Backend) -> None:
        self.lattice, self.backend = lattice, backend
        self.vectors = vectors = backend.vectors
        count, ghosts = len(lattice.inside), len(lattice.ghosts)
        places = np.full(lattice.size, count + ghosts)  # the other nodes take a zero
        places[lattice.inside], places[lattice.ghosts] = range(count), range(count, count + ghosts)
        self._arranged = vectors.taking(places.copy())
        places[lattice.ghosts[~lattice.is_rim]] = count + ghosts
        self._shown = vectors.taking(lattice.on_grid(places).flatten())
        self._from_grid = vectors.taking(np.flatnonzero(lattice.on_grid(lattice.is_inside)))
        self.inside = vectors.taking(lattice.inside)
        self.extrapolated = vectors.matrix(lattice.extrapolation[:, lattice.inside])
        self._zero, self._no_ghosts = vectors.zeros(1, False), vectors.zeros(ghosts, False)

    def whole(self, inside: Vector, ghosts: Vector | None = None) -> Vector:
        ghosts = self._no_ghosts if ghosts is None else ghosts
        return self._arranged(self.vectors.xp.concat([inside, ghosts, self._zero]))

    def stored(self, inside: Vector, ghosts: Vector) -> Vector:
        """On the grid, with zero outside the domain."""
        flat = self._shown(self.vectors.xp.concat([inside, ghosts, self._zero]))
        return self.vectors.xp.reshape(flat, self.lattice.grid.shape)

    def inside_of(self, field: Vector) -> Vector:
        """From a field on the grid."""
        flat = self.vectors.xp.reshape(field, (-1,))
        return self.vectors.in_double_precision(self._from_grid(flat))

    def smoothed(self, inside: Vector) -> Vector:
        """The mass at the inside nodes, of values that are known there only, or of a constant."""
        if inside.shape != self.lattice.inside.shape:
            return self.vectors.xp.broadcast_to(inside, self.lattice.inside.shape)
        whole = self.whole(inside, self.extrapolated(inside))
        return self.inside(self.lattice.mass(whole, self._second_difference))

    def laplacian(self, whole: Vector) -> Vector:
        return self.lattice.laplacian(whole, self._second_difference)

    def _second_difference(self, position: int, whole: Vector) -> Vector:
        xp = self.vectors.xp
        u = xp.reshape(whole, self.lattice.shape)
        result = xp.roll(u, 1, axis=position)
        result += xp.roll(u, -1, axis=position)
        result -= 2 * u
        return xp.reshape(result, whole.shape)
