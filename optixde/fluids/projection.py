"""The incremental projection scheme in primitive variables (supplement 5.5)."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from optixde.backends import Array, Op, Vector
from optixde.embedded.enforcement import relaxed
from optixde.errors import ProblemError, non_negative, positive, shown
from optixde.geometry.domain import Domain, require_domain
from optixde.methods.flow.courant import cells_per_time, require_courant
from optixde.methods.flow.momentum import inverse_squares
from optixde.methods.flow.transport import derivatives
from optixde.operators.base import Flow, Multiply, OpGroup
from optixde.operators.dealiasing import two_thirds_mask
from optixde.operators.forcing import Forcing, weighted_sum
from optixde.operators.workspace import Workspace
from optixde.series.basis import Basis, require_basis


class Projection(Flow):
    """Periodic flow by the paper's incremental projection scheme, which is of first order.

        u_t + ∇·(u u) = −∇p + viscosity ∇²u + forcing − mask (u − solid_velocity)/eta,    ∇·u = 0

    It is a flow of the fields u, v (and w) and p. A step is explicit advection and forcing,
    implicit diffusion, implicit relaxation inside the solid, and a correction of the pressure.

    Args:
        basis: A real `Basis` with two or three periodic axes.
        viscosity: A number of at least zero.
        forcing: A tuple with an acceleration for each axis. Each is a number, text, an array, or
            a function of the axes and `t`.
        solid: The `Domain` that a body occupies.
        solid_velocity: The body's velocity, given like `forcing`. It is zero by default.
        eta: The time over which the velocity relaxes in the body. It goes with `solid`.
        courant_limit: The Courant number above which a run is stopped.

    Raises:
        ProblemError: If the basis does not suit, or only one of `solid` and `eta` is given.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> side = ox.Periodic(0, 2 * np.pi, 16)
        >>> basis = ox.Basis(ox.Grid(x=side, y=side))
        >>> step = ox.fluids.Projection(basis, 1, forcing=("sin(y)", 0))
        >>> result = ox.evolve(step, {"u": 0, "v": 0, "p": 0}, t=12, dt=0.1)
        >>> print(result.u.values[-1].max().round(3))  # the steady flow is u = sin(y)
        1.0
    """

    def __init__(
        self,
        basis: Basis,
        viscosity: float,
        *,
        forcing: Sequence[Any] | None = None,
        solid: Domain | None = None,
        solid_velocity: Sequence[Any] | None = None,
        eta: float | None = None,
        courant_limit: float = 1.0,
    ) -> None:
        kinds = list(require_basis(basis).kinds.values())
        if len(kinds) < 2 or set(kinds) != {"fourier"} or basis.transform.is_complex:
            raise ProblemError(f"basis must be real, with two or three periodic axes, not {basis}.")
        if (solid is None) != (eta is None) or (solid is None and solid_velocity is not None):
            raise ProblemError("solid and eta go together, and solid_velocity needs both.")
        self.basis, self.viscosity = basis, non_negative("viscosity", viscosity)
        self._courant_limit = positive("courant_limit", courant_limit)
        self.fields = (*"uvw"[: len(kinds)], "p")
        self._forcing = [Forcing(basis, f) for f in self._vector("forcing", forcing)]
        moving = self._vector("solid_velocity", solid_velocity)
        self._solid_velocity = [basis.value("solid_velocity", value).keep() for value in moving]
        mask = None if solid is None else require_domain(basis, solid).mask
        self._drag = None if mask is None else mask / positive("eta", eta)

    def check(self, fields: Sequence[Vector], t: float, dt: float) -> None:
        courant = dt * cells_per_time(self.basis, fields[:-1])
        require_courant(courant, self._courant_limit, dt)

    def stages(self, work: Workspace, start: float, dt: float) -> list[OpGroup | Multiply]:
        slopes = derivatives(work)
        ops = self._advect(work, slopes, dt) + self._diffuse(work, slopes, start, dt)
        if self._drag is not None:
            kept = work.backend.upload(1 / (1 + dt * self._drag))
            ops += self._relax(work, kept, start + dt)
        inverse = work.backend.upload(inverse_squares(self.basis))
        count = len(slopes)

        def project(inverse: Any, *args: Any) -> tuple[Any, ...]:
            d, velocity, p = args[:count], args[count:-1], args[-1]
            potential = -inverse * weighted_sum(*d, *velocity)
            solenoidal = (u - di * potential for u, di in zip(velocity, d, strict=True))
            return *solenoidal, p + potential * (1 / dt)

        ops.append(work.backend.pointwise(project, work.spectra, inverse, *slopes, *work.spectra))
        return [OpGroup(True, ops)]

    def _advect(self, work: Workspace, slopes: Sequence[Array], dt: float) -> list[Op]:
        """Subtract dt ∇·(u u), under the 2/3 rule."""
        transform, fuse = work.transform, work.backend.pointwise
        keep = work.constant("2/3", two_thirds_mask(transform))
        scratch, product = work.spectrum("product"), work.field("product")
        nodes = [work.field(("velocity", i)) for i in range(len(slopes))]
        ops = []
        for spectrum, field in zip(work.spectra, nodes, strict=False):
            ops.append(fuse(np.multiply, [scratch], spectrum, keep))
            ops += transform.inverse(scratch, field, scratch)
        for i, j in itertools.combinations_with_replacement(range(len(slopes)), 2):
            ops.append(fuse(np.multiply, [product], nodes[i], nodes[j]))
            ops += transform.forward(product, scratch)
            for component, axis in dict.fromkeys([(i, j), (j, i)]):
                u, flux = work.spectra[component], (keep, slopes[axis], scratch)
                ops.append(fuse(lambda u, k, d, f: u - dt * k * (d * f), [u], u, *flux))
        return ops

    def _diffuse(
        self, work: Workspace, slopes: Sequence[Array], start: float, dt: float
    ) -> list[Op]:
        laplacian = work.transform.stored(self.basis.laplacian)
        factor = work.backend.upload(1 / (1 - self.viscosity * dt * laplacian))

        def predict(u: Any, factor: Any, f: Any, d: Any, p: Any) -> Any:
            return factor * (u + dt * (f - d * p))

        ops = []
        for u, slope, forcing in zip(work.spectra, slopes, self._forcing, strict=False):
            f, refresh = (0.0, []) if forcing.is_zero else forcing.spectrum(work, start + dt / 2)
            ops += refresh
            ops.append(work.backend.pointwise(predict, [u], u, factor, f, slope, work.spectra[-1]))
        return ops

    def _relax(self, work: Workspace, kept: Array, offset: float) -> list[Op]:
        field, ops = work.field("product"), []
        for spectrum, value in zip(work.spectra, self._solid_velocity, strict=False):
            target, refresh = work.operand(value, offset)
            relax = work.backend.pointwise(relaxed, [field], field, target, kept)
            ops += [*refresh, *work.transform.inverse(spectrum, field, spectrum), relax]
            ops += work.transform.forward(field, spectrum)
        return ops

    def _vector(self, name: str, values: Sequence[Any] | None) -> Sequence[Any]:
        count = self.basis.grid.ndim
        if values is not None and (not isinstance(values, tuple | list) or len(values) != count):
            raise ProblemError(f"{name} must be a tuple of {count} values, not {shown(values)}.")
        return values or (0.0,) * count
