"""Incompressible flow."""

from optixde.fluids.projection import Projection
from optixde.fluids.shedding import strouhal
from optixde.methods.flow.penalty import ObstacleFlow
from optixde.methods.flow.vorticity import advection, navier_stokes, pressure, velocity

__all__ = [
    "ObstacleFlow",
    "Projection",
    "advection",
    "navier_stokes",
    "pressure",
    "strouhal",
    "velocity",
]
