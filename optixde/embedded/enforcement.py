"""The enforcement maps of supplement 1.5, each a flow."""

import math
from typing import Any

import numpy as np

from optixde.errors import ProblemError, one_of, positive
from optixde.expressions.values import Value
from optixde.geometry.domain import Domain, require_domain
from optixde.grids.conditions import Condition, Dirichlet, assign
from optixde.operators.base import Flow, Multiply, OpGroup
from optixde.operators.pointwise import Filtered, Product
from optixde.operators.workspace import Workspace
from optixde.schemes.splitting import lie
from optixde.series.basis import Basis, require_basis

_ETA_IN_CELLS = 0.003
# The integral of the band's weight across it, in half-widths.
_BAND_AREA = {"compact": 0.827, "tanh": 2.0, "binary": 2.0}
_LARGEST_LEAK = 0.05


def enforce(
    basis: Basis,
    domain: Domain,
    bc: Any,
    *,
    diffusivity: float = 1.0,
    eta: float | None = None,
    rule: str = "exponential",
    relaxation: float | None = None,
) -> Flow:
    """The paper's penalty step, which pulls a field towards its conditions on a domain's boundary.

    Flux conditions are corrected first. Then u_t = −(1 − mask)(u − value)/eta imposes the values.
    Split with a step of the bulk equation, it is of first order in the spacing.

    Args:
        basis: The `Basis` of the field, on the whole box.
        domain: A `Domain` on the same grid.
        bc: One condition, or a dict keyed by the names of shapes and of their parts. Its values
            are read at the nodes around the boundary, and not only on it.
        diffusivity: That of the bulk equation.
        eta: The time over which Dirichlet data act, by default 0.003 h²/diffusivity.
        rule: How that relaxation is integrated: "exponential" or "backward-euler".
        relaxation: The share of a flux residual that one step removes. By default it is the
            largest that is stable.

    Returns:
        A flow, to be split with that of the bulk equation.

    Raises:
        ProblemError: If a part of the boundary has no condition or, once it is run, if `dt` is
            too far from h²/diffusivity for a flux condition.

    Example:
        >>> import optixde as ox
        >>> side = ox.Interval(-1, 1, 33)
        >>> grid = ox.Grid(x=side, y=side)
        >>> basis = ox.Basis(grid, ox.Dirichlet(0))
        >>> domain = ox.Domain(grid, ~ox.Disk((0, 0), 0.4))
        >>> wall = ox.embedded.enforce(basis, domain, ox.Dirichlet(1))
        >>> step = ox.lie(ox.models.diffusion(basis, 1), wall)
        >>> result = ox.evolve(step, 0, t=0.02, dt=0.002)
        >>> print(result.u.sel(t=0.02, x=0, y=0).values.round(6))  # in the hole
        1.0
    """
    require_domain(require_basis(basis), domain)
    diffusivity = positive("diffusivity", diffusivity)
    eta = _ETA_IN_CELLS * domain.spacing**2 / diffusivity if eta is None else positive("eta", eta)
    one_of("rule", rule, ("exponential", "backward-euler"))
    if relaxation is not None and positive("relaxation", relaxation) > 1:
        raise ProblemError(f"relaxation must not exceed 1, but is {relaxation}.")
    if not domain.segments:
        raise ProblemError("the domain fills the grid, so it has no boundary to enforce bc on.")
    if () in domain.segments and not isinstance(bc, Condition):
        raise ProblemError(
            "bc must be a single condition, because part of the boundary has no name. "
            'Name each shape, as in ox.Disk((0, 0), 1, name="hole").'
        )
    names = {keys[0] if keys else "": keys for keys in domain.segments}
    regions: dict[Condition, tuple[str, np.ndarray]] = {}
    for name, condition in assign(bc, names).items():
        label, nodes = regions.get(condition, (f'bc["{name}"]' if name else "bc", False))
        regions[condition] = label, nodes | domain.segments[names[name]]
    fluxes: list[Flow] = []
    values: list[Flow] = []
    for condition, (label, nodes) in regions.items():
        data = basis.value(label, condition.value).keep()
        if isinstance(condition, Dirichlet):
            values.append(_Relaxation(basis, (1 - domain.mask) * nodes / eta, data, rule))
        else:
            weights = _robin_weights(basis, label, condition, nodes & (domain.band > 1e-12))
            fluxes.append(_Correction(basis, domain, weights, data, diffusivity, relaxation))
    return lie(*fluxes, *values)


def relaxed(u: Any, target: Any, kept: Any) -> Any:
    """A kernel: u, with only the share `kept` of its distance from the target left."""
    return target + kept * (u - target)


class _Relaxation(Flow):
    """u_t = −rate · (u − data), at each node."""

    def __init__(self, basis: Basis, rate: np.ndarray, data: Value, rule: str) -> None:
        self.basis, self.rate, self.data, self.rule = basis, rate, data, rule

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        kept = np.exp(-dt * self.rate) if self.rule == "exponential" else 1 / (1 + dt * self.rate)
        data, ops = work.operand(self.data, start + dt)
        arguments = (*work.fields, data, work.backend.upload(kept))
        ops.append(work.backend.pointwise(relaxed, work.fields, *arguments))
        return [OpGroup(False, ops)]


def _robin_weights(basis: Basis, label: str, condition: Condition, nodes: np.ndarray) -> Any:
    """a, b, and the sign of b on the segment's nodes, which is zero elsewhere."""
    name, coordinates = f"a coefficient of {label}", basis.grid.coordinates
    given = [Value(name, c, coordinates, False) for c in condition.coefficients]
    a, b = (np.broadcast_to(value.at(0.0), nodes.shape).copy() for value in given)
    if any(value.depends_on_time for value in given) or ((b == 0) | (a * b < 0))[nodes].any():
        raise ProblemError(
            f"{label} needs Robin coefficients that are constant in time, with b nonzero and a of "
            "the same sign. For b = 0, use Dirichlet."
        )
    return a, np.where(nodes, b, 1.0), np.sign(b) * nodes


class _Correction(Flow):
    """u ← u − ω χ (a u + b ∂u/∂n − data) / (|a| + |b|/h).

    That is an explicit step of outward advection, at a Courant number of ω. The diffusion in one
    bulk step must be strong enough to keep it stable, and weak enough not to undo it.
    """

    def __init__(
        self,
        basis: Basis,
        domain: Domain,
        weights: Any,
        data: Value,
        diffusivity: float,
        relaxation: float | None,
    ) -> None:
        self.basis, self.domain, self.weights, self.data = basis, domain, weights, data
        self.diffusivity, self.relaxation = diffusivity, relaxation

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        domain, (a, b, sign) = self.domain, self.weights
        gain = self._share(dt) * domain.band * sign / (np.abs(a) + np.abs(b) / domain.spacing)
        arrays = [gain, a, *(b * component for component in domain.normals)]
        ndim = domain.grid.ndim

        def corrected(u: Any, data: Any, gain: Any, a: Any, *vectors: Any) -> Any:
            flux = sum(n * slope for n, slope in zip(vectors[:ndim], vectors[ndim:], strict=True))
            return u - gain * (a * u + flux - data)

        inputs: list[Filtered | Value] = [Filtered({}), self.data]
        inputs += [self.basis.value("a coefficient", array) for array in arrays]
        inputs += [Filtered({axis: 1}) for axis in range(ndim)]
        term = Product(self.basis, corrected, inputs, "none")
        return [OpGroup(True, term.evaluate(work, work.spectra, work.spectra, start + dt))]

    def _share(self, dt: float) -> float:
        h = self.domain.spacing
        cell_time = h**2 / self.diffusivity
        stable = math.sqrt(2 * dt / cell_time)
        share = self.relaxation or min(1.0, stable)
        if share > stable * (1 + 1e-9):
            raise ProblemError(
                f"relaxation = {share:g} is unstable at dt = {dt:g}. Use {stable:.3g} or less."
            )
        # What lies outside the domain leaks through the band by the factor exp(−reach / dt).
        reach = share * _BAND_AREA[self.domain.profile] * self.domain.width / h * cell_time
        if dt > (longest := reach / -math.log(_LARGEST_LEAK)):
            raise ProblemError(
                f"dt = {dt:g} is too large for the flux condition {self.data.name}: diffusion "
                f"would undo it. Use at most {longest:.3g}, or a wider mask."
            )
        return share
