"""`solve`: read, discretise, and run or find the steady state."""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optixde.api.refinement import first_grid, refined
from optixde.api.running import described, report, run
from optixde.backends import make_backend
from optixde.errors import ProblemError, SolverError, instance
from optixde.grids.grid import Grid
from optixde.methods.box import discretise as on_box
from optixde.methods.shape import discretise as on_shape
from optixde.methods.shape.lattice import Lattice
from optixde.methods.shape.sampled import SampledInside
from optixde.methods.walls import discretise as on_walls
from optixde.methods.walls.sampled import Interpolated
from optixde.operators.discrete import Choices, Discrete
from optixde.problem.problem import Problem, Statement, read_implicit, read_problem
from optixde.problem.sampled import Sampled
from optixde.runtime.memory import require_memory
from optixde.runtime.options import RunOptions, tolerance
from optixde.runtime.result import dataset
from optixde.runtime.schedule import output_times
from optixde.solvers.steady import steady_state

if TYPE_CHECKING:
    import xarray as xr


def solve(
    equations: str | list[str],
    grid: Grid,
    *,
    initial: Any = None,
    bc: Any = None,
    params: Any = None,
    domain: Any = None,
    t: Any = None,
    dt: float | None = None,
    tol: float = 1e-6,
    scheme: str = "auto",
    dealias: str = "auto",
    backend: str = "cpu",
    precision: str = "double",
    threads: int | None = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Solve differential equations that are given as text.

    The equations choose the method. With a time derivative they are stepped from `initial`, as
    M u′ = L u + N(u, t). With none, the steady state is found. `explain` shows what was chosen.

    Args:
        equations: One equation such as "u_t = nu*lap(u) - u*u_x", or a list of them. Names that
            are not axes, `t` or parameters are the unknown fields.
        grid: The axes. Those with no `n` get as many nodes as `tol` needs.
        initial: The state at t = 0: a number, text, a function of the coordinates, or an array at
            the nodes. A system takes a dict by field, and an equation with u_tt also needs "u_t".
            For a steady state it is an optional first guess.
        bc: One condition for every side, or a dict by side ("x-"), axis ("x") or field. On a
            `Chebyshev` axis a condition may be an equation such as "k*T_x = -T^4", or a list.
        params: Values by name: numbers, text, functions of the coordinates and `t`, or arrays.
        domain: A shape to solve on, in place of the grid's whole box.
        t: The end time, or the output times.
        dt: The longest step, if steps are to be equal. By default they adapt.
        tol: The error allowed in a step, relative to the largest value that each field has had.
        scheme: "auto", or one of "etdrk4", "etdrk2", "strang", "lie" and "esdirk4". A shape has
            only "ark4", and a `Chebyshev` axis only "radau".
        dealias: "auto", "none", "2/3" or "3/2".
        backend: Where to compute: "cpu", or a device such as "torch" or "cupy".
        precision: "double" or "single".
        threads: How many threads the CPU's transforms may use. By default this is chosen.
        progress: Whether to show a bar. With "auto", only a long run does.
        checkpoint: A file in which the run saves itself, and from which it goes on if it is
            started again.

    Returns:
        A Dataset with each field along `t` and the axes. Its attributes record the method.

    Raises:
        ProblemError: If the input is wrong, or the problem is ill-posed.
        SolverError: If the run fails. Its `partial` holds the outputs so far.
        Interrupted: On Ctrl-C. `recover` returns the run so far.

    Warns:
        ResolutionWarning: If the grid is too coarse for the result to be trusted.

    Example:
        >>> import optixde as ox
        >>> rod = ox.Grid(x=ox.Chebyshev(0, 1))
        >>> result = ox.solve("u_t = u_xx", rod, initial="sin(pi*x)", bc="u = 0", t=0.1)
        >>> round(float(ox.evaluate(result, "u", x=0.5)[-1]), 6)  # exp(-pi**2 / 10)
        0.372708
    """
    choices = Choices(make_backend(backend, precision, threads), scheme, dealias)
    options = run_options(t, dt, tol, progress, checkpoint)
    given = Statement(
        equations, instance("grid", grid, Grid, "an ox.Grid"), initial, bc, params, domain
    )

    def on(grid: Grid, options: RunOptions) -> tuple[xr.Dataset, Discrete]:
        return _solved(replace(given, grid=grid), choices, options)

    result, system = refined(on, first_grid(given, options), grid, options)
    report(system)
    return result


def _solved(given: Statement, choices: Choices, options: RunOptions) -> tuple[xr.Dataset, Discrete]:
    problem, system = prepare(given, choices, options)
    names, spelt, reading = problem.names, problem.reading.spelt, problem.reading
    texts = {
        "equations": "\n".join(each.source.text for each in reading.equations),
        "params": reading.parameters.to_json(),
    }
    if problem.is_steady:
        with choices.backend.enough_memory(SolverError):
            fields = steady_state(system, bool(problem.initial), options.tol or 0.0)
        for monitor in system.monitors:
            monitor.observe(fields, None)
        state = dict(zip(map(spelt, names), fields, strict=True))
        result = dataset(system.linear.basis, described(system, options, texts), state)
    elif not options.times.size or not problem.initial:
        missing = "initial" if options.times.size else "t, an end time or the output times"
        raise ProblemError(f"the equation has a time derivative, so it needs {missing}.")
    else:
        result = run(system, replace(options, settings=problem.settings), texts)
    for name in map(spelt, problem.definitions):
        if (np.isfinite(result[name]) != np.isfinite(result[spelt(names[0])])).any():
            raise SolverError(
                f"{name} is not finite everywhere. See this error's .partial.", result
            )
    return result, system


def run_options(t: Any, dt: Any, tol: Any, progress: Any, checkpoint: Any) -> RunOptions:
    times = np.zeros(0) if t is None else output_times(t)
    return RunOptions(times, dt, tolerance("tol", tol), progress, checkpoint)


def prepare(given: Statement, choices: Choices, options: RunOptions) -> tuple[Problem, Discrete]:
    """Read the problem, and discretise it."""
    grid, times = given.grid, options.times
    # Before any of the user's functions fills the grid.
    working = (on_box if given.domain is None else on_shape).WORKING_ARRAYS
    require_memory(grid, len(times), working, choices.backend.host_dtype(False).itemsize)
    span = times if times.size else np.zeros(1)
    if given.domain is not None:
        if grid.walls:
            raise ProblemError("a domain needs evenly spaced nodes: use Interval, not Chebyshev.")
        lattice = Lattice(grid, given.domain)
        problem = read_problem(given, functools.partial(SampledInside, lattice=lattice))
        assert problem is not None
        system = on_shape.discretise(problem, lattice, choices, span)
    elif not grid.walls and (problem := read_problem(given, Sampled)):
        system = on_box.discretise(problem, choices, span)
    else:
        problem = read_implicit(given, Interpolated)
        system = on_walls.discretise(problem, choices, span)
    timed = {"t": times.size or None, "dt": options.dt, "checkpoint": options.checkpoint}
    for name, value in timed.items():
        if problem.is_steady and value is not None:
            raise ProblemError(
                f"with no time derivative the problem is steady, so {name} must be None. "
                f"For an evolution, write {problem.names[0]}_t = ..."
            )
    method = system.method
    if method.stiffness and options.dt is not None and method.scheme != "esdirk4":
        raise ProblemError(
            f"{method.stiffness}, so fixed steps of {method.scheme} could be far off and yet "
            'look stable. Use scheme="auto", or leave out dt.'
        )
    return problem, system
