"""Inverts shift − ∇² on a domain, by two transforms of the whole box and one small system.

The solution is that of the periodic box, with an unknown source on each node next to a ghost. Those
sources are chosen so that these nodes' own equations hold. Their matrix comes from one table of the
lattice's Green function. It is factored whole or, if too large, in patches that precondition GMRES.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from optixde.backends import Vector
from optixde.errors import SolverError
from optixde.grids.axes import Periodic
from optixde.grids.grid import along
from optixde.methods.shape.laplacian import Laplacian
from optixde.series.transform import Transform
from optixde.series.trigonometric import Series
from optixde.solvers.krylov import gmres

_MOST_FACTORED = {2: 9000, 3: 3000}
_PATCH, _OVERLAP, _ENTRIES_AT_ONCE = 300, 3.0, 2**21
_RTOL, _RESTART = 1e-11, 100


class Capacitance:
    """Solves shift·smoothed(u) − laplacian(u) = rhs at the inside nodes.

    The mass uses no boundary condition: with one, it can turn negative at a node near the boundary.
    Beside the sources there are a few other unknowns: the corners' amplitudes; for a piece whose
    level nothing fixes, the uniform source that would make it solvable; and the box's mean.
    """

    def __init__(self, operator: Laplacian, shift: complex, dtype: type) -> None:
        self._operator, self._backend = operator, operator.stencils.backend
        self._vectors = vectors = self._backend.vectors
        self._lattice = lattice = operator.lattice
        self._dtype = np.dtype(dtype)
        self._edge = edge = lattice.layer(1)
        self._unit = float(lattice.solid.h**2)  # in cells, all the blocks are of order one
        self._shift = np.asarray(shift * self._unit).item()
        self._plan_transforms()
        mass, of_ghosts = lattice.rows(lattice.mass, edge)
        inner, outer = lattice.rows(lattice.laplacian, edge)
        smoothing = mass + of_ghosts @ lattice.extrapolation
        equations = shift * smoothing - inner - outer @ operator.weights
        self._scale = 1 / (self._unit * abs(equations).sum(axis=1))
        scaled = sparse.diags_array(self._scale * self._unit)
        held = lattice.pieces[lattice.ghosts[operator.a != 0]] if shift == 0 else None
        self.floating = [] if held is None else sorted({*lattice.pieces[lattice.ghosts]} - {*held})
        members = [lattice.inside[lattice.pieces[lattice.inside] == p] for p in self.floating]
        self._shares = vectors.put(self._unit * np.array([len(each) for each in members]))
        means = [_row(nodes, 1 / len(nodes), lattice.size) for nodes in members]
        self._rows = sparse.vstack([scaled @ equations, operator.amplitudes, *means], "csr")
        others = sparse.hstack([self._unit * operator.errors, *(mean.T for mean in means)], "csr")
        units = sparse.csr_array(
            (np.ones(len(edge)), (edge, np.arange(len(edge)))), (lattice.size, len(edge))
        )
        self._sources = sparse.hstack([units, others], "csc")
        # How the other unknowns enter the rows directly, and not through u.
        is_amplitude = np.arange(others.shape[1]) < operator.amplitudes.shape[0]
        self._direct = np.vstack(
            [-self._scale[:, None] * others[edge].toarray(), np.diag(is_amplitude)]
        )
        self._size = len(self._direct) + 1
        self._balance = 1 / (len(edge) + abs(self._shift) * lattice.size)
        self._of_rows, self._of_sources, self._of_others, self._of_data = map(
            vectors.matrix, (self._rows, self._sources, self._direct, scaled @ outer)
        )
        self._at_edge, self._edge_scale = vectors.taking(edge), vectors.put(self._scale)
        table = self._green_on_host(np.eye(1, lattice.size).ravel()).reshape(lattice.shape)
        self._table = np.tile(table, (2,) * table.ndim)
        if len(edge) <= _MOST_FACTORED[table.ndim]:
            self._solve = vectors.solver(self._matrix())
        else:
            patches = list(self._invert_patches())
            self._patches = [(vectors.taking(wide), vectors.matrix(m)) for _, wide, m in patches]
            order = np.concatenate([*(own for own, _, _ in patches), range(len(edge), self._size)])
            self._in_order, self._solve = vectors.taking(np.argsort(order)), self._iterate
        del self._table

    def __call__(self, rhs: Vector, t: float) -> tuple[Vector, Vector]:
        """The solution inside, and the uniform source added to each floating piece."""
        vectors, is_complex = self._vectors, self._dtype.kind == "c"
        stencils, data = self._operator.stencils, self._operator.data(t)
        source = stencils.whole(self._unit * rhs)
        wanted, none = (vectors.zeros(self._size, is_complex) for _ in range(2))
        wanted[: len(self._edge)] += self._edge_scale * self._at_edge(source) + self._of_data(data)
        unknowns = self._solve(wanted - self._measure(self._green(source), source, none))
        whole = self._green(source + self._of_sources(unknowns[:-1]))
        added = unknowns[self._size - 1 - len(self.floating) : -1]
        return stencils.inside(whole) + unknowns[-1], added / self._shares

    def _iterate(self, residual: Vector) -> Vector:
        if not math.isfinite(self._vectors.norm(residual)):
            return residual

        def operator(z: Vector) -> Vector:
            return self._apply(self._precondition(z))

        z, is_solved = gmres(self._vectors, operator, residual, _RTOL, _RESTART, 5)
        if not is_solved:
            raise SolverError(
                "the iteration on the boundary did not converge. The problem may be at a resonance."
            )
        return self._precondition(z)

    def _apply(self, unknowns: Vector) -> Vector:
        source = self._of_sources(unknowns[:-1])
        return self._measure(self._green(source) + unknowns[-1], source, unknowns)

    def _measure(self, u: Vector, source: Vector, unknowns: Vector) -> Vector:
        xp = self._vectors.xp
        of_the_mean = self._shift * self._lattice.size * unknowns[-1:] - xp.sum(source)
        rows = self._of_rows(u) + self._of_others(unknowns[len(self._edge) : -1])
        return xp.concat([rows, self._balance * of_the_mean])

    def _plan_transforms(self) -> None:
        lattice, backend = self._lattice, self._backend
        series = tuple(Series(Periodic(0, n, n), "fourier") for n in lattice.shape)
        transform = Transform(series, self._dtype.kind == "c", backend)

        def difference(i: int, symbol: np.ndarray) -> np.ndarray:
            angles = along(series[i].wavenumbers, i, len(series))
            return transform.stored(-4 * np.sin(angles / 2) ** 2) * symbol

        one = np.ones((1,) * len(series))
        mass, laplacian = lattice.mass(one, difference), lattice.laplacian(one, difference)
        symbol = self._shift * mass - self._unit * laplacian
        symbol.flat[0] = np.inf  # the mean is an unknown of its own
        self._field = transform.new_field()
        ops = transform.filter(self._field, transform.new_spectrum(), 1 / symbol)
        self._ops = backend.join(ops)

    def _green(self, source: Vector) -> Vector:
        vectors = self._vectors
        vectors.store(self._field, vectors.xp.reshape(source, self._lattice.shape))
        self._backend.repeat(self._ops, 1)
        return vectors.xp.reshape(vectors.load(self._field), (-1,))

    def _green_on_host(self, source: np.ndarray) -> np.ndarray:
        return self._vectors.get(self._green(self._vectors.put(source)))

    def _block(self, rows: sparse.csr_array, sites: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with what unit sources on these nodes do to these rows."""
        lattice, (nodes, columns) = self._lattice, np.unique(rows.indices, return_inverse=True)
        compact = sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(nodes)))
        to, from_ = (
            np.ravel_multi_index(tuple(cells.T), self._table.shape)
            for cells in (lattice.cells(nodes) + lattice.shape, lattice.cells(sites))
        )
        width = max(1, _ENTRIES_AT_ONCE // len(nodes))
        for first in range(0, len(sites), width):
            chunk = slice(first, min(first + width, len(sites)))
            out[:, chunk] = compact @ self._table.take(to[:, None] - from_[chunk])

    def _matrix(self) -> np.ndarray:
        sites, size = self._edge, self._size
        matrix, local = np.zeros((size, size), self._dtype, "F"), size - 1 - len(self.floating)
        self._block(self._rows[:local], sites, matrix[:local])
        for row in range(local, size - 1):  # the Green function is symmetric
            response = self._green_on_host(self._rows[[row]].toarray().ravel())
            matrix[row, : len(sites)] = response[sites]
        matrix[-1, : len(sites)] = -self._balance
        for column in range(len(sites), size):
            unit = self._vectors.put(np.eye(1, size, column, self._dtype).ravel())
            matrix[:, column] = self._vectors.get(self._apply(unit))
        return matrix

    def _invert_patches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each patch: its nodes, those around it too, and its rows of their inverse."""
        sites = self._edge
        cells = self._lattice.cells(sites)
        tree, pending = KDTree(cells), [np.arange(len(sites))]
        while pending:
            own = pending.pop()
            if len(own) > _PATCH:
                longest = np.ptp(cells[own], axis=0).argmax()
                pending += np.array_split(own[np.argsort(cells[own, longest], kind="stable")], 2)
                continue
            wide = np.unique(np.concatenate(tree.query_ball_point(cells[own], _OVERLAP)))
            block = np.empty((len(wide),) * 2, self._dtype)
            self._block(self._rows[wide], sites[wide], block)
            yield own, wide, np.linalg.solve(block.T, np.equal.outer(wide, own)).T

    def _precondition(self, residual: Vector) -> Vector:
        parts = [inverse(take(residual)) for take, inverse in self._patches]
        return self._in_order(self._vectors.xp.concat([*parts, residual[len(self._edge) :]]))


def _row(nodes: np.ndarray, value: float, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.full(len(nodes), value), (0 * nodes, nodes)), (1, size))
