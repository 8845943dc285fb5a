"""The Taylor–Green vortex: its exact fields, and how far a computed vorticity is from them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

import optixde as ox
from optixde.workbook.analysis import measures


def exact(like: xr.DataArray, viscosity: float) -> xr.Dataset:
    x, y, decay = like.x, like.y, np.exp(-2 * viscosity * like.t)
    fields = {
        "vorticity": 2 * np.sin(x) * np.sin(y) * decay,
        "u": np.sin(x) * np.cos(y) * decay,
        "v": -np.cos(x) * np.sin(y) * decay,
        "pressure": (np.cos(2 * x) + np.cos(2 * y)) / 4 * decay**2,
    }
    return xr.Dataset(fields)


def recovered(basis: ox.Basis, w: xr.DataArray) -> xr.Dataset:
    u, v = ox.fluids.velocity(basis, w)
    fields = {"vorticity": w.values, "u": u, "v": v, "pressure": ox.fluids.pressure(basis, u, v)}
    return xr.Dataset({name: w.copy(data=values) for name, values in fields.items()})


def assess(basis: ox.Basis, w: xr.DataArray, viscosity: float) -> dict[str, float]:
    ours, truth, d = recovered(basis, w), exact(w, viscosity), basis.differentiate
    energy = float(measures.integral(ours.u**2 + ours.v**2)) / 2
    enstrophy = float(measures.integral(w**2)) / 2
    decay = np.exp(-4 * viscosity * float(w.t))
    return {
        "t": float(w.t),
        **{f"{name}_error": float(measures.relative(ours[name], truth[name])) for name in ours},
        "divergence": np.abs(d(ours.u, x=1) + d(ours.v, y=1)).max(),
        "advection": measures.worst(ours.u * d(w, x=1) + ours.v * d(w, y=1)),
        "energy": energy,
        "enstrophy": enstrophy,
        "exact_decay": decay,
        "energy_error": abs(energy / (np.pi**2 * decay) - 1),
        "enstrophy_error": abs(enstrophy / (2 * np.pi**2 * decay) - 1),
    }


def fading_vortex(n: int, viscosity: float, dt: float, end: float, dealias: str) -> xr.Dataset:
    """The final vorticity, and the errors after every step. Figures 6, S18 and S19 all show it."""
    side = ox.Periodic(0, 2 * np.pi, n)
    basis = ox.Basis(ox.Grid(x=side, y=side))
    flow = ox.fluids.navier_stokes(basis, viscosity, dealias)
    times = np.linspace(0, end, max(1, round(end / dt)) + 1)
    w = ox.evolve(flow, lambda x, y: 2 * np.sin(x) * np.sin(y), t=times, dt=dt).vorticity
    history = pd.DataFrame([assess(basis, now, viscosity) for now in w]).set_index("t").to_xarray()
    final = {"vorticity": w[-1], "exact": exact(w[-1], viscosity).vorticity}
    return history.assign({name: field.drop_vars("t") for name, field in final.items()})
