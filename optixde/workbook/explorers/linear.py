"""The ODE, diffusion, Poisson and L-shape explorers."""

from __future__ import annotations

import numpy as np
import xarray as xr

import optixde as ox
from optixde.workbook.analysis import measures
from optixde.workbook.explorers.comparison import Outcome, compared
from optixde.workbook.figures.sheet import REFERENCE, Sheet, against
from optixde.workbook.jobs.catalog import STUDIES
from optixde.workbook.studies import runs
from optixde.workbook.studies.lshape import penalised, regional_errors

PAPERS_END, TWO_E_FOLDS = "t = 1.5", "a decay by 1/e²"
_MOST_E_FOLDS = 25


def ode(dt: float = 0.01, rate: float = 5) -> Outcome:
    times = np.linspace(0, 1, min(round(1 / dt), 100) + 1)
    u = ox.evolve(ox.models.decay(rate), 1, t=times, dt=dt).u
    exact = u.copy(data=np.exp(-rate * times))
    measured = {
        "error": abs(measures.last(u - exact)),
        "rate_error": abs(-np.log(measures.last(u)) - rate),
    }
    sheet = Sheet([2])
    curves = {"exact": against(exact, **REFERENCE), "computed": against(u, marker=".")}
    sheet.lines("Decay", "$t$", "$u$", curves)
    sheet.lines("Error", "$t$", "difference", {"_": against(u - exact)})
    table = compared(measured, {f"ode/dt={dt:g}": rate == 5})
    return Outcome(sheet.figure, table, "The paper has rate = 5, with dt = 0.01, 0.005 and 0.001.")


def diffusion(
    n: int = 64,
    steps: int = 1500,
    mode: tuple[int, int] = (1, 1),
    until: str = PAPERS_END,
    precision: str = "double",
) -> Outcome:
    paper, rate = STUDIES["diffusion"].paper, mode[0] ** 2 + mode[1] ** 2
    end = paper["end"] if until == PAPERS_END else 2 / rate
    if max(mode) > n:
        raise ox.ProblemError(f"{n} interior nodes cannot hold the mode {mode}. Raise n.")
    if rate * end > _MOST_E_FOLDS:
        raise ox.ProblemError(
            f"by {until} the mode {mode} is far below round-off. Run until {TWO_E_FOLDS}."
        )
    run = runs.decaying_mode(n, mode, end / steps, [0, end], 1, paper["amplitude"], precision)
    measured, name = measures.mode_errors(run), f"mode={mode[0]}x{mode[1]}"
    if until == PAPERS_END:
        cases = {
            f"diffusion/{name};n={n}": precision == "double" and steps == 1500,
            f"diffusion/{name};dt={end / steps:g}": precision == "double" and n == 256,
        }
    else:  # the study of robustness has relative errors
        measured = {"error": measured["relative_error"]}
        cases = {f"diffusion_robustness/{name};precision={precision}": (n, steps) == (256, 100)}
    sheet = Sheet([2], 2.6)
    sheet.image(f"$u$ at $t = {end:.3g}$", run.u[-1])
    sheet.error("Error", (run.u - run.exact)[-1])
    note = (
        "The paper varies n at 1500 steps, and the steps at n = 256. "
        f"Until {TWO_E_FOLDS} the error is relative, and the paper's is at n = 256 and 100 steps."
    )
    return Outcome(sheet.figure, compared(measured, cases), note)


def poisson(n: int = 128, wave_number: int = 1) -> Outcome:
    if 2 * wave_number >= n:
        raise ox.ProblemError(f"{n} nodes hold wave numbers below {n // 2} only. Raise n.")
    side = ox.Periodic(0, 2 * np.pi, n)
    basis = ox.Basis(ox.Grid(x=side, y=side))
    x, y = basis.grid.coordinates.values()
    exact = np.sin(wave_number * x) * np.sin(wave_number * y)
    source = 2 * wave_number**2 * exact
    u = ox.models.poisson(basis, source)
    residual = basis.differentiate(u, x=2) + basis.differentiate(u, y=2) + source
    measured = {
        "error": np.linalg.norm(u - exact) / n,
        "max_error": abs(u - exact).max(),
        "residual": np.linalg.norm(residual) / np.linalg.norm(source),
    }
    field, sheet = xr.DataArray(u, {"x": side.nodes, "y": side.nodes}), Sheet([2], 2.6)
    sheet.image("$u$", field)
    sheet.error("Error", field - exact)
    table = compared(measured, {f"poisson/n={n}": wave_number == 1})
    return Outcome(sheet.figure, table, "The paper has wave_number = 1, with n from 64 to 512.")


def lshape(
    n: int = 129,
    eta: float = 0.003,
    eps: float = 0.03,
    dtau: float = 10,
    data: str = "exact",
    profile: str = "tanh",
) -> Outcome:
    run = penalised(n, eta, eps, dtau, profile, data)
    given, paper = {"eta": eta, "eps": eps, "dtau": dtau}, STUDIES["lshape"].paper
    changed = {name for name, value in given.items() if value != paper[name]}
    is_papers = (data, profile) == ("exact", "tanh")
    cases = {f"lshape/n={n}": is_papers and not changed} | {
        f"lshape_robustness/{name}={value:g}": is_papers and n == 512 and changed <= {name}
        for name, value in given.items()
    }
    sheet = Sheet([2], 2.6)
    sheet.image("$u$", run.u)
    sheet.log_image("Error", run.u - run.exact, decades=5)
    note = (
        f"The mask's half-width is {float(run.width):.3g}: eps, but 2.5 cells at least. With exact "
        "data a wider mask pins more of the answer, so a coarser grid can seem better. The paper "
        "has n = 256, 384 and 512, and varies one of eta, eps and dtau at n = 512. It states the "
        "compact mask, so a claim that holds with tanh is adapted."
    )
    return Outcome(sheet.figure, compared(regional_errors(run), cases), note)
