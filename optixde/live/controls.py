"""The widget that stands for a range of values."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import ipywidgets as widgets
import numpy as np

from optixde.errors import ProblemError, finite, positive, shown

_LOGARITHMIC_RATIO = 100


def control(name: str, given: Any, default: Any) -> widgets.ValueWidget:
    """`default` is the argument's own, or None."""
    if isinstance(given, widgets.ValueWidget):
        if getattr(given, "description", None) == "":
            given.description = name
        return given
    widget = _widget(name, given, default)
    widget.description, widget.tooltip = name, name
    label_width = max(7.0, 0.7 * len(name))
    widget.style.description_width = f"{label_width:g}em"
    widget.layout.width = "98%" if isinstance(given, str) else f"{label_width + 17:g}em"
    if widget.has_trait("continuous_update"):  # one run for each drag, not one for each pixel
        widget.continuous_update = False
    return widget


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _widget(name: str, given: Any, default: Any) -> Any:
    if isinstance(given, bool | np.bool_):
        return widgets.Checkbox(bool(given))
    if isinstance(given, str):
        return widgets.Text(given)
    if isinstance(given, numbers.Integral) and not isinstance(default, float):
        return widgets.IntText(int(given))
    if _is_number(given):
        return widgets.FloatText(finite(name, given))
    if isinstance(given, tuple) and len(given) in (2, 3) and all(map(_is_number, given)):
        return _slider(name, given, default)
    if isinstance(given, np.ndarray) and given.ndim == 1:
        given = given.tolist()
    if isinstance(given, Mapping | list | tuple | range) and len(given):
        return _choice(given, default)
    raise ProblemError(
        f"{name} must be (low, high), (low, high, step), a list or dict of choices, a bool, a "
        f"number, a text or a widget, not {shown(given)}."
    )


def _slider(name: str, given: tuple[Any, ...], default: Any) -> Any:
    low, high = (finite(f"each end of {name}", end) for end in given[:2])
    step = positive(f"the step of {name}", given[2]) if len(given) == 3 else None
    if low >= high or (step or 0) > 1.000001 * (high - low):
        raise ProblemError(
            f"{name} must be (low, high) or (low, high, step), with low < high and a step that "
            f"fits between them, not {shown(given)}. For a choice of values, give a list."
        )
    start = min(max(default, low), high) if _is_number(default) else None
    if all(isinstance(each, numbers.Integral) for each in given) and not isinstance(default, float):
        step = step or 1
        start = low + (high - low) // (2 * step) * step if start is None else start
        return widgets.IntSlider(int(start), min=int(low), max=int(high), step=int(step))
    if step is None and 0 < _LOGARITHMIC_RATIO * low <= high:
        ends = {"min": math.log10(low), "max": math.log10(high)}
        return widgets.FloatLogSlider(start or math.sqrt(low * high), step=0.05, **ends)
    start = (low + high) / 2 if start is None else start
    step = step or (high - low) / 100
    return widgets.FloatSlider(start, min=low, max=high, step=step, readout_format=".4g")


def _choice(given: Any, default: Any) -> Any:
    if isinstance(given, Mapping):
        options = [(str(label), value) for label, value in given.items()]
    else:
        options = [(label_of(value), value) for value in given]
    matches = (i for i, (_, value) in enumerate(options) if _same(value, default))
    is_scale = not isinstance(given, Mapping) and len(given) > 1 and all(map(_is_number, given))
    kind = widgets.SelectionSlider if is_scale else widgets.Dropdown
    return kind(options=options, index=next(matches, 0), equals=_same)


def _same(a: Any, b: Any) -> bool:
    """The == of arrays and the like gives no single answer."""
    try:
        return a is b or bool(a == b)
    except ValueError:
        return False


def label_of(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else getattr(value, "__name__", str(value))
