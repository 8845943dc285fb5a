"""Diagnostics of a disc of one phase at the centre of the periodic square [0, 2π)²."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from optixde.backends import host

_DIRECTIONS = 360


def disc(x: np.ndarray, y: np.ndarray, radius: float, epsilon: float) -> np.ndarray:
    return np.tanh((radius - np.hypot(x - np.pi, y - np.pi)) / (np.sqrt(2) * epsilon))


def curvature_radius(t: Any, radius: float, epsilon: float) -> Any:
    """Where a sharp interface would be, moving at ε² times its curvature. NaN once it is gone."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(radius**2 - 2 * epsilon**2 * t)


def free_energy(u: np.ndarray, epsilon: float) -> float:
    """∫ ε²|∇u|²/2 + (u² − 1)²/4, with spectral first derivatives that omit the Nyquist mode."""
    n = len(u)
    kx, ky = (k * (2 * abs(k) != n) for k in (host.fftfreq(n, 1 / n), host.rfftfreq(n, 1 / n)))
    spectrum = host.rfftn(u, norm="forward")
    power = spectrum.real**2 + spectrum.imag**2
    power[:, 1 : (n + 1) // 2] *= 2  # these columns stand for their mirror images too
    gradient = kx**2 @ power.sum(axis=1) + ky**2 @ power.sum(axis=0)
    return float(4 * np.pi**2 * (epsilon**2 * gradient / 2 + np.mean((u**2 - 1) ** 2) / 4))


def equivalent_radius(u: np.ndarray, delta: float = 0.05) -> float:
    """The radius of a disc with the positive phase's area, under a step of width `delta`."""
    area = 4 * np.pi**2 * np.mean(1 + np.tanh(u / delta)) / 2
    return float(np.sqrt(area / np.pi))


def bound_violation(u: np.ndarray) -> float:
    return float(max(u.max() - 1, -1 - u.min(), 0))


def contour(u: np.ndarray) -> dict[str, float]:
    """The mean radius of u = 0 along equally spaced rays, and its relative spread."""
    n = len(u)
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)[:, None]
    reach = equivalent_radius(u) * n / (2 * np.pi)
    cells = np.linspace(0.8 * reach, 1.2 * reach, 128)
    points = [n / 2 + cells * np.cos(angles), n / 2 + cells * np.sin(angles)]
    rays = map_coordinates(u, points, order=1, mode="grid-wrap")
    if not ((rays[:, 0] > 0) & (rays[:, -1] < 0)).all():  # no longer anything like a circle
        return {"contour_radius": np.nan, "isotropy": np.nan}
    outside = np.argmax(rays < 0, axis=1)
    inner, outer = (rays[np.arange(_DIRECTIONS), index] for index in (outside - 1, outside))
    radii = (cells[outside] - (cells[1] - cells[0]) * outer / (outer - inner)) * 2 * np.pi / n
    return {"contour_radius": radii.mean(), "isotropy": np.ptp(radii) / radii.mean()}


def describe(u: np.ndarray, epsilon: float) -> dict[str, float]:
    return {
        "energy": free_energy(u, epsilon),
        "radius": equivalent_radius(u),
        "average": float(u.mean()),
        "minimum": float(u.min()),
        "maximum": float(u.max()),
        "bound_violation": bound_violation(u),
        **contour(u),
    }
