"""Results as things to show: PNG bytes, or HTML in which all text is escaped."""

from __future__ import annotations

import base64
import html
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from optixde.live import drawing
from optixde.live.animation import Animation

View = bytes | str

_MOST_PANELS, _MOST_ROWS, _MOST_ITEMS = 6, 30, 12
_CLIPPED_AT_A_BODY = 0.02
_CELL = "padding: 0 0.8em; text-align: left; line-height: 1.6"


def text(words: str, colour: str = "") -> str:
    edge = f"border-left: 4px solid {colour}; padding-left: 0.6em; " if colour else ""
    # An error points at the place in an equation with a line of its own, which must stay aligned.
    font = "font-family: monospace; " if "\n" in words else ""
    style = f"{edge}{font}white-space: pre-wrap; line-height: 1.4; margin: 0.3em 0"
    return f'<div class="tex2jax_ignore" style="{style}">{html.escape(words)}</div>'


def static(view: View) -> str:
    """For a page with no kernel behind it."""
    if isinstance(view, str):
        return view
    return f'<img alt="A plot" src="data:image/png;base64,{base64.b64encode(view).decode()}">'


def views(result: Any, drawn: list[Figure]) -> list[View]:
    """`drawn` collects the figures, so that none is shown twice."""
    if result is None:
        return []
    if isinstance(result, Artist):
        figure: Any = result if isinstance(result, Figure) else result.figure.figure
        if figure in drawn:
            return []
        drawn.append(figure)
        return [drawing.png(figure)]
    if isinstance(result, Animation):
        return [result.html()]
    if isinstance(result, np.ndarray) and result.dtype.kind in "iufc":
        result = xr.DataArray(result, name="value")
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="value" if result.name is None else result.name)
    if isinstance(result, xr.Dataset):
        return _dataset(result)
    if isinstance(result, pd.Series):
        result = result.to_frame()
    if isinstance(result, pd.DataFrame):
        return [_frame(result)]
    if isinstance(result, Mapping):
        return _labelled(result)
    if isinstance(result, np.ndarray) and result.dtype.kind == "O":  # as plt.subplots makes
        result = result.ravel().tolist()
    if isinstance(result, tuple | list) and (
        len(result) <= _MOST_ITEMS or isinstance(result[0], Artist)
    ):
        return [view for item in result for view in views(item, drawn)]
    return [text(_word(result))]


def _dataset(result: xr.Dataset) -> list[View]:
    fields = [field for field in result.data_vars.values() if field.size > 1]
    single = [(name, v.item()) for name, v in result.data_vars.items() if v.size == 1]
    has_body, shown = "force_x" in result, list[View]()
    if fields:
        figure = drawing.overview(fields[:_MOST_PANELS], _CLIPPED_AT_A_BODY if has_body else 0.0)
        shown.append(drawing.png(figure))
    if has_body:
        shown.append(
            text("The colours are clipped, or the extremes at the body would hide the wake.")
        )
    if left_out := [str(field.name) for field in fields[_MOST_PANELS:]]:
        shown.append(text(f"Not drawn: {', '.join(left_out)}."))
    return shown + ([_table([], single)] if single else [])


def _labelled(result: Mapping[Any, Any]) -> list[View]:
    """Its fields as panels, and the rest as a table."""
    fields, rest = [], []
    for name, value in result.items():
        if isinstance(value, xr.DataArray | np.ndarray) and value.size > 1:
            fields.append(xr.DataArray(value).rename(name))
        else:
            rest.append((name, value))
    shown: list[View] = [drawing.png(drawing.overview(fields))] if fields else []
    return shown + ([_table([], rest)] if rest else [])


def _word(value: Any) -> str:
    if isinstance(value, np.ndarray | xr.DataArray) and value.size == 1:
        value = value.item()
    if isinstance(value, numbers.Number) and not isinstance(value, numbers.Rational):
        return f"{value:.6g}"
    return reprlib.repr(value) if isinstance(value, list | tuple) else str(value)


def _frame(frame: pd.DataFrame) -> str:
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    table = _table(frame.columns, frame.head(_MOST_ROWS).itertuples(index=False))
    return table + (text(f"… of {len(frame)} rows") if len(frame) > _MOST_ROWS else "")


def _table(heads: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    def row(tag: str, cells: Iterable[Any]) -> str:
        words = (html.escape(_word(cell)) for cell in cells)
        return "<tr>" + "".join(f'<{tag} style="{_CELL}">{w}</{tag}>' for w in words) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<table class="tex2jax_ignore">{row("th", heads)}{body}</table>'
