import mpmath
import numpy as np
import pytest
from helpers import SERIES, circle, eigenfunction, final, gap, make_basis, orders

import optixde as ox


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_phi_has_full_precision_near_zero_and_far_from_it(order):
    sizes = [1e-200, 1e-12, 1e-5, 0.3, 1.99, 2.01, 5, 40, 1e6]
    z = np.outer(sizes, [-1, 1j, -0.6 + 0.8j]).ravel()
    z = np.append(z, [0, 1e-9, 1.99, 2.01, 30])
    with mpmath.workdps(60):
        exact = [complex(mpmath.hyp1f1(1, order + 1, x) / mpmath.factorial(order)) for x in z]
    np.testing.assert_allclose(ox.phi(order, z), exact, rtol=3e-15)


def test_scalar_decay_with_a_source():
    flow = ox.Linear(ox.Basis(None), -5, source=10)
    assert final(flow, 1, 0.3) == pytest.approx(2 - np.exp(-1.5), rel=1e-15)


def test_a_free_wave_packet_spreads_as_theory_says():
    basis = ox.Basis(ox.Grid(x=ox.Periodic(-30, 30, 256)), dtype=complex)
    x = basis.grid.coordinates["x"]
    u = final(ox.models.schrodinger(basis, nonlinearity=0), np.exp(-(x**2) / 2), 2.0)
    assert gap(u, np.exp(-(x**2) / (2 + 4j)) / np.sqrt(1 + 2j)) < 1e-14


def test_transport_moves_the_right_way():
    basis = circle()
    x = basis.grid.coordinates["x"]
    u = final(ox.Linear(basis, -2 * basis.symbol(x=1)), np.exp(np.sin(x)), 0.4)
    assert gap(u, np.exp(np.sin(x - 0.8))) < 1e-14


def test_a_steady_source_is_exact_in_one_jump_and_feeds_the_mean():
    basis = circle()
    x = basis.grid.coordinates["x"]
    result = ox.evolve(ox.models.diffusion(basis, 1.0, lambda x: 3 + np.cos(2 * x)), 0, t=0.7)
    assert result.attrs["steps"] == 1
    assert gap(result.u[-1], 2.1 + np.cos(2 * x) * (1 - np.exp(-2.8)) / 4) < 1e-15


def test_a_source_in_time_is_integrated_at_fourth_order():
    basis = circle()
    x = basis.grid.coordinates["x"]
    flow = ox.models.diffusion(
        basis, 1.0, lambda x, t: np.cos(x) * (3 * np.cos(3 * t) + np.sin(3 * t))
    )
    errors = [gap(final(flow, 0, 1.0, dt), np.cos(x) * np.sin(3)) for dt in (0.2, 0.1, 0.05)]
    np.testing.assert_allclose(orders(errors), 4, atol=0.1)


@pytest.mark.parametrize("kind", SERIES)
def test_a_standing_wave_is_exact_at_any_step(kind):
    basis = make_basis([kind, "fourier"])
    mode, eigenvalue = eigenfunction(basis)
    omega = 1.5 * np.sqrt(-eigenvalue)
    result = ox.evolve(ox.Wave(basis, 1.5), {"u": mode, "u_t": omega * mode}, t=3.0, dt=0.7)
    assert gap(result.u[-1], mode * (np.cos(3 * omega) + np.sin(3 * omega))) < 1e-13
    assert gap(result.u_t[-1], omega * mode * (np.cos(3 * omega) - np.sin(3 * omega))) < 1e-12


def test_the_mean_of_a_wave_drifts_and_accelerates():
    result = ox.evolve(ox.Wave(circle(), 1.0, source=4), {"u": 1, "u_t": 2}, t=3.0)
    assert gap(result.u[-1], 1 + 6 + 18) < 1e-14
    assert gap(result.u_t[-1], 2 + 12) < 1e-14


def test_a_string_driven_at_its_end():
    def exact(x, t):
        return x * np.sin(2 * t)

    basis = ox.Basis(ox.Grid(x=ox.Interval(0, 1, 9)), ox.Dirichlet(exact))
    x = basis.grid.coordinates["x"]
    wave = ox.Wave(basis, 1.0, source=lambda x, t: -4 * exact(x, t))
    results = [ox.evolve(wave, {"u": 0, "u_t": 2 * x}, t=1, dt=dt) for dt in (0.02, 0.01)]
    np.testing.assert_allclose(
        orders([gap(r.u[-1].values, exact(x, 1)) for r in results]), 4, atol=0.2
    )
    assert gap(results[-1].u_t[-1], 2 * x * np.cos(2)) < 1e-8


@pytest.mark.parametrize("shift", [0, 2.5, -3.0, 1j])
@pytest.mark.parametrize("kind", SERIES)
def test_helmholtz_inverts_a_mode(kind, shift):
    basis = make_basis(["cosine", kind], dtype=complex if shift == 1j else float)
    mode, eigenvalue = eigenfunction(basis)
    assert gap(ox.models.helmholtz(basis, shift, (shift - eigenvalue) * mode), mode) < 1e-13


def test_an_inverse_is_reused_and_follows_its_shift():
    basis = circle()
    wave = np.sin(basis.grid.coordinates["x"])
    laplacian = ox.Linear(basis, basis.laplacian)
    first, second = laplacian.solve(1, wave), laplacian.solve(1, 2 * wave)
    assert (
        gap(first, wave / 2) + gap(second, wave) + gap(laplacian.solve(3, wave), wave / 4) < 1e-15
    )


@pytest.mark.parametrize("kind", ["fourier", "cosine"])
def test_a_source_with_a_mean_is_refused_or_removed_on_request(kind):
    basis = make_basis([kind], [65])
    mode, eigenvalue = eigenfunction(basis)
    with pytest.raises(ox.ProblemError, match=r"source.*mean must be zero, but is 0\.01"):
        ox.models.poisson(basis, mode + 0.01)
    assert gap(ox.models.poisson(basis, mode + 0.01, remove_null=True), -mode / eigenvalue) < 1e-15


def test_a_neumann_problem_is_judged_by_source_and_flux_together():
    errors = []
    for n in (17, 33, 65):
        grid = ox.Grid(x=ox.Interval(0, 1, n), y=ox.Interval(0, 2, n))
        x, y = grid.coordinates.values()
        bc = {
            "x-": ox.Neumann(lambda y: -np.exp(y / 2)),
            "x+": ox.Neumann(lambda y: np.exp(1 + y / 2)),
            "y-": ox.Neumann(lambda x: -np.exp(x) / 2),
            "y+": ox.Neumann(lambda x: np.exp(x + 1) / 2),
        }
        basis, exact = ox.Basis(grid, bc), np.exp(x + y / 2)
        u = ox.models.poisson(basis, -1.25 * exact)
        assert abs(grid.integrate(u)) < 1e-13
        errors.append(gap(u, exact - grid.integrate(exact) / 2))
        with pytest.raises(ox.ProblemError, match="flux through the sides"):
            ox.models.poisson(basis, 0.05 - 1.25 * exact)
    assert orders(errors).min() > 1.8


def test_resonance_is_refused_although_rounding_hides_it():
    basis = ox.Basis(ox.Grid(x=ox.Interval(0, 0.3, 17)), ox.Dirichlet(0))
    k = 3 * np.pi / 0.3
    with pytest.raises(ox.ProblemError, match=r"mode \(3,\) is in the operator's null space"):
        ox.models.helmholtz(basis, -(k**2) * (1 + 4e-16), lambda x: np.sin(k * x))


def test_a_wave_at_rest_on_a_wall_has_no_velocity_there_whatever_its_name():
    wave = ox.Wave(ox.Basis(ox.Grid(x=ox.Interval(0, 1, 17)), ox.Dirichlet(1)), 1).named("h", "v")
    for flow in (wave, ox.round_trip(wave)):
        assert abs(final(flow, {"h": 1, "v": 0}, 1, 1, "v")).max() < 1e-13
