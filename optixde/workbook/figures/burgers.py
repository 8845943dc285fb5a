"""Figures S11–S14 and S27, and the first three panels of Figure 5."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from optixde.workbook.analysis import measures
from optixde.workbook.figures import convergence
from optixde.workbook.figures.sheet import REFERENCE, Curves, Sheet, against, columns

in_time = convergence.in_time
RULE_NAMES = {"none": "none", "2/3": "2/3 rule", "2/3-product": "2/3 product", "3/2": "3/2 padding"}
_LAYER = {"x": slice(-0.05, 0.05)}
_ERROR = r"$|u_h - u_\mathrm{ref}|$"


def quarters(u: xr.DataArray) -> xr.DataArray:
    """The history at each quarter of its span."""
    return u.sel(t=[part * measures.last(u.t) / 4 for part in (1, 2, 3, 4)], method="nearest")


def _pair(u: xr.DataArray, reference: xr.DataArray) -> Curves:
    return {"Cole–Hopf": against(reference, **REFERENCE), "computed": against(u)}


def _gradient(sheet: Sheet, u: xr.DataArray, reference: xr.DataArray) -> None:
    layer = measures.viscous_layer(u, reference)
    curves = _pair(layer.gradient, layer.reference_gradient)
    sheet.lines("Central gradient", "$t$", "$u_x(0, t)$", curves)


def _spectra(
    sheet: Sheet, runs: Mapping[str, xr.DataArray], reference: xr.DataArray, **options: Any
) -> None:
    t = float(abs(measures.viscous_layer(reference, reference).gradient).idxmax())
    spectra = {label: measures.spectrum(u.sel(t=t)) for label, u in runs.items()}
    curves = {
        label: against(s.sel(k=slice(1e-9, None)), zorder=2 + 1 / s.size)
        for label, s in spectra.items()
    }
    sheet.lines(f"Spectra at $t$ = {t:g}", "$k$", r"$|\hat u|$", curves, log="y", **options)


def _errors(runs: Mapping[str, xr.DataArray], reference: xr.DataArray) -> dict[str, xr.DataArray]:
    return {name: u - measures.coincident(reference, u.sizes["x"]) for name, u in runs.items()}


def _largest_errors(
    sheet: Sheet, runs: Mapping[str, xr.DataArray], reference: xr.DataArray
) -> None:
    heights = {name: measures.worst(error) for name, error in _errors(runs, reference).items()}
    sheet.bars("Largest error", r"$e_\max$", heights)


def evolution(u: xr.DataArray, reference: xr.DataArray) -> Sheet:
    sheet = Sheet([3, 3], 2.1)
    sheet.image("Cole–Hopf $u$", reference)
    sheet.image("Computed $u$", u)
    sheet.log_image("Pointwise error", u - reference)
    profiles = {f"$t$ = {float(now.t):g}": against(now) for now in quarters(reference)}
    sheet.lines("Reference profiles", "$x$", "$u$", profiles, legend_columns=2)
    _gradient(sheet, u, reference)
    sheet.log_image(r"Reference $|\hat u|$", measures.spectrum(reference).sel(k=slice(0, None)), 12)
    return sheet


def in_space(
    table: pd.DataFrame, runs: Mapping[int, xr.DataArray], reference: xr.DataArray
) -> Sheet:
    sheet = Sheet([2, 2], 2.2)
    for title, labels in {
        "Field error": {"max_error": r"$e_\max$", "error": "$e(T)$"},
        "Self-convergence": {"difference": r"$\delta_N$", "tail": r"$\rho_\mathrm{high}^\max$"},
        "Viscous layer": {
            "gradient_error": "central gradient",
            "thickness_error": "relative thickness",
        },
    }.items():
        ylabel = "diagnostic" if "tail" in labels else "error"
        sheet.sweep(title, "$N$", ylabel, columns(table, "n", labels), legend_columns=2)
    _spectra(sheet, {f"$N$ = {n}": u for n, u in runs.items()}, reference, legend_columns=2)
    return sheet


def viscous_layer(u: xr.DataArray, reference: xr.DataArray, half_width: float) -> Sheet:
    sheet = Sheet([4, 2, 2], 1.9)
    for ours, theirs in zip(quarters(u), quarters(reference), strict=True):
        sheet.lines(f"$t$ = {float(ours.t):g}", "$x$", "$u$", _pair(ours, theirs))
    sheet.lines(
        "The layer at the end", "$x$", "$u$", _pair(u[-1].sel(_LAYER), reference[-1].sel(_LAYER))
    )
    error = u - reference
    sheet.lines("Error at the end", "$x$", _ERROR, {"": against(abs(error[-1].sel(_LAYER)))})
    _gradient(sheet, u, reference)
    inside = abs(u.x) <= half_width
    regions = {rf"$|x| \leq {half_width:g}$": inside, "outer region": ~inside}
    curves = {
        label: against(measures.rms(error.isel(x=where))[1:]) for label, where in regions.items()
    }
    sheet.lines("Error by region", "$t$", "RMS error", curves, log="y", legend_columns=2)
    return sheet


def dealiasing(by_rule: Mapping[str, xr.DataArray], reference: xr.DataArray) -> Sheet:
    sheet = Sheet([3, 3], 2.3)
    runs = {RULE_NAMES[rule]: u for rule, u in by_rule.items()}
    for title, window in (("Terminal profiles", {}), ("The layer", _LAYER)):
        curves = {"Cole–Hopf": against(reference[-1].sel(window), **REFERENCE)}
        curves |= {name: against(u[-1].sel(window)) for name, u in runs.items()}
        sheet.lines(title, "$x$", "$u$", curves, legend_columns=2)
    errors = {
        name: against(abs(e[-1]), linewidth=0.7, zorder=2 - measures.worst(e))
        for name, e in _errors(runs, reference).items()
    }
    sheet.lines(
        "Terminal error", "$x$", _ERROR, errors, log="y", legend_columns=2, ylim=(1e-7, 0.1)
    )
    _spectra(sheet, runs, reference, legend_columns=2, ylim=(1e-5, 1))
    tails = {name: against(measures.tail(u)) for name, u in runs.items()}
    sheet.lines(
        "High-wave-number ratio", "$t$", r"$\rho_\mathrm{high}$", tails, log="y", legend_columns=2
    )
    _largest_errors(sheet, runs, reference)
    return sheet


def overview_panels(
    sheet: Sheet, settings: Mapping[str, Any], cases: Mapping[Any, xr.Dataset]
) -> None:
    """Six panels, from the robustness study's parameters and cases."""
    u, reference = cases[max(settings["step_counts"])].u, cases["reference"].u
    sheet.image("Burgers: Cole–Hopf $u$", reference)
    sheet.image("Computed $u$", u)
    ours, theirs = u[-1].sel(_LAYER), reference[-1].sel(_LAYER)
    sheet.lines(f"Layer at $t$ = {float(ours.t):g}", "$x$", "$u$", _pair(ours, theirs))
    sheet.lines("Error", "$x$", _ERROR, {"": against(abs(ours - theirs))})
    runs = {RULE_NAMES[rule]: cases[rule].u for rule in settings["rules"]}
    _spectra(sheet, runs, reference, ylim=(1e-5, 1))
    _largest_errors(sheet, {name.replace(" ", "\n"): u for name, u in runs.items()}, reference)
