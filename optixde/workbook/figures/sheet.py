"""One style for every figure: a sheet of lettered panels, filled in reading order."""

from __future__ import annotations

import io
import string
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

WIDTH = 7.2  # inches: two journal columns
LARGEST_FILE = 390_000
# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
MARKERS = "os^DvP<>"
REFERENCE: dict[str, Any] = {"color": "0.72", "linewidth": 2.8, "marker": "", "zorder": 1}
GUIDE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8, "linestyle": "--", "marker": ""}

_STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlelocation": "left",
    "axes.labelpad": 2,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.fontsize": 6.3,
    "legend.frameon": False,
    "legend.handlelength": 1.7,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 0.9,
    "grid.color": "0.92",
    "grid.linewidth": 0.5,
    **{f"{axis}tick.labelsize": 6.3 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.minor.size": 1.3 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
}
styled = mpl.rc_context(_STYLE)

# A label, then x and y, then optionally Matplotlib's line properties.
Curves = Mapping[str, tuple[Any, ...]]


def against(series: xr.DataArray, **style: Any) -> tuple[Any, ...]:
    """A one-dimensional DataArray as a curve."""
    return series[series.dims[0]].values, series.values, style


def columns(table: Any, x: str, labels: Mapping[str, str]) -> Curves:
    return {label: (table[x], table[column]) for column, label in labels.items()}


def power_law(x: Any, y: Any, order: int) -> Curves:
    """A guide of the given slope, a little below the data."""
    x, y = np.asarray(x), np.asarray(y)
    return {f"slope {order}": (x, 0.45 * y[-1] * (x / x[-1]) ** order, GUIDE)}


class Sheet:
    """`rows` gives the number of panels in each row. A space in `letters` skips a panel."""

    def __init__(self, rows: Sequence[int], row_height: float = 2.1, letters: str = "") -> None:
        self._row_height = row_height
        self._letters = iter(letters or string.ascii_lowercase)
        with mpl.rc_context(_STYLE):
            self.figure = Figure(figsize=(WIDTH, row_height * len(rows)), layout="constrained")
            if len(set(rows)) == 1:
                axes = list(self.figure.subplots(len(rows), rows[0], squeeze=False).flat)
            else:
                strips = zip(
                    self.figure.subfigures(len(rows), squeeze=False).flat, rows, strict=True
                )
                axes = [
                    ax for strip, n in strips for ax in strip.subplots(1, n, squeeze=False).flat
                ]
        self._axes = iter(axes)

    @styled
    def panel(self, title: str, xlabel: str, ylabel: str) -> Axes:
        ax, letter = next(self._axes), next(self._letters, " ")
        ax.set_title(title if letter == " " else rf"$\mathbf{{{letter}}}$  {title}", y=1.0, pad=4)
        ax.set(xlabel=xlabel, ylabel=ylabel)
        return ax

    @styled
    def image(
        self,
        title: str,
        field: xr.DataArray,
        *,
        limits: tuple[float, float] | None = None,
        colours: str | None = None,
        label: str = "",
    ) -> Axes:
        """A field over its two dimensions, the first across. Signed data get a diverging map."""
        across, up = (field[dim].values for dim in field.dims)
        ax = self.panel(title, *(f"${dim}$" for dim in field.dims))
        low, high = limits or (float(field.min()), float(field.max()))
        if colours is None and low < -0.02 * high:
            colours, high = "RdBu_r", max(high, -low)
            low = -high
        if limits is None and 0 < max(high, -low) < 1e-2:  # keep the exponent off the title
            exponent = int(np.floor(np.log10(max(high, -low))))
            unit = 10.0**exponent
            field, low, high = field / unit, low / unit, high / unit
            label += rf" $\times 10^{{{exponent}}}$"
        picture = ax.imshow(
            field.values.T,
            origin="lower",
            extent=(*_edges(across), *_edges(up)),
            aspect="auto" if {"t", "k"} & set(field.dims) else "equal",
            cmap=colours or "viridis",
            vmin=low,
            vmax=high,
            interpolation_stage="data",
        )
        is_wide = ax.get_aspect() == 1 and np.ptp(across) > 1.5 * np.ptp(up)
        beside = ax.inset_axes((1.02, 0, 0.025, 1) if is_wide else (1.035, 0, 0.05, 1))
        bar = self.figure.colorbar(picture, cax=beside, ticks=MaxNLocator(5, steps=[1, 2, 5, 10]))
        bar.set_label(label)
        return ax

    def error(self, title: str, difference: xr.DataArray) -> Axes:
        return self.image(title, abs(difference), colours="magma")

    def log_image(
        self, title: str, field: xr.DataArray, decades: int = 8, top: float | None = None
    ) -> Axes:
        if top is None:
            top = float(np.ceil(np.log10(max(float(abs(field).max()), 1e-300))))
        logarithm = field.copy(data=np.log10(np.abs(field.values).clip(10 ** (top - decades))))
        limits = (top - decades, top)
        return self.image(title, logarithm, limits=limits, colours="magma", label=r"$\log_{10}$")

    @styled
    def lines(
        self,
        title: str,
        xlabel: str,
        ylabel: str,
        curves: Curves,
        *,
        log: str = "",
        points: bool = False,
        legend_columns: int = 1,
        **limits: Any,
    ) -> Axes:
        """`log` names the logarithmic axes. The legend gets a band of its own, above the data."""
        ax = self.panel(title, xlabel, ylabel)
        ax.set(**{f"{axis}scale": "log" for axis in log})
        ax.grid(True)
        colour, has_zeros = 0, False
        for label, (x, y, *extra) in curves.items():
            x, y = np.asarray(x, float), np.asarray(y, float)
            style: dict[str, Any] = {
                "color": COLOURS[colour % 8],
                "marker": MARKERS[colour % 8] if points else "",
            }
            style["markersize"] = max(2.6, 4.6 - 0.6 * colour)  # so that none hides the one before
            style.update(*extra)
            colour += style["color"] in COLOURS
            if "y" in log and points and (y == 0).any():
                on_floor: dict[str, Any] = {
                    "transform": ax.get_xaxis_transform(),
                    "clip_on": False,
                    "ls": "",
                }
                ax.plot(x[y == 0], 0 * x[y == 0], "v", color=style["color"], mfc="w", **on_floor)
                has_zeros = True
            ax.plot(x, np.where(y > 0, y, np.nan) if "y" in log else y, label=label, **style)
        if has_zeros:
            ax.plot([], [], "v", color="0.3", mfc="w", label="exactly zero")
        nodes = np.unique(np.concatenate([np.asarray(c[0], float) for c in curves.values()]))
        if points and "x" in log and len(nodes) <= 5:
            ax.set_xticks(nodes, _ticks(nodes))
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set(**limits)
        _tidy_y_axis(ax)
        if entries := len(ax.get_legend_handles_labels()[1]):
            ax.legend(loc="upper right", ncols=legend_columns, borderaxespad=0.2)
            _make_headroom(ax, -(-entries // legend_columns), self._row_height)
        return ax

    def sweep(self, title: str, xlabel: str, ylabel: str, curves: Curves, **options: Any) -> Axes:
        """A few runs against a resolution or a step, by default on logarithmic axes."""
        return self.lines(title, xlabel, ylabel, curves, **{"log": "xy", "points": True, **options})

    @styled
    def bars(
        self, title: str, ylabel: str, heights: Mapping[str, float], log: bool = False
    ) -> Axes:
        ax = self.panel(title, "", ylabel)
        drawn = ax.bar(list(heights), list(heights.values()), 0.6, color=COLOURS, log=log)
        ax.bar_label(drawn, fmt="%.3g", padding=1, fontsize=6.3)
        ax.margins(y=0.15)
        return ax

    @styled
    def png(self, is_draft: bool = False) -> bytes:
        """The sharpest PNG that is small enough to commit, or a quick one for the screen."""
        for dpi in (120,) if is_draft else range(200, 80, -20):
            buffer = io.BytesIO()
            self.figure.savefig(buffer, dpi=dpi, metadata={"Software": None})
            if is_draft:
                break
            self.figure.set_layout_engine("none")  # laying out is the slow part: do it once
            # Every colour is kept, since a palette would turn smooth fields into bands.
            picture, buffer = Image.open(buffer).convert("RGB"), io.BytesIO()
            picture.save(buffer, "png", optimize=True)
            if buffer.tell() <= LARGEST_FILE:
                break
        return buffer.getvalue()


def _edges(nodes: np.ndarray) -> tuple[float, float]:
    half = (nodes[1] - nodes[0]) / 2
    return nodes[0] - half, nodes[-1] + half


def _ticks(nodes: np.ndarray) -> list[str]:
    """Plain decimals if they are short, and powers of ten otherwise."""
    plain = [f"{node:g}" for node in nodes]
    if max(map(len, plain)) <= 6:
        return plain
    parts = (f"{node:.1e}".split("e") for node in nodes)
    return [rf"${mantissa}{{\times}}10^{{{int(power)}}}$" for mantissa, power in parts]


def _tidy_y_axis(ax: Axes) -> None:
    """Show two powers of ten at least, and move a common exponent from the title into the label."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log":
        if np.floor(np.log10(high)) <= np.ceil(np.log10(low)):
            ax.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        ax.tick_params(axis="y", which="minor", labelleft=False)
    elif (size := max(abs(low), abs(high))) < 1e-2:
        exponent = int(np.floor(np.log10(size)))
        ax.yaxis.set_major_formatter(
            lambda value, _: f"{value / 10.0**exponent:.6g}".replace("-", "−")
        )
        ax.set_ylabel(rf"{ax.get_ylabel()} ($\times 10^{{{exponent}}}$)")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)


def _make_headroom(ax: Axes, legend_rows: int, row_height: float) -> None:
    share = min(0.5, (0.125 * legend_rows + 0.05) / (row_height - 0.6))  # all in inches
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - share)])))
