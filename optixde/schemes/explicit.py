"""Explicit Runge-Kutta schemes on the spectra.

Each stage is one evaluation of the terms and one fused pass over the modes. The formulas are
written for vectors of fields and matrices of weights; one field is the smallest case.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from optixde.backends import Op
from optixde.errors import ProblemError, instance
from optixde.operators.base import Flow, Multiply, Operator, OpGroup, Term, shared_basis
from optixde.operators.blocks import Blocks, fused
from optixde.operators.modal import Modal
from optixde.operators.workspace import Workspace


class RightHandSide(Operator):
    """Terms, and perhaps a linear part that a scheme treats by itself."""

    def __init__(self, terms: Sequence[Term], linear: Modal | None = None) -> None:
        if not terms:
            raise ProblemError("a Runge-Kutta scheme needs at least one term, but was given none.")
        for term in terms:
            instance("each term", term, Term, "an ox.Nonlinear or an ox.Linear")
        operators = [*([linear] if linear else []), *terms]
        self.terms, self.linear = terms, linear
        self.basis = shared_basis(*operators)
        self.amplifies = any(each.amplifies for each in operators)
        self.roundoff_rate = max(each.roundoff_rate for each in operators)
        if len(terms[0].fields) > 1:
            self.fields, self.field_bases = terms[0].fields, terms[0].field_bases
        self.groups = linear.groups if linear else [[i] for i in range(len(self.fields))]

    def slope(self, work: Workspace, state: Blocks, rates: Blocks, offset: float) -> list[Op]:
        """All that the scheme does not treat exactly: the terms, and the linear part's forcing."""
        ops = self.sum_of_terms(work, state, rates, offset)
        if self.linear:
            forcing, refresh = self.linear.forcing_at(work, offset)
            forced = [[row] for row, _ in forcing.entries]
            ops += refresh + fused(work.backend, forced, operator.add, [rates], rates, forcing)
        return ops

    def sum_of_terms(
        self, work: Workspace, state: Blocks, rates: Blocks, offset: float
    ) -> list[Op]:
        ops = self.terms[0].evaluate(work, state.values, rates.values, offset)
        for term in self.terms[1:]:
            extra = Blocks.column(work.state("term"))
            ops += term.evaluate(work, state.values, extra.values, offset)
            ops += self.fuse(work, operator.add, [rates], rates, extra)
        return ops

    def fuse(
        self, work: Workspace, function: Callable[..., Any], targets: list[Blocks], *args: Blocks
    ) -> list[Op]:
        return fused(work.backend, self.groups, function, targets, *args)


class Scheme(RightHandSide, Flow):
    """A flow that advances a right-hand side."""


def stage_buffers(work: Workspace, count: int) -> list[Blocks]:
    stages = (work.state(("stage", i)) for i in range(count))
    return [Blocks.column(spectra) for spectra in (work.spectra, *stages)]


class _Heun(Scheme):
    order = 2

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        u, guess, k = stage_buffers(work, 2)
        ops = [
            *self.slope(work, u, k, start),
            *self.fuse(work, lambda u, k: (u + dt * k, u + dt / 2 * k), [guess, u], u, k),
            *self.slope(work, guess, k, start + dt),
            *self.fuse(work, lambda u, k: u + dt / 2 * k, [u], u, k),
        ]
        return [OpGroup(True, ops)]


class _Classical(Scheme):
    order = 4

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        u, guess, k, total = stage_buffers(work, 3)

        def middle(reach: float) -> list[Op]:
            return self.fuse(
                work, lambda u, k, s: (u + reach * k, s + 2 * k), [guess, total], u, k, total
            )

        ops = [
            *self.slope(work, u, total, start),
            *self.fuse(work, lambda u, k: u + dt / 2 * k, [guess], u, total),
            *self.slope(work, guess, k, start + dt / 2),
            *middle(dt / 2),
            *self.slope(work, guess, k, start + dt / 2),
            *middle(dt),
            *self.slope(work, guess, k, start + dt),
            *self.fuse(work, lambda u, k, s: u + dt / 6 * (s + k), [u], u, k, total),
        ]
        return [OpGroup(True, ops)]


def rk2(*terms: Term) -> Flow:
    """Heun's second-order rule for u_t = the sum of the terms.

    It is explicit, so a stiff term such as diffusion needs short steps. See `etdrk2` for those.

    Args:
        *terms: `Nonlinear` or `Linear` terms on one Basis object.

    Returns:
        A flow, for `evolve` or a splitting.

    Raises:
        ProblemError: If there is no term, or the terms have different bases.

    Example:
        >>> import optixde as ox
        >>> result = ox.evolve(ox.rk2(ox.models.decay(1)), 1.0, t=1, dt=0.1)
        >>> print(result.u.values[-1].round(4))  # exp(-1) is 0.3679
        0.3685
    """
    return _Heun(terms)


def rk4(*terms: Term) -> Flow:
    """The classical fourth-order Runge-Kutta rule for u_t = the sum of the terms.

    It is explicit, so a stiff term such as diffusion needs short steps. See `etdrk4` for those.

    Args:
        *terms: `Nonlinear` or `Linear` terms on one Basis object.

    Returns:
        A flow, for `evolve` or a splitting.

    Raises:
        ProblemError: If there is no term, or the terms have different bases.

    Example:
        >>> import optixde as ox
        >>> result = ox.evolve(ox.rk4(ox.models.decay(1)), 1.0, t=1, dt=0.1)
        >>> print(result.u.values[-1].round(4))  # exp(-1) is 0.3679
        0.3679
    """
    return _Classical(terms)
