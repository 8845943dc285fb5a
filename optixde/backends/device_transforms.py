"""Every transform from an array library's FFTs. Sines and cosines come from mirror images."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optixde.backends.base import logical_length
from optixde.backends.device_arrays import DeviceArrays
from optixde.backends.vectors import Array

Function = Callable[[Array], Array]


def plan(
    backend: DeviceArrays,
    kind: str,
    source: Array,
    target: Array,
    axes: tuple[int, ...],
    normalise: bool,
) -> Function:
    xp, norm = backend.xp, "forward" if normalise != kind.startswith("i") else "backward"
    if kind == "irfft":
        return _inverse_real(backend, target.shape[axes[0]], axes[0], norm)
    if not kind[-1].isdigit():
        function = getattr(xp.fft, kind + "n")
        sizes = [source.shape[axis] for axis in axes]
        return lambda x: function(x, s=sizes, axes=axes, norm=norm)
    passes = [_trigonometric(backend, kind, source, axis, normalise) for axis in axes]

    def of_real(x: Array) -> Array:
        for each in passes:
            x = each(x)
        return x

    if backend.is_complex(source):
        return lambda z: of_real(xp.real(z)) + 1j * xp.astype(of_real(xp.imag(z)), z.dtype)
    return of_real


def _index(axis: int, part: slice) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, part, ...)


def _inverse_real(backend: DeviceArrays, n: int, axis: int, norm: str) -> Function:
    """cuFFT's result is undefined unless the modes that are their own mirror images are real."""
    xp = backend.xp
    edges = [_index(axis, slice(i, i + 1)) for i in ((0, n // 2) if n % 2 == 0 else (0,))]

    def transform(z: Array) -> Array:
        safe = xp.asarray(z, copy=True)
        for edge in edges:
            backend.assign(safe[edge], xp.real(z[edge]))
        return xp.fft.irfft(safe, n=n, axis=axis, norm=norm)

    return transform


def _trigonometric(
    backend: DeviceArrays, kind: str, like: Array, axis: int, normalise: bool
) -> Function:
    xp, n, is_sine = backend.xp, like.shape[axis], kind.startswith("dst")
    period, modes = logical_length(kind, like, like, axis), np.arange(n) + is_sine
    # Types 2 and 3 are shifted by half a cell, and sines are a quarter turn from cosines.
    turn = {"1": 0, "2": -1, "3": 1}[kind[3]] * np.pi * modes / period
    weights = np.exp(1j * turn) * (-1j if kind == "dst3" else 1j if is_sine else 1)
    weights = weights / period if normalise else weights
    factor = backend.upload(weights.reshape([-1 if i == axis else 1 for i in range(like.ndim)]))
    zero = backend.zeros(tuple(1 if i == axis else m for i, m in enumerate(like.shape)), False)
    if kind[3] == "3":
        inverse = _inverse_real(backend, period, axis, "forward")

        def third(x: Array) -> Array:
            parts = [zero, x * factor] if is_sine else [x * factor, zero]
            return inverse(xp.concat(parts, axis=axis))[_index(axis, slice(0, n))]

        return third

    def mirrored(x: Array) -> Array:
        image = xp.flip(x, axis=axis)
        if kind == "dct1":
            parts = [x, image[_index(axis, slice(1, n - 1))]]
        elif kind == "dst1":
            parts = [zero, x, zero, -image]
        else:
            parts = [x, -image if is_sine else image]
        spectrum = xp.fft.rfft(xp.concat(parts, axis=axis), n=period, axis=axis)
        return xp.real(spectrum[_index(axis, slice(int(is_sine), n + is_sine))] * factor)

    return mirrored
