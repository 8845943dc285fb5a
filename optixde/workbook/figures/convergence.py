"""Figures S8 and S13, which have the same four panels for two equations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from optixde.workbook.analysis import measures
from optixde.workbook.figures.sheet import GUIDE, Sheet, against, power_law

STEP = r"$\Delta t$"


def error_against_step(sheet: Sheet, table: pd.DataFrame, column: str, ylabel: str) -> None:
    curves = {"computed": (table.dt, table[column]), **power_law(table.dt, table[column], 2)}
    sheet.sweep("Convergence in time", STEP, ylabel, curves, legend_columns=2)


def in_time(
    table: pd.DataFrame, runs: Mapping[int, xr.DataArray], reference: xr.DataArray
) -> Sheet:
    sheet = Sheet([2, 2], 2.3)
    error_against_step(sheet, table, "max_error", r"$e_\max$")
    orders = {
        "observed": (table.dt, table.order),
        "theory": (table.dt, np.full(len(table), 2), GUIDE),
    }
    spread = max(0.02, 1.2 * (table.order - 2).abs().max())
    sheet.sweep("Observed order", STEP, "$p$", orders, log="x", ylim=(2 - spread, 2 + spread))
    histories = {
        f"{n} steps": against(measures.relative(u, reference)[1:]) for n, u in runs.items()
    }
    sheet.lines(
        "Error history", "$t$", "relative $L^2$ error", histories, log="y", legend_columns=3
    )
    sheet.log_image(f"Pointwise error, {max(runs)} steps", runs[max(runs)] - reference)
    return sheet
