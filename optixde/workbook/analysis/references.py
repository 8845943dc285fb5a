"""Reference solutions, as the paper describes them.

They judge the solver, so they are plain NumPy and SciPy and use none of its code.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from optixde.backends import host


def schrodinger_rk4(n: int, steps: int, half_width: float, end: float, samples: int) -> xr.Dataset:
    """Classical RK4 on the Fourier discretisation of i h_t + ½h_xx + |h|²h = 0, from 2 sech x."""
    if steps % samples:
        raise ValueError(f"steps = {steps} must be a multiple of samples = {samples}.")
    x = np.linspace(-half_width, half_width, n, endpoint=False)
    dispersion = -0.5 * (np.pi / half_width * host.fftfreq(n, 1 / n)) ** 2
    turn = 1j * end / steps

    def increment(h: np.ndarray) -> np.ndarray:
        return turn * (host.ifft(dispersion * host.fft(h)) + (h.real**2 + h.imag**2) * h)

    history = [2 / np.cosh(x) + 0j]
    for _ in range(samples):
        h = history[-1]
        for _ in range(steps // samples):
            k1 = increment(h)
            k2 = increment(h + 0.5 * k1)
            k3 = increment(h + 0.5 * k2)
            k4 = increment(h + k3)
            h = h + (k1 + 2 * (k2 + k3) + k4) * (1 / 6)
        history.append(h)
    coordinates = {"t": np.linspace(0, end, samples + 1), "x": x}
    return xr.Dataset({"u": (("t", "x"), np.array(history))}, coordinates)


def second_order_soliton(x: xr.DataArray, t: float) -> xr.DataArray:
    """The solution from 2 sech x on the whole line."""
    top = np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x)
    return 4 * np.exp(0.5j * t) * top / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))


def cole_hopf(n: int, quadrature: int, viscosity: float, end: float, samples: int) -> xr.Dataset:
    """Burgers's solution from −sin πx: the mean of (x − y)/t under the heat kernel times ψ(y, 0).

    The weights span e^(±a) with a = 1/(2πν), so they are formed as logarithms and shifted.
    """
    x, times = np.linspace(-1, 1, n, endpoint=False), np.linspace(0, end, samples + 1)
    a, spacing = 1 / (2 * np.pi * viscosity), 2 / quadrature
    by_node = np.column_stack([-a * np.cos(np.pi * x), -a * np.sin(np.pi * x), np.ones(n)])
    history = [-np.sin(np.pi * x)]
    for t in times[1:]:
        # Beyond this distance every weight is below e⁻⁴⁰ of the largest.
        reach = int(np.sqrt(4 * viscosity * t * (2 * a + 40)) / spacing) + 1
        d = np.arange(-reach, reach + 1) * spacing
        by_distance = np.array(
            [np.cos(np.pi * d), np.sin(np.pi * d), -(d**2) / (4 * viscosity * t)]
        )
        row = []
        for block in np.array_split(by_node, max(1, n // 16)):  # small enough to stay in cache
            weights = block @ by_distance
            weights -= weights.max(axis=1, keepdims=True)
            np.exp(weights, out=weights)
            row.append(weights @ d / (t * weights.sum(axis=1)))
        history.append(np.concatenate(row))
    return xr.Dataset({"u": (("t", "x"), np.array(history))}, {"t": times, "x": x})


def allen_cahn_etdrk4(n: int, dt: float, epsilon: float, radius: float, end: float) -> xr.Dataset:
    """ETDRK4 for a shrinking disc, with only ε²∇² in the linear part and no dealiasing.

    The coefficients are Kassam and Trefethen's means around a circle in the complex plane.
    """
    x = np.linspace(0, 2 * np.pi, n, endpoint=False)
    u = np.tanh((radius - np.hypot(x[:, None] - np.pi, x - np.pi)) / (np.sqrt(2) * epsilon))
    steps = round(end / dt)
    h = end / steps
    rate = -h * epsilon**2 * (host.fftfreq(n, 1 / n)[:, None] ** 2 + host.rfftfreq(n, 1 / n) ** 2)
    z = rate[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    q, f1, f2, f3 = (
        h * values.mean(axis=-1).real
        for values in (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        )
    )
    whole, half = np.exp(rate), np.exp(rate / 2)

    def reaction(spectrum: np.ndarray) -> np.ndarray:
        u = host.irfftn(spectrum, (n, n))
        return host.rfftn(u - u * u * u)

    v = host.rfftn(u)
    for _ in range(steps):
        at_v, halfway = reaction(v), half * v
        at_a = reaction(a := halfway + q * at_v)
        at_b = reaction(halfway + q * at_a)
        at_c = reaction(half * a + q * (2 * at_b - at_v))
        v = whole * v + f1 * at_v + 2 * f2 * (at_a + at_b) + f3 * at_c
    return xr.Dataset({"u": (("x", "y"), host.irfftn(v, (n, n)))}, {"x": x, "y": x})
