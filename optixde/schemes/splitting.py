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
    """Each flow in the order given, over the whole step. First order."""
    return Splitting([(flow, 0.0, 1.0) for flow in flows], order=1)


def strang(*flows: Flow) -> Flow:
    """Half steps inwards, a whole step of the last flow, and half steps outwards. Second order."""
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
    """
    return lie(flow, _AtNodes(require_flow("flow", flow)))
