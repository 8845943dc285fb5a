import numpy as np
import pytest
from helpers import circle, final, gap

import optixde as ox
from optixde.fluids import ObstacleFlow


def channel(n=8, **options):
    return ox.Basis(ox.Grid(x=ox.Periodic(0, 12, 12 * n), y=ox.Periodic(0, 6, 6 * n)), **options)


def papers_scheme(w, chi, ramp, h, dt, nu, eta, fringe_time, steps):
    """Supplement 2.8, line by line, in plain NumPy with complex transforms."""
    fft, back = np.fft.fft2, lambda a: np.fft.ifft2(a).real
    mx, my = np.meshgrid(*(np.rint(np.fft.fftfreq(n) * n) for n in w.shape), indexing="ij")
    kx, ky = (2 * np.pi * m / (n * h) for m, n in zip((mx, my), w.shape, strict=True))
    k2 = kx**2 + ky**2
    dx, dy = 1j * kx * (2 * mx != -w.shape[0]), 1j * ky * (2 * my != -w.shape[1])
    keep = (3 * abs(mx) <= w.shape[0]) & (3 * abs(my) <= w.shape[1])
    impulse = np.zeros(2)

    def velocity(w):
        psi = w / np.where(k2, k2, np.inf)
        return np.array([1 + back(dy * psi), -back(dx * psi)])

    def constrain(w):
        before = velocity(w)
        after = before * np.exp(-dt / 2 * chi / eta)
        impulse[:] += (before - after).sum(axis=(1, 2)) * h**2
        fade = np.exp(-dt / 2 * ramp / fringe_time)
        return dx * fft(after[1] * fade) - dy * fft(1 + (after[0] - 1) * fade)

    def advect(w):
        u, v = velocity(w)
        return -fft(u * back(dx * w) + v * back(dy * w)) * keep

    w, diffuse = fft(w), np.exp(-nu * k2 * dt / 2)
    for _ in range(steps):
        w = diffuse * constrain(w)
        w = w + dt / 2 * (advect(w) + advect(w + dt * advect(w)))
        w = constrain(diffuse * w)
    return back(w), impulse / (steps * dt)


@pytest.mark.parametrize(("n", "threads"), [(8, 1), (32, 1), (8, 2)])
def test_the_tuned_step_is_the_papers_scheme(n, threads):
    basis, dt = channel(n, threads=threads), 0.2 / n
    x, y = basis.grid.coordinates.values()
    s = np.clip((0.5 - np.hypot(x - 4, y - 3.1)) * n, -1, 1)
    chi = (1 + s + np.sin(np.pi * s) / np.pi) / 2
    ramp = (1 + np.cos(np.pi * np.minimum(np.minimum(x, 12 - x) / 1.5, 1))) / 2
    start = np.sin(np.pi * x / 6) * np.cos(np.pi * y / 3)
    expected, force = papers_scheme(start, chi, ramp, 1 / n, dt, 0.01, 0.005, 0.25, 10)
    flow = ObstacleFlow(basis, ox.Disk((4, 3.1), 0.5), viscosity=0.01, eta=0.005, fringe_time=0.25)
    result = flow.run(t=10 * dt, dt=dt, every=10 * dt, initial={"vorticity": start})
    assert gap(result.vorticity[-1].values, expected) < 1e-11
    assert gap(np.array([result.force_x[0], result.force_y[0]]), force) < 1e-11


@pytest.mark.parametrize("dealias", ["none", "2/3", "2/3-product", "3/2"])
def test_a_stream_carries_a_pattern_along(dealias):
    basis = circle(16, 2)
    x, y = basis.grid.coordinates.values()
    flow = ox.rk4(ox.fluids.advection(basis, dealias, stream=(1, -2)))
    assert (
        gap(final(flow, np.sin(x) * np.sin(y), 0.5, 0.01), np.sin(x - 0.5) * np.sin(y + 1)) < 1e-7
    )


def test_a_checkpointed_run_is_the_unbroken_one(tmp_path):
    flow = ObstacleFlow(channel(), ox.Disk((4, 3), 0.5), viscosity=0.01)
    options = {"t": 1, "dt": 0.02, "probes": [(7, 3.5)]}
    saved = {"checkpoint": tmp_path / "wake.npz", "checkpoint_seconds": 0}
    unbroken = flow.run(**options)
    assert flow.run(**options, **saved).identical(unbroken)
    assert flow.run(**options, **saved).identical(unbroken)
    with pytest.raises(ox.ProblemError, match=r"viscosity was 0\.01, and is now 0\.02"):
        ObstacleFlow(channel(), ox.Disk((4, 3), 0.5), viscosity=0.02).run(**options, **saved)


def test_the_force_points_downstream_and_mirrors_with_the_body():
    def force(sign):
        wing = ox.Polygon([(3.5, 3 + sign * 0.7), (5.2, 3 - sign * 0.5), (3.5, 3 - sign * 0.2)])
        flow = ObstacleFlow(channel(12), wing, viscosity=0.02)
        result = flow.run(t=1, dt=0.01, initial={"u": 0, "v": 0})
        assert result.solid_speed[-1] < 0.1
        assert np.nanmax(result.divergence) < 1e-12
        return result.force_x.values[-1], result.force_y.values[-1]

    (drag, lift), mirrored = force(1), force(-1)
    assert drag > 0
    assert lift > 0.1 * drag
    np.testing.assert_allclose(mirrored, (drag, -lift), rtol=1e-9)


def test_a_flow_that_has_just_started_is_nearly_potential():
    """Ahead of the body, velocity and pressure must then obey Bernoulli's law."""
    flow = ObstacleFlow(channel(16), ox.Disk((5, 3), 0.5), viscosity=0.002)
    result = flow.run(t=0.5, dt=0.01, probes=[(4.03, 3.02)]).isel(t=-1, sample_time=-1)
    head = (result.p + (result.u**2 + result.v**2) / 2).sel(y=3, x=slice(2.5, 4.2))
    assert np.ptp(result.p.sel(y=3, x=head.x).values) > 0.25
    assert np.ptp(head.values) < 0.03
    assert result.probe_0_u == pytest.approx(float(result.u.interp(x=4.03, y=3.02)), abs=1e-12)


@pytest.mark.parametrize(
    ("obstacle", "options", "message"),
    [
        (ox.Disk((4, 3), 0.1), {}, r"cannot resolve the obstacle: near \(4, 3\)"),
        (ox.Disk((4, 3), 0.5) | ox.Box((6, 2.04), (7, 2.08)), {}, "cannot resolve the obstacle"),
        (ox.Disk((40, 3), 0.5), {}, "the obstacle is empty"),
        (ox.Disk((1, 3), 0.5), {}, "reaches into the fringe"),
        (ox.Disk((4, 3), 0.5), {"dt": 0.2}, r"dt = 0\.2 is too large.*Courant number is 1\.6"),
        (ox.Disk((4, 3), 0.5), {"probes": [(20, 1)]}, r"probe at \(20\.0, 1\.0\) is outside"),
        (ox.Disk((4, 3), 0.5), {"initial": {"u": 0}}, "initial must be a dict with"),
    ],
)
def test_bad_set_ups_are_refused(obstacle, options, message):
    with pytest.raises(ox.ProblemError, match=message):
        ObstacleFlow(channel(), obstacle, viscosity=0.01).run(**{"t": 1, "dt": 0.02, **options})


def test_a_courant_number_that_grows_too_large_ends_the_run():
    flow = ObstacleFlow(channel(), ox.Disk((4, 3), 0.5), viscosity=0.01)
    with pytest.raises(ox.SolverError, match="Courant number") as caught:
        flow.run(t=5, dt=0.1)
    assert {"u", "p", "force_x"} <= set(caught.value.partial)


@pytest.mark.parametrize(("method", "tolerance"), [("crossings", 1e-4), ("spectrum", 1.1e-3)])
def test_the_strouhal_number_of_a_known_signal(method, tolerance):
    t = np.linspace(50, 100, 1001)
    signal = 3 + np.sin(2 * np.pi * 0.1934 * t) + 0.05 * np.sin(6 * np.pi * 0.1934 * t)
    assert abs(ox.fluids.strouhal(t, signal, 2, 4, method) * 2 - 0.1934) < tolerance
    for quiet in (np.exp(-t), np.random.default_rng(0).normal(size=t.size)):
        with pytest.raises(ox.ProblemError, match="no steady oscillation"):
            ox.fluids.strouhal(t, quiet, method=method)


def test_the_penalty_method_says_that_it_drops_an_initial_mean():
    grid = ox.Grid(x=ox.Periodic(0, 16, 96), y=ox.Periodic(0, 8, 48))
    problem = {"viscosity": 0.1, "stream": (1, 0), "obstacle": ox.Disk((5, 4), 1), "t": 0.02}
    with pytest.warns(UserWarning, match=r"mean velocity \(0.5, 0\)"):
        ox.flow(grid, initial={"u": 0.5}, method="penalty", **problem)
