"""Lay a spline basis over an exact density law: its range, its knots and its envelope."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from qpfit import qp
from qpfit.components.basis import Setting
from qpfit.components.spline import SplineBasis
from qpfit.fitting.weights.rows import DensityTarget
from qpfit.numerics.arrays import LOG_ZERO, Array, Mask, running_maximum
from qpfit.numerics.bsplines import centres
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import graded_mesh, no_steeper, subdivide
from qpfit.profiles.mass import TABLE_REACH, Law
from qpfit.profiles.well import Well

SCAN_STEP = 0.1  # in t, of the mesh on which the law's range and derivatives are found
REACH = 14.0  # e-folds either side of the scale radius that are always fitted
EDGE_REACH = 10.0  # in t beyond ln(edge): to within 5e-5 of the edge
FAINTEST = 45.0  # a steep tail is followed until the mass per e-fold has fallen by e⁻⁴⁵
DEAF = 1e-7  # in a core, h is not fitted where it contributes less than this to ρ
KNOT_SCALE, WIDEST_KNOT, NARROWEST_KNOT = 0.29, 0.6, 0.02  # spacing = KNOT_SCALE / |sixth derivative|^(1/6)
SIXTH_DIFFERENCE = np.array([1.0, -6, 15, -20, 15, -6, 1])  # the stencil from which the knots' spacing follows
# The last knots, whose rows count for little: that lets h make up for a tail that is not quite a power law.
SPARE_KNOTS = 2
SMOOTHING = 1e-6  # weight on third differences; it matters only where ρ hardly feels h


@dataclass(frozen=True, eq=False)
class KnotLayout:
    """A spline basis laid over a law, with the QP's target and the range in which it must be met."""

    basis: SplineBasis
    target: DensityTarget
    checked: tuple[float, float]  # the range of t over which the model must match the law
    tail_is_possible: bool  # false if the law ends more abruptly than any h ≥ 0 allows

    def penalty(self, strength: Array | float) -> qp.Problem:
        """Return rows that smooth the weights: third differences, and first differences at both ends."""
        identity = np.eye(self.basis.size)
        rows = np.vstack([np.diff(identity, 3, axis=0), np.diff(identity[:4], axis=0), np.diff(identity[-4:], axis=0)])
        local = np.abs(rows) @ np.broadcast_to(strength, len(identity)) / np.abs(rows).sum(axis=1)
        return qp.Problem(rows * local[:, None], np.zeros(len(rows)))

    def recentred(self, weights: Array) -> "KnotLayout":
        """Return the layout with these positive weights moved into the envelope.

        In a core, h is also continued inwards as they show it to go.
        """
        envelope, (inner, outer) = self.basis.envelope + np.log(weights), self.basis.slopes
        if inner > 0.01:
            at = centres(self.basis.breaks)
            inner = _core_slope(self.basis.setting, (envelope[7] - envelope[5]) / (at[7] - at[5]))
        return replace(self, basis=replace(self.basis, envelope=envelope, slopes=(inner, outer)))

    def split_at(self, law: Law, places: Array) -> "KnotLayout":
        """Halve the knot intervals that hold these values of t, and their neighbours."""
        old = self.basis.breaks
        marked = running_maximum(np.histogram(places, old)[0], 2) > 0
        breaks = np.union1d(old, ((old[1:] + old[:-1]) / 2)[marked])
        basis = replace(self.basis, breaks=breaks, envelope=self.basis.log_w(centres(breaks)))
        mesh = subdivide(breaks, 2)
        target = DensityTarget(
            mesh, law.log_density_at(mesh), np.interp(mesh, self.target.mesh, self.target.rows), breaks
        )
        return replace(self, basis=basis, target=target)

    def with_inner_spares(self) -> "KnotLayout":
        """Return the layout with its first knots freed too, if the well has no bottom.

        Inside them h must be non-negative, though the exact h of a falling β is not. That would leave a spike where
        there is no mass to speak of, so the density is continued from the fit instead.
        """
        if self.basis.setting.well.is_finite:
            return self
        breaks, target = self.basis.breaks, self.target
        rows = np.where(target.mesh < breaks[SPARE_KNOTS], 1e-4, target.rows)
        first = float(max(self.checked[0], breaks[SPARE_KNOTS + 2]))
        basis = replace(self.basis, innermost=first)
        return replace(self, basis=basis, target=replace(target, rows=rows), checked=(first, self.checked[1]))


def _core_slope(setting: Setting, slope: float) -> float:
    """Return `slope` as the inner slope of ln W, or exactly the one that makes h constant if it is near that."""
    far = setting.well.mesh[:2]
    flat = float(np.diff(setting.log_g(far) + setting.order * setting.well.log_slope(far))[0] / np.diff(far)[0])
    return flat if abs(slope - flat) < 0.05 else float(slope)


def _tail_slope(setting: Setting, last_step: Array, slope: float) -> tuple[float, bool]:
    """Return the outer slope of ln W, and whether the law's tail is possible.

    That is `slope` and True; or a steeper one and False, if with `slope` ∫ h dQ diverges at Q = 0.
    """
    # The potential of a mass that still grows, such as NFW's, goes on steepening beyond the last knot.
    steps = np.array([last_step, setting.well.mesh[-2:]])
    of_g, of_well = (np.diff(log(steps)) / np.diff(steps) for log in (setting.log_g, setting.well.log_slope))
    gentlest = np.min(of_g + (setting.order - 1) * of_well)
    if slope < gentlest - 0.005:
        return slope, True
    # The steeper tail may leave a finite mass, whose potential is Kepler's.
    return float(min(gentlest, of_g.min() - (setting.order - 1)) - 1), False


@dataclass(frozen=True, eq=False)
class _Scan:
    """A law and its well on an even mesh, which ends where the law has faded. Every anisotropy shares it."""

    t: Array
    log_rho: Array
    reach: Array  # |dln ψ/dt|
    wanted: Mask  # where the law must be fitted whatever the anisotropy
    sixth: Array  # (2, t): the size of the sixth differences of ln ρ and of ln |dψ/dt|


def _scan_mesh(law: Law) -> Array:
    """Return an even mesh of t over the law, which ends where its mass has faded."""
    axis, logs = law.axis, np.log(law.scales)
    end = min(logs.max() + TABLE_REACH - 4, np.log(axis.edge) + EDGE_REACH)
    t = np.arange(logs.min() - TABLE_REACH + 4, end, SCAN_STEP)
    log_rho = law.log_density_at(t)
    log_shell = log_rho + axis.log_volume(t)
    faded = (log_rho <= LOG_ZERO / 2) | (
        (log_shell < np.maximum.accumulate(log_shell) - FAINTEST) & (np.gradient(log_rho, t) < -12)
    )
    if not faded.any():
        return t
    # Rescan, because a sharp truncation may pass within a few steps.
    first = np.argmax(faded)
    fine = np.linspace(t[first - 1], t[first], 33)
    alive = law.log_density_at(fine) + axis.log_volume(fine) > log_shell.max() - FAINTEST - 5
    step = min(SCAN_STEP, max(8 / (log_rho[first - 2] - log_rho[first - 1]) * SCAN_STEP, NARROWEST_KNOT))
    return np.arange(fine[max(alive.sum() - 1, 0)], t[0], -step)[::-1]


@lru_cache(maxsize=4)
def _scan(law: Law, well: Well) -> _Scan:
    t, logs, mass = _scan_mesh(law), np.log(law.scales), law.mass
    log_rho, log_slope = law.log_density_at(t), well.log_slope(t)
    massive = np.exp(mass(law.axis.log_r(t))) < (1 - 1e-7) * mass.total if mass.total < np.inf else t < -np.inf
    wanted = (t > logs.min() - REACH) & (t < logs.max() + REACH) | (massive & (t > logs.min())) | _is_bent(t, log_slope)
    reach, sixth = np.exp(log_slope - well.log_height(t)), np.abs(np.diff([log_rho, log_slope], 6))
    return _Scan(t, log_rho, reach, wanted, sixth)


def _is_bent(t: Array, logs: Array) -> Mask:
    """Return where these logarithms depart from a straight line in t, which would be a power law."""
    bent = np.abs(logs[2:] - 2 * logs[1:-1] + logs[:-2]) > 3e-3 * (t[1] - t[0]) ** 2
    return np.concatenate([[False], bent, [False]])


def _padded(values: Array, count: int) -> Array:
    """Return the values with each end repeated `count` times.

    This and `np.convolve` are several times as fast as `np.pad` and `np.diff`.
    """
    return values.take(np.arange(-count, len(values) + count), mode="clip")


def lay_out(law: Law, setting: Setting, fineness: float = 1.0, rough_core: bool = False) -> KnotLayout:
    """Return the knots, the envelope and the target for fitting a law in this potential and anisotropy.

    `fineness` divides the knots' spacing. `rough_core` expects an f = ρ/g that is finite at ψ₀ but not smooth there, so
    that the energy function h diverges.
    """
    scan, order = _scan(law, setting.well), setting.order
    t, log_rho, step, log_g = scan.t, scan.log_rho, scan.t[1] - scan.t[0], setting.log_g(scan.t)

    # D^ν f ≈ f κ^ν, where 1/κ is the range of ψ over which f changes.
    rate = np.gradient(log_rho - log_g, step, edge_order=2)
    kappa2 = np.convolve(_padded(rate**2, 1), np.full(3, 1 / 3), "valid") + scan.reach**2
    log_w = log_rho + (np.log(kappa2) + (order - 1) * np.log(kappa2 + rough_core)) / 2

    wanted = scan.wanted | _is_bent(t, log_g)
    audible = log_w - log_rho > max(np.log(DEAF), order * np.log(1e-9))
    first, last = np.argmax(wanted), len(t) - 1 - np.argmax(wanted[::-1])
    innermost = t[first]
    first = min(max(first, np.argmax(audible)), last - int(3 / step))

    of_g = np.abs(np.convolve(log_g, SIXTH_DIFFERENCE, "valid"))
    sixth = np.maximum(np.maximum(scan.sixth[0], order * scan.sixth[1]), of_g) / step**6
    spacing = KNOT_SCALE / (running_maximum(_padded(sixth, 3), 4) + 1e-12) ** (1 / 6)
    spacing = np.minimum(spacing, 4 / (np.abs(np.gradient(log_w, step)) + 1e-9)) / fineness
    spacing = np.clip(spacing, NARROWEST_KNOT, WIDEST_KNOT / fineness)
    spacing = no_steeper(t, spacing, 0.12)
    breaks = graded_mesh(t[first : last + 1], spacing[first : last + 1])

    inner = (log_w[first + 2] - log_w[first]) / (2 * step)
    outer = np.gradient(log_rho[last - 2 : last + 1], step, edge_order=2)[-1]
    if law.mass.total == np.inf:
        outer = max(outer, -3.0)
    outer, possible = _tail_slope(setting, t[last - 1 : last + 1], float(outer))
    slopes = _core_slope(setting, inner), outer
    at = centres(breaks)
    envelope = Curve.through(t[first : last + 1], log_w[first : last + 1])(np.clip(at, breaks[0], breaks[-1]))
    envelope += slopes[0] * np.minimum(at - breaks[0], 0) + slopes[1] * np.maximum(at - breaks[-1], 0)
    basis = SplineBasis(setting, breaks, envelope, slopes)
    mesh = subdivide(breaks, 2)
    rows = np.where(mesh > breaks[-SPARE_KNOTS - 1], 1e-4, 1.0)
    target = DensityTarget(mesh, law.log_density_at(mesh), rows, breaks)
    return KnotLayout(basis, target, (innermost, breaks[-SPARE_KNOTS - 3]), possible)
