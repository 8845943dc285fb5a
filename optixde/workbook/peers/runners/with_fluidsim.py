"""fluidsim, with FFTW's plans made before the call and all of its output turned off."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable

import numpy as np

os.environ["FLUIDSIM_PATH"] = os.getcwd()  # or importing it makes a folder in the user's home

_COMPILED = [
    "fluidsim.solvers.ns2d.__pythran__.solver",
    "fluidsim.base.time_stepping.__pythran__.pseudo_spect",
    "fluidsim.operators.__pythran__.operators2d",
    "fluidfft.fft2d.__pythran__.operators",
]
Simul = importlib.import_module("fluidsim.solvers.ns2d.solver").Simul
for name in _COMPILED:
    if str(importlib.import_module(name).__file__).endswith(".py"):
        raise ImportError(f"{name} is not compiled, so fluidsim would not be at its best.")


def navier_stokes(start: np.ndarray, dt: float, steps: int) -> Callable[[], np.ndarray]:
    params = Simul.create_default_params()
    params.oper.nx, params.oper.ny = start.shape
    params.oper.Lx = params.oper.Ly = 2 * np.pi
    params.oper.type_fft = "fft2d.with_pyfftw"
    params.oper.coef_dealiasing = 2 / 3
    params.nu_2 = 1e-3
    params.time_stepping.type_time_scheme = "RK4"
    params.time_stepping.USE_CFL = False
    params.time_stepping.deltat0 = dt
    params.output.HAS_TO_SAVE = params.output.ONLINE_PLOT_OK = False
    simulation = Simul(params)
    y_first = start.T.copy()

    def call() -> np.ndarray:
        simulation.state.init_from_rotfft(simulation.oper.fft(y_first))
        for _ in range(steps):
            simulation.time_stepping.one_time_step_computation()
        return simulation.state.get_var("rot").T

    return call


PROBLEMS = {"navier_stokes": navier_stokes}
