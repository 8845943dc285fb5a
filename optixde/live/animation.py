"""A field's history as frames: a player in Jupyter, and a GIF anywhere."""

from __future__ import annotations

import base64
import functools
import importlib.util
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from optixde.errors import ProblemError, finite, instance, shown
from optixde.live import drawing
from optixde.live.atomic import replacing

_SLOWEST, _FASTEST = 0.1, 50  # browsers slow down a GIF that asks for more
_FRAMES_IN_PALETTE = 5


class Animation:
    def __init__(self, field: Any, fps: float, limits: Any) -> None:
        if not _SLOWEST <= finite("fps", fps) <= _FASTEST:
            raise ProblemError(f"fps must lie between {_SLOWEST} and {_FASTEST}, but is {fps}.")
        self._milliseconds = 10 * round(100 / fps)  # a GIF counts in hundredths of a second
        history = _history(field)
        scale = drawing.limits(history) if limits is None else _scale(limits)
        self._frames = _frames(history, scale)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a GIF that loops. An older file is replaced only by a complete one."""
        target = gif_path(path)
        try:
            with replacing(target) as draft:
                draft.write_bytes(self._gif)
        except OSError as error:
            raise ProblemError(f"path {target} cannot be written: {error}") from error
        return target

    def html(self) -> str:
        source = f"data:image/gif;base64,{base64.b64encode(self._gif).decode()}"
        return f'<img alt="An animation" src="{source}">'

    @functools.cached_property
    def _gif(self) -> bytes:
        first, *later = self._frames
        options = {"append_images": later, "duration": self._milliseconds, "loop": 0}
        return _encoded(first, "gif", save_all=True, optimize=False, **options)

    def _player(self) -> Any:
        import ipywidgets as widgets

        last = len(self._frames) - 1
        picture = widgets.Image(value=_encoded(self._frames[0], "png"))
        picture.layout.max_width, picture.layout.align_self = "100%", "flex-start"
        play = widgets.Play(max=last, interval=self._milliseconds)
        slider = widgets.IntSlider(max=last, readout=False, layout={"width": "26em"})
        widgets.jslink((play, "value"), (slider, "value"))

        def show(change: Any) -> None:
            picture.value = _encoded(self._frames[change.new], "png")

        slider.observe(show, "value")
        return widgets.VBox([picture, widgets.HBox([play, slider])])

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        has_widgets = importlib.util.find_spec("ipywidgets") is not None
        bundle = self._player()._repr_mimebundle_(**options) if has_widgets else {}
        return {**bundle, "text/plain": repr(self), "text/html": self.html()}

    def __repr__(self) -> str:
        return f"<Animation of {len(self._frames)} frames>"


def gif_path(path: Any) -> Path:
    target = Path(instance("path", path, str | os.PathLike, "a path")).expanduser()
    if target.suffix.lower() != ".gif":
        raise ProblemError(f"path must end in .gif, but is {target}.")
    return target


def _scale(limits: Any) -> tuple[float, float]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ProblemError(f"limits must be (low, high), not {shown(limits)}.")
    low, high = (finite("each of limits", end) for end in limits)
    if low >= high:
        raise ProblemError(f"limits must be (low, high) with low < high, not {shown(limits)}.")
    return low, high


def _history(field: Any) -> xr.DataArray:
    if isinstance(field, xr.Dataset):
        names = [name for name, each in field.data_vars.items() if "t" in each.dims]
        if len(names) > 1:
            raise ProblemError(
                f"field is a result with several fields: {', '.join(map(str, names))}. "
                f'Pick one, as in result["{names[0]}"].'
            )
        field = field[names[0]] if names else xr.DataArray()
    field = drawing.real(instance("field", field, xr.DataArray, "a result's field, as result.u"))
    if field.sizes.get("t", 0) < 2:
        raise ProblemError(
            f"field must have a dimension t with two output times or more, but has "
            f"{dict(field.sizes)}. A run with t=np.linspace(0, 1, 41) gives such fields."
        )
    field = field.squeeze().transpose("t", ...)
    if field.ndim not in (2, 3):
        remedy = f" Take a slice, as in field.isel({field.dims[-1]}=0)." if field.ndim > 3 else ""
        raise ProblemError(
            f"field must have one or two axes besides t, not {field.ndim - 1}.{remedy}"
        )
    return field


def _frames(field: xr.DataArray, scale: tuple[float, float]) -> list[Image.Image]:
    figure = Figure(figsize=(6, 4.2), dpi=drawing.DPI, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.add_subplot()
    replace = drawing.draw(ax, field[0], scale)

    def frame(now: xr.DataArray) -> np.ndarray:
        replace(now.values)
        ax.set_title(drawing.where(now) or " ", parse_math=False, loc="left", fontsize="medium")
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

    frame(field[0])
    frame(field[0])  # a fixed aspect takes a second pass to settle
    figure.set_layout_engine("none")
    # One palette for all frames, or the colour bar would flicker.
    picks = np.unique(np.linspace(0, len(field) - 1, _FRAMES_IN_PALETTE).astype(int))
    sample = Image.fromarray(np.vstack([frame(field[i]) for i in picks]))
    palette = sample.quantize(256, Image.Quantize.MEDIANCUT)
    return [
        Image.fromarray(frame(now)).quantize(palette=palette, dither=Image.Dither.NONE)
        for now in field
    ]


def _encoded(picture: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return buffer.getvalue()
