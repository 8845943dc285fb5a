"""Statistics of the cylinder's histories, which may come from a run or from the committed CSV."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import optixde as ox

_COLUMNS = ["drag", "lift", "probe_0_u", "probe_0_v", "courant", "solid_speed"]
_COLUMNS += ["fringe_residual", "divergence"]
_WEAKEST_SWING = 1e-2  # in RMS. Less is the dying echo of the nudge that starts a run.
_ONSET = 47.4  # the Reynolds number below which a cylinder's wake is steady


def history(run: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame({name.replace("_0", ""): run[name].values for name in _COLUMNS})
    table.insert(0, "t", run.sample_time.values.round(9))
    return table


def side_by_side(histories: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The drag and lift of several runs in one table, for the repository."""
    forces = {
        f"{name} {label}": table.set_index("t")[name].round(6)
        for label, table in histories.items()
        for name in ("drag", "lift")
    }
    return pd.DataFrame(forces).reset_index()


def frequency(times: Any, signal: Any, method: str = "spectrum") -> float:
    """The Strouhal number, by default by the paper's estimator. NaN without steady shedding."""
    try:
        is_strong = np.std(signal) >= _WEAKEST_SWING
        return ox.fluids.strouhal(times, signal, method=method) if is_strong else np.nan
    except ox.ProblemError:
        return np.nan


def force_statistics(table: pd.DataFrame, settled: float) -> dict[str, float]:
    """Over the time from `settled` on. `strouhal` is by the paper's estimator."""
    late = table[table.t >= settled]
    middle = (late.t.iloc[0] + late.t.iloc[-1]) / 2
    return {
        "drag": late.drag.mean(),
        "lift_rms": late.lift.std(ddof=0),
        "strouhal": frequency(late.t, late.lift),
        "strouhal_crossings": frequency(late.t, late.lift, "crossings"),
        "drag_first_half": late.drag[late.t <= middle].mean(),
        "drag_second_half": late.drag[late.t >= middle].mean(),
    }


def over_whole_cycles(run: xr.Dataset, settled: float) -> dict[str, float]:
    """From the first to the last time after `settled` at which the lift rises through zero."""
    late = run[["drag", "lift"]].sel(step_time=slice(settled, None))
    lift = late.lift.values
    (rising,) = np.nonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    cycles = late.isel(step_time=slice(rising[0], rising[-1])) if len(rising) > 1 else late
    return {
        "drag": float(cycles.drag.mean()),
        "lift_rms": float(cycles.lift.std()),
        "strouhal": frequency(late.step_time, lift, "crossings"),
    }


def statistics(table: pd.DataFrame, settled: float) -> dict[str, float]:
    late = table[table.t >= settled]
    return {
        **force_statistics(table, settled),
        "strouhal_probe": frequency(late.t, late.probe_v),
        "divergence": table.divergence.max(),
        "courant": late.courant.max(),
        "courant_at_start": table.courant.max(),
        "solid_speed": table.solid_speed.iloc[-1],
    }


def published(reynolds: float) -> list[dict[str, Any]]:
    """Published fits for a two-dimensional wake in an unbounded stream. NaN if it is steady."""
    reynolds = reynolds if reynolds > _ONSET else np.nan
    friction = 2.5818 / reynolds**0.4369
    form = 1.4114 - 0.2668 * reynolds**0.1648 * np.exp(-3.375e-3 * reynolds)
    excess = reynolds / _ONSET - 1
    return [
        {"source": "Henderson (1995), fit to simulations", "drag": friction + form},
        {
            "source": "Norberg's fit, in Qu et al. (2013)",
            "lift_rms": (excess / 30 + excess**2 / 90) ** 0.5,
        },
        {"source": "Williamson and Brown (1998), fit", "strouhal": 0.2698 - 1.0271 / reynolds**0.5},
    ]
