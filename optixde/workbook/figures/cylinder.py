"""Figures 6, S21, S22 and S29: the wake of a cylinder."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.patches import Circle

from optixde.fluids.shedding import amplitude_spectrum
from optixde.workbook.analysis import wake
from optixde.workbook.figures import taylor_green
from optixde.workbook.figures.sheet import GUIDE, Sheet, columns


def _wake(sheet: Sheet, run: xr.Dataset, name: str) -> None:
    length, height = (float(run[axis][1]) * run.sizes[axis] for axis in "xy")
    x, y = length / 4, height / 2
    near = run.sel(x=slice(x - 2, x + 14), y=slice(y - 3.6, y + 3.6))
    if name == "speed":
        ax = sheet.image("Speed", (near.u**2 + near.v**2) ** 0.5)
    elif name == "u":
        ax = sheet.image("Streamwise velocity", near.u, colours="cividis")
    else:
        # The extremes lie in the thin layer on the body, and would wash the wake out.
        title, top = {"p": ("Pressure", 0.8), "vorticity": ("Vorticity", 3.0)}[name]
        ax = sheet.image(f"{title}, clipped to ±{top:g}", near[name], limits=(-top, top))
    ax.add_patch(Circle((x, y), 0.5, facecolor="0.85", edgecolor="k", linewidth=0.4))


def _forces(sheet: Sheet, history: pd.DataFrame) -> None:
    after_start = history[history.t >= 0.5]  # the impulsive start would set the scale
    curves = columns(after_start, "t", {"drag": "$C_D$", "lift": "$C_L$"})
    sheet.lines("Drag and lift", "$t$", "coefficient", curves, legend_columns=2)


def _lift_spectrum(sheet: Sheet, late: pd.DataFrame) -> None:
    frequencies, amplitudes = amplitude_spectrum(late.t.values, late.lift.values)
    shown, peak = frequencies <= 1, wake.frequency(late.t, late.lift)
    curves: dict[str, tuple[Any, ...]] = {"lift": (frequencies[shown], amplitudes[shown])}
    if np.isfinite(peak):
        span = [amplitudes[shown].min(), amplitudes.max()]
        curves[f"St = {peak:.5f}"] = ([peak, peak], span, GUIDE)
    sheet.lines(
        "Lift spectrum", r"$f D / U_\infty$", "amplitude", curves, log="y", legend_columns=2
    )


def _probe(sheet: Sheet, history: pd.DataFrame) -> None:
    curves = columns(history, "t", {"probe_u": "$u$", "probe_v": "$v$"})
    sheet.lines("Wake probe", "$t$", "velocity", curves, legend_columns=2)


def fields(run: xr.Dataset) -> Sheet:
    sheet = Sheet([2, 2], 1.75)
    for name in ("speed", "u", "p", "vorticity"):
        _wake(sheet, run, name)
    return sheet


def diagnostics(history: pd.DataFrame, settled: float) -> Sheet:
    sheet = Sheet([2, 2], 2.2)
    _forces(sheet, history)
    labels = {"solid_speed": "speed in the solid", "fringe_residual": "residual at the inlet"}
    curves = {**columns(history, "t", labels)}
    curves |= columns(history.dropna(), "t", {"divergence": r"$\|\nabla\cdot\mathbf{u}\|_\infty$"})
    sheet.lines("Constraints", "$t$", "largest value", curves, log="y", legend_columns=2)
    _lift_spectrum(sheet, history[history.t >= settled])
    _probe(sheet, history)
    return sheet


def overview(vortex: xr.Dataset, run: xr.Dataset, history: pd.DataFrame, settled: float) -> Sheet:
    sheet = Sheet([3, 3, 2, 3], 1.9, "a  b  c d")
    sheet.image("Taylor–Green: exact $ω$", vortex.exact)
    sheet.image("Computed $ω$", vortex.vorticity)
    sheet.error("Absolute error", vortex.vorticity - vortex.exact)
    taylor_green.history_panels(sheet, vortex.drop_dims(["x", "y"]).to_dataframe().reset_index())
    _wake(sheet, run, "speed")
    _wake(sheet, run, "vorticity")
    late = history[history.t >= settled]
    _forces(sheet, history)
    _lift_spectrum(sheet, late)
    _probe(sheet, late)
    return sheet


def robustness(table: pd.DataFrame, production: Mapping[str, float]) -> Sheet:
    sheet = Sheet([3, 3], 2.1)
    names = {
        "eta": ("Penalty", r"$\eta$"),
        "mask": ("Mask width", r"$\varepsilon_\chi / h$"),
        "height": ("Box height", "$L_y / D$"),
    }
    for column, ylabel in (
        ("drag", r"mean drag $\overline{C}_D$"),
        ("strouhal", "Strouhal number"),
    ):
        low, high = table[column].min(), table[column].max()
        limits = (1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low) if low < high else (None, None)
        for name, (title, xlabel) in names.items():
            rows = table[table.varied == name]
            curves = columns(rows, "value", {column: ""})
            ax = sheet.sweep(title, xlabel, ylabel, curves, log="x", ylim=limits)
            ax.axvline(production[name], **GUIDE)
    return sheet
