"""Looks for modes too fine for both grids to show, which their agreement cannot rule out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from optixde.grids.grid import along
from optixde.methods.walls.blocks import Block
from optixde.methods.walls.evaluation import Evaluator, Term
from optixde.solvers.eigen import all_pairs


def thin_modes(
    evaluator: Evaluator, blocks: Sequence[Block], terms: Sequence[Sequence[Term]]
) -> Iterator[str]:
    """A wall or a delta that feeds its field, as u_x = κu does, binds a mode of the width 1/κ."""
    level = evaluator.coefficients(np.ones((1, *evaluator.shape)))
    for block, own in ((b, t) for b, t in zip(blocks, terms, strict=True) if b.axis):
        i, series = evaluator.axes.index(block.axis), evaluator.chebyshev(block.axis)
        own = [term for term in own if term.field == block.row and not term.rate]
        if max((term.orders[i] for term in own), default=0) == 1:
            # The highest even polynomial is 1 at both ends of each piece, and the steepest there.
            degrees = np.zeros(series.size)
            degrees[[p.start + (p.stop - p.start - 1) // 2 * 2 for p in series.pieces]] = 1
            steep = level.take([0], i + 1) * along(degrees, i, len(evaluator.axes))
            flat, layer = (sum(term(u) for term in own) for u in (level, steep))
            if (np.real(flat * np.conj(flat - layer)) > 0.2 * np.abs(flat - layer) ** 2).any():
                yield (
                    f"a wall or a delta along {block.axis} binds a mode that is thinner than the "
                    "grid can show. Use more nodes, or put a break next to it."
                )
                return


def short_waves(
    evaluator: Evaluator, terms: Sequence[Sequence[Term]], rates: np.ndarray
) -> Iterator[str]:
    """By the dispersion relation of the mean coefficients, as for a Turing pattern."""
    size, scale = len(evaluator.names), np.abs(rates).min(initial=1.0, where=rates != 0)
    for i, series in enumerate(evaluator.series):
        along_it = [
            (row, term, math.prod(c.mean() for _, c in term.layers))
            for row in range(size)
            for term in terms[row]
            if sum(term.orders) == term.orders[i] and (len(term.layers) == 1 or term.orders[i])
        ]
        waves, growth = series.size / series.axis.length * np.logspace(0, 4, 49), []
        for k in waves:
            parts = np.zeros((1 + max(term.rate for _, term, _ in along_it), size, size), complex)
            for row, term, factor in along_it:
                parts[term.rate, row, term.field] += factor * (1j * k) ** term.orders[i]
            try:
                found = all_pairs(list(parts), np.pi * (1 + 1j) * scale)[0]
            except (np.linalg.LinAlgError, ValueError, IndexError):  # such waves have no rates
                return
            growth.append((found.real - 1e-2 * np.abs(found)).max(initial=-np.inf))
        if max(growth) > 1.1 * max(growth[0], rates.real.max(initial=0)):
            yield (
                f"waves of the length {2 * np.pi / waves[np.argmax(growth)]:.2g} along "
                f"{evaluator.axes[i]} seem to grow faster than any on the grid. Use more nodes."
            )
