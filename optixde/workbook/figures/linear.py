"""Figures 2, S1–S3, S23 and S24: the linear benchmarks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from optixde.workbook.analysis import measures
from optixde.workbook.figures.sheet import REFERENCE, Curves, Sheet, against, columns

_ERROR, _RATE = "RMS error $e(T)$", r"rate error $\varepsilon_\lambda$"


def ode_decay(u: xr.DataArray, exact: xr.DataArray) -> Sheet:
    sheet = Sheet([2], 2.4)
    every = max(1, u.size // 20)
    ours = against(u, marker="o", linestyle="", markevery=every)
    sheet.lines(
        "Exponential decay", "$t$", "$u$", {"exact": against(exact, **REFERENCE), "computed": ours}
    )
    sheet.lines("Error", "$t$", r"$|u_h - u_\mathrm{ex}|$", {"": against(abs(u - exact))})
    return sheet


def _mode_row(sheet: Sheet, run: xr.Dataset, mode: Sequence[int], index: int) -> None:
    now = run.isel(t=index)
    sheet.image(f"Exact {tuple(mode)}, $t$ = {float(now.t):g}", now.exact)
    sheet.image("Computed", now.u)
    sheet.error("Absolute error", now.u - now.exact)
    line = now.sel(y=np.pi / (2 * mode[1]), method="nearest")
    curves = {"exact": against(line.exact, **REFERENCE), "computed": against(line.u)}
    sheet.lines(f"Profile at $y$ = {float(line.y):.2f}", "$x$", "$u$", curves).set_box_aspect(1)


def diffusion_fields(runs: Mapping[tuple[int, ...], xr.Dataset]) -> Sheet:
    sheet = Sheet([4] * 2 * len(runs), 1.55, "   ".join("abcdefgh"))
    for mode, run in runs.items():
        for index in (1, 2):
            _mode_row(sheet, run, mode, index)
    return sheet


def _by_mode(table: pd.DataFrame, x: str, y: str) -> Curves:
    return {
        f"mode ({mode.replace('x', ', ')})": (rows[x], rows[y])
        for mode, rows in table.groupby("mode")
    }


def diffusion_sensitivity(by_size: pd.DataFrame, by_step: pd.DataFrame) -> Sheet:
    sheet = Sheet([2, 2])
    for table, x, name, label in (
        (by_size, "n", "resolution", "$N$"),
        (by_step, "dt", "step", r"$\Delta t$"),
    ):
        sheet.sweep(f"Terminal error against {name}", label, _ERROR, _by_mode(table, x, "error"))
        sheet.sweep(f"Decay rate against {name}", label, _RATE, _by_mode(table, x, "rate_error"))
    return sheet


def _poisson_row(sheet: Sheet, fields: xr.Dataset) -> None:
    sheet.image("Poisson: computed", fields.u)
    sheet.image("Exact", fields.exact)
    sheet.error("Absolute error", fields.u - fields.exact)


def poisson_fields(fields: xr.Dataset) -> Sheet:
    sheet = Sheet([3], 2.0)
    _poisson_row(sheet, fields)
    return sheet


def linear_accuracy(
    heat: Mapping[str, Any],
    runs: Mapping[Any, xr.Dataset],
    poisson: xr.Dataset,
    errors: pd.DataFrame,
) -> Sheet:
    """`heat` and `runs` are the diffusion study's parameters and cases."""
    sheet = Sheet([4, 3, 3], 1.95, "a   b  cde")
    mode, table = tuple(heat["modes"][0]), measures.mode_table(runs)
    _mode_row(sheet, runs[mode, heat["sizes"][-1], heat["dt"]], mode, -1)
    _poisson_row(sheet, poisson)
    by_size, by_step = table[table.dt == heat["dt"]], table[table.n == heat["size"]]
    sheet.sweep("Diffusion: resolution", "$N$", _RATE, _by_mode(by_size, "n", "rate_error"))
    sheet.sweep("Diffusion: step", r"$\Delta t$", _RATE, _by_mode(by_step, "dt", "rate_error"))
    labels = {"error": "RMS error", "residual": "relative residual"}
    sheet.sweep("Poisson: resolution", "$N$", "error, residual", columns(errors, "n", labels))
    return sheet


def diffusion_robustness(
    modes: pd.DataFrame, cuts: pd.DataFrame, precisions: pd.DataFrame
) -> Sheet:
    sheet = Sheet([2, 2])
    radius = r"modal radius $\rho_\kappa$"
    for title, column in (("Field", "relative_error"), ("Decay rate", "relative_rate_error")):
        curve = columns(modes, "radius", {column: ""})
        sheet.sweep(f"{title} across the spectrum", radius, "relative error", curve)
    defect = columns(cuts, "steps", {"semigroup_defect": ""})
    sheet.sweep(
        "Many steps against one", "steps $m$", r"semigroup defect $\delta_\mathrm{sg}$", defect
    )
    heights = {f"({row.k}, {row.k})\n{row.precision}": row.error for row in precisions.itertuples()}
    sheet.bars("Precision", "relative field error", heights, log=True)
    return sheet
