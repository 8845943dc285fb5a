import numpy as np
import pytest
from helpers import circle, gap, orders
from test_backends import PretendDevice

import optixde as ox
from optixde.fluids import ObstacleFlow, Projection


def test_a_drifting_taylor_green_vortex_converges_at_first_order():
    basis = circle(16, 2)
    x, y = basis.grid.coordinates.values()

    def exact(t):
        fade, s = np.exp(-0.2 * t), x - t
        return {
            "u": 1 + fade * np.sin(s) * np.cos(y),
            "v": -fade * np.cos(s) * np.sin(y),
            "p": fade**2 * (np.cos(2 * s) + np.cos(2 * y)) / 4,
        }

    runs = [ox.evolve(Projection(basis, 0.1), exact(0), t=1, dt=dt) for dt in (0.02, 0.01, 0.005)]
    for name, values in exact(1).items():
        errors = [gap(run[name].values[-1], values) for run in runs]
        np.testing.assert_allclose(orders(errors), 1, atol=0.1)
    u, v = (runs[0][name].values[-1] for name in "uv")
    assert gap(basis.differentiate(u, x=1), -basis.differentiate(v, y=1)) < 1e-13


def test_forcing_holds_a_beltrami_flow_steady_in_three_dimensions():
    basis = circle(12, 3)
    x, y, z = basis.grid.coordinates.values()
    velocity = np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)
    flow = Projection(basis, 2, forcing=[2 * part for part in velocity])
    final = ox.evolve(flow, dict.fromkeys(flow.fields, 0), t=15, dt=0.05).isel(t=-1)
    energy = sum(part**2 for part in velocity) / 2
    for name, exact in zip("uvwp", [*velocity, energy.mean() - energy], strict=True):
        assert gap(final[name].values, exact) < 1e-9


def test_a_step_beyond_the_courant_limit_is_refused():
    with pytest.raises(ox.ProblemError, match=r"Courant number is 2\.55"):
        ox.evolve(Projection(circle(16, 2), 0.1), {"u": 10, "v": 0, "p": 0}, t=1, dt=0.1)


def test_a_flow_that_speeds_up_past_the_limit_keeps_its_outputs():
    flow = Projection(circle(16, 2), 0.1, forcing=(1, 0))
    with pytest.raises(ox.SolverError, match=r"t = 4: .*Courant") as caught:
        ox.evolve(flow, dict.fromkeys("uvp", 0), t=np.arange(9), dt=0.1)
    np.testing.assert_allclose(caught.value.partial.u.mean(["x", "y"]), np.arange(5), atol=1e-12)


def stirred(backend):
    basis = circle(24, 2, backend=backend)
    solid = ox.Domain(basis.grid, ox.Disk((3, 3), 1))
    flow = Projection(basis, 0.1, solid=solid, solid_velocity=(1, lambda t: t), eta=0.01)
    return ox.evolve(flow, dict.fromkeys("uvp", 0), t=0.1, dt=0.02).v


def wake(backend):
    flow = ObstacleFlow(circle(32, 2, backend=backend), ox.Disk((3, 3), 0.7), viscosity=0.05)
    return flow.run(t=0.1, dt=0.02).force_x


def insulated_hole(backend):
    basis = circle(32, 2, backend=backend)
    wall = ox.embedded.enforce(basis, ox.Domain(basis.grid, ~ox.Disk((3, 3), 1)), ox.Robin(1, 1, 1))
    return ox.evolve(ox.lie(ox.models.diffusion(basis, 1), wall), 0, t=0.03, dt=0.01).u


@pytest.mark.parametrize("run", [stirred, wake, insulated_hole])
def test_embedded_solvers_do_not_assume_host_arrays(run):
    expected = run("cpu").values
    assert gap(run(PretendDevice()).values, expected) < 1e-12 * np.abs(expected).max()


def test_a_splitting_keeps_the_courant_limit_of_its_parts():
    flow = ox.lie(Projection(circle(16, 2), 0.01))
    with pytest.raises(ox.ProblemError, match="Courant number"):
        ox.evolve(flow, {"u": "10*sin(y)", "v": 0, "p": 0}, t=1, dt=1)
