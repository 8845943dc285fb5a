"""Measurements of a flow from its vorticity, planned once because they are taken often."""

from collections.abc import Sequence

from optixde.backends import Vector
from optixde.methods.flow.transport import plane_symbols, to_velocity
from optixde.operators.workspace import Workspace
from optixde.series.basis import Basis


class FlowProbes:
    def __init__(self, basis: Basis, stream: Sequence[float]) -> None:
        work, transform, backend = Workspace([basis] * 2), basis.transform, basis.backend
        self._backend, self._axes, self._stream = backend, list(basis.grid.axes.values()), stream
        self.vectors = backend.vectors
        (u_hat, v_hat), fuse = work.spectra, backend.pointwise
        self._pair, self._spare = work.fields, work.field("spare")
        (mean_u, mean_v), (hx, hy) = stream, (axis.spacing for axis in self._axes)
        dx, dy, to_stream = plane_symbols(work)
        self._update = [
            *transform.forward(work.fields[0], u_hat),
            fuse(to_velocity, work.spectra, u_hat, dx, dy, to_stream),
            *work.inverse(work.spectra, work.fields),
        ]
        self._rate = fuse(
            lambda u, v: abs(u + mean_u) * (1 / hx) + abs(v + mean_v) * (1 / hy),
            [self._spare],
            *work.fields,
        )
        self._divergence = [
            *work.forward(work.fields, work.spectra),
            fuse(lambda u, v, dx, dy: dx * u + dy * v, [u_hat], u_hat, v_hat, dx, dy),
            *transform.inverse(u_hat, self._spare, u_hat),
        ]

    def load(self, vorticity: Vector) -> None:
        self.vectors.store(self._pair[0], vorticity)
        self._backend.repeat(self._update, 1)

    def velocity(self, rows: slice = slice(None)) -> tuple[Vector, Vector]:
        u, v = (self.vectors.load(field[rows, :]) for field in self._pair)
        return u + self._stream[0], v + self._stream[1]

    def velocity_at(self, point: tuple[float, float]) -> tuple[float, float]:
        """By bilinear interpolation."""
        sides = []
        for value, axis in zip(point, self._axes, strict=True):
            cell, share = divmod((value - axis.start) / axis.spacing, 1)
            sides.append([(int(cell) % axis.n, 1 - share), (int(cell + 1) % axis.n, share)])
        lines = [(self.velocity(slice(i, i + 1)), weight) for i, weight in sides[0]]
        u, v = (sum(a * b * at[k][0, j] for at, a in lines for j, b in sides[1]) for k in range(2))
        return self.vectors.number(u), self.vectors.number(v)

    def cells_per_time(self) -> float:
        """The Courant number of a unit step."""
        self._rate()
        return self._backend.largest(self._spare)

    def divergence(self) -> float:
        """The largest, from the velocity at the nodes."""
        self._backend.repeat(self._divergence, 1)
        return self._backend.largest(self._spare)
