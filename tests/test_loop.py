import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from helpers import circle, final, gap

import optixde as ox
from optixde.runtime import step_control
from optixde.runtime.program import Program


def counter():
    return ox.Pointwise(ox.Basis(None), lambda u: u + 1)


def test_outputs_land_on_the_requested_times_in_the_fewest_steps():
    result = ox.evolve(counter(), 0, t=[0.25, 0.3, 1.0], dt=0.1)
    assert result.t.values.tolist() == [0.25, 0.3, 1.0]
    assert result.u.values.tolist() == [3, 4, 11]
    decayed = ox.evolve(ox.models.decay(2), 1, t=[0.25, 0.3, 1.0], dt=0.1)
    assert gap(decayed.u, np.exp(-2 * decayed.t)) < 1e-15


@pytest.mark.parametrize(("end", "outputs", "steps"), [(1, 101, 16000), (np.pi / 2, 257, 12800)])
def test_rounding_adds_no_step_and_rebuilds_no_operator(end, outputs, steps, monkeypatch):
    plans = []
    plan = Program._make_plan
    monkeypatch.setattr(Program, "_make_plan", lambda self, dt: plans.append(dt) or plan(self, dt))
    result = ox.evolve(counter(), 0, t=np.linspace(0, end, outputs), dt=end / steps)
    assert (result.u[-1], result.attrs["steps"], len(plans)) == (steps, steps, 1)


def test_diagnostics_are_sampled_without_storing_fields():
    result = ox.evolve(
        ox.models.diffusion(circle(), 1),
        np.cos,
        t=[0.3, 0.7],
        diagnostics=lambda u, t: {"peak": u.max(), "clock": t},
        every=0.1,
    )
    assert dict(result.sizes) == {"t": 2, "x": 32, "sample_time": 8}
    assert result.attrs["steps"] == 7
    assert gap(result.peak, np.exp(-result.clock)) < 1e-15


def test_a_result_survives_netcdf(tmp_path):
    result = ox.evolve(ox.models.schrodinger(circle(dtype=complex)), np.cos, t=0.1, dt=0.05)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_batching_never_changes_a_digit(monkeypatch):
    flow = ox.models.burgers(circle(), 0.1)
    batched = final(flow, np.sin, 1, 0.01)
    monkeypatch.setattr(step_control, "_SECONDS_FOR_A_BATCH", 0)
    assert np.array_equal(final(flow, np.sin, 1, 0.01), batched)


def test_a_blow_up_is_dated_and_keeps_the_earlier_outputs():
    flow = ox.rk4(ox.Nonlinear(circle(), lambda u: u**2))  # u = 1 / (1 − t)
    with pytest.raises(ox.SolverError, match="stopped being finite") as caught:
        ox.evolve(flow, 1, t=[0, 0.5, 1e6], dt=1e-3)
    after, before = map(float, re.findall(r"\bt = (\d+(?:\.\d+)?)", str(caught.value)))
    assert 0.97 < before < after < 1.03
    assert caught.value.time == pytest.approx(after)
    assert gap(caught.value.partial.u.values[:, 0], [1, 2]) < 1e-10


def test_a_source_that_turns_bad_keeps_the_earlier_outputs():
    flow = ox.models.diffusion(circle(), 1, source=lambda t: np.sqrt(1.07 - t))
    with pytest.raises(ox.SolverError, match=r"source at t = 1\.1 must be finite") as caught:
        ox.evolve(flow, 0, t=[0.5, 2], dt=0.1)
    assert caught.value.partial.t.values.tolist() == [0.5]


def test_progress_is_shown_on_request_and_on_long_watched_runs(capsys, monkeypatch):
    def printed(progress):
        ox.evolve(counter(), 0, t=1, dt=0.01, progress=progress)
        return capsys.readouterr().err

    assert "100/100" in printed(True)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert printed("auto") == ""
    monkeypatch.setattr("optixde.runtime.progress._SECONDS_BEFORE_PROGRESS", 0)
    assert "/100" in printed("auto")
    assert printed(False) == ""


def test_a_stepper_agrees_with_the_loop_and_can_be_reloaded():
    flow = ox.models.burgers(circle(), 0.1)
    stepper = ox.Stepper(flow, 0.05)
    for initial in (np.sin, np.cos):
        stepper.load(initial)
        stepper.advance(10)
        assert stepper.t == 0.5
        assert np.array_equal(stepper.read()["u"], final(flow, initial, 0.5, 0.05))


@pytest.mark.parametrize("model", ["allen_cahn", "burgers"])
def test_steps_allocate_no_arrays(model):
    stepper = ox.Stepper(getattr(ox.models, model)(circle(128, 2), 0.1), 1e-3)
    stepper.load(lambda x, y: np.sin(x + y))
    tracemalloc.start()
    stepper.advance(20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 128 * 128 * 8 / 10


def test_the_callers_arrays_are_neither_changed_nor_watched():
    grid = ox.Grid(x=ox.Periodic(0, 1, 8), y=ox.Interval(0, 1, 9))
    rng = np.random.default_rng(0)
    arrays = [
        rng.normal(size=(8, 9)),
        rng.normal(size=(8, 9)),
        -rng.random((1, 1)),
        rng.normal(size=8),
    ]
    initial, source, symbol, wall = arrays
    copies = [array.copy() for array in arrays]
    flow = ox.Linear(ox.Basis(grid, ox.Dirichlet(wall)), symbol, source)
    first = final(flow, initial, 1)
    flow.solve(1, initial)
    for array, copy in zip(arrays, copies, strict=True):
        assert np.array_equal(array, copy)
        array += 1
    assert np.array_equal(final(flow, copies[0], 1), first)


def test_integers_are_converted_not_truncated():
    flow = ox.models.diffusion(circle(4), 1)
    assert gap(final(flow, np.array([1, 0, -1, 0]), 1), np.array([1, 0, -1, 0]) / np.e) < 1e-16


def test_a_data_array_is_read_by_its_labels():
    grid = ox.Grid(x=ox.Periodic(0, 1, 6), y=ox.Periodic(0, 2, 6))
    flow = ox.models.diffusion(ox.Basis(grid), 0.01)
    start = ox.evolve(flow, lambda x, y: x + y**2, t=[1]).u.isel(t=0)
    assert np.array_equal(final(flow, start.transpose("y", "x"), 1), final(flow, start.values, 1))
    with pytest.raises(ox.ProblemError, match="not the grid's nodes"):
        final(flow, start.assign_coords(x=start.x + 0.1), 1)
