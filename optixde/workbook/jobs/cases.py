"""The cached cases of each study, from its parameters. Snakemake gives each its own job."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from optixde.workbook.analysis import references
from optixde.workbook.jobs.cache import Case, cached
from optixde.workbook.studies import runs
from optixde.workbook.studies.cylinder import shedding
from optixde.workbook.studies.lshape import penalised
from optixde.workbook.studies.sharp_cylinder import sharp_shedding
from optixde.workbook.studies.vortex import fading_vortex

Parameters = Mapping[str, Any]
Cases = dict[Any, Case]

MAKERS: dict[str, Callable[..., Case]] = {
    maker.__name__: maker
    for maker in (
        cached(references.schrodinger_rk4),
        cached(references.cole_hopf),
        cached(references.allen_cahn_etdrk4),
        cached(runs.decaying_mode),
        cached(runs.steepening_sine),
        cached(shedding),
        cached(sharp_shedding),
        cached(penalised),
        cached(fading_vortex),
    )
}


def _case(function: Callable[..., Any], p: Parameters, *shared: str, **own: Any) -> Case:
    return MAKERS[function.__name__](**{name: p[name] for name in shared}, **own)


def diffusion(p: Parameters) -> Cases:
    """Keyed by (mode, n, dt): the study of resolution, and that of the step."""
    pairs = [(n, p["dt"]) for n in p["sizes"]] + [(p["size"], dt) for dt in p["time_steps"]]
    shared, times = ("diffusivity", "amplitude"), [0, p["snapshot"], p["end"]]
    return {
        (tuple(mode), n, dt): _case(
            runs.decaying_mode, p, *shared, n=n, mode=mode, dt=dt, times=times
        )
        for mode in p["modes"]
        for n, dt in pairs
    }


def diffusion_robustness(p: Parameters) -> Cases:
    """Keyed by the number of steps into which one interval is cut."""
    shared = {"n": p["size"], "mode": [1, 1], "times": [0, p["end"]]}
    return {
        count: _case(
            runs.decaying_mode, p, "diffusivity", "amplitude", dt=p["end"] / count, **shared
        )
        for count in p["step_counts"]
    }


def schrodinger(p: Parameters) -> Cases:
    """The references, keyed by (n, steps)."""
    shared = ("half_width", "end", "samples")
    return {
        (n, steps): _case(references.schrodinger_rk4, p, *shared, n=n, steps=steps)
        for n, steps in p["reference_levels"]
    }


def _cole_hopf(p: Parameters, quadrature: int) -> Case:
    shared = ("viscosity", "end", "samples")
    return _case(references.cole_hopf, p, *shared, n=p["size"], quadrature=quadrature)


def burgers(p: Parameters) -> Cases:
    return {
        "reference": _cole_hopf(p, p["quadrature"]),
        "check": _cole_hopf(p, p["quadrature"] // 2),
    }


def burgers_robustness(p: Parameters) -> Cases:
    """The reference, a coarse run for each dealiasing rule, and a fine one for each step count."""

    def run(n: int, steps: int, dealias: str) -> Case:
        shared = ("viscosity", "end", "samples")
        return _case(runs.steepening_sine, p, *shared, n=n, steps=steps, dealias=dealias)

    return {
        "reference": _cole_hopf(p, p["quadrature"]),
        **{rule: run(p["coarse_size"], p["coarse_steps"], rule) for rule in p["rules"]},
        **{steps: run(p["size"], steps, "3/2") for steps in p["step_counts"]},
    }


def allen_cahn(p: Parameters) -> Cases:
    def reference(n: int, dt: float) -> Case:
        return _case(references.allen_cahn_etdrk4, p, "epsilon", "radius", "end", n=n, dt=dt)

    n, dt = p["reference_size"], p["reference_dt"]
    return {
        "primary": reference(n, dt),
        "longer step": reference(n, 2 * dt),
        "coarser": reference(n // 2, dt),
        "same grid": reference(p["size"], dt),
    }


def taylor_green(p: Parameters) -> Cases:
    return {"principal": _case(fading_vortex, p, "viscosity", "dt", "end", "dealias", n=p["size"])}


def _penalised(
    p: Parameters, n: int, data: str = "exact", profile: str = "tanh", **changes: float
) -> Case:
    numbers = {name: float({**p, **changes}[name]) for name in ("eta", "eps", "dtau")}
    return _case(penalised, p, n=n, data=data, profile=profile, **numbers)


def lshape(p: Parameters) -> Cases:
    """Keyed by (n, data, profile): the paper's sweep, and the other ways to pose the problem."""
    keys = [(n, "exact", "tanh") for n in p["sizes"]]
    keys += [
        (p["size"], d, profile) for d in ("exact", "boundary") for profile in ("tanh", "compact")
    ]
    return {key: _penalised(p, *key) for key in keys}


def lshape_robustness(p: Parameters) -> Cases:
    """Keyed by the parameter that is varied, and its value."""
    return {
        (name, value): _penalised(p, p["size"], **{name: value})
        for name, sweep in (("eta", "etas"), ("eps", "widths"), ("dtau", "dtaus"))
        for value in p[sweep]
    }


def _shedding(p: Parameters, n: int, **changes: float) -> Case:
    names = ("reynolds", "length", "height", "eta", "mask", "dt", "end", "every")
    return _case(shedding, p, n=n, **{name: float({**p, **changes}[name]) for name in names})


def cylinder(p: Parameters) -> Cases:
    """Keyed by the nodes to a diameter."""
    return {n: _shedding(p, n) for n in p["sizes"]}


def cylinder_robustness(p: Parameters) -> Cases:
    """Keyed by the parameter that is varied, and its value."""
    return {
        (name, value): _shedding(p, p["size"], **{name: value})
        for name in ("eta", "mask", "height")
        for value in p[f"{name}s"]
    }


def sharp_cylinder(p: Parameters) -> Cases:
    """Keyed by the Reynolds number."""
    box = {name: float(p[name]) for name in ("upstream", "downstream", "height")}
    return {
        reynolds: _case(sharp_shedding, p, n=p["size"], reynolds=reynolds, end=end, **box)
        for reynolds, end in zip(p["reynolds_numbers"], p["ends"], strict=True)
    }


def is_long(case: Case) -> bool:
    """Whether a case repays the second or so that starting its own job costs."""
    given = case.arguments
    if case.function is runs.decaying_mode:
        return given["n"] ** 2 * given["times"][-1] / given["dt"] > 5e7
    if case.function in (penalised, shedding, sharp_shedding):
        return given["n"] > (256 if case.function is penalised else 12)
    return case.function not in (runs.steepening_sine, fading_vortex)
