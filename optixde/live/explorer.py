"""A function's controls and its latest result, as one widget.

It holds no `Output` widget, because one of those hides exceptions from tests.
"""

from __future__ import annotations

import base64
import inspect
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import ipywidgets as widgets
from IPython.utils.capture import capture_output
from matplotlib.figure import Figure

from optixde.errors import ProblemError, SolverError, instance, one_of
from optixde.live import views
from optixde.live.controls import control, label_of
from optixde.runtime import progress

# One slow run may only have been compiling. Two in a row, or a very slow one, bring the button.
_SLOW_SECONDS, _VERY_SLOW_SECONDS = 2.0, 15.0
_SECONDS_BETWEEN_UPDATES = 0.1
_RED, _AMBER = "#d55e00", "#e69f00"


class Explorer(widgets.VBox):
    """`controls` has the widgets by name. `result` and `error` are those of the latest run."""

    def __init__(
        self, function: Callable[..., Any], ranges: Mapping[str, Any], manual: bool | str
    ) -> None:
        self._function = instance("function", function, Callable, "a function")
        self._manual = one_of("manual", manual, ("auto", True, False))
        defaults = _defaults(function, ranges)
        controls = {name: control(name, ranges[name], defaults.get(name)) for name in ranges}
        self.controls: Mapping[str, widgets.ValueWidget] = controls
        self.result: Any = None
        self.error: BaseException | None = None
        self._views: list[views.View] = []
        self._seconds, self._updated = [0.0], 0.0
        self._button = widgets.Button(description="Run", button_style="primary")
        self._button.layout.display = "none"
        self._bar = widgets.FloatProgress(0, min=0, max=1, layout={"display": "none"})
        self._status, self._stage = widgets.Label(), widgets.VBox()
        super().__init__(
            [
                widgets.Box(list(controls.values()), layout={"flex_flow": "row wrap"}),
                widgets.HBox([self._button, self._bar, self._status]),
                self._stage,
            ]
        )
        self._button.on_click(lambda button: self.run())
        for each in controls.values():
            each.observe(self._changed, "value")
        if manual is True:
            self._button.layout.display, self._status.value = None, "Press Run to compute."
        else:
            self.run()

    def run(self) -> None:
        """Call the function with the controls' values, and show what comes of it."""
        values = {name: each.value for name, each in self.controls.items()}
        self.result = self.error = None
        self._button.disabled, self._status.value = True, "Running…"
        self._bar.value, self._stage.layout.visibility = 0, None
        self._bar.layout.display = None if self._waits else "none"
        started = self._updated = time.perf_counter()
        watching = progress.watcher.set(self._advance)
        try:
            self._show(self._call(values))
        finally:
            progress.watcher.reset(watching)
            self._seconds = [self._seconds[-1], time.perf_counter() - started]
            self._status.value = "" if self.error else f"Done in {self._seconds[-1]:.2f} s."
            self._button.disabled, self._bar.layout.display = False, "none"
            self._button.layout.display = None if self._waits else "none"

    @property
    def _waits(self) -> bool:
        is_slow = min(self._seconds) > _SLOW_SECONDS or self._seconds[-1] > _VERY_SLOW_SECONDS
        return is_slow if self._manual == "auto" else bool(self._manual)

    def _changed(self, change: Any) -> None:
        if not self._waits:
            self.run()
        elif self._views:  # a result must never stand under settings that did not make it
            self._stage.layout.visibility = "hidden"
            self._status.value = "The settings have changed. Press Run to compute."

    def _advance(self, share: float) -> None:
        if (now := time.perf_counter()) - self._updated > _SECONDS_BETWEEN_UPDATES:
            self._bar.value, self._bar.layout.display, self._updated = share, None, now

    def _call(self, values: Mapping[str, Any]) -> list[views.View]:
        drawn: list[Figure] = []
        with (
            warnings.catch_warnings(record=True) as caught,
            capture_output(stderr=False) as printed,
            _new_figures() as opened,
        ):
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("always", category)
            try:
                self.result = self._function(**values)
                shown = views.views(self.result, drawn) + views.views(opened(), drawn)
            except (Exception, KeyboardInterrupt) as error:
                self.error, shown = error, [views.text(_explained(error), _RED)]
                if isinstance(error, SolverError):
                    with suppress(Exception):  # what is left of a run may be beyond drawing
                        shown += views.views(error.partial, drawn)
        notes = dict.fromkeys(f"{each.category.__name__}: {each.message}" for each in caught)
        before: list[views.View] = [views.text(note, _AMBER) for note in notes]
        if printed.stdout.strip():
            before.append(views.text(printed.stdout.rstrip()))
        for output in () if self.error else printed.outputs:  # from display() and plt.show()
            if "image/png" not in output.data:
                before.append(views.text(output.data.get("text/plain", "")))
            elif not drawn:
                picture = output.data["image/png"]
                before.append(base64.b64decode(picture) if isinstance(picture, str) else picture)
        return before + shown

    def _show(self, shown: list[views.View]) -> None:
        """Widgets are reused where they can be, so that the page does not jump."""
        old, new = list(self._stage.children), []
        for view in shown:
            kind = widgets.HTML if isinstance(view, str) else widgets.Image
            if old and isinstance(old[0], kind):
                new.append(old.pop(0))
            else:
                new.append(kind(layout={"max_width": "100%", "align_self": "flex-start"}))
            new[-1].value = view
        self._views, self._stage.children = shown, new
        for widget in old:
            widget.close()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """With a still picture, for viewers that have no kernel."""
        settings = (f"{name} = {label_of(each.value)}" for name, each in self.controls.items())
        caption = views.text(f"Live in Jupyter. Here: {'; '.join(settings)}")
        still = "".join(map(views.static, [caption, *self._views]))
        bundle = super()._repr_mimebundle_(**options)
        return {**bundle, "text/plain": "An explorer, which needs Jupyter.", "text/html": still}


def _defaults(function: Callable[..., Any], ranges: Mapping[str, Any]) -> dict[str, Any]:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return {}
    try:
        signature.bind_partial(**ranges)  # so that a misspelt name is named first
        signature.bind(**ranges)
    except TypeError as error:
        raise ProblemError(
            f"the ranges do not fit the function, whose arguments are "
            f"({', '.join(signature.parameters)}): {error}."
        ) from None
    return {name: each.default for name, each in signature.parameters.items()}


def _explained(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Stopped."
    words = f"{type(error).__name__}: {error}"
    if isinstance(error, ProblemError | SolverError):
        return words
    _, *frames = traceback.extract_tb(error.__traceback__)
    return f"{words}\nin {frames[0].name}, line {frames[0].lineno}" if frames else words


@contextmanager
def _new_figures() -> Iterator[Callable[[], list[Figure]]]:
    """Lists the pyplot figures made meanwhile, and closes them before Jupyter shows them again."""

    def numbers() -> set[int]:
        pyplot = sys.modules.get("matplotlib.pyplot")
        return set(pyplot.get_fignums()) if pyplot else set()

    def figures() -> list[Figure]:
        return [sys.modules["matplotlib.pyplot"].figure(n) for n in sorted(numbers() - before)]

    before = numbers()
    try:
        yield figures
    finally:
        for figure in figures():
            sys.modules["matplotlib.pyplot"].close(figure)
