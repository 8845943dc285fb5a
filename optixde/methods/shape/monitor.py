"""Finds out whether the grid resolves a solution on a domain."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from optixde.errors import ProblemError
from optixde.expressions.algebra import Form
from optixde.expressions.values import Value
from optixde.methods.shape.linear import Embedded
from optixde.methods.shape.solid import place
from optixde.operators.discrete import Monitor

# A wave of six or seven cells, on which the scheme is off by 0.4%, is as rough as this.
_SIXTH_DIFFERENCE, _ROUGH = np.array([1, -6, 15, -20, 15, -6, 1]) / 64, 1e-2
# At nine ghosts in ten, the boundary condition must agree this well with the trend inside.
_MISMATCH, _SHARE = 0.1, 0.9
_ALIASED, _MOST_SAMPLES = 0.3, 20_000


class RoughnessMonitor(Monitor):
    """Judges by sixth differences inside, and by how the ghosts continue the values there."""

    def __init__(self, linear: Embedded) -> None:
        self._linear, inside = linear, linear.lattice.is_inside
        self._has_room = [
            ndimage.minimum_filter1d(inside, 7, i, mode="wrap") for i in range(inside.ndim)
        ]
        self._findings: list[str] = []
        self._scales = dict.fromkeys(linear.fields, 0.0)
        self._worst = dict.fromkeys(linear.fields, (0.0, ""))

    def observe(self, fields: Sequence[np.ndarray], t: float | None) -> None:
        lattice = self._linear.lattice
        for i, (each, values) in enumerate(zip(self._linear.species, fields, strict=True)):
            if each.laplacian is None:
                continue
            u = self._linear.whole(i, values[lattice.on_grid(lattice.is_inside)], t or 0.0)
            shown = u[lattice.inside]
            variation = max(np.ptp(shown.real), np.ptp(shown.imag), 1e-5 * np.abs(shown).max()) / 2
            self._scales[each.name] = max(self._scales[each.name], variation)
            gaps = np.abs(u[lattice.ghosts] - lattice.extrapolation @ u)
            gaps *= lattice.neighbours.is_real.all(axis=1)  # in a tip there is no trend to follow
            sizes = [np.quantile(gaps, _SHARE) / _MISMATCH]
            is_regular = np.ones(lattice.shape, bool)
            is_regular.flat[each.laplacian.amplitudes.indices] = False  # singular terms are known
            for axis, has_room in enumerate(self._has_room):
                rough = ndimage.correlate1d(
                    u.reshape(lattice.shape), _SIXTH_DIFFERENCE, axis, mode="wrap"
                )
                sizes.append(np.abs(rough[has_room & is_regular]).max(initial=0) / _ROUGH)
            when = "" if t is None else f"at t = {t:.4g}, "
            self._worst[each.name] = max(self._worst[each.name], (float(max(sizes)), when))

    def sample(self, label: str, given: Any) -> None:
        """Data finer than the grid can look smooth on it, so try them between the nodes too."""
        lattice = self._linear.lattice
        if not (callable(given) or (isinstance(given, Form) and given.variables - {"t"})):
            return
        nodes = np.setdiff1d(lattice.inside, lattice.layer(2))
        points = lattice.positions(nodes[:: 1 + len(nodes) // _MOST_SAMPLES])

        def at(steps: Any) -> np.ndarray:
            moved = lattice.solid.wrapped(points + steps * lattice.spacing)
            return Value(label, given, lattice.named(moved), True).at(0.0)

        with contextlib.suppress(ProblemError):  # it may exist at the nodes only
            for step in np.eye(lattice.grid.ndim) if len(points) else ():
                here, between, there = at(0), at(0.382 * step), at(step)
                miss = np.abs(between - 0.618 * here - 0.382 * there).mean()
                allowed = _ALIASED * np.std([here, between]) + 1e-9 * np.abs(here).max()
                if miss > allowed and np.array_equal(here, at(0)):  # which rules out noise
                    self._findings.append(f"the nodes misrepresent {label}. Use more of them.")
                    return

    def findings(self) -> list[str]:
        findings = self._findings + [
            f"{when}{name} varies too much from node to node for this grid. Use more nodes."
            for name, (size, when) in self._worst.items()
            if size > self._scales[name]
        ]
        corners = [
            c for each in self._linear.species if each.laplacian for c in each.laplacian.untreated
        ]
        if corners:
            findings.append(
                f"the corner at {place(corners[0].point)} is singular, and too thin or too close "
                "to other features to be treated well, so the error near it may be several per "
                "cent. Use more nodes."
            )
        return findings
