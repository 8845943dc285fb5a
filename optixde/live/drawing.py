"""Fields as pictures. Their names are the user's, so they are never read as mathematics."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optixde.errors import ProblemError

DPI = 100
_MOST_CURVES = 6
LEVEL_SET = "level_set"  # a coordinate that is negative where the equation was solved
_OUTLINE: dict[str, Any] = {"colors": "k", "linewidths": 1.0}


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def real(field: xr.DataArray) -> xr.DataArray:
    """The field with a name, blank beyond its boundary, and as its modulus if it is complex."""
    name = "" if field.name is None else str(field.name)
    if field.dtype.kind not in "biufc":
        raise ProblemError(f"the field {name} holds {field.dtype}, not numbers.")
    if LEVEL_SET in field.coords:
        level = field[LEVEL_SET]
        field = field.where(~(level > 1e-9 * abs(level).max()))  # nodes on the boundary stay
    return abs(field).rename(f"|{name}|") if field.dtype.kind == "c" else field.rename(name)


def limits(field: xr.DataArray, clipped: float = 0.0) -> tuple[float, float]:
    """`clipped` is the share of the values that may lie beyond each limit."""
    values = field.values[np.isfinite(field.values)]
    if not values.size:
        raise ProblemError(f"the field {field.name} has no finite value to draw.")
    low, high = np.quantile(values.astype(float), [clipped, 1 - clipped]).tolist()
    if min(-low, high) > 0.05 * (high - low):  # zero then falls in the middle of the colours
        low, high = -max(-low, high), max(-low, high)
    margin = (abs(low) or 1) / 20 if high - low <= 1e-12 * abs(low) else 0
    return low - margin, high + margin


def draw(ax: Axes, field: xr.DataArray, scale: tuple[float, float]) -> Callable[[np.ndarray], Any]:
    """A curve or an image. Returns a function that replaces its values."""
    low, high = scale
    axes = [field[dim].values for dim in field.dims]
    ax.set_xlabel(str(field.dims[0]), parse_math=False)
    ax.set_ylabel(str(field.dims[1] if field.ndim == 2 else field.name), parse_math=False)
    _outline(ax, field)
    if field.ndim == 1:
        (line,) = ax.plot(axes[0], field.values)
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        return line.set_ydata
    colours = "RdBu_r" if low == -high else "viridis"
    mesh = ax.pcolormesh(*axes, field.values.T, vmin=low, vmax=high, cmap=colours)
    ax.set_facecolor("0.8")  # shows outside a domain
    spans = [np.ptp(nodes) for nodes in axes]
    if "t" not in field.dims and max(spans) <= 5 * min(spans):
        ax.set_aspect("equal")
    ends = "both" if field.min() < low or field.max() > high else "neither"
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend=ends)
    bar.set_label(str(field.name), parse_math=False)
    return lambda values: mesh.set_array(values.T)


def _outline(ax: Axes, field: xr.DataArray) -> None:
    level = field.coords.get(LEVEL_SET)
    if level is None or not level.min() < 0 < level.max():
        return
    if field.ndim == 2:
        plane = level.variable.set_dims(dict(field.sizes)).transpose(*field.dims[::-1])
        ax.contour(*(field[dim].values for dim in field.dims), plane.values, [0], **_OUTLINE)
        return
    x, values = field[field.dims[0]].values, level.values
    (before,) = np.nonzero(np.diff(values > 0))
    crossings = x[before] - values[before] * np.diff(x)[before] / np.diff(values)[before]
    ax.vlines(crossings, 0, 1, transform=ax.get_xaxis_transform(), **_OUTLINE)


def overview(fields: Sequence[xr.DataArray], clipped: float = 0.0) -> Figure:
    """A panel for each: a line's history, a plane at the last time, or a volume's middle slice."""
    columns = min(len(fields), 2 if len(fields) == 4 else 3)
    rows = -(-len(fields) // columns)
    width = 5.6 if columns == 1 else 4.0
    figure = Figure(figsize=(width * columns, 3.5 * rows), layout="constrained")
    for number, field in enumerate(map(real, fields), 1):
        ax, field = figure.add_subplot(rows, columns, number), field.squeeze()
        if field.ndim == 2 and "t" in field.dims and field.sizes["t"] <= _MOST_CURVES:
            _curves(ax, field)
            continue
        if field.ndim > 2 and "t" in field.dims:
            field = field.isel(t=-1)
        field = field.isel({dim: _middle(field[dim].values) for dim in field.dims[2:]})
        if field.ndim == 2 and "t" in field.dims:
            field = field.transpose(..., "t")
        draw(ax, field, limits(field, clipped if field.ndim == 2 else 0.0))
        ax.set_title(where(field), parse_math=False, fontsize="medium")
    return figure


def _middle(nodes: np.ndarray) -> int:
    """The node nearest the middle of an axis, which need not be the middle one."""
    if nodes.dtype.kind != "f":
        return len(nodes) // 2
    return int(abs(nodes - (nodes[0] + nodes[-1]) / 2 - 1e-9 * np.ptp(nodes)).argmin())


def _curves(ax: Axes, field: xr.DataArray) -> None:
    first, *later = field.transpose("t", ...)
    draw(ax, first, limits(field))
    for curve in later:
        ax.plot(curve[curve.dims[0]], curve)
    for text in ax.legend(ax.lines, [where(curve) for curve in (first, *later)]).get_texts():
        text.set_parse_math(False)


def where(field: xr.DataArray) -> str:
    """The coordinates at which a slice was taken."""
    fixed = {name: at.values[()] for name, at in field.coords.items() if not at.ndim}
    fixed.pop(LEVEL_SET, None)
    return ", ".join(
        f"{name} = {at:.6g}" if isinstance(at, float) else f"{name} = {at}"
        for name, at in fixed.items()
    )
