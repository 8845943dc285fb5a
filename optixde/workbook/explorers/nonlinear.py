"""The Schrödinger, Burgers and Allen–Cahn explorers."""

from __future__ import annotations

import functools
import math

import numpy as np
import xarray as xr

import optixde as ox
from optixde.workbook.analysis import measures, references
from optixde.workbook.explorers.comparison import Outcome, compared
from optixde.workbook.figures.sheet import REFERENCE, Sheet, against
from optixde.workbook.jobs.catalog import STUDIES
from optixde.workbook.studies import phase_field, runs

_RULES_IN_WORDS = {"2/3": "two_thirds", "3/2": "three_halves"}


def schrodinger(n: int = 2048, steps: int = 1024, filtered: bool = False) -> Outcome:
    paper = STUDIES["schrodinger"].paper
    end, half_width = paper["end"], paper["half_width"]
    basis = ox.Basis(ox.Grid(x=ox.Periodic(-half_width, half_width, n)), dtype=complex)
    flow = ox.models.schrodinger(basis)
    flow = ox.lie(flow, ox.Truncation(basis)) if filtered else flow
    times = np.linspace(0, end, paper["samples"] + 1)
    h = ox.evolve(flow, lambda x: 2 / np.cosh(x), t=times, dt=end / steps).u
    drifts = measures.schrodinger_invariants(h).map(measures.drift)
    inner = h.sel(x=slice(-10, 10))
    soliton = references.second_order_soliton(inner.x, end)
    measured = {
        "energy_drift": measures.worst(drifts.energy),
        "mass_drift": measures.worst(drifts.mass),
        "soliton_error": float(measures.relative(inner[-1], soliton)),
        "peak_error": abs(measures.worst(h.sel(t=np.pi / 4, method="nearest")) - 4),
    }
    cases = {
        f"schrodinger_robustness/steps={steps}": n == paper["size"] and not filtered,
        f"schrodinger/n={n}": steps == paper["steps"] and not filtered,
    }
    sheet = Sheet([2])
    sheet.image("$|h|$", abs(h.sel(x=slice(-5, 5))))
    curves = {str(name): against(drift[1:]) for name, drift in drifts.items()}
    sheet.lines("Invariants", "$t$", "relative drift", curves, log="y", legend_columns=2)
    note = "The paper varies the steps at n = 2048, and n at 12800 steps."
    return Outcome(sheet.figure, compared(measured, cases), note)


@functools.cache
def _cole_hopf(n: int, viscosity: float, end: float, samples: int) -> xr.DataArray:
    return references.cole_hopf(n, 1024, viscosity, end, samples).u


def burgers(n: int = 256, steps: int = 2000, dealias: str = "3/2") -> Outcome:
    problem = [STUDIES["burgers"].paper[name] for name in ("viscosity", "end", "samples")]
    u, exact = runs.steepening_sine(n, steps, dealias, *problem).u, _cole_hopf(n, *problem)
    measured = {
        "max_error": measures.worst(u - exact),
        "error": measures.last(measures.rms(u - exact)),
        "tail": measures.worst(measures.tail(u)),
    }
    rule = _RULES_IN_WORDS.get(dealias, dealias)
    cases = {
        f"burgers_robustness/dealias={rule}": (n, steps) == (256, 2000),
        f"burgers/n={n}": (steps, dealias) == (16000, "3/2"),
        f"burgers/steps={steps}": (n, dealias) == (1024, "3/2"),
    }
    now = int(measures.largest(u - exact).values.argmax())
    sheet = Sheet([2])
    curves = {"Cole–Hopf": against(exact[now], **REFERENCE), "computed": against(u[now])}
    sheet.lines(f"At $t = {float(u.t[now]):g}$, when the error is largest", "$x$", "$u$", curves)
    sheet.log_image("Error", u - exact, decades=5)
    note = (
        "The paper varies dealias at n = 256 and 2000 steps, n at 16000 steps, "
        "and the steps at n = 1024."
    )
    return Outcome(sheet.figure, compared(measured, cases), note)


def allen_cahn(n: int = 128, dt: float = 0.05) -> Outcome:
    paper = STUDIES["allen_cahn"].paper
    epsilon, radius, end = paper["epsilon"], paper["radius"], paper["end"]
    side = ox.Periodic(0, 2 * np.pi, n)

    def watch(u: np.ndarray) -> dict[str, float]:
        energy = phase_field.free_energy(u, epsilon)
        return {"energy": energy, "radius": phase_field.equivalent_radius(u)}

    run = ox.evolve(
        ox.models.allen_cahn(ox.Basis(ox.Grid(x=side, y=side)), epsilon),
        lambda x, y: phase_field.disc(x, y, radius, epsilon),
        t=end,
        dt=dt,
        diagnostics=watch,
        every=dt if dt >= 0.5 else dt * math.ceil(2 / dt),
    )
    theory = phase_field.curvature_radius(run.sample_time, radius, epsilon)
    measured = {
        "radius": measures.last(run.radius),
        "radius_error": abs(measures.last(run.radius / theory) - 1),
        "energy": measures.last(run.energy),
        "energy_increase": measures.largest_increase(run.energy),
    }
    cases = {
        f"allen_cahn/n={n}": dt == paper["dt"],
        f"allen_cahn/dt={dt:g}": n == paper["size"],
        f"allen_cahn_robustness/dt={dt:g}": n == paper["size"],
    }
    sheet = Sheet([3])
    sheet.image(f"$u$ at $t = {end}$", run.u[-1])
    curves = {"curvature flow": against(theory, **REFERENCE), "computed": against(run.radius)}
    sheet.lines("Radius", "$t$", "$R$", curves)
    sheet.lines("Free energy", "$t$", "$E$", {"_": against(run.energy)})
    note = "The paper varies n at dt = 0.05, and dt at n = 256."
    return Outcome(sheet.figure, compared(measured, cases), note)
