"""A two-dimensional transform in its two halves, with pointwise work in between.

Along x every column is needed. Along y the rows are independent, so they go to the nodes and back
a block at a time, while the block is in the cache, and rows with no work to do are skipped.
Each thread takes its own blocks.
"""

from collections.abc import Callable, Sequence

from optixde.backends import Array, Op
from optixde.operators.workspace import Workspace

_ROWS_AT_ONCE = 16  # the FFT library's vector lanes each take a row


def along_x(work: Workspace, kind: str, spectrum: Array) -> Op:
    return work.backend.transform(kind, spectrum, spectrum, (0,), normalise=kind == "fft")


def transform_row_blocks(
    work: Workspace,
    sources: Sequence[Array],
    targets: Sequence[Array],
    operate: Callable[[slice, list[Array]], Op],
    rows: slice = slice(None),
) -> list[Op]:
    """`operate` gets a block's rows and its fields, and leaves its results in the first ones."""
    backend, (height, width) = work.backend, work.transform.shape
    size = min(height, max(1, backend.block_points // width // _ROWS_AT_ONCE) * _ROWS_AT_ONCE)
    top, bottom, _ = rows.indices(height)
    starts = range(top, bottom, size)
    lanes: list[list[Op]] = [[] for _ in range(max(1, min(backend.threads, len(starts) // 2)))]
    for number, first in enumerate(starts):
        lane, block = number * len(lanes) // len(starts), slice(first, min(first + size, bottom))
        buffers = (work.block((lane, i), (size, width)) for i in range(len(sources)))
        fields = [buffer[: block.stop - first, :] for buffer in buffers]
        for source, field in zip(sources, fields, strict=True):
            lanes[lane].append(backend.transform("irfft", source[block, :], field, (1,), False))
        lanes[lane].append(operate(block, fields))
        for field, target in zip(fields, targets, strict=False):
            lanes[lane].append(backend.transform("rfft", field, target[block, :], (1,), True))
    return backend.together(lanes)
