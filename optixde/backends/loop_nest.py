"""The loops that an elementwise kernel needs over its arrays, for the CPU and for CUDA alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class LoopNest(NamedTuple):
    arrays: list[Any]  # each view once, since a target may also be a source
    slots: tuple[int, ...]  # the place in `arrays` of each target, and then of each source
    sizes: list[int]  # of the loops, outermost first
    strides: list[list[int]]  # for each array and loop, in elements


def loop_nest(
    targets: Sequence[Any], sources: Sequence[Any], address: Callable[[Any], int]
) -> LoopNest:
    """As few loops as the arrays' layouts allow."""
    shape, views = targets[0].shape, dict[Any, int]()
    arrays, slots = list[Any](), []
    for array in (*targets, *sources):
        key = address(array), array.shape, array.strides, array.dtype
        if key not in views:
            views[key] = len(arrays)
            arrays.append(array)
        slots.append(views[key])
    by_array = [_broadcast_strides(array, shape) for array in arrays]
    loops: list[tuple[int, list[int]]] = []
    for axis, size in enumerate(shape):
        strides = [each[axis] for each in by_array]
        if loops and loops[-1][1] == [size * stride for stride in strides]:
            loops[-1] = loops[-1][0] * size, strides
        elif size != 1:
            loops.append((size, strides))
    loops = loops or [(1, [1] * len(arrays))]
    strides_by_array = [[strides[i] for _, strides in loops] for i in range(len(arrays))]
    return LoopNest(arrays, tuple(slots), [size for size, _ in loops], strides_by_array)


def _broadcast_strides(array: Any, shape: tuple[int, ...]) -> list[int]:
    missing = len(shape) - array.ndim
    # The loops themselves check no bounds.
    pairs = zip(array.shape, shape[missing:], strict=True)
    if missing < 0 or any(n not in (1, m) for n, m in pairs):
        raise ValueError(f"an array of shape {array.shape} does not broadcast to {shape}.")
    own = zip(array.shape, array.strides, strict=True)
    return [0] * missing + [0 if n == 1 else stride // array.itemsize for n, stride in own]
