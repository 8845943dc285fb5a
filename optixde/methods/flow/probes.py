"""Measurements of a flow from its vorticity, planned once because they are taken often."""

from optixde.backends import Vector
from optixde.methods.flow.transport import slopes, to_velocity
from optixde.operators.workspace import Workspace
from optixde.series.basis import Basis


class FlowProbes:
    def __init__(self, basis: Basis, stream: tuple[float, float]) -> None:
        work, transform, backend = Workspace([basis] * 2), basis.transform, basis.backend
        self._backend, self._axes, self._stream = backend, list(basis.grid.axes.values()), stream
        self.vectors = backend.vectors
        (u, v), (u_hat, v_hat) = work.fields, work.spectra
        self._pair, self._spare = (u, v), work.field("spare")
        (mean_u, mean_v), (hx, hy) = stream, (axis.spacing for axis in self._axes)
        dx, dy, to_stream = slopes(work)
        self._update = [
            *transform.forward(u, u_hat),
            backend.pointwise(to_velocity, [u_hat, v_hat], u_hat, dx, dy, to_stream),
            *transform.inverse(u_hat, u, u_hat),
            *transform.inverse(v_hat, v, v_hat),
        ]
        self._rate = backend.pointwise(
            lambda u, v: abs(u + mean_u) * (1 / hx) + abs(v + mean_v) * (1 / hy),
            [self._spare],
            u,
            v,
        )
        self._divergence = [
            *transform.forward(u, u_hat),
            *transform.forward(v, v_hat),
            backend.pointwise(lambda u, v, dx, dy: dx * u + dy * v, [u_hat], u_hat, v_hat, dx, dy),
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
        u, v = (
            self.vectors.number(
                sum(a * b * line[k][0, j] for line, a in lines for j, b in sides[1])
            )
            for k in range(2)
        )
        return u, v

    def cells_per_time(self) -> float:
        """The Courant number of a unit step."""
        self._rate()
        return self._backend.largest(self._spare)

    def divergence(self) -> float:
        """The largest, from the velocity at the nodes."""
        self._backend.repeat(self._divergence, 1)
        return self._backend.largest(self._spare)
