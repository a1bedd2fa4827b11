"""The energy function h(Q), and the F(E, L) that it gives with a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.components.kernel import Kernel
from qpfit.numerics.arrays import Array, Function, safe_log
from qpfit.numerics.cores import for_chunks
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import gauss, log_cumulative

LOG_NORM = -1.5 * float(np.log(2 * np.pi))  # ln of the factor (2π)^(−3/2) in F
RADIAL_LOG_Y = -600.0  # stands for L = 0
KINK_STEP = 1e-7  # in t, of the differences that measure a jump in dh/dt
MANY_POINTS = 32768  # fewer are not worth the loading of a compiled loop


def evaluator(compiled: bool) -> Callable[[Curve, Array], Array]:
    """Return a function (curve, x) that evaluates a curve.

    The compiled one is faster, but takes half a second to load.
    """
    if not compiled:
        return Curve.__call__
    from qpfit.numerics.compiled import curve_at

    return curve_at


@dataclass(frozen=True, eq=False)
class EnergyFunction:
    """The function h(Q) = D^ν f, which holds all of F's dependence on the energy.

    h = exp(log_envelope(t)) · shape(t), where t(z) labels an energy by the radius at which ψ equals it.
    """

    t_of_z: Curve
    log_envelope: Curve
    shape: Curve
    log_slope: Function  # ln(−dQ/dt)
    z_of_t: Function
    joints: Array  # the t at which quadrature panels must end, because h is only piecewise smooth
    log_beyond: float | None = None  # ln ∫ h dQ beyond the last break, if that is known exactly

    def __call__(self, height: Array, depth: Array, log_factor: Array, compiled: bool = False) -> Array:
        """Return h · exp(log_factor) at the energies of this height and depth in the well.

        The product may be finite where h alone would underflow. All three arrays have one shape.
        """
        at = evaluator(compiled or height.size >= MANY_POINTS)
        with np.errstate(all="ignore"):
            z = np.log(height if np.all(depth == np.inf) else height / depth).ravel()
            t = at(self.t_of_z, z)
            values = np.exp(at(self.log_envelope, t) + log_factor.ravel()) * at(self.shape, t)
        values[~np.isfinite(z) | (height.ravel() <= 0)] = 0
        return values.reshape(height.shape)

    @cached_property
    def is_non_negative(self) -> bool:
        """Whether h ≥ 0 at every energy, from the exact minima of its polynomial pieces."""
        return bool(np.all(self.shape(self.shape.lowest_points()) >= 0))

    def majorant(self) -> "EnergyFunction":
        """A smooth function that is at least |h| everywhere."""
        return replace(self, shape=replace(self.shape, control=np.abs(self.shape.control)))

    @cached_property
    def log_below(self) -> Curve:
        """Return ln ∫ |h| dQ from Q = 0 to ψ(t), as a curve in the energy's label t."""
        mesh = self.log_envelope.breaks

        def log_measure(t: Array) -> Array:
            return self.log_envelope(t) + safe_log(np.abs(self.shape(t))) + self.log_slope(t)

        return Curve.linear(mesh, log_cumulative(log_measure, mesh, from_right=True, start=self.log_beyond))

    @cached_property
    def kinks(self) -> list[tuple[float, float]]:
        """Return the label t and ln of the jump in dh/dt, at the first and last joints.

        Beyond those, h is only continued.
        """
        t = np.append(self.joints[:1], self.joints[-1:])[:, None] + KINK_STEP * np.arange(-1, 2)
        logs = self.log_envelope(t)
        jumps = np.diff(np.exp(logs - logs[:, 1:2]) * self.shape(t), 2)[:, 0] / KINK_STEP
        return list(zip(t[:, 1], logs[:, 1] + safe_log(np.abs(jumps)), strict=True))

    @cached_property
    def _joint_z(self) -> Array:
        return np.append(self.z_of_t(self.joints), -np.inf)


def distribution(
    h: EnergyFunction, kernel: Kernel, anisotropy: Anisotropy, height: Array, depth: Array, L: Array
) -> Array:
    """Return F by direct quadrature of the energy function h with the kernel. It is zero outside the well.

    The height E − ψ(edge), the depth ψ₀ − E (or ∞) and L are each (orbits,).
    """
    values = np.zeros(len(height))
    if (spread := kernel.spread) is not None:
        from qpfit.components import mixture

        tables = [h.log_below.packed, h._joint_z]
        tables += [spread.log_density.packed, spread.log_below.packed, spread.log_moment.packed]
        tables += [spread.width, spread.end, min(1.5, 5 / spread.steepest), *gauss(8)]

    def work(part: slice) -> None:
        ell, e, d = (L[part] / anisotropy.r_a) ** 2 / 2, height[part], depth[part]
        radial = ell == 0
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ell = np.log(ell)
            log_ell[radial] = np.log(np.abs(e[radial]) + 1e-300) + RADIAL_LOG_Y
            log_factor = LOG_NORM - kernel.b * log_ell
            if kernel.point_mass:
                shift = kernel.point_u * ell
                values[part] = h(e - shift, d + shift, log_factor + np.log(kernel.point_mass))
                values[part][d <= 0] = 0
        out = values[part]
        if spread is not None:
            mixture.add_spread(
                e,
                d,
                log_ell,
                log_factor,
                *(curve.packed for curve in (h.t_of_z, h.log_envelope, h.shape)),
                *tables,
                out,
            )
        if anisotropy.beta0 != 0 and radial.any():
            limit = radial & (out != 0)
            out[limit] = np.copysign(np.inf, out[limit]) if anisotropy.beta0 > 0 else 0.0
        out[np.isnan(e) | np.isnan(ell)] = np.nan

    for_chunks(work, len(height), MANY_POINTS if spread is None else 128)
    return values
