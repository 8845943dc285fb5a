"""Errors, spectra and orders (supplement 1.8). Each reduces over space, and keeps time."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from optixde.backends import host

# Fields are compared only where their coordinates are the same, never on a silent intersection.
xr.set_options(arithmetic_join="exact")


def _space(u: xr.DataArray) -> list[Any]:
    return [dim for dim in u.dims if dim != "t"]


def _spacing(u: xr.DataArray, dim: str = "x") -> float:
    return float(u[dim][-1] - u[dim][0]) / (u.sizes[dim] - 1)


def rms(u: xr.DataArray) -> xr.DataArray:
    return (abs(u) ** 2).mean(_space(u), skipna=False) ** 0.5


def largest(u: xr.DataArray) -> xr.DataArray:
    return abs(u).max(_space(u), skipna=False)


def relative(u: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    return rms(u - reference) / rms(reference)


def worst(series: xr.DataArray) -> float:
    return float(abs(series).max(skipna=False))


def last(series: xr.DataArray) -> float:
    return float(series.values[-1])


def drift(series: xr.DataArray) -> xr.DataArray:
    return abs(series / series.values[0] - 1)


def largest_increase(series: xr.DataArray) -> float:
    """How far a quantity that should only fall ever rises, relative to its first value."""
    return float(np.diff(series.values).clip(min=0).max() / abs(series.values[0]))


def observed_order(table: pd.DataFrame, step: str, error: str) -> pd.Series:
    return np.log(table[error] / table[error].shift()) / np.log(table[step] / table[step].shift())


def are_nested(sizes: Sequence[int]) -> bool:
    """Whether each periodic grid has all the nodes of the one before."""
    return all(fine % coarse == 0 for coarse, fine in itertools.pairwise(sizes))


def coincident(fine: xr.DataArray, n: int) -> xr.DataArray:
    """A periodic field at the nodes that it shares with a grid of `n` nodes to an axis."""
    stride, remainder = divmod(fine.sizes["x"], n)
    if remainder:
        raise ValueError(f"a grid of {n} nodes is not nested in one of {fine.sizes['x']}.")
    return fine.isel({dim: slice(None, None, stride) for dim in _space(fine)})


def resampled(u: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """A complex periodic history on another grid, through the Fourier modes that both have."""
    old, new = u.sizes["x"], like.sizes["x"]
    shared = np.arange(min(old, new)) - min(old, new) // 2
    spectrum = np.zeros(like.shape, complex)
    spectrum[..., shared] = host.fft(u.values)[..., shared] * (new / old)
    return like.copy(data=host.ifft(spectrum))


def successive(fields: Mapping[int, xr.DataArray], spectrally: bool = False) -> list[float]:
    """The largest relative difference between each resolution and the next; NaN for the last."""
    differences = [
        worst(relative(u, resampled(fine, u) if spectrally else coincident(fine, u.sizes["x"])))
        for u, fine in itertools.pairwise(fields.values())
    ]
    return [*differences, np.nan]


def spectrum(u: xr.DataArray) -> xr.DataArray:
    """Fourier amplitudes along x, against the angular wave number k."""
    n = u.sizes["x"]
    k = host.fftshift(2 * np.pi * host.fftfreq(n, _spacing(u)))
    amplitudes = host.fftshift(np.abs(host.fft(u.values)), axes=-1) / n
    return u.copy(data=amplitudes).rename(x="k").assign_coords(k=k)


def tail(u: xr.DataArray) -> xr.DataArray:
    """The share of the power in modes at two thirds of the Nyquist wave number, or beyond."""
    space, n = _space(u), u.sizes["x"]
    power = u.copy(data=np.abs(host.fftn(u.values, axes=range(-len(space), 0))) ** 2)
    squares = sum(xr.DataArray(host.fftfreq(n, 1 / n) ** 2, dims=dim) for dim in space)
    return (power * (squares >= (n / 3) ** 2)).sum(space) / power.sum(space)


def slope(u: xr.DataArray, dim: str = "x") -> xr.DataArray:
    """The spectral derivative, without the Nyquist mode."""
    n, values = u.sizes[dim], np.moveaxis(u.values, u.get_axis_num(dim), -1)
    k = 2 * np.pi * host.fftfreq(n, _spacing(u, dim)) * (2 * np.arange(n) != n)
    derivative = np.moveaxis(host.ifft(1j * k * host.fft(values)), -1, u.get_axis_num(dim))
    return u.copy(data=derivative if np.iscomplexobj(u) else derivative.real)


def integral(u: xr.DataArray) -> xr.DataArray:
    """Over a periodic box."""
    return u.sum(_space(u), skipna=False) * np.prod([_spacing(u, dim) for dim in _space(u)])


def schrodinger_invariants(h: xr.DataArray) -> xr.Dataset:
    energy = integral(abs(slope(h)) ** 2 - abs(h) ** 4) / 2
    return xr.Dataset({"mass": integral(abs(h) ** 2), "energy": energy})


def viscous_layer(u: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """Burgers's central gradient and layer thickness, ours and the reference's on the same grid."""
    ours, theirs = (slope(field).sel(x=0, method="nearest", drop=True) for field in (u, reference))
    thickness_ratio = (largest(u) / abs(ours)) / (largest(reference) / abs(theirs))
    return xr.Dataset(
        {
            "gradient": ours,
            "reference_gradient": theirs,
            "gradient_error": abs(ours - theirs),
            "thickness_error": abs(thickness_ratio - 1),
        }
    )


def mode_errors(run: xr.Dataset) -> dict[str, float]:
    """For a decaying mode: the terminal error, and that of the rate inferred from its norm."""
    norm = rms(run.u.astype(float))
    inferred = -np.log(last(norm) / float(norm[0])) / last(run.t)
    return {
        "error": last(rms(run.u - run.exact)),
        "relative_error": last(relative(run.u, run.exact)),
        "rate_error": abs(inferred - float(run.rate)),
    }


def mode_table(runs: Mapping[tuple[Sequence[int], int, float], xr.Dataset]) -> pd.DataFrame:
    """A row for each run of the diffusion study."""
    rows = [
        {"mode": f"{mode[0]}x{mode[1]}", "n": n, "dt": dt, "steps": int(run.attrs["steps"])}
        | mode_errors(run)
        for (mode, n, dt), run in runs.items()
    ]
    return pd.DataFrame(rows).sort_values(["mode", "n", "steps"])


def mean_square_gradient(u: xr.DataArray) -> xr.DataArray:
    """Over a periodic box."""
    return xr.concat([slope(u, dim) ** 2 for dim in _space(u)], "axis").sum("axis").mean(_space(u))
