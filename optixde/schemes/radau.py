"""Radau IIA collocation in time, for F(t, u, u′, u″) = 0.

It is L-stable, and its last stage is the answer, so conditions hold at the end of every step. Its
stages are accurate too, so data that move on a wall cost it little of its order (Hairer and
Wanner, Solving Ordinary Differential Equations II).
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from optixde.operators.base import Flow, Multiply, OpGroup
from optixde.operators.discrete import ImplicitForm, Solve
from optixde.operators.workspace import Workspace
from optixde.schemes.implicit import STAGE_TOLERANCE
from optixde.solvers.newton import field_sizes

_STAGES = 5
_SWEEPS, _SLOW, _ROUND_OFF, _HALVINGS, _SIZES_KEPT = 12, 0.1, 1e-14, 12, 4

# The stages' times, as shares of the step: the roots of P₅ − P₄.
_NODES = (1 + legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real) / 2
_NODES[-1] = 1.0
_POWERS = np.arange(1, _STAGES + 1)
# From the stages' changes to the polynomial through them, and to its slopes at the stages.
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = _POWERS * _NODES[:, None] ** (_POWERS - 1) @ _FIT
# In its eigenbasis the stages come apart. The real value is first, and then those above it.
_RATES, _BASIS = np.linalg.eig(_SLOPES)
_ORDER = np.argsort(np.abs(_RATES.imag) + 1e3 * (_RATES.imag < 0))
_RATES, _BASIS = _RATES[_ORDER], _BASIS[:, _ORDER]
_INTO = np.linalg.inv(_BASIS)


class _Step(NamedTuple):
    t: float
    dt: float
    changes: np.ndarray  # of u, at each stage


class _Factors:
    """One Jacobian, factored for the latest few step sizes."""

    def __init__(self, jacobian: Callable[[complex], Solve], is_real: bool) -> None:
        # A real problem's conjugate stages come free.
        rates = [_RATES[0].real, *_RATES[1 : 1 + _STAGES // 2 if is_real else None]]
        self.solvers = functools.lru_cache(_SIZES_KEPT)(
            lambda dt: [jacobian(r / dt) for r in rates]
        )
        self._is_real, self._into = is_real, _INTO[: len(rates)]
        self._back = _BASIS[:, : len(rates)] * ([1] + [1 + is_real] * (len(rates) - 1))

    def correction(self, residual: np.ndarray, dt: float) -> np.ndarray:
        first, *others = self._into @ residual
        rhs = [first.real if self._is_real else first, *others]
        parts = np.array([solve(each) for solve, each in zip(self.solvers(dt), rhs, strict=True)])
        result = _combined(self._back, parts)
        return result.real if self._is_real else result


def _combined(matrix: np.ndarray, stages: np.ndarray) -> np.ndarray:
    return (matrix @ stages.reshape(len(stages), -1)).reshape(-1, *stages.shape[1:])


class Radau(Flow):
    """A step that does not converge leaves NaN, which makes an adaptive run try a shorter one.

    With no `tol`, steps are fixed: stages are solved to round-off, and a hard step is halved.
    """

    order = _STAGES  # on a stiff problem; it is 9 on a mild one
    samples = _STAGES

    def __init__(self, form: ImplicitForm, tol: float | None, jumps: Collection[float]) -> None:
        self.form, self.basis, self.fields = form, form.basis, form.fields
        self._tol = max(_ROUND_OFF, STAGE_TOLERANCE * (tol or 0.0))
        self._halvings, self._starts = 0 if tol else _HALVINGS, np.array([0.0, *jumps])
        self.iteration_tolerance = 1e3 * self._tol
        self._count = len(form.fields) - len(form.second_order)
        self._factors = functools.partial(_Factors, is_real=not self.basis.transform.is_complex)
        self._constant: _Factors | None = None

    def roundoff(self, sizes: np.ndarray, dt: float) -> np.ndarray:
        """A rate is a difference of its field."""
        return 1e-13 * np.concatenate(
            [sizes[: self._count], 100 * sizes[self.form.second_order] / dt]
        )

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        work.uses_time = True

        def step() -> None:
            t, state = work.time + start, self.form.coefficients(np.array(work.fields))
            # Data that break a condition give an impulse, which a second step forgets.
            is_start = np.abs(self._starts - t).min() <= 1e-14 * t
            with np.errstate(all="ignore"):  # the time loop reports an overflow
                for at, size in [(t, dt / 2), (t + dt / 2, dt / 2)] if is_start else [(t, dt)]:
                    state = self._advance(work, state, at, size, self._halvings)
            for field, values in zip(work.fields, self.form.values(state), strict=True):
                field[...] = values

        return [OpGroup(False, [step])]

    def _advance(
        self, work: Workspace, state: np.ndarray, t: float, dt: float, halvings: int
    ) -> np.ndarray:
        if not np.isfinite(state).all():
            return state
        u, v = state[: self._count], state[self._count :]
        for is_fresh in (False, True):
            if is_fresh:
                work.memory.clear()
            changes = self._stages(work, u, v, t, dt)
            if changes is not None:
                rates = (
                    _combined(_SLOPES[-1:] / dt, changes[:, self.form.second_order])
                    if len(v)
                    else [v]
                )
                return np.concatenate([u + changes[-1], rates[0]])
            if self.form.is_constant or work.memory.get("linearised at") == (t, dt):
                break
        if not halvings:
            return state * np.nan
        state = self._advance(work, state, t, dt / 2, halvings - 1)
        return self._advance(work, state, t + dt / 2, dt / 2, halvings - 1)

    def _rates(
        self, u: np.ndarray, v: np.ndarray, changes: np.ndarray, dt: float
    ) -> list[np.ndarray]:
        rates = [u + changes, _combined(_SLOPES / dt, changes)]
        if len(v):
            gained = rates[1].copy()
            gained[:, self.form.second_order] -= v
            rates.append(_combined(_SLOPES / dt, gained))
        return rates

    def _guess(
        self, work: Workspace, u: np.ndarray, v: np.ndarray, t: float, dt: float
    ) -> np.ndarray:
        """From the polynomial of a step that covers this one, as when it is tried in halves."""
        last = work.memory.get("step")
        if last and last.t <= t and t + dt <= last.t + 1.001 * last.dt and dt < last.dt:
            shares = (t - last.t + dt * _NODES[:, None]) / last.dt
            return _combined(
                (shares**_POWERS - ((t - last.t) / last.dt) ** _POWERS) @ _FIT, last.changes
            )
        work.memory.pop("step", None)
        changes = np.zeros((_STAGES, *u.shape), u.dtype)
        if len(v):
            changes[:, self.form.second_order] = np.multiply.outer(dt * _NODES, v)
        return changes

    def _factored(
        self, work: Workspace, rates: Sequence[np.ndarray], t: float, dt: float
    ) -> _Factors:
        factors = self._constant or work.memory.get("factors")
        if factors is None:
            middle = [each[_STAGES // 2] for each in rates]
            factors = self._factors(self.form.linearised(middle, t + dt / 2))
            work.memory |= {"factors": factors, "linearised at": (t, dt)}
            self._constant = factors if self.form.is_constant else None
        return factors

    def _stages(
        self, work: Workspace, u: np.ndarray, v: np.ndarray, t: float, dt: float
    ) -> np.ndarray | None:
        """Newton's method, with a Jacobian that is kept for as long as it converges fast."""
        changes, times, before = self._guess(work, u, v, t, dt), t + dt * _NODES, np.inf
        for sweep in range(_SWEEPS):
            rates = self._rates(u, v, changes, dt)
            factors = self._factored(work, rates, t, dt)
            correction = factors.correction(self.form.residual(rates, times), dt)
            changes = changes - correction
            if not sweep:
                units = field_sizes(np.maximum(np.abs(u), np.abs(u + changes[-1])))
            size = np.abs(correction / units).max()
            ratio, before = size / before, size
            if size <= _ROUND_OFF or (
                sweep and ratio < 1 and size * ratio / (1 - ratio) <= self._tol
            ):
                break
            if not ratio < 0.8:
                if size < 1e-9:  # round-off has been reached
                    break
                return None
        else:
            return None
        if ratio > _SLOW and size > 1e-12:
            work.memory.pop("factors", None)
        work.memory.setdefault("step", _Step(t, dt, changes))
        return changes
