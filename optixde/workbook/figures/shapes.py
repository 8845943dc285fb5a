"""Figures of the sharp method."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.patches import Polygon

from optixde.workbook.figures.sheet import Sheet, against


def side_by_side(fields: Mapping[str, Mapping[str, xr.DataArray]], table: pd.DataFrame) -> Sheet:
    """For each shape: the exact answer, each method's error, and error against time."""
    sheet = Sheet([3] * len(fields) + [len(fields)], 2.1)
    for shape, results in fields.items():
        sheet.image(f"{shape}, exact", results["exact"])
        for method in ("penalty", "sharp"):
            error = results[method] - results["exact"]
            ax = sheet.log_image(f"Error, {method}", error.fillna(0), decades=12, top=0)
            ax.images[0].set_alpha(error.notnull().values.T.astype(float))
    for shape, rows in table.groupby("shape", sort=False):
        curves = {name: (r.seconds, r.rms_error) for name, r in rows.groupby("method", sort=False)}
        ax = sheet.sweep(str(shape), "seconds", "RMS error", curves, legend_columns=2)
        ax.set_xlim(10 ** np.floor(np.log10(rows.seconds.min())), 2 * rows.seconds.max())
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    return sheet


def wake(
    sheet: Sheet, title: str, vorticity: xr.DataArray, outline: np.ndarray, top: float
) -> None:
    ax = sheet.image(f"{title}: vorticity, clipped to ±{top:g}", vorticity, limits=(-top, top))
    ax.add_patch(Polygon(outline, facecolor="0.85", edgecolor="k", linewidth=0.4))


def cylinders(runs: Mapping[float, xr.Dataset]) -> Sheet:
    sheet = Sheet([2] * len(runs), 1.9)
    circle = shapely.get_coordinates(shapely.Point(0, 0).buffer(0.5))
    for reynolds, run in runs.items():
        near = run.vorticity.sel(x=slice(-2, 14), y=slice(-3.6, 3.6))
        wake(sheet, f"Re = {reynolds:g}", near, circle, 3)
        later = run.sel(step_time=slice(0.5, None))  # the impulsive start would set the scale
        curves = {"$C_D$": against(later.drag), "$C_L$": against(later.lift)}
        sheet.lines("Drag and lift", "$t$", "coefficient", curves, legend_columns=2)
    return sheet


def from_files(fields: Mapping[str, xr.DataArray], flow: xr.Dataset, outline: np.ndarray) -> Sheet:
    sheet = Sheet([len(fields), 2], 2.2)
    for title, field in fields.items():
        sheet.image(title, field, colours="inferno")
    wake(sheet, "Airfoil", flow.vorticity[-1].sel(x=slice(-1, 4), y=slice(-1.2, 1.2)), outline, 8)
    later = flow.sel(step_time=slice(0.2, None))
    curves = {"$C_D$": against(2 * later.force_x), "$C_L$": against(2 * later.force_y)}
    sheet.lines("Drag and lift", "$t$", "coefficient", curves, legend_columns=2)
    return sheet
