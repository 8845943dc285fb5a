"""Periodic flow in two or three dimensions, with the velocity as the state."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from optixde.backends import Op, Vector
from optixde.expressions.values import Value
from optixde.methods.flow.courant import cells_per_time, require_courant
from optixde.methods.flow.plane import PlaneEtdrk4
from optixde.operators import dealiasing
from optixde.operators.base import Flow, Multiply, OpGroup, Spectra, Term
from optixde.operators.blocks import Blocks
from optixde.operators.forcing import Forcing
from optixde.operators.modal import Modal
from optixde.operators.workspace import Workspace
from optixde.runtime.schedule import ODD_SHARE
from optixde.schemes.explicit import rk4
from optixde.schemes.exponential import etdrk2, etdrk4
from optixde.schemes.splitting import lie, strang
from optixde.series.basis import Basis

SCHEMES: dict[str, Any] = {
    "etdrk4": etdrk4,
    "etdrk2": etdrk2,
    "strang": lambda linear, term: strang(linear, rk4(term)),
    "lie": lambda linear, term: lie(linear, rk4(term)),
}
_ADAPTIVE_COURANT, _HOPELESS_COURANT = 1.0, 2.0


def wavenumbers(basis: Basis) -> list[np.ndarray]:
    """Those of first derivatives, for the stored modes."""
    return [basis.transform.stored(basis.symbol(**{axis: 1}).imag) for axis in basis.grid.axes]


def inverse_squares(basis: Basis) -> np.ndarray:
    squares = np.asarray(sum(k**2 for k in wavenumbers(basis)))
    return np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)


def curl(basis: Basis, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """In a plane."""
    slope = basis.transform.differentiate
    return slope(v, {0: 1}) - slope(u, {1: 1})


def potential(basis: Basis, vector: Sequence[np.ndarray]) -> np.ndarray:
    """The field of zero mean whose gradient has the vector's divergence."""
    slope, inverse = basis.transform.differentiate, -inverse_squares(basis)
    return np.sum([slope(part, {i: 1}, inverse) for i, part in enumerate(vector)], axis=0)


def solenoidal(basis: Basis, velocity: Sequence[np.ndarray]) -> list[np.ndarray]:
    head = potential(basis, velocity)
    return [u - basis.transform.differentiate(head, {i: 1}) for i, u in enumerate(velocity)]


def pressure(basis: Basis, velocity: Sequence[Any], force: Sequence[Any]) -> np.ndarray:
    """With zero mean and at unit density, from ∇²p = ∇·(force − u·∇u)."""
    slope = basis.transform.differentiate
    return potential(
        basis,
        [
            f - sum(carrier * slope(u, {j: 1}) for j, carrier in enumerate(velocity))
            for u, f in zip(velocity, force, strict=True)
        ],
    )


class Momentum(Term):
    """The divergence-free part of force − ∇·(u u).

    The pressure absorbs any multiple of the identity in u u, so one product need not be formed.
    """

    def __init__(self, basis: Basis, forces: Sequence[Value], dealias: str) -> None:
        self.basis, self.dealias = basis, dealias
        self.fields = tuple("uvw"[: basis.grid.ndim])
        self.forcings = {i: Forcing(basis, f) for i, f in enumerate(forces) if not f.is_zero}

    def evaluate(self, work: Workspace, state: Spectra, rates: Spectra, offset: float) -> list[Op]:
        route, ndim = (work, self.dealias, work.transform), len(state)
        fine = dealiasing.product_grid(work.transform, self.dealias)
        pairs = list(itertools.combinations_with_replacement(range(ndim), 2))[:-1]
        nodes = [work.field(("momentum", pair), fine) for pair in pairs]
        fluxes = [work.spectrum(("momentum", pair)) for pair in pairs]

        def products(*u: Any) -> list[Any]:
            return [u[i] * u[j] - u[-1] * u[-1] if i == j else u[i] * u[j] for i, j in pairs]

        def project(inverse: Any, *args: Any) -> list[Any]:
            k, flux = args[:ndim], dict(zip(pairs, args[ndim:], strict=False))
            flux |= {(j, i): value for (i, j), value in flux.items()}
            push = [
                -1j * sum(k[j] * flux[i, j] for j in range(ndim) if (i, j) in flux)
                for i in range(ndim)
            ]
            for i, force in zip(self.forcings, args[ndim + len(pairs) :], strict=True):
                push[i] += force
            along = inverse * sum(a * b for a, b in zip(k, push, strict=True))
            return [part - wave * along for part, wave in zip(push, k, strict=True)]

        ops = [
            op
            for u, at in zip(state, nodes, strict=False)
            for op in dealiasing.to_nodes(*route, u, at, {})
        ]
        ops.append(work.backend.pointwise(products, nodes, *nodes[:ndim]))
        for values, modes in zip(nodes, fluxes, strict=True):
            ops += dealiasing.to_modes(*route, values, modes)
        forces = [forcing.spectrum(work, offset) for forcing in self.forcings.values()]
        ops += [op for _, refresh in forces for op in refresh]
        args = [work.constant("projection", functools.partial(inverse_squares, self.basis))]
        args += [work.constant(("k", i), k) for i, k in enumerate(wavenumbers(self.basis))]
        return [
            *ops,
            work.backend.pointwise(project, rates, *args, *fluxes, *(f for f, _ in forces)),
        ]


class NavierStokes(Flow):
    def __init__(
        self,
        basis: Basis,
        viscosity: float,
        forces: Sequence[Value],
        scheme: str,
        dealias: str,
        end: float,
    ) -> None:
        term = Momentum(basis, forces, dealias)
        self.basis, self.fields, self.viscosity = basis, term.fields, viscosity
        symbol = basis.multiplier("viscosity", viscosity * basis.laplacian)
        symbols = Blocks({(i, i): symbol for i in range(basis.grid.ndim)})
        linear = Modal(symbols, [Forcing(basis, 0)] * basis.grid.ndim, self.fields)
        self._step: Flow = SCHEMES[scheme](linear, term)
        self.order = self._step.order
        if (basis.grid.ndim, scheme, dealias) == (2, "etdrk4", "2/3") and not term.forcings:
            self._step = PlaneEtdrk4(basis, symbol)
        # The projection cancels a force that is a gradient, but for round-off.
        eps = basis.backend.eps
        self.roundoff_rate = (
            1e3 * eps * max(np.abs(f.at(t)).max() for f in forces for t in (0.0, ODD_SHARE * end))
        )
        self._spacings = np.array([axis.spacing for axis in basis.grid.axes.values()])

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        return self._step.stages(work, start, dt)

    def longest_step(self, sizes: np.ndarray) -> float:
        rate = float(np.sum(sizes / self._spacings))
        return _ADAPTIVE_COURANT / rate if rate else np.inf

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        rate = cells_per_time(self.basis, fields) if dt else 0.0
        # Where viscosity damps the shortest waves faster than they move, any step is stable.
        if rate > 2 * self.viscosity * np.sum(self._spacings**-2):
            require_courant(rate * dt, _HOPELESS_COURANT, dt)
