"""The pseudo-time iteration for steady embedded problems (supplement 5.3)."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.backends import Vector
from optixde.errors import ProblemError, SolverError, instance, positive, whole
from optixde.geometry.domain import Domain, require_domain
from optixde.operators.base import Flow, Multiply, OpGroup, require_flow
from optixde.operators.discrete import Outputs
from optixde.operators.forcing import weighted_sum
from optixde.operators.modal import Linear
from optixde.operators.workspace import Workspace
from optixde.runtime.loop import Run
from optixde.runtime.options import RunOptions
from optixde.runtime.program import Program
from optixde.runtime.record import resident
from optixde.runtime.state import State

if TYPE_CHECKING:
    import xarray as xr

# A tiny step changes little from the start, so the change must also fall by this factor.
_LEAST_FALL = 1e-3


class _BackwardEuler(Flow):
    def __init__(self, linear: Linear) -> None:
        self.linear, self.basis, self.amplifies = linear, linear.basis, linear.amplifies

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        if (growth := self.linear.symbol.real.max()) * dt >= 1:
            raise ProblemError(
                f"dt = {dt:g} must be below {1 / growth:.3g}, for a mode that grows."
            )
        factor = np.asarray(1 / (1 - dt * self.linear.symbol))
        if self.linear.forcing.is_zero:
            return [Multiply(factor)]
        forcing, ops = self.linear.forcing.spectrum(work, start + dt)
        weights = [work.backend.upload(np.asarray(weight)) for weight in (factor, dt * factor)]
        ops.append(
            work.backend.pointwise(weighted_sum, work.spectra, *weights, *work.spectra, forcing)
        )
        return [OpGroup(True, ops)]


def backward_euler(linear: Linear) -> Flow:
    """The first-order implicit step, which the paper uses as the bulk part of its iteration."""
    return _BackwardEuler(instance("linear", linear, Linear, "an ox.Linear"))


def iterate(
    flow: Flow,
    domain: Domain,
    *,
    dt: float,
    initial: Any = 0.0,
    lifting: Any = 0.0,
    tolerance: float = 1e-8,
    limit: int = 12000,
    check_every: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str = "auto",
) -> xr.Dataset:
    """Repeat a step until it changes the field in the domain by less than `tolerance` of itself.

    The result has `u`, which is NaN outside the domain, and the history `change` along
    `iteration`. If the flow advances u − lifting, pass that `lifting`. Reaching `limit` raises a
    SolverError, with the same result as its `partial`.
    """
    basis = require_flow("flow", flow).basis
    inside = require_domain(basis, domain).inside
    dt, tolerance = positive("dt", dt), positive("tolerance", tolerance)
    limit = whole("limit", limit, 1)
    check_every = min(whole("check_every", check_every, 1), limit)
    offset = np.broadcast_to(basis.value("lifting", lifting).at(0.0), inside.shape)
    flow = flow.named("u")
    trial, vectors = Program(flow, dt), basis.backend.vectors
    weight, lifted = vectors.put(inside * 1.0), vectors.put(offset)

    @resident
    def measure(u: Vector, t: float) -> dict[str, float]:
        trial.place(State(vectors, {"u": u}), t)
        trial.finish()
        if not trial.is_finite():
            raise SolverError(f"the solution stopped being finite before t = {trial.t:g}.", time=t)
        after = trial.state().resident["u"]
        size = vectors.norm(weight * (after + lifted)) + np.finfo(float).tiny
        return {"change": vectors.norm(weight * (after - u)) / size}

    rounding = 100 * basis.backend.eps
    trial.load(initial)
    first = measure(trial.state().resident["u"], 0.0)["change"]
    goal = min(tolerance, max(_LEAST_FALL * first, rounding))
    options = RunOptions(
        np.array([limit * dt]),
        dt,
        progress=progress,
        checkpoint=checkpoint,
        diagnostics=measure,
        every=check_every * dt,
        until=lambda change: change < goal,
    )
    outputs = Outputs(
        lambda fields, t: {"u": np.where(inside, fields[0] + offset, np.nan)},
        lambda times, samples: {
            "iteration": np.rint(times / dt).astype(int),
            "change": ("iteration", samples["change"]),
        },
    )
    result = Run(flow, initial, options, outputs).complete().result().isel(t=-1, drop=True)
    if (change := float(result.change[-1])) >= goal:
        raise SolverError(
            f"the iteration did not converge in limit = {limit} steps: its relative change is "
            f"{change:.3g}, and must fall below {goal:.3g}. Raise limit or dt; or, if no value is "
            "fixed anywhere, check that a steady state exists. The last iterate is in .partial.",
            result,
            limit * dt,
        )
    return result
