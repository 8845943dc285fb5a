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
    """Put controls on a function's arguments, and show its result again whenever one changes.

    Fields are drawn, with the outline of their domain or obstacle. Figures, tables, printed text
    and warnings are shown as they are. If the function raises, its message takes the result's
    place and the controls keep working.

    Args:
        function: Called with each control's value, by name.
        manual: With True, nothing runs until a button is pressed. With False, every change runs
            the function. With "auto", the button appears while the function is slow.
        ranges: A keyword for each argument with a control. `(low, high)` or `(low, high, step)`
            gives a slider; a list or a dict gives a choice; a bool, a number or a text gives a box
            that starts with it; an ipywidgets widget is used as it is. A slider or a choice starts
            at the argument's default.

    Returns:
        A widget for Jupyter to display. `controls` holds the controls by name, `run()` calls the
        function, and `result` and `error` are those of the latest call.

    Raises:
        ProblemError: If a range has none of these forms, or does not fit the function's arguments.
        ImportError: If ipywidgets is not installed.

    Example:
        >>> import optixde as ox
        >>> def heat(nu=0.1):
        ...     grid = ox.Grid(x=ox.Periodic(0, 1, 16))
        ...     start = "cos(2*pi*x)"
        ...     return ox.solve("u_t = nu*u_xx", grid, initial=start, params={"nu": nu}, t=1)
        >>> explorer = ox.explore(heat, nu=(0.001, 1.0))
        >>> explorer.controls["nu"].value = 0.01  # as if the slider were dragged
        >>> print(f"{explorer.result.u[-1].max():.4f}")
        0.6738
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
    """Draw a field at each of its output times, on one fixed scale.

    A domain or an obstacle is outlined, and what lies beyond that outline is left grey.

    Args:
        field: A field over `t` and one or two axes, or a result that has only one such field.
            A complex field shows its modulus.
        path: Where to save the animation as a GIF. By default nothing is written.
        fps: Frames a second, from 0.1 to 50.
        limits: The scale's `(low, high)`. By default it spans all the values shown.

    Returns:
        An animation, which plays in Jupyter. Its `save(path)` writes a GIF.

    Raises:
        ProblemError: If the field has fewer than two times, no axis or more than two, or no finite
            value; if `fps` or `limits` is out of range; or if `path` is no GIF that can be written.

    Example:
        >>> import optixde as ox
        >>> grid = ox.Grid(x=ox.Periodic(0, 1, 16))
        >>> result = ox.solve("u_t + u_x = 0", grid, initial="cos(2*pi*x)", t=[0, 0.25, 0.5])
        >>> ox.animate(result.u, fps=2, limits=(-1, 1))
        <Animation of 3 frames>
    """
    from optixde.live.animation import Animation, gif_path

    target = None if path is None else gif_path(path)
    animation = Animation(field, fps, limits)
    if target is not None:
        animation.save(target)
    return animation
