"""Times and memory, and the GPU to measure them on."""

from __future__ import annotations

import ctypes
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from optixde.backends import Backend, make_backend
from optixde.errors import ProblemError

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def keep_heap_warm() -> None:
    """Stop glibc from handing memory back, or page faults would inflate the FFT unit."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_MMAP_MAX, 0)


def _seconds(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def race(actions: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Each action's best time in seconds. They take turns, after one round to compile."""
    keep_heap_warm()
    rounds = [list(map(_seconds, actions.values())) for _ in range(repeats + 1)]
    return dict(zip(actions, np.min(rounds[1:], axis=0).tolist(), strict=True))


def typical_ms(
    run: Callable[[int], Any], backend: Backend, repeats: int, least_seconds: float
) -> tuple[float, float]:
    """The paper's protocol: the median and the interquartile range of one step's milliseconds.

    `run(steps)` is warmed up first, and the device is waited for before and after each sample.
    """
    keep_heap_warm()

    def sample(steps: int) -> float:
        backend.synchronise()
        start = time.perf_counter()
        run(steps)
        backend.synchronise()
        return (time.perf_counter() - start) / steps

    sample(1)
    steps = math.ceil(least_seconds / sample(2))
    steps = math.ceil(least_seconds / sample(steps)) if steps > 1 else 1
    low, median, high = np.quantile(
        [1e3 * sample(steps) for _ in range(repeats)], [0.25, 0.5, 0.75]
    )
    return float(median), float(high - low)


def cold_start(code: str) -> float:
    """The seconds that a new Python process takes over this code, with no kernel compiled yet."""
    with tempfile.TemporaryDirectory() as folder:
        command, variables = [sys.executable, "-c", code], {**os.environ, "OPTIXDE_CACHE": folder}
        return _seconds(lambda: subprocess.run(command, env=variables, check=True))


def on_one_thread(function: Callable[..., Any], *args: Any) -> Any:
    """Its result from a new process, since a loaded BLAS keeps its threads. All goes as JSON."""
    name = function.__name__
    code = f"import json, sys; from {function.__module__} import {name}\n"
    code += f"print(json.dumps({name}(*json.loads(sys.argv[1]))))"
    variables = os.environ | {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL")}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code, json.dumps(args)], env=variables)
    )


def added_memory(setup: str, code: str) -> float:
    """By how many GB `code` raises the peak resident size of a new process that has run `setup`."""
    report = "\nimport resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)\n"
    # A child's peak starts from its parent's size, so a small process stands in between.
    between = "import subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]], check=True)"
    script = (setup + report if setup else "print(0)\n") + code + report
    lines = subprocess.check_output([sys.executable, "-c", between, "-c", script]).split()
    return (int(lines[-1]) - int(lines[0])) * (1 if sys.platform == "darwin" else 1024) / 1e9


def peak_memory(code: str) -> float:
    """The peak resident size, in GB, of a new Python process that runs this code."""
    return added_memory("", code)


def accelerator() -> tuple[Backend | None, str]:
    """A GPU's backend and its name; or None, and the reason. OPTIXDE_GPU names one, or "none"."""
    asked, reasons = os.environ.get("OPTIXDE_GPU"), []
    if asked == "none":
        return None, "OPTIXDE_GPU is none"
    for name in [asked] if asked else ["cupy", "torch:cuda"]:
        try:
            backend = make_backend(name)
        except ProblemError as error:
            if asked:
                raise
            reasons.append(str(error))
            continue
        if not backend.is_gpu:
            raise ProblemError(f"OPTIXDE_GPU is {asked!r}, which is not a GPU.")
        return backend, f"{backend.hardware()} ({backend.name})"
    return None, " ".join(reasons)
