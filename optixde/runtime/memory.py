"""Refuses a run that cannot fit, before the system would kill it."""

import math
from pathlib import Path

import psutil

from optixde.errors import ProblemError
from optixde.grids.grid import Grid

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def require_memory(grid: Grid, outputs: int, working: int, item_size: int) -> None:
    """`outputs` and `working` count arrays of the grid's size."""
    each = math.prod(grid.shape) * item_size
    if (outputs + working) * each > 2**26 and (outputs + working) * each > (free := available()):
        raise ProblemError(
            f"this run needs about {outputs * each / 1e9:.3g} GB of memory for its outputs and "
            f"{working * each / 1e9:.3g} GB to work in, but {free / 1e9:.3g} GB is available. "
            'Ask for fewer times in t, a coarser grid, or precision="single".'
        )
