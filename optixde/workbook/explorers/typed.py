"""The explorer of typed equations. The text goes to `solve`'s parser, and is never executed."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import xarray as xr

import optixde as ox
from optixde.errors import positive

_WALLS = {"periodic": None, "zero value": ox.Dirichlet(0), "zero flux": ox.Neumann(0)}
RANGES: dict[str, Any] = {
    "equations": "u_t + u*u_x = nu * u_xx",
    "initial": "sin(2*pi*x/L)",
    "params": "nu = 0.05",
    "axes": ["x", "x, y"],
    "sides": list(_WALLS),
    "n": [16, 32, 64, 128, 256, 512, 1024],
    "length": 6.0,
    "end": 3.0,
}


def equation(
    equations: str,
    initial: str,
    params: str,
    axes: str = "x",
    sides: str = "periodic",
    n: int = 256,
    length: float = 6.0,
    end: float = 3.0,
) -> tuple[xr.Dataset, str]:
    """Semicolons part several equations or values. Each axis runs from 0 to L, the length."""
    kind = ox.Periodic if sides == "periodic" else ox.Interval
    grid = ox.Grid(**dict.fromkeys(axes.split(", "), kind(0, positive("length", length), n)))
    texts = [text for text in equations.split(";") if text.strip()]
    given = _assignments("params", params)
    if "L" in given:
        raise ox.ProblemError("params sets L, which is the length. Use the control for that.")
    problem: dict[str, Any] = {
        "initial": _assignments("initial", initial) if "=" in initial else initial.strip() or None,
        "bc": _WALLS[sides],
        "params": {"L": length, **given},
    }
    if "_t" in equations:
        problem["t"] = np.linspace(0, positive("end", end), 161 if grid.ndim == 1 else 2)
    try:
        result = ox.solve(texts, grid, **problem)
    except ox.ProblemError as error:
        raise ox.ProblemError(_for_the_controls(str(error))) from None
    steps = f" in {result.attrs['steps']} steps" if "t" in result.dims else ""
    return result, f"Solved by {result.attrs['scheme']}{steps}."


def _for_the_controls(message: str) -> str:
    """`solve` gives its advice in Python. Here it is followed through the controls."""

    def as_typed(found: re.Match[str]) -> str:
        pairs = re.findall(r'"(\w+)": ([^,]+)', found[2])
        return f"{found[1]}: " + "; ".join(f"{name} = {value}" for name, value in pairs)

    message = message.replace('Add it to params, as in params={"y": 1}', 'Set axes to "x, y"')
    return re.sub(r"(params|initial)=\{(.*?)\}", as_typed, message)


def _assignments(label: str, text: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for part in filter(str.strip, text.split(";")):
        name, _, value = map(str.strip, part.partition("="))
        if not name.isidentifier() or not value or "=" in value:
            raise ox.ProblemError(f'{label} must read like "a = 1; b = 2", but has {part!r}.')
        if name in values:
            raise ox.ProblemError(f"{label} sets {name} twice.")
        values[name] = value
    return values
