import doctest
import io
import subprocess
import sys
import time
import warnings

import ipywidgets as widgets
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ring, unit
from matplotlib.contour import ContourSet
from PIL import Image, ImageSequence

import optixde as ox
from optixde.live import drawing
from optixde.live import explorer as live
from optixde.workbook.explorers import EXPLORERS, explorer, flows, linear, nonlinear

D = ox.Dirichlet(0)
MARKUP = "<img src=x onerror=alert(1)> $\\nonsense$"


def on_stage(shown, kind):
    return [each.value for each in shown.children[-1].children if isinstance(each, kind)]


def words(shown):
    return "".join(on_stage(shown, widgets.HTML))


def pictures(shown):
    return on_stage(shown, widgets.Image)


def button(shown):
    return shown.children[1].children[0]


def heat(nu=0.1, n=16, ndim=1, t=(0, 0.5, 1)):
    return ox.solve("u_t = nu*lap(u)", ring(n, ndim), initial="sin(x)", params={"nu": nu}, t=t)


def test_a_control_reruns_the_function_and_redraws():
    shown = ox.explore(heat, nu=(0.0, 1.0), n=[8, 16, 32])
    (before,) = pictures(shown)
    shown.controls["nu"].value = 0.5
    assert float(shown.result.u[-1].max()) == pytest.approx(np.exp(-0.5))
    assert pictures(shown) != [before]


@pytest.mark.parametrize(
    ("given", "default", "kind", "start"),
    [
        ((0, 10), 3, widgets.IntSlider, 3),
        ((0, 10, 4), None, widgets.IntSlider, 4),
        ((0, 1), 0.25, widgets.FloatSlider, 0.25),
        ((0.0, 2.0), 7, widgets.FloatSlider, 2),
        ((1e-4, 1.0), 0.003, widgets.FloatLogSlider, 0.003),
        ([8, 16, 32], 16, widgets.SelectionSlider, 16),
        (np.array([0.5, 1.5]), None, widgets.SelectionSlider, 0.5),
        (["a", "b"], "b", widgets.Dropdown, "b"),
        ([(1, 1), (2, 3)], (2, 3), widgets.Dropdown, (2, 3)),
        ({"sine": np.sin, "cosine": np.cos}, np.cos, widgets.Dropdown, np.cos),
        (True, None, widgets.Checkbox, True),
        ("sin(x)", None, widgets.Text, "sin(x)"),
        (2, 0.5, widgets.FloatText, 2),
        (2.5, None, widgets.FloatText, 2.5),
    ],
)
def test_each_range_gets_its_widget(given, default, kind, start):
    shown = ox.explore(lambda value=default: value, value=given)
    assert type(shown.controls["value"]) is kind
    assert shown.result == start


def test_arrays_can_be_choices():
    shown = ox.explore(lambda start: start.sum(), start={"ones": np.ones(3), "zeros": np.zeros(3)})
    shown.controls["start"].label = "zeros"
    assert shown.result == 0


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"nu": (1, 0)}, "low < high"),
        ({"nu": (0, np.inf)}, "each end of nu"),
        ({"nu": (0, 1, 0)}, "the step of nu"),
        ({"n": (64, 128, 256)}, "give a list"),
        ({"nu": []}, "nu must be"),
        ({"nu": None}, "nu must be"),
        ({"mu": (0, 1)}, r"\(nu, n, ndim, t\).*'mu'"),
        ({"manual": "yes"}, "manual must be"),
    ],
)
def test_a_bad_range_is_refused(ranges, message):
    with pytest.raises(ox.ProblemError, match=message):
        ox.explore(heat, **ranges)


@pytest.mark.parametrize("failure", [ox.ProblemError, ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_shows_as_text_in_place_of_the_picture_and_the_controls_go_on(failure):
    def fragile(nu=0.5):
        if nu > 0.8:
            raise failure(MARKUP)
        return heat(nu)

    shown = ox.explore(fragile, nu=(0.0, 1.0))
    shown.controls["nu"].value = 0.9
    assert isinstance(shown.error, failure)
    assert (shown.result, pictures(shown)) == (None, [])
    assert ("Stopped" if failure is KeyboardInterrupt else "&lt;img") in words(shown)
    shown.controls["nu"].value = 0.2
    assert (shown.error, words(shown), len(pictures(shown))) == (None, "", 1)


def test_the_users_text_stays_text_everywhere():
    def noisy(name):
        print(name)
        warnings.warn(name, ox.ResolutionWarning, stacklevel=1)
        field = xr.DataArray(np.eye(3), dims=["x", name], name=name)
        return name, {name: name}, pd.DataFrame({name: [name]}, index=[name]), field

    shown = ox.explore(noisy, name=MARKUP)
    assert shown.error is None
    assert words(shown).count("&lt;img") == 8
    assert "<img src=x" not in shown._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda: heat(ndim=2),
        lambda: heat(ndim=3, n=8).u,
        lambda: heat(t=np.linspace(0, 1, 9)).u * 1j,
        lambda: np.zeros(5),
        lambda: {"slow": heat().u, "fast": heat(1).u, "ratio": 10},
        lambda: heat(ndim=2).assign(force_x=("step_time", [1, 2])),
        lambda: heat().u[-1].plot(),
        lambda: plt.subplots(2),
        lambda: plt.plot([1, 2]) and None,
        lambda: ox.solve("-lap(u) = 1", unit(ndim=2), domain=ox.Disk((0.5, 0.5), 0.4), bc=D),
    ],
)
def test_whatever_is_drawn_shows_once(draw):
    plt.switch_backend("Agg")
    shown = ox.explore(draw)
    assert (shown.error, len(pictures(shown)), plt.get_fignums()) == (None, 1, [])


def test_a_manual_explorer_waits_for_its_button_and_hides_a_stale_result():
    shown = ox.explore(lambda a: a, a=[1, 2], manual=True)
    assert shown.result is None
    button(shown).click()
    shown.controls["a"].value = 2
    assert (shown.result, shown.children[-1].layout.visibility) == (1, "hidden")
    button(shown).click()
    assert (shown.result, shown.children[-1].layout.visibility) == (2, None)


def test_the_button_comes_and_goes_with_the_functions_slowness(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    shown = ox.explore(lambda cost: clock.insert(0, clock[0] + cost), cost=[3, 4, 0])
    assert button(shown).layout.display == "none"
    shown.controls["cost"].value = 4
    assert button(shown).layout.display is None
    shown.controls["cost"].value = 0
    button(shown).click()
    assert button(shown).layout.display == "none"


@pytest.mark.parametrize("pace", [{"dt": 0.01}, {}])
def test_a_runs_progress_reaches_the_bar(pace, monkeypatch):
    monkeypatch.setattr(live, "_SECONDS_BETWEEN_UPDATES", 0)
    run = {"initial": "0.5", "t": [0.25, 0.5, 1], **pace}
    shown, shares = ox.explore(lambda: ox.solve("u_t = u - u^3", ring(), **run), manual=True), []
    shown.children[1].children[1].observe(lambda change: shares.append(change.new), "value")
    button(shown).click()
    assert len(shares) >= 3
    assert (shares, shares[-1]) == (sorted(shares), 1)


@pytest.mark.parametrize("name", EXPLORERS)
def test_every_explorer_answers_at_its_defaults(name, folder):
    shown = explorer(name)
    if name == "cylinder":
        button(shown).click()
        assert 0.15 < shown.result.table.set_index("quantity").ours["strouhal"] < 0.25
    assert (shown.error, len(pictures(shown))) == (None, 1)
    assert "Warning" not in words(shown)


@pytest.mark.parametrize(
    ("function", "settings", "count"),
    [
        (linear.ode, {}, 2),
        (linear.ode, {"rate": 4}, 0),
        (linear.diffusion, {}, 2),
        (linear.diffusion, {"n": 256, "steps": 15, "mode": (2, 3)}, 2),
        (linear.diffusion, {"precision": "single"}, 0),
        (linear.poisson, {"n": 512}, 3),
        (linear.lshape, {"n": 256}, 4),
        (linear.lshape, {"n": 65}, 0),
        (nonlinear.schrodinger, {}, 1),
        (nonlinear.schrodinger, {"n": 256, "steps": 12800}, 2),
        (nonlinear.schrodinger, {"filtered": True}, 0),
        (nonlinear.burgers, {"dealias": "2/3"}, 3),
        (nonlinear.burgers, {"n": 128, "steps": 16000}, 3),
        (nonlinear.burgers, {"n": 128}, 0),
        (nonlinear.allen_cahn, {}, 1),
        (nonlinear.allen_cahn, {"n": 256, "dt": 0.2}, 2),
        (nonlinear.allen_cahn, {"n": 256, "dt": 5}, 1),
        (flows.taylor_green, {}, 4),
        (flows.taylor_green, {"reynolds": 10}, 0),
    ],
)
def test_the_papers_value_stands_only_beside_the_same_run(function, settings, count, folder):
    verdicts = [verdict for verdict in function(**settings).table.verdict if verdict]
    assert len(verdicts) == count
    assert "differs" not in verdicts


def test_a_steady_wake_has_no_strouhal_number(folder):
    outcome = flows.cylinder(reynolds=20, height=6)
    assert "strouhal" not in set(outcome.table.quantity)
    assert "does not shed" in outcome.note


def type_in(**settings):
    shown = ox.explore(EXPLORERS["equation"][0], manual=True, **EXPLORERS["equation"][1])
    for name, value in settings.items():
        shown.controls[name].value = value
    shown.run()
    return shown


def test_typed_systems_and_steady_problems_are_solved():
    params = "c = 2; k = 2*pi/L"
    wave = type_in(equations="u_t = c*v_x; v_t = c*u_x", initial="u=sin(k*x); v=0", params=params)
    u = wave.result[0].u
    assert abs(u - np.sin(np.pi * u.x / 3) * np.cos(2 * np.pi * u.t / 3)).max() < 1e-10
    steady = type_in(equations="-u_xx = sin(pi*x/L)", initial="", sides="zero value", n=64)
    u = steady.result[0].u
    assert abs(u - (6 / np.pi) ** 2 * np.sin(np.pi * u.x / 6)).max() < 1e-10


@pytest.mark.parametrize("rate", ["u_t", "∂u/∂t", "dt(u)"])
def test_a_time_derivative_may_be_typed_in_any_way_that_solve_reads(rate):
    u = type_in(equations=f"{rate} = nu*u_xx", n=16).result[0].u
    assert abs(u - np.sin(np.pi * u.x / 3) * np.exp(-0.05 * (np.pi / 3) ** 2 * u.t)).max() < 1e-12


def test_conditions_domains_and_options_can_be_typed():
    steady = {"initial": "", "n": 32}
    bc = "x-: Dirichlet(max(1, 2)); x+: Neumann(3)"
    u = type_in(equations="u_xx = k_top", params="k_top = 0", bc=bc, **steady).result[0].u
    assert abs(u - 2 - 3 * u.x).max() < 1e-10
    disc = {"axes": "x, y", "sides": "zero value", "domain": "(x - 3)^2 + (y - 3)^2 - 4"}
    u = type_in(equations="-lap(u) = 4", **disc, **steady).result[0].u
    assert abs(u - 4 + (u.x - 3) ** 2 + (u.y - 3) ** 2).max() < 1e-6
    result, _ = type_in(options="scheme = strang; dt = 1e-2; dealias = none").result
    assert (result.scheme, result.dealias) == ("strang", "none")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bc": "Dirichlet(1)"}, "bc must read like"),
        ({"bc": "x: Robin(1)"}, "Robin takes 3"),
        ({"bc": "x-: Dirichlet(1)"}, "such as bc: x+: Neumann(0)"),
        ({"axes": "x, y", "n": 16, "sides": "zero value", "domain": "x - L"}, "axes and numbers"),
        ({"options": "tolerance = 1"}, "each of options must be one of"),
        ({"axes": "x, y, z"}, "too many nodes"),
        ({"initial": ""}, "needs initial"),
        ({"equations": "u_t = __import__('os').system('true')"}, "ProblemError"),
        ({"equations": ""}, "ProblemError"),
        ({"params": "nu 3"}, "params must read like"),
        ({"params": "nu = 1; nu = 2"}, "sets nu twice"),
        ({"params": "nu = 1; L = 2"}, "which is the length"),
        ({"equations": "u_t = y"}, "Set axes to"),
        ({"equations": "u_t = c*u_xx"}, "params: c = 1"),
        ({"equations": "u_tt = u_xx"}, "initial: u = ...; u_t = ..."),
        ({"length": -1}, "length must be positive"),
        ({"params": "nu = 0.0001"}, "ResolutionWarning"),
    ],
)
def test_a_typed_mistake_is_explained(settings, message):
    assert message in words(type_in(**settings))


def test_a_run_that_blows_up_shows_how_far_it_got():
    shown = type_in(equations="u_t = u^2", initial="2", n=16)
    assert (type(shown.error), len(pictures(shown))) == (ox.SolverError, 1)


def frames(path):
    with Image.open(path) as gif:
        return [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)], gif.info


def test_a_gif_follows_the_field_on_one_scale(tmp_path):
    x, t = xr.DataArray(np.arange(20.0), dims="x"), xr.DataArray([0, 1, 2], dims="t")
    field = ((x <= 4 + 5 * t) * (1 + 0 * x.rename(x="y"))).assign_coords(t=t).rename(MARKUP)
    ox.animate(field.transpose("x", "y", "t"), tmp_path / "front.gif", fps=5)
    shown, info = frames(tmp_path / "front.gif")
    yellow = [(abs(frame - np.array([253, 231, 37])).sum(axis=2) < 40).sum() for frame in shown]
    assert np.array(yellow) / yellow[0] == pytest.approx([1, 2, 3], rel=0.05)
    assert (info["duration"], info["loop"]) == (200, 0)


def outline(field):
    """The points on the lines that are drawn over a field's last picture."""
    (contour,) = drawing.overview([field]).findobj(ContourSet)
    return contour.get_paths()[0].vertices


def test_a_domain_and_an_obstacle_are_outlined(tmp_path):
    disc = ox.Disk((0.5, 0.5), 0.3)
    u = ox.solve("-lap(u) = 1", unit(33, ndim=2), domain=disc, bc=D).u
    assert np.hypot(*(outline(u) - 0.5).T) == pytest.approx(0.3, abs=0.002)
    grid = ox.Grid(x=ox.Periodic(-4, 8, 96), y=ox.Periodic(-3, 3, 48))
    wake = ox.flow(grid, viscosity=0.1, stream=(1, 0), obstacle=ox.Disk((0, 0), 1), t=[0.1, 0.2])
    assert np.hypot(*outline(wake.u).T) == pytest.approx(1, abs=0.01)
    assert (drawing.real(wake.u).isnull() == (wake.x**2 + wake.y**2 < 1 - 1e-6)).all()
    cut = drawing.overview([wake.u.sel(y=0)]).axes[0]
    assert [wall[0, 0] for wall in cut.collections[0].get_segments()] == pytest.approx([-1, 1])
    assert [key.get_color() for key in cut.get_legend().legend_handles] == [
        line.get_color() for line in cut.lines
    ]
    black = []
    for field in (wake.u, wake.u.drop_vars("level_set")):
        ox.animate(field, tmp_path / "wake.gif")
        black.append(
            np.array([(f.sum(axis=2) < 60).sum() for f in frames(tmp_path / "wake.gif")[0]])
        )
    assert (black[0] > black[1] + 50).all()


def test_unevenly_spaced_nodes_are_drawn_where_they_lie(tmp_path):
    nodes = (1 - np.cos(np.linspace(0, np.pi, 101))) / 2
    x, y, t = (xr.DataArray(v, {n: v}) for n, v in [("x", nodes), ("y", nodes), ("t", [0.1, 0.5])])
    ox.animate((x < t) + 0.0 * y, tmp_path / "front.gif")
    shown, _ = frames(tmp_path / "front.gif")
    yellow = [(abs(frame - np.array([253, 231, 37])).sum(axis=2) < 40).sum() for frame in shown]
    assert yellow[1] / yellow[0] == pytest.approx(5, rel=0.1)  # counting nodes would give 2.4
    volume = x * y * (x**2).rename(x="z").assign_coords(z=nodes**2)
    title = drawing.overview([volume]).axes[0].get_title()
    assert float(title.removeprefix("z = ")) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("function", [ox.explore, ox.animate])
def test_the_docstrings_example_runs(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > failed == 0


def test_the_player_shows_the_frame_that_its_slider_picks(tmp_path):
    animation = ox.animate(heat())
    picture, row = animation._player().children
    row.children[1].value = 2
    saved, _ = frames(animation.save(tmp_path / "new" / "heat.gif"))
    assert (np.array(Image.open(io.BytesIO(picture.value)).convert("RGB")) == saved[2]).all()
    assert "image/gif" in animation._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.animate(heat().u[-1]), "two output times"),
        (lambda: ox.animate(heat().assign(v=lambda d: d.u)), "several fields: u, v"),
        (lambda: ox.animate(heat(ndim=3, n=8)), r"isel\(z=0\)"),
        (lambda: ox.animate(np.eye(3)), "a result's field"),
        (lambda: ox.animate(heat().u * np.nan), "no finite value"),
        (lambda: ox.animate(heat(), fps=0), "fps"),
        (lambda: ox.animate(heat(), limits=(1, 0)), "low < high"),
        (lambda: ox.animate(heat(), "film.mp4"), "end in .gif"),
        (lambda: ox.animate(heat(), f"{__file__}/a.gif"), "cannot be written"),
    ],
)
def test_what_cannot_be_animated_is_refused(call, message):
    with pytest.raises(ox.ProblemError, match=message):
        call()


def test_without_the_workbook_extra_a_gif_is_saved_and_explore_says_what_is_missing(tmp_path):
    code = """
import sys
sys.modules["ipywidgets"] = sys.modules["IPython"] = None
import xarray as xr
from optixde import *
animate(xr.DataArray([[0, 1], [1, 0]], dims=["t", "x"]), "a.gif")
explore(print)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"explore needs ipywidgets" in done.stderr
    assert len(frames(tmp_path / "a.gif")[0]) == 2
