"""Figures 3, S4, S5 and S25, and what the method does from boundary values alone."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.patches import Rectangle

from optixde.geometry.domain import Domain
from optixde.workbook.figures.sheet import COLOURS, GUIDE, REFERENCE, Sheet, against, columns
from optixde.workbook.studies import lshape

_REGIONS = {f"{name}_error": name for name in ("global", "corner", "interface", "bulk")}
_ERROR = r"$|u_h - u_\mathrm{ex}|$"
_CUT = -0.5


def _mask(domain: Domain) -> xr.DataArray:
    return xr.DataArray(domain.mask, {name: axis.nodes for name, axis in domain.grid.axes.items()})


def _outline(sheet: Sheet) -> None:
    ax = sheet.panel("The domain", "$x$", "$y$")
    ax.fill(*zip(*lshape.OUTLINE, strict=True), facecolor="#d6e8f5", edgecolor=COLOURS[0])
    ax.plot([0, 0, 1], [-1, 0, 0], color=COLOURS[1], linewidth=1.8)
    ax.plot(0, 0, "ko", markersize=3)
    ax.text(0.08, -0.1, "re-entrant\ncorner", va="top", fontsize=6.3)
    ax.text(-0.5, 0.45, r"$\Omega$", fontsize=9)
    ax.set_aspect("equal")


def _profiles(sheet: Sheet, run: xr.Dataset) -> None:
    line = run.sel(y=0.5, method="nearest")
    curves = {"exact": against(line.exact, **REFERENCE), "computed": against(line.u)}
    sheet.lines("Profile along $y = 0.5$", "$x$", "$u$", curves)
    # The grid's own diagonal, so that no interpolation enters the error.
    error = np.abs(np.flipud((run.u - run.exact).values).diagonal())
    r = np.sqrt(2) * run.y.values
    ray = {"": (r[r > 0][:-1], error[r > 0][:-1])}
    sheet.lines(r"Error along $\theta = 3\pi/4$", "$r$", _ERROR, ray, log="xy")


def geometry(domain: Domain) -> Sheet:
    sheet = Sheet([2, 2], 2.5)
    _outline(sheet)
    ax = sheet.panel("A difference of two boxes", "$x$", "$y$")
    ax.add_patch(Rectangle((-1, -1), 2, 2, facecolor="#d6e8f5", edgecolor=COLOURS[0]))
    ax.add_patch(Rectangle((0, -1), 1, 1, facecolor="#f8dcc8", edgecolor=COLOURS[1]))
    ax.text(-0.5, 0.5, "base", ha="center", fontsize=7)
    ax.text(0.5, -0.5, "removed", ha="center", fontsize=7)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    mask = _mask(domain)
    sheet.image(r"Smooth mask $m_\Omega$", mask).plot([-0.15, 0.15], [_CUT] * 2, "w", linewidth=2)
    line = mask.sel(y=_CUT, method="nearest").sel(x=slice(-0.15, 0.15))
    curves = {
        "binary": against((line.x <= 0) * 1.0, drawstyle="steps-mid"),
        "smooth": against(line),
    }
    ax = sheet.lines(f"Across the wall at $y$ = {_CUT}".replace("-", "−"), "$x$", "mask", curves)
    diffuse = line.x.values[(line.values >= 0.1) & (line.values <= 0.9)]
    ax.axvspan(diffuse.min(), diffuse.max(), color="0.9", zorder=0)
    ax.axvline(0, **GUIDE)
    return sheet


def fields(run: xr.Dataset) -> Sheet:
    sheet = Sheet([3, 3], 2.1)
    sheet.image("Exact", run.exact)
    sheet.image(f"Computed, {run.sizes['x']}²", run.u)
    sheet.error("Absolute error", run.u - run.exact)
    sheet.log_image("Absolute error", run.u - run.exact, 6)
    _profiles(sheet, run)
    return sheet


def overview(domain: Domain, run: xr.Dataset, table: pd.DataFrame) -> Sheet:
    sheet = Sheet([2, 3, 3], 2.1, "a b cdef")
    _outline(sheet)
    sheet.image(r"Smooth mask $m_\Omega$", _mask(domain))
    sheet.image("Exact", run.exact)
    sheet.image(f"Computed, {run.sizes['x']}²", run.u)
    sheet.log_image("Absolute error", run.u - run.exact, 6)
    sheet.sweep(
        "Error by region", "$N$", "RMS error", columns(table, "n", _REGIONS), legend_columns=2
    )
    _profiles(sheet, run)
    return sheet


def boundary_values_only(runs: Mapping[str, xr.Dataset]) -> Sheet:
    sheet = Sheet([len(runs), 1], 1.8)
    for title, run in runs.items():
        ax = sheet.log_image(title, run.u - run.exact, 6, top=0)
        ax.label_outer()
    histories = {title: against(run.change[1:]) for title, run in runs.items()}
    sheet.lines(
        "Every run converges",
        "iteration",
        r"relative change $r_\tau$",
        histories,
        log="y",
        legend_columns=len(runs),
    )
    return sheet


def robustness(table: pd.DataFrame, production: Mapping[str, float]) -> Sheet:
    sheet = Sheet([2, 2], 2.3)
    labels = {
        "eta": ("Penalty", r"$\eta / h^2$"),
        "eps": ("Mask width", r"$\varepsilon$"),
        "dtau": ("Pseudo-time step", r"$\Delta\tau / h^2$"),
    }
    for name, (title, xlabel) in labels.items():
        curves = columns(table[table.varied == name], "value", _REGIONS)
        ax = sheet.sweep(title, xlabel, "RMS error", curves, legend_columns=4)
        ax.axvline(production[name], ymax=0.88, **GUIDE)
    counts = columns(table[table.varied == "dtau"], "value", {"iterations": ""})
    ax = sheet.sweep("Cost", labels["dtau"][1], "iterations", counts, log="x", ylim=(0, None))
    ax.axvline(production["dtau"], **GUIDE)
    return sheet
