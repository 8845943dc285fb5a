"""`explore` and `animate`. Importing this loads neither ipywidgets nor Matplotlib."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from optixde.live.animation import Animation
    from optixde.live.explorer import Explorer


def explore(
    function: Callable[..., Any], /, *, manual: bool | str = "auto", **ranges: Any
) -> Explorer:
    """Controls for a function's arguments, above whatever it returns, prints or draws.

    A range is `(low, high)` or `(low, high, step)` for a slider, a list or a dict of choices, a
    bool, a number, a text, or a widget. Each control starts at its argument's default. With
    `manual=True` nothing runs until a button is pressed; with "auto" that button appears when the
    function proves slow. Errors and warnings are shown in place, and the controls keep working.
    """
    if importlib.util.find_spec("ipywidgets") is None:
        raise ImportError("explore needs ipywidgets. Install it with: pip install ipywidgets")
    from optixde.live.explorer import Explorer

    return Explorer(function, ranges, manual)


def animate(
    field: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str] | None = None,
    *,
    fps: float = 10,
    limits: tuple[float, float] | None = None,
) -> Animation:
    """A field over `t` and one or two axes, a frame for each output time, on one fixed scale.

    It plays in Jupyter. With a `path` it is also saved as a GIF, as `.save(path)` does later.
    `limits` sets the scale, which otherwise spans all the values.
    """
    from optixde.live.animation import Animation, gif_path

    target = None if path is None else gif_path(path)
    animation = Animation(field, fps, limits)
    if target is not None:
        animation.save(target)
    return animation
