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
        arguments = *weights, *work.spectra, forcing
        ops.append(work.backend.pointwise(weighted_sum, work.spectra, *arguments))
        return [OpGroup(True, ops)]


def backward_euler(linear: Linear) -> Flow:
    """The implicit Euler step, which the paper uses as the bulk part of its iteration.

        (1 − dt L) u(t + dt) = u(t) + dt · source

    Args:
        linear: A `Linear`, which has L and the source.

    Returns:
        A flow of first order.

    Raises:
        ProblemError: Once it is run, if a mode grows and `dt` is at least one over its rate.

    Example:
        >>> import optixde as ox
        >>> step = ox.embedded.backward_euler(ox.models.decay(1))
        >>> ox.evolve(step, 1.0, t=2, dt=1).u.values
        array([1.  , 0.25])
    """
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
    """Find a steady state on a domain, by repeating a step until the field stops changing.

    Args:
        flow: One step of one field, usually `lie(bulk, enforce(...))`.
        domain: The `Domain` in which the change is measured.
        dt: The step in pseudo-time.
        initial: The first iterate: a number, text, an array or a function of the axes.
        lifting: If the flow advances u − lifting, that lifting. It is added back.
        tolerance: The goal for one step's change, relative to the field. The change must also
            fall a thousandfold, so that a tiny step cannot pass for convergence.
        limit: The most steps to take.
        check_every: The steps between measurements of the change.
        checkpoint: A file in which the run saves itself. The same call, made again, resumes.
        progress: True or False. "auto" shows a bar after two seconds, in a terminal or notebook.

    Returns:
        A Dataset with `u`, which is NaN outside the domain, and `change` along `iteration`.

    Raises:
        SolverError: If `limit` is reached. Its `partial` has the last iterate.

    Example:
        >>> import optixde as ox
        >>> side = ox.Interval(-1, 1, 33)
        >>> grid = ox.Grid(x=side, y=side)
        >>> basis = ox.Basis(grid, ox.Dirichlet(0))
        >>> domain = ox.Domain(grid, ~ox.Disk((0, 0), 0.4))
        >>> wall = ox.embedded.enforce(basis, domain, ox.Dirichlet(1))
        >>> step = ox.lie(ox.models.diffusion(basis, 1), wall)
        >>> steady = ox.embedded.iterate(step, domain, dt=0.002)
        >>> bool(steady.change[-1] < 1e-8)
        True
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
