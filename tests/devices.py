"""The devices that the backends' contract is tested on."""

import ctypes
import functools
import importlib.util
import math
import shutil
import subprocess
import sys
import tempfile
import types
from collections import Counter
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
from scipy import special

import optixde as ox
from optixde.backends import make_backend
from optixde.backends.device import DeviceBackend

NAMES = ["strict", "torch:cpu", "torch:cuda", "cupy"]


class StrictDevice(DeviceBackend):
    """Refuses host arrays and all that is not in the standard. It counts what crosses."""

    def __init__(self, precision="double"):
        super().__init__("strict", strict, strict.Device("device1"), precision)
        self.counts, self.kernels = Counter(), []

    def to_device(self, values):
        self.counts["uploads"] += 1
        return super().to_device(values)

    def to_host(self, array):
        self.counts["field downloads" if array.ndim > 1 else "short downloads"] += 1
        return np.array(array.to_device(strict.Device("CPU_DEVICE")))

    def special(self, name):
        def function(x):
            values = getattr(special, name)(np.array(x.to_device(strict.Device("CPU_DEVICE"))))
            return strict.asarray(values, device=self.device)

        return function


def device(name, precision="double"):
    if name == "strict":
        return StrictDevice(precision)
    if name == "torch:cpu":
        pytest.importorskip("torch")
        return make_backend(name, precision, threads=1)
    if isinstance(reason := _usable(name), str):
        pytest.skip(reason)
    return make_backend(name, precision)


@functools.cache
def _usable(name):
    try:
        return make_backend(name)
    except ox.ProblemError as error:
        return str(error)


def compile_for_a_gpu(source):
    """With NVRTC and CuPy's own headers, which takes no device."""
    from cupy.cuda import nvrtc

    packages = Path(importlib.util.find_spec("cupy").origin).parent.parent
    own = packages / "cupy" / "_core" / "include"
    folders = [own, *(own / "cupy" / "_cccl").iterdir(), *packages.glob("nvidia/*/include")]
    options = ["--std=c++17", "-arch=sm_80", "--device-as-default-execution-space"]
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, options + [f"-I{folder}" for folder in folders])
        return nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError:
        raise SyntaxError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


class _Array(np.ndarray):
    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.__array_interface__["data"][0])


class _RawKernel:
    """Compiles the CUDA source for the CPU, and runs each of its threads in turn."""

    def __init__(self, source, name):
        declared = source.partition(f"void {name}(")[2].partition(")")[0]
        names = ", ".join(each.split()[-1] for each in declared.split(", "))
        text = f"""#include <complex>
            #define __global__
            using namespace std;
            static struct {{ unsigned x; }} blockIdx, blockDim, threadIdx;
            {source.replace("#include <cupy/complex.cuh>", "")}
            extern "C" void launch(long long blocks, long long threads, {declared}) {{
              blockDim.x = threads;
              for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
                for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) {name}({names});
            }}"""
        self._kinds = [each.rpartition(" ")[0] for each in declared.split(", ")]
        self._real = np.float64 if "typedef double R" in source else np.float32
        with tempfile.TemporaryDirectory() as folder:
            library = f"{folder}/kernel.so"
            command = ["g++", "-shared", "-fPIC", "-o", library, "-xc++", "-"]
            subprocess.run(command, input=text, text=True, check=True)
            self._launch = ctypes.CDLL(library).launch

    def __call__(self, grid, block, arguments):
        wanted = {"R": self._real, "long long": np.int64, "R*": np.uint64, "Z*": np.uint64}
        assert [type(a) for a in arguments] == [wanted[kind] for kind in self._kinds]
        words = [np.ctypeslib.as_ctypes_type(a.dtype)(a.item()) for a in arguments]
        self._launch(ctypes.c_int64(math.prod(grid)), ctypes.c_int64(math.prod(block)), *words)


def pretend_cupy(monkeypatch, raw_kernel=_RawKernel):
    """NumPy in CuPy's place, so that the CuPy backend's own code runs with no GPU."""
    if raw_kernel is _RawKernel and not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    import array_api_compat
    from array_api_compat import numpy as standard

    xp = types.ModuleType("xp")
    xp.__getattr__ = lambda name: getattr(standard, name)
    for name in ("zeros", "full", "asarray"):
        make = getattr(standard, name)
        setattr(xp, name, lambda *a, make=make, **k: make(*a, **k).view(_Array))
    cupy = types.ModuleType("cupy")
    cupy.__dict__.update(fft=np.fft, ones=np.ones, asnumpy=np.array, RawKernel=raw_kernel)
    runtime = types.SimpleNamespace(getDeviceCount=lambda: 1)
    cupy.cuda = types.SimpleNamespace(runtime=runtime, Device=lambda: "cpu")
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(array_api_compat, "cupy", xp, raising=False)
