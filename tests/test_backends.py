import functools
import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import circle, final, gap
from problems import PROBLEMS, distance, every_function
from scipy import special

import optixde as ox
from optixde.backends import Backend, make_backend


class Opaque:
    """A buffer on a pretend device: it has a shape and slices, and refuses all else."""

    __array_ufunc__ = None

    def __init__(self, hidden):
        self.hidden, self.shape = hidden, hidden.shape

    def __getitem__(self, index):
        assert all(isinstance(part, slice) or part is ... for part in index)
        return Opaque(self.hidden[index])

    def __array__(self, *args, **kwargs):
        raise AssertionError("a solver treated a device buffer as a host array")


class PretendDevice(Backend):
    """Shares no code with the Numba path: it interprets each kernel with NumPy."""

    name = "pretend"

    def __init__(self):
        super().__init__("double")

    def zeros(self, shape, is_complex):
        return Opaque(np.zeros(shape, self.host_dtype(is_complex)))

    def is_complex(self, array):
        return np.iscomplexobj(array.hidden)

    def write(self, target, values):
        target.hidden[...] = values

    def read(self, array):
        return array.hidden.copy()

    def all_finite(self, array):
        return np.isfinite(array.hidden).all()

    def largest(self, array):
        return np.abs(array.hidden).max()

    def multiply_along(self, matrix, source, target, axis):
        return make_backend().multiply_along(matrix.hidden, source.hidden, target.hidden, axis)

    def transform(self, kind, source, target, axes, normalise):
        return make_backend("scipy").transform(kind, source.hidden, target.hidden, axes, normalise)

    def bind(self, kernel, targets, sources):
        def run():
            values = []
            for name, args, _ in kernel.instructions:
                if name == "source":
                    values.append(sources[args[0]].hidden.copy())
                elif name == "constant":
                    values.append(kernel.constants[args[0]])
                else:
                    known = {"complex": lambda a, b: a + 1j * b, "erf": special.erf}
                    function = known.get(name) or getattr(np, name)
                    values.append(function(*(values[arg] for arg in args)))
            for target, result in zip(targets, kernel.results, strict=True):
                target.hidden[...] = values[result]

        return run


COMPOSED = ["diffusion", "wave", "schrodinger", "allen_cahn", "burgers", "navier_stokes", "etdrk4"]


@pytest.mark.parametrize("name", [*COMPOSED, "driven", "sharp_flow", "shape", "reacting"])
def test_a_backend_needs_only_the_abstract_methods(name):
    assert distance(PROBLEMS[name](backend=PretendDevice()), PROBLEMS[name]()) < 1e-12


def test_inversion_does_not_assume_host_arrays():
    u = ox.models.poisson(circle(backend=PretendDevice()), np.sin)
    assert gap(u, np.sin(circle().grid.coordinates["x"])) < 1e-15


@pytest.mark.parametrize("name", [*COMPOSED, "filtered", "plane_flow"])
def test_scipy_agrees_with_the_default(name):
    assert distance(PROBLEMS[name](backend="scipy"), PROBLEMS[name]()) < 1e-13


@pytest.mark.parametrize("name", COMPOSED)
def test_single_precision_agrees_with_double(name):
    assert 0 < distance(PROBLEMS[name](precision="single"), PROBLEMS[name]()) < 1e-5


@pytest.mark.parametrize("name", ["allen_cahn", "navier_stokes", "wave", "filtered"])
def test_large_arrays_in_blocks_and_threads_give_the_same_result(name):
    run = functools.partial(PROBLEMS[name], steps=2, sizes=(801, 1025))
    assert distance(run(threads=3), run(threads=1, backend="scipy")) < 1e-12


def test_a_large_transform_across_rows_keeps_its_source():
    backend, values = make_backend(threads=2), np.random.default_rng(0).random((1024, 513)) + 1j
    source, target = backend.upload(values), backend.upload(0 * values)
    backend.transform("ifft", source, target, (0,), True)()
    assert gap(target, np.fft.ifft(values, axis=0)) < 1e-14
    assert (source == values).all()


@pytest.mark.parametrize("shape", [(3, 4), (16, 9), (15, 12), (200, 330)])
def test_the_tuned_plane_step_is_etdrk4(shape):
    grid = ox.Grid(x=ox.Periodic(0, 3, shape[0]), y=ox.Periodic(0, 5, shape[1]))
    rough = dict(zip("uv", np.random.default_rng(0).normal(size=(2, *shape)), strict=True))
    run = {"viscosity": 0.01, "initial": rough, "t": 0.002, "dt": 0.001, "threads": 2}
    # A force too small to matter selects the general step.
    with pytest.warns(UserWarning, match="divergence|spectrum"):
        tuned, general = [ox.flow(grid, forcing={"u": f}, **run)[["u", "v"]] for f in (0, 1e-100)]
    assert distance(tuned, general) < 1e-14


def test_scipy_takes_over_where_rocket_fft_is_missing(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert circle().backend.name == "scipy"


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-14), ("single", 1e-5)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_compiled_kernel_does_what_numpy_does(dtype, precision, tolerance):
    u = np.linspace(-0.9, 0.9, 32) * (1 if dtype is float else 1 + 0.3j)
    flow = ox.Pointwise(circle(dtype=dtype, precision=precision), every_function)
    assert gap(final(flow, u, 1, 1), every_function(u)) < tolerance


def test_kernels_are_cached_on_disk_whatever_their_parameters(tmp_path):
    def compiled_after(rate, cache):
        flow = f"ox.Pointwise(ox.Basis(None), lambda u: {rate} * u)"
        code = f"import optixde as ox; ox.evolve({flow}, 1, t=1, dt=1)"
        subprocess.run(
            [sys.executable, "-c", code],
            env={**os.environ, "OPTIXDE_CACHE": str(cache)},
            check=True,
        )
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    first = compiled_after(0.5, tmp_path)
    assert first
    assert compiled_after(0.25, tmp_path) == first
    unusable = next(iter(first))  # a file, so no folder can be made inside it
    assert compiled_after(0.5, unusable) == first


def test_a_kernel_honours_out():
    def halve(u):
        np.multiply(u, 0.5, out=u)
        u += 1
        return u

    assert gap(final(ox.Pointwise(circle(), halve), 4, 1, 1), 3) == 0
