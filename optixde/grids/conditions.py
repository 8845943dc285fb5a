"""Boundary conditions, and the rules that assign them to the sides of a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from optixde.errors import ProblemError, instance, shown
from optixde.grids.grid import Grid

_EQUATIONS = " (equations and lists of conditions need a Chebyshev axis)"


class Condition:
    """a·u + b·∂u/∂n = value."""

    value: Any

    @property
    def coefficients(self) -> tuple[Any, Any]:
        if isinstance(self, Robin):
            return self.a, self.b
        return (1, 0) if isinstance(self, Dirichlet) else (0, 1)


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """The condition u = value on a boundary.

    Args:
        value: A number, an array along the side, or text or a function in the coordinates and
            `t`. On a `Chebyshev` axis, text may also hold the fields and their derivatives.

    Example:
        >>> import optixde as ox
        >>> rod = ox.Grid(x=ox.Chebyshev(0, 1, 8))
        >>> bc = {"x-": ox.Dirichlet(1), "x+": ox.Dirichlet(3)}
        >>> round(float(ox.solve("u_xx = 0", rod, bc=bc).u[-1]), 12)
        3.0
    """

    value: Any


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """The condition ∂u/∂n = value on a boundary, where n points out of the domain.

    Args:
        value: The outward slope, in any form that `Dirichlet` takes.

    Example:
        >>> import optixde as ox
        >>> rod = ox.Grid(x=ox.Chebyshev(0, 1, 8))
        >>> bc = {"x-": ox.Dirichlet(1), "x+": ox.Neumann(0.5)}
        >>> round(float(ox.solve("u_xx = 0", rod, bc=bc).u[-1]), 12)
        1.5
    """

    value: Any


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """The condition a·u + b·∂u/∂n = value on a boundary, where n points out of the domain.

    Args:
        a: The factor of u, such as a heat transfer coefficient.
        b: The factor of the outward slope, such as a conductivity.
        value: The right side, in any form that `Dirichlet` takes. In `solve`, so are `a` and `b`.

    Example:
        >>> import optixde as ox
        >>> rod = ox.Grid(x=ox.Chebyshev(0, 1, 8))
        >>> bc = {"x-": ox.Dirichlet(1), "x+": ox.Robin(1, 1, 0)}
        >>> round(float(ox.solve("u_xx = 0", rod, bc=bc).u[-1]), 12)
        0.5
    """

    a: Any
    b: Any
    value: Any


def assign(
    bc: Any, boundaries: Mapping[str, Sequence[str]], owner: str = ""
) -> dict[str, Condition]:
    """One condition for each boundary, given the keys that can name it, most specific first."""
    example = "a condition such as ox.Dirichlet(0)"
    if isinstance(bc, Condition):
        if not boundaries:
            raise ProblemError(f"bc is {shown(bc)}, but there is no boundary to apply it to.")
        return dict.fromkeys(boundaries, bc)
    given = (
        {}
        if bc is None
        else instance("bc", bc, Mapping, f"{example}, or a dict of them{_EQUATIONS}")
    )
    valid = list(dict.fromkeys(key for keys in boundaries.values() for key in keys))
    for key, condition in given.items():
        if key not in valid:
            choices = f"Choose from {', '.join(valid)}" if valid else "Every axis is periodic"
            raise ProblemError(f"bc has the key {shown(key)}, which names no boundary. {choices}.")
        instance(f'bc["{key}"]', condition, Condition, example + _EQUATIONS)
    chosen = {}
    for boundary, keys in boundaries.items():
        matches = [key for key in keys if key in given]
        if not matches:
            raise ProblemError(
                f'side "{boundary}"{owner and " of "}{owner} has no boundary condition. '
                f'Add one, such as bc={{"{boundary}": ox.Neumann(0)}}.'
            )
        chosen[boundary] = matches[0]
    for key in given:
        if key not in chosen.values():
            raise ProblemError(f'bc["{key}"] is never used: more specific keys cover all of it.')
    return {boundary: given[key] for boundary, key in chosen.items()}


def box_sides(grid: Grid) -> dict[str, tuple[str, str]]:
    """The sides of the grid's box, each with the keys that can name it."""
    return {
        name + end: (name + end, name)
        for name, axis in grid.axes.items()
        if not axis.is_periodic
        for end in "-+"
    }
