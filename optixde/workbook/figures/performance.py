"""Timings. Without a GPU, the few figures that the paper prints stand in, labelled as its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from optixde.workbook.figures.sheet import COLOURS, GUIDE, Sheet, styled

_NODES = "nodes $N$"
_PAPER: dict[str, Any] = {"color": "0.45", "linestyle": "", "markerfacecolor": "w", "markersize": 4}
Paper = Mapping[str, float]


def _ours(table: pd.DataFrame, labels: Mapping[str, str], scale: Any = 1) -> dict[str, Any]:
    """The columns that were measured."""
    return {
        label: (table.n**2, table[column] * scale)
        for column, label in labels.items()
        if table[column].notna().any()
    }


def _theirs(paper: Paper, problem: str, quantity: str, label: str, marker: str) -> dict[str, Any]:
    cases = (key.removeprefix(problem + "_").partition("/") for key in paper)
    sizes = sorted(int(n) for n, _, name in cases if n.isdecimal() and name == quantity)
    values = [paper[f"{problem}_{n}/{quantity}"] for n in sizes]
    return {label: (np.square(sizes), values, _PAPER | {"marker": marker})}


def _times(paper: Paper, problem: str) -> dict[str, Any]:
    curves = _theirs(paper, problem, "cpu_ms", "the paper's CPU", "o")
    return curves | _theirs(paper, problem, "gpu_ms", "the paper's A100", "s")


def _with_ranges(ax: Axes, table: pd.DataFrame, columns: list[str]) -> None:
    measured = [column for column in columns if table[column + "_ms"].notna().any()]
    for column, colour in zip(measured, COLOURS, strict=False):
        spread = table[column + "_iqr_ms"] / 2
        ax.errorbar(table.n**2, table[column + "_ms"], spread, fmt="none", color=colour, lw=0.7)


def _step_times(sheet: Sheet, kernel: pd.DataFrame, paper: Paper) -> None:
    curves = _ours(kernel, {"cpu_ms": "CPU", "gpu_ms": "GPU, resident"}) | _times(
        paper, "diffusion"
    )
    ax = sheet.sweep("Diffusion step", _NODES, "milliseconds", curves, legend_columns=2)
    _with_ranges(ax, kernel, ["cpu", "gpu"])


def _speedups(sheet: Sheet, kernel: pd.DataFrame, paper: Paper) -> None:
    curves = _ours(
        kernel, {"gpu_speedup": "resident", "gpu_speedup_with_transfer": "with transfers"}
    )
    title = "GPU speed-up" if curves else "GPU speed-up (ours: not run, no GPU)"
    curves |= _theirs(paper, "diffusion", "gpu_speedup", "the paper's, resident", "s")
    curves |= _theirs(
        paper, "diffusion", "gpu_speedup_with_transfer", "the paper's, with transfers", "^"
    )
    sheet.sweep(title, _NODES, "CPU time / GPU time", curves).axhline(1, **GUIDE)


def _poisson(sheet: Sheet, table: pd.DataFrame, paper: Paper, with_setup: bool) -> None:
    labels = {"cpu": "CPU solve", "gpu": "GPU solve"}
    labels |= {"cpu_setup": "CPU set-up", "gpu_setup": "GPU set-up"} if with_setup else {}
    curves = _ours(table, {f"{k}_ms": label for k, label in labels.items()})
    curves |= _times(paper, "poisson")
    if with_setup:
        curves |= _theirs(paper, "poisson", "cpu_setup_ms", "the paper's CPU set-up", "^")
    ax = sheet.sweep("Cached Poisson solve", _NODES, "milliseconds", curves, legend_columns=2)
    _with_ranges(ax, table, list(labels))


@styled
def _grouped(ax: Axes, groups: list[str], series: Mapping[str, Any], log: bool) -> None:
    """Bars. The paper's are hollow, and a series that was not measured is left out."""
    series = {label: list(v) for label, v in series.items() if np.isfinite(list(v)).any()}
    width, colours, hatches = 0.84 / len(series), iter(COLOURS), iter(["", "////"])
    for i, (label, values) in enumerate(series.items()):
        style: dict[str, Any] = {"color": "w", "edgecolor": "0.45", "linewidth": 0.6}
        style = style | {"hatch": next(hatches)} if "paper" in label else {"color": next(colours)}
        places = np.arange(len(groups)) + (i - (len(series) - 1) / 2) * width
        bars = ax.bar(places, values, 0.92 * width, label=label, log=log, **style)
        ax.bar_label(bars, fmt="%.3g", padding=1, fontsize=5.5)
    ax.set_xticks(range(len(groups)), groups)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.35 if log else 1.3 * high)
    ax.legend(loc="upper left", ncols=2)


def _applications(sheet: Sheet, summary: pd.DataFrame) -> None:
    steps = summary.iloc[2:]
    series = {"CPU": steps.cpu_ms, "GPU": steps.gpu_ms}
    series |= {"the paper's CPU": steps.paper_cpu_ms, "the paper's A100": steps.paper_gpu_ms}
    groups = [f"{row.benchmark}\n{row.resolution}" for row in steps.itertuples()]
    _grouped(sheet.panel("Whole steps", "", "milliseconds"), groups, series, log=True)


def overview(
    kernel: pd.DataFrame, poisson: pd.DataFrame, summary: pd.DataFrame, paper: Paper
) -> Sheet:
    sheet = Sheet([2, 2], row_height=2.4)
    _step_times(sheet, kernel, paper)
    _speedups(sheet, kernel, paper)
    _poisson(sheet, poisson, paper, with_setup=False)
    _applications(sheet, summary)
    return sheet


def kernel_scaling(kernel: pd.DataFrame, threads: pd.DataFrame, paper: Paper) -> Sheet:
    sheet = Sheet([2, 2], row_height=2.4)
    _step_times(sheet, kernel, paper)
    curves = _ours(kernel, {"cpu_ns_per_n_log_n": "CPU", "gpu_ns_per_n_log_n": "GPU, resident"})
    sheet.sweep(r"Time over $N \log_2 N$", _NODES, "nanoseconds", curves)
    _speedups(sheet, kernel, paper)
    curves = {f"${n}^2$": (rows.threads, rows.speedup) for n, rows in threads.groupby("n")}
    counts = sorted(set(threads.threads))
    curves["ideal"] = counts, counts, GUIDE
    sheet.sweep(
        "CPU threads", "threads", "speed-up", curves, log="", legend_columns=4, xticks=counts
    )
    return sheet


def applications(
    poisson: pd.DataFrame,
    summary: pd.DataFrame,
    dealiasing: pd.DataFrame,
    memory: pd.DataFrame,
    paper: Paper,
) -> Sheet:
    sheet = Sheet([2, 2], row_height=2.5)
    _poisson(sheet, poisson, paper, with_setup=True)
    _applications(sheet, summary)
    ax = sheet.panel("Dealiasing in Burgers's equation", "", "time over that of the 2/3 rule")
    series = {"CPU": dealiasing.cost, "the paper's": dealiasing.paper_cost}
    _grouped(ax, list(dealiasing.rule), series, log=False)
    curves: dict[str, Any] = {}
    for column, place, style in [("host_mib", "host", {}), ("gpu_mib", "GPU", {"mfc": "w"})]:
        for (name, rows), colour in zip(memory.groupby("run", sort=False), COLOURS, strict=False):
            if rows[column].notna().any():
                curves[f"{name}, {place}"] = rows.nodes, rows[column], {"color": colour, **style}
    label = "the paper's A100"
    sizes = [("diffusion", 4096), ("allen_cahn", 256)]
    values = [paper[f"{name}_{n}/gpu_peak_mib"] for name, n in sizes]
    curves[label] = [n**2 for _, n in sizes], values, _PAPER | {"marker": "s"}
    sheet.sweep("Allocated memory", _NODES, "MiB", curves, legend_columns=2)
    return sheet


def step_costs(costs: pd.DataFrame, growth: pd.DataFrame) -> Sheet:
    sheet = Sheet([1, 2], row_height=2.3)
    series = {"transforms alone": costs.floor, "step": costs.yardsticks, "target": costs.target}
    groups = [title.replace(", ", ",\n").replace("–S", "–\nS") for title in costs.step]
    _grouped(sheet.panel("One thread", "", "FFT units"), groups, series, log=False)
    by_step = growth.groupby("step", sort=False)
    curves = {name: (rows.n, rows.yardsticks) for name, rows in by_step}
    sheet.sweep("Time, as the grid grows", "nodes along a side", "FFT units", curves)
    curves = {name: (rows.n, rows.bytes_per_node) for name, rows in by_step}
    sheet.sweep("Peak memory of a whole call", "nodes along a side", "bytes for each node", curves)
    return sheet
