"""The L-shape benchmark: Laplace's equation, with the solution r^(2/3) sin(2θ/3)."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import shapely
import xarray as xr

from optixde.embedded.enforcement import enforce
from optixde.embedded.steady import backward_euler, iterate
from optixde.geometry.domain import Domain
from optixde.geometry.primitives import Box
from optixde.grids.axes import Interval
from optixde.grids.conditions import Dirichlet
from optixde.grids.grid import Grid
from optixde.operators.modal import Linear
from optixde.schemes.splitting import lie
from optixde.series.basis import Basis

OUTLINE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1), (0, 0)]
CORNER_RADIUS, TOLERANCE, LIMIT = 0.08, 1e-8, 12000


def singular_solution(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * (np.arctan2(y, x) % (2 * np.pi)))


def from_boundary(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The solution's value at the closest point of the boundary: all that a user would know."""
    x, y = np.broadcast_arrays(x, y)
    links = shapely.shortest_line(shapely.LineString(OUTLINE), shapely.points(x.ravel(), y.ravel()))
    closest = shapely.get_coordinates(links)[::2]
    return singular_solution(*closest.T).reshape(x.shape)


def coons_patch(values: np.ndarray) -> np.ndarray:
    """The blend of linear interpolants that meets an array's four edges."""
    s, t = np.linspace(0, 1, len(values))[:, None], np.linspace(0, 1, values.shape[1])
    along_x = (1 - s) * values[:1] + s * values[-1:]
    rest = values - along_x
    return along_x + (1 - t) * rest[:, :1] + t * rest[:, -1:]


def five_point(values: np.ndarray, h: float) -> np.ndarray:
    """The five-point Laplacian at the interior nodes, and zero on the edges."""
    inner = np.diff(values, 2, axis=0)[:, 1:-1] + np.diff(values, 2, axis=1)[1:-1]
    return np.pad(inner, 1) / h**2


def l_domain(n: int, eps: float, profile: str = "tanh") -> Domain:
    side = Interval(-1, 1, n)
    shape = Box((-1, -1), (1, 1)) - Box((0, -1), (1, 0))
    return Domain(Grid(x=side, y=side), shape, max(eps, 2.5 * side.spacing), profile)


def penalised(
    n: int,
    eta: float,
    eps: float,
    dtau: float,
    profile: str,
    data: str,
    checkpoint: Path | None = None,
) -> xr.Dataset:
    """`eta` and `dtau` are in units of h². `data` is "exact" everywhere, or "boundary" only."""
    domain = l_domain(n, eps, profile)
    basis, h = Basis(domain.grid, Dirichlet(0)), domain.spacing
    x, y = domain.grid.coordinates.values()
    target = {"exact": singular_solution, "boundary": from_boundary}[data](x, y)
    lifting = coons_patch(target)
    symbol = -sum((2 * np.sin(k * h / 2) / h) ** 2 for k in basis.wavenumbers.values())
    bulk = backward_euler(Linear(basis, symbol, source=five_point(lifting, h)))
    penalty = enforce(
        basis, domain, Dirichlet(target - lifting), eta=eta * h**2, rule="backward-euler"
    )
    result = iterate(
        lie(bulk, penalty),
        domain,
        dt=dtau * h**2,
        lifting=lifting,
        tolerance=TOLERANCE,
        limit=LIMIT,
        checkpoint=checkpoint,
    )
    exact = np.where(domain.inside, singular_solution(x, y), np.nan)
    dims = result.u.dims
    return result.assign(exact=(dims, exact), level=(dims, domain.level), width=domain.width)


def regional_errors(run: xr.Dataset) -> dict[str, float]:
    error, inside = (run.u - run.exact).values, np.isfinite(run.u.values)
    corner = inside & (np.hypot(run.x.values[:, None], run.y.values) <= CORNER_RADIUS)
    interface = inside & ~corner & (np.abs(run.level.values) <= 2 * float(run.width))
    regions = {"global": inside, "corner": corner, "interface": interface}
    regions["bulk"] = inside & ~corner & ~interface
    return {
        **{
            f"{name}_error": float(np.sqrt(np.mean(error[at] ** 2))) for name, at in regions.items()
        },
        "max_error": float(np.abs(error[inside]).max()),
        "iterations": int(run.iteration[-1]),
    }
