"""Each ghost's value as that of a local polynomial, fitted to inside nodes by least squares."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

# By dimension: the polynomial's degree, the nodes that it is fitted to, and the reach in cells.
_DESIGN = {2: (4, 30, 6), 3: (3, 80, 4)}
_GAIN, _FREE_GAIN, _GHOSTS_AT_ONCE = 150, {2: 60, 3: 150}, 4096


class Neighbours(NamedTuple):
    nodes: np.ndarray  # flat indices, a row for each ghost
    steps: np.ndarray  # from the ghost, in cells
    is_real: np.ndarray  # false for the filler, where a ghost has too few


def neighbours(
    is_inside: np.ndarray, ghosts: np.ndarray, seeds: np.ndarray, offsets: np.ndarray
) -> Neighbours:
    """Those nearest to the boundary point, of the nodes that the ghost's own link leads on to."""
    ndim = is_inside.ndim
    _, count, reach = _DESIGN[ndim]
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=ndim)), np.int8)
    cross = ndimage.generate_binary_structure(ndim, 1)[None]
    numbers = np.pad(
        np.where(is_inside, np.arange(is_inside.size).reshape(is_inside.shape), -1), reach, "wrap"
    )
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (2 * reach + 1,) * ndim)
    parts = []
    for first in range(0, len(ghosts), _GHOSTS_AT_ONCE):
        chunk = slice(first, first + _GHOSTS_AT_ONCE)
        nodes = windows[tuple(ghosts[chunk].T)]
        start = np.zeros(nodes.shape, bool)
        start[(np.arange(len(nodes)), *(seeds[chunk] + reach).T)] = True
        reached = ndimage.binary_dilation(start, cross, 2 * reach, nodes >= 0)
        # In a thin tip the nodes are few, and may touch at their corners only.
        is_cramped = reached.reshape(len(nodes), -1).sum(axis=1) < count
        if is_cramped.any():
            reached[is_cramped] = ndimage.binary_dilation(
                start[is_cramped], np.ones_like(cross), reach, nodes[is_cramped] >= 0
            )
        reached = reached.reshape(len(nodes), -1)
        squares = (steps.astype(float) ** 2).sum(axis=1) - 2 * offsets[chunk] @ steps.T
        nearest = np.argpartition(np.where(reached, squares, np.inf), count, axis=1)[:, :count]
        found = np.take_along_axis(nodes.reshape(reached.shape), nearest, 1)
        parts.append((found.clip(0), steps[nearest], np.take_along_axis(reached, nearest, 1)))
    return Neighbours(*map(np.concatenate, zip(*parts, strict=True)))


def monomials(points: np.ndarray, degree: int, factors: np.ndarray | None = None) -> np.ndarray:
    """Along a new last axis: one, then the coordinates, and so on by degree. With `factors`, the
    sum of those times each monomial's value and its slopes."""
    values: dict[tuple[int, ...], np.ndarray] = {(): np.ones(points.shape[:-1])}
    for order in range(1, degree + 1):
        for word in itertools.combinations_with_replacement(range(points.shape[-1]), order):
            values[word] = values[word[:-1]] * points[..., word[-1]]
    if factors is None:
        return np.stack(list(values.values()), axis=-1)
    columns = [
        factors[..., 0] * value
        + sum(
            factors[..., 1 + axis] * values[word[:i] + word[i + 1 :]] for i, axis in enumerate(word)
        )
        for word, value in values.items()
    ]
    return np.stack(columns, axis=-1)


class GhostConditions(NamedTuple):
    """Each ghost's condition, and the ghosts nearby whose conditions can help a cramped fit."""

    factors: np.ndarray  # of the value and of its slopes in cells, which add up to the data
    others: np.ndarray  # a row for each ghost, itself first, and itself again as filler
    steps: np.ndarray  # from its boundary point to theirs


class Fit(NamedTuple):
    of_nodes: sparse.csr_array
    of_data: sparse.csr_array
    degrees: np.ndarray


def fit(
    near: Neighbours,
    offsets: np.ndarray,
    size: int,
    walls: GhostConditions | None,
    lowered: Any = 0,
) -> Fit:
    """Each ghost's value as weights of the inside nodes, and of the data if there are `walls`.

    The degree is the highest whose weights exist and are modest. `lowered` skips so many attempts.
    """
    (count, ndim), width = offsets.shape, near.nodes.shape[1]
    full, gain = (_DESIGN[ndim][0], _GAIN) if walls else (_DESIGN[ndim][0] - 1, _FREE_GAIN[ndim])
    walls = walls or GhostConditions(
        np.zeros((count, 1 + ndim)), np.c_[:count], np.zeros((count, 1, ndim))
    )
    result = np.zeros((count, width + walls.others.shape[1]), walls.factors.dtype)
    degrees, highest = np.full(count, -1), full - lowered + np.zeros(count, int)
    for degree, is_helped in [(full, False), *((d, True) for d in range(full, -1, -1))]:
        (due,) = np.nonzero((degrees < 0) & (highest + is_helped >= degree))
        for chunk in np.array_split(due, 1 + len(due) // _GHOSTS_AT_ONCE) if due.size else ():
            points = near.steps[chunk] - offsets[chunk, None]
            helpers = slice(None if is_helped else 1)
            others, steps = walls.others[chunk, helpers], walls.steps[chunk, helpers]
            rows = monomials(steps, degree, walls.factors[others])
            is_used = np.hstack([near.is_real[chunk], others[:, 1:] != others[:, :1]])
            trust = is_used / (1 + (np.hstack([points, steps[:, 1:]]) ** 2).sum(axis=-1)) ** 3
            basis = np.hstack([monomials(points, degree), rows[:, 1:]])
            target = monomials(-offsets[chunk], degree)
            found, is_exact = _least_weights(basis, trust, rows[:, 0], target)
            result[chunk, :width], result[chunk, width] = found[:, :width], found[:, -1]
            result[chunk, width + 1 : found.shape[1]] = found[:, width:-1]
            degrees[chunk[is_exact & (np.abs(found[:, :-1]).sum(axis=1) < gain)]] = degree

    def matrix(entries: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
        rows, slots = np.nonzero(np.abs(entries) > 1e-11)
        return sparse.csr_array((entries[rows, slots], (rows, columns[rows, slots])), (count, size))

    of_nodes = matrix(result[:, :width], near.nodes, size)
    return Fit(of_nodes, matrix(result[:, width:], walls.others, count), degrees)


def _least_weights(
    basis: np.ndarray, trust: np.ndarray, condition: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows of `basis`, and last of `condition`, that add up to `target`; and whether
    there are such. The condition's weight is free, so the fit meets it exactly."""
    terms, trusted = basis.shape[-1], trust[..., None] * basis.conj()
    system = np.zeros((len(basis), terms + 1, terms + 1), basis.dtype)
    system[:, :-1, :-1] = basis.swapaxes(1, 2) @ trusted + 1e-14 * np.eye(terms)
    system[:, :-1, -1], system[:, -1, :-1] = condition, condition.conj()
    system[:, -1, -1] = ~condition.any(axis=1)
    solution = np.linalg.solve(system, np.pad(target, ((0, 0), (0, 1)))[..., None])
    of_rows, of_condition = (trusted @ solution[:, :-1])[..., 0], solution[:, -1]
    misfit = (of_rows[:, None] @ basis)[:, 0] + of_condition * condition - target
    return np.hstack([of_rows, of_condition]), np.abs(misfit).max(axis=1) < 1e-7
