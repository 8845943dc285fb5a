"""Flows composed from flows."""

from collections.abc import Sequence

from optixde.backends import Vector
from optixde.errors import ProblemError
from optixde.operators.base import Flow, Multiply, OpGroup, require_flow, shared_basis
from optixde.operators.workspace import Workspace


class Splitting(Flow):
    """Flows in turn, each over its own part of the step: (flow, start, length), as fractions."""

    def __init__(self, parts: Sequence[tuple[Flow, float, float]], order: int) -> None:
        flows = [require_flow("each part of a splitting", flow) for flow, _, _ in parts]
        if not flows:
            raise ProblemError("a splitting needs at least one flow, but was given none.")
        self.parts = parts
        self.basis = shared_basis(*flows)
        self.fields, self.field_bases = flows[0].fields, flows[0].field_bases
        self.order = min(order, *(flow.order for flow in flows))
        self.amplifies = any(flow.amplifies for flow in flows)
        self.roundoff_rate = max(flow.roundoff_rate for flow in flows)
        self.rates = {place for flow in flows for place in flow.rates}

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        for flow, _, length in self.parts:
            flow.check(fields, t, length * dt)

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        return [
            stage
            for flow, begin, length in self.parts
            for stage in flow.stages(work, start + begin * dt, length * dt)
        ]


def lie(*flows: Flow) -> Flow:
    """Lie's first-order splitting: each flow in the order given, over the whole step.

    Args:
        *flows: Flows of the same fields, on one Basis object.

    Returns:
        A flow for the sum of their right-hand sides.

    Raises:
        ProblemError: If there is no flow, or the flows have different bases or fields.

    Example:
        >>> import optixde as ox
        >>> linear = ox.models.decay(1)
        >>> react = ox.Pointwise(linear.basis, lambda u, dt: u / (1 + dt * u))  # u_t = -u²
        >>> result = ox.evolve(ox.lie(linear, react), 1.0, t=1, dt=0.1)
        >>> print(result.u.values[-1].round(4))  # 1 / (2e - 1) is 0.2254
        0.2298
    """
    return Splitting([(flow, 0.0, 1.0) for flow in flows], order=1)


def strang(*flows: Flow) -> Flow:
    """Strang's second-order splitting: A(dt/2), B(dt), A(dt/2).

    The last flow takes the whole step. Each of the others takes half a step before it, and half
    a step after it in the reverse order.

    Args:
        *flows: Flows of the same fields, on one Basis object.

    Returns:
        A flow for the sum of their right-hand sides.

    Raises:
        ProblemError: If there is no flow, or the flows have different bases or fields.

    Example:
        >>> import optixde as ox
        >>> linear = ox.models.decay(1)
        >>> react = ox.Pointwise(linear.basis, lambda u, dt: u / (1 + dt * u))  # u_t = -u²
        >>> result = ox.evolve(ox.strang(linear, react), 1.0, t=1, dt=0.1)
        >>> print(result.u.values[-1].round(4))  # 1 / (2e - 1) is 0.2254
        0.2254
    """
    inwards = [(flow, 0.0, 0.5) for flow in flows[:-1]]
    outwards = [(flow, 0.5, 0.5) for flow in reversed(flows[:-1])]
    return Splitting([*inwards, *((flow, 0.0, 1.0) for flow in flows[-1:]), *outwards], order=2)


class _AtNodes(Flow):
    def __init__(self, flow: Flow) -> None:
        self.basis, self.fields = flow.basis, flow.fields

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        return [OpGroup(False, [])]


def round_trip(flow: Flow) -> Flow:
    """The same flow, but back at the nodes after every step, as in the paper's linear studies.

    Without it the state stays in spectral space between outputs, which is faster and rounds less.

    Args:
        flow: Any flow.

    Returns:
        A flow, which needs `dt` even if the given one is exact.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> basis = ox.Basis(ox.Grid(x=ox.Periodic(0, 2 * np.pi, 16)))
        >>> heat = ox.round_trip(ox.models.diffusion(basis, 1))
        >>> print(ox.evolve(heat, "sin(x)", t=1, dt=0.1).u.values[-1].max().round(4))
        0.3679
    """
    return lie(flow, _AtNodes(require_flow("flow", flow)))
