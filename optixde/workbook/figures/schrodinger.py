"""Figures 4, S6–S10 and S26: the second-order soliton."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from optixde.workbook.analysis import measures
from optixde.workbook.figures import convergence
from optixde.workbook.figures.sheet import REFERENCE, Sheet, against, columns

Runs = Mapping[int, xr.DataArray]
in_time = convergence.in_time
_CORE = {"x": slice(-5, 5)}
_PARTS = {"$|h|$": abs, r"Re $h$": lambda h: h.real, r"Im $h$": lambda h: h.imag}
_FOCUS = np.pi / 4
_TAIL = r"$\rho_\mathrm{tail}^\max$"


def _at(h: xr.DataArray, t: float) -> xr.DataArray:
    return h.sel(t=t, method="nearest")


def _profile(sheet: Sheet, title: str, part: str, h: xr.DataArray, reference: xr.DataArray) -> None:
    theirs, ours = (_PARTS[part](field.sel(_CORE)) for field in (reference, h))
    curves = {"reference": against(theirs, **REFERENCE), "computed": against(ours)}
    sheet.lines(title, "$x$", part, curves, legend_columns=2)


def _invariant(sheet: Sheet, invariants: Mapping[int, xr.Dataset], name: str) -> None:
    curves = {f"{n}": against(measures.drift(each[name])[1:]) for n, each in invariants.items()}
    title = f"{name.capitalize()} drift, by step count"
    sheet.lines(title, "$t$", "relative drift", curves, log="y", legend_columns=3)


def overview(
    runs: Runs, reference: xr.DataArray, by_size: pd.DataFrame, by_step: pd.DataFrame
) -> Sheet:
    sheet = Sheet([2, 3, 2, 3], 1.95, "a b  cdefg")
    h = runs[max(runs)]
    sheet.image("Reference $|h|$", abs(reference.sel(_CORE)))
    sheet.image("Computed $|h|$", abs(h.sel(_CORE)))
    for part in _PARTS:
        title = f"{part} at $t$ = {float(_at(h, _FOCUS).t):.2f}"
        _profile(sheet, title, part, _at(h, _FOCUS), _at(reference, _FOCUS))
    labels = {"difference": r"difference $\delta_N$", "tail": f"tail {_TAIL}"}
    sheet.sweep("Resolution", "$N$", "diagnostic", columns(by_size, "n", labels), legend_columns=2)
    convergence.error_against_step(sheet, by_step, "max_error", r"$e_\max$")
    invariants = {steps: measures.schrodinger_invariants(run) for steps, run in runs.items()}
    _invariant(sheet, invariants, "mass")
    _invariant(sheet, invariants, "energy")
    sheet.log_image("Pointwise error", h - reference)
    return sheet


def reference_evolution(reference: xr.DataArray) -> Sheet:
    sheet = Sheet([2, 2], 2.2)
    for label, part in _PARTS.items():
        sheet.image(f"Reference {label}", part(reference))
    sheet.log_image(
        r"Fourier amplitude $|\hat h|$", measures.spectrum(reference).sel(k=slice(-20, 20))
    )
    return sheet


def in_space(table: pd.DataFrame, runs: Runs) -> Sheet:
    sheet = Sheet([2, 2], 2.2)
    labels = {"periodic_error": "periodic reference", "soliton_error": r"soliton, $|x| \leq 10$"}
    sheet.sweep("Terminal error", "$N$", "relative $L^2$ error", columns(table, "n", labels))
    sheet.sweep("Spectral tail", "$N$", _TAIL, columns(table, "n", {"tail": ""}))
    labels = {"peak_error": "focusing amplitude", "recurrence_error": "recurrence"}
    sheet.sweep("Focusing and recurrence", "$N$", "error", columns(table, "n", labels))
    spectra = {n: measures.spectrum(_at(h, _FOCUS)) for n, h in runs.items()}
    curves = {f"$N$ = {n}": against(s / s.max(), zorder=2 + 1 / n) for n, s in spectra.items()}
    ylabel = r"$|\hat h| / \max |\hat h|$"
    sheet.lines("Spectra at the focus", "$k$", ylabel, curves, log="y", legend_columns=2)
    return sheet


def snapshots(h: xr.DataArray, reference: xr.DataArray) -> Sheet:
    sheet = Sheet([3] * 4, 1.7)
    times = {
        r"$t = 3\pi/16$": 0.75 * _FOCUS,
        r"$t = \pi/4$": _FOCUS,
        r"$t = 5\pi/16$": 1.25 * _FOCUS,
    }
    for part in _PARTS:
        for title, t in times.items():
            _profile(sheet, title, part, _at(h, t), _at(reference, t))
    for title, t in times.items():
        error = abs(_at(h - reference, t).sel(_CORE))
        sheet.lines(title, "$x$", r"$|h - h_\mathrm{ref}|$", {"": against(error)})
    return sheet


def spacetime(h: xr.DataArray, reference: xr.DataArray) -> Sheet:
    sheet = Sheet([2, 2], 2.2)
    sheet.image("Reference $|h|$", abs(reference))
    sheet.image("Computed $|h|$", abs(h))
    sheet.log_image("Pointwise error", h - reference)
    sheet.lines(
        "Largest error", "$t$", r"$e_\infty$", {"": against(measures.largest(h - reference))}
    )
    return sheet


def conservation(invariants: Mapping[int, xr.Dataset]) -> Sheet:
    sheet = Sheet([2, 2], 2.3)
    for name, symbol in (("mass", "$M_h$"), ("energy", "$E_h$")):
        curves = {f"{n}": against(each[name]) for n, each in invariants.items()}
        values = np.array([each[name] for each in invariants.values()])
        margin = max(1e-6, 0.05 * np.ptp(values))
        limits = (values.min() - margin, values.max() + margin)
        title = f"{name.capitalize()}, by step count"
        sheet.lines(title, "$t$", symbol, curves, legend_columns=3, ylim=limits)
        _invariant(sheet, invariants, name)
    return sheet
