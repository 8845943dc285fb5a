"""Spectral PDE solvers: transform, multiply, transform back, composed with pointwise operators."""

from importlib.metadata import version as _version

from optixde import embedded, fluids, models
from optixde.equations.flow import flow
from optixde.equations.solve import explain, solve
from optixde.errors import Interrupted, ProblemError, ResolutionWarning, SolverError
from optixde.geometry.domain import Domain
from optixde.geometry.primitives import Ball, Box, Disk, LevelSet, Polygon
from optixde.geometry.shapes import Shape
from optixde.live.functions import animate, explore
from optixde.spectral.basis import Basis
from optixde.spectral.conditions import Dirichlet, Neumann, Robin
from optixde.spectral.dealiasing import Truncation
from optixde.spectral.grid import Grid, Interval, Periodic
from optixde.spectral.phi import phi
from optixde.spectral.propagators import Linear, Wave
from optixde.spectral.pseudospectral import Nonlinear, Pointwise
from optixde.stepping.loop import evolve, recover
from optixde.stepping.runge_kutta import etdrk2, etdrk4, rk2, rk4
from optixde.stepping.splitting import lie, round_trip, strang
from optixde.stepping.stepper import Stepper

__version__ = _version("optixde-workbook")
__all__ = [
    "Ball",
    "Basis",
    "Box",
    "Dirichlet",
    "Disk",
    "Domain",
    "Grid",
    "Interrupted",
    "Interval",
    "LevelSet",
    "Linear",
    "Neumann",
    "Nonlinear",
    "Periodic",
    "Pointwise",
    "Polygon",
    "ProblemError",
    "ResolutionWarning",
    "Robin",
    "Shape",
    "SolverError",
    "Stepper",
    "Truncation",
    "Wave",
    "animate",
    "embedded",
    "etdrk2",
    "etdrk4",
    "evolve",
    "explain",
    "explore",
    "flow",
    "fluids",
    "lie",
    "models",
    "phi",
    "recover",
    "rk2",
    "rk4",
    "round_trip",
    "solve",
    "strang",
]
