"""Compiled calls, cached on disk, and chains of them that run without Python in between.

Every compiled function takes one table of machine words, which holds its arrays' addresses, sizes
and strides. Since all have that signature, one compiled loop can run any list of them.
"""

import ctypes
import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from optixde.errors import SolverError

_Function = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)

_CHAIN = """
from llvmlite import ir

@numba.extending.intrinsic
def call(_, address, table):
    def emit(context, builder, signature, args):
        word, pointer = args[0].type, ir.IntType(8).as_pointer()
        function = builder.inttoptr(args[0], ir.FunctionType(word, [pointer] * 3).as_pointer())
        return builder.call(function, [builder.inttoptr(args[1], pointer)] * 3)
    return intp(intp, intp), emit
"""
_CHAIN_BODY = [
    "for _ in range(n[0]):",
    "    for i in range(n[1]):",
    "        if not call(n[2 + 2 * i], n[3 + 2 * i]):",
    "            return 0",
]


class Call:
    """`owners` are the objects whose memory the table points to."""

    def __init__(self, function: Any, table: Sequence[int], owners: Any) -> None:
        self._function, self._owners = function, owners
        self._table = (ctypes.c_ssize_t * len(table))(*table)
        self.words = (
            ctypes.cast(function, ctypes.c_void_p).value or 0,
            ctypes.addressof(self._table),
        )

    def __call__(self) -> None:
        # Numba prints an exception in a compiled function, and returns zero from it.
        if not self._function(self._table, self._table, self._table):
            raise SolverError("a transform failed, most likely for lack of memory.")


class Chain(Call):
    def __init__(self, calls: Sequence[Call]) -> None:
        table = [1, len(calls), *(word for call in calls for word in call.words)]
        super().__init__(compiled("float64", _CHAIN_BODY, _CHAIN), table, calls)

    def repeat(self, count: int) -> None:
        self._table[0] = count
        try:
            self()
        finally:
            self._table[0] = 1


def address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def compiled(real: str, body: Sequence[str], preamble: str = "") -> Any:
    """The body sees its table as addresses of real arrays `r`, of complex ones `z`, and as `n`."""
    pair = {"float64": "complex128", "float32": "complex64"}[real]
    signature = f"intp(CPointer(CPointer({real})), CPointer(CPointer({pair})), CPointer(intp))"
    lines = [
        "import math",
        "import numba",
        "import numpy as np",
        f"from numba.types import CPointer, intp, {real}, {pair}",
        preamble,
        f"@numba.cfunc({signature}, cache=True, error_model='numpy')",
        "def function(r, z, n):",
        *("    " + line for line in (*body, "return 1")),
    ]
    return _load("\n".join(lines) + "\n")


@functools.cache
def _cache_folder() -> Path:
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("OPTIXDE_CACHE") or Path(base) / "optixde") / "kernels"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # a read-only or missing home only costs compilation time
        folder = Path(tempfile.mkdtemp(prefix="optixde-kernels-"))
    return folder


@functools.cache
def _load(source: str) -> Any:
    from llvmlite.binding import get_host_cpu_name

    # One function and one processor to a file: Numba's index of several is not safe to share
    # between processes that compile at the same time.
    text = f"# Generated for {get_host_cpu_name()}.\n{source}".encode()
    name = "optixde_kernel_" + hashlib.sha256(text).hexdigest()[:24]
    path = _cache_folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != text:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(text)
        os.replace(draft.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return _Function(module.function.address)
