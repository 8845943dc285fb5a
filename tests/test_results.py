"""What a result records beside its fields."""

import numpy as np
import pytest
from helpers import ring, unit
from problems import CHANNEL, PAST

import optixde as ox


def test_the_level_set_of_a_domain_is_its_signed_distance_near_the_boundary():
    disk = ox.Disk((0.5, 0.5), 0.37)
    result = ox.solve("lap(u) = 1", unit(33, 2), domain=disk, bc=ox.Dirichlet(0))
    distance = np.hypot(result.x - 0.5, result.y - 0.5) - 0.37
    assert ((result.level_set < 0) == np.isfinite(result.u)).all()
    assert abs(result.level_set - distance).where(abs(distance) < 0.5 / 32).max() < 1e-12


@pytest.mark.parametrize("method", ["sharp", "penalty"])
def test_the_level_set_of_an_obstacle_is_negative_in_the_fluid(method):
    result = ox.flow(CHANNEL, **PAST, method=method, t=0.02, dt=0.02)
    assert result.level_set.sel(x=2, y=2) > 0 > result.level_set.sel(x=5, y=2)
    assert result.attrs["method"] == method


@pytest.mark.parametrize("steps", [{"dt": 0.05}, {"tol": 1e-4}])
def test_flow_records_what_solve_does(steps):
    solved = ox.solve("u_t = lap(u) - u^2", ring(16, 2), initial=1, t=0.1, **steps)
    flowed = ox.flow(ring(16, 2), viscosity=1, initial={"u": "sin(y)"}, t=0.1, **steps)
    assert set(flowed.attrs) == {*solved.attrs, "viscosity"}
    assert steps.items() <= flowed.attrs.items()
