"""Whether a density admits an anisotropy, why not, and which one it would admit."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.laws.spline_layout import SMOOTHING, SPARE_KNOTS, KnotLayout, lay_out
from qpfit.fitting.weights.solve import CIRCULARITIES, OrbitPlane
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.bsplines import knots_from
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import subdivide, uniform_mesh
from qpfit.profiles.mass import Law
from qpfit.qp.solve import triangular_form

SLOPE_NOISE = 1e-7  # a smaller outward slope of ln(ρ/g) is rounding, and does not break −dlnρ/dlnr ≥ 2β
PLANE_NOISE = 1e-6  # near a point mass F is a small difference of large terms, and known only to this share of them
R_A_REACH = 12.0  # e-folds either side of the scale radius in which r_a is sought
MOST_TANGENTIAL = -3.0  # the lowest β that is tried in the search for one that works


def _free_weights(layout: KnotLayout) -> Array:
    """Return the weights that match the law without any constraint on their signs."""
    problem = layout.target.problem(layout.basis, layout.penalty(SMOOTHING))
    return solve_triangular(*triangular_form(problem.matrix, problem.target))


class Feasibility:
    """A test of anisotropies against one law in its potential, within `span` of the radial coordinate t."""

    def __init__(self, law: Law, assumptions: Assumptions, span: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.law, self.assumptions, self.span, self.well = law, assumptions, span, assumptions.setting(law.mass).well
        self._solved: dict[Anisotropy, tuple[Array, Array, bool]] = {}

    def slope_violation(self, anisotropy: Anisotropy, span: tuple[float, float]) -> tuple[Array, Mask]:
        """Return a mesh of t, and a mask of where −dlnρ/dlnr < 2β on it: that is, where f = ρ/g falls with ψ."""
        t = uniform_mesh(max(span[0], self.span[0]), min(span[1], self.span[1]), 0.05)
        setting = Setting.of(self.well, anisotropy)
        rise = np.gradient(self.law.log_density_at(t) - setting.log_g(t), t)
        return t, (rise > SLOPE_NOISE) & (anisotropy.beta0 <= 0.5)

    def unconstrained(self, anisotropy: Anisotropy) -> tuple[Array, Array, bool]:
        """Solve for the exact energy function h, whatever its sign.

        Return a mesh of t, h over its expected size there, and whether the law's two ends allow any h ≥ 0.
        """
        if anisotropy not in self._solved:
            self._solved[anisotropy] = self._solve(anisotropy)
        return self._solved[anisotropy]

    def _solve(self, anisotropy: Anisotropy) -> tuple[Array, Array, bool]:
        layout = lay_out(self.law, Setting.of(self.well, anisotropy))
        weights = _free_weights(layout)
        t = subdivide(layout.basis.breaks[1:-2], 12)
        t = t[(t >= self.span[0]) & (t <= self.span[1])]
        tail_allows = layout.tail_is_possible or self.span[1] < np.inf
        ends = tail_allows and not self.slope_violation(anisotropy, layout.checked)[1].any()
        return t, Curve.from_bspline(knots_from(layout.basis.breaks), weights)(t), ends

    def margin(self, anisotropy: Anisotropy) -> float:
        """Return the least value of h over its expected size, which is non-negative if the law admits h ≥ 0."""
        _, h, ends = self.unconstrained(anisotropy)
        return float(h.min() if ends else min(h.min(), -1e-3))

    def plane_allows(self, layout: KnotLayout) -> bool:
        """Return whether β falls, and the exact F is non-negative on every fitted orbit whatever the sign of h."""
        basis, anisotropy = layout.basis, layout.basis.setting.anisotropy
        if not anisotropy.is_falling or not layout.tail_is_possible:
            return False
        if self.slope_violation(anisotropy, layout.checked)[1].any():
            return False
        plane, t = OrbitPlane(basis, basis.breaks, np.ones(basis.size)), subdivide(basis.breaks[:-SPARE_KNOTS], 2)
        t = t[(t >= self.span[0]) & (t <= self.span[1])]
        ratios = plane.ratios([basis.energy_function(_free_weights(layout))], t[:, None], CIRCULARITIES)
        return bool(ratios.min() > -PLANE_NOISE)

    def signed_weights_suffice(self, anisotropy: Anisotropy) -> bool:
        """Return whether signed weights would give F ≥ 0, for an anisotropy whose h is known to be negative."""
        return self.plane_allows(lay_out(self.law, Setting.of(self.well, anisotropy)))

    def boundary(self, path: Callable[[float], Anisotropy], bad: float, good: float, tolerance: float) -> float:
        """Return the place between `bad` and `good` at which a path of anisotropies just reaches h ≥ 0."""
        return float(scipy.optimize.brentq(lambda x: self.margin(path(x)), bad, good, xtol=tolerance))

    def widest(self, anisotropy: Anisotropy) -> Anisotropy:
        """Return the anisotropy with the largest r_a that `critical_radius` tries."""
        return replace(anisotropy, r_a=self.law.scales[0] * float(np.exp(R_A_REACH / 2)))

    def critical_radius(self, anisotropy: Anisotropy) -> float | None:
        """Return the smallest r_a with h ≥ 0: 0 if the smallest that is tried works, and None if none does."""

        def path(log_r_a: float) -> Anisotropy:
            return replace(anisotropy, r_a=float(np.exp(log_r_a)))

        trials = np.log(self.law.scales[0]) + np.arange(-R_A_REACH, R_A_REACH / 2 + 1, 2)
        first = next((i for i, trial in enumerate(trials) if self.margin(path(trial)) >= 0), None)
        if first is None:
            return None
        return 0.0 if first == 0 else float(np.exp(self.boundary(path, trials[first - 1], trials[first], 1e-6)))

    def nearest(self, anisotropy: Anisotropy) -> Anisotropy | None:
        """Return a nearby anisotropy that works, or None if none is found.

        It changes as few parameters as possible, and is rounded to the safe side.
        """
        a = anisotropy
        if not a.is_constant and not a.is_falling:

            def wider(log_factor: float) -> Anisotropy:
                return replace(a, r_a=a.r_a * float(np.exp(log_factor)))

            # Most requests miss by little, and a narrow bracket saves trials.
            steps = [0.0, 1.0, 2.3, float(np.log(max(1, self.law.scales[0] / a.r_a) * 30))]
            for bad, good in pairwise(steps):
                if self.margin(wider(good)) >= 0:
                    return wider(self.boundary(wider, bad, good, 5e-3) + 0.008)

        def capped(top: float) -> Anisotropy:
            return replace(a, beta0=min(a.beta0, top), beta_inf=min(a.beta_inf, top))

        def moved(share: float) -> Anisotropy:
            return replace(a, beta0=a.beta0 * (1 - share), beta_inf=a.beta_inf * (1 - share))

        def lower_centre(beta0: float) -> Anisotropy:
            return replace(a, beta0=beta0)

        paths: list[tuple[Callable[[float], Anisotropy], float, float]] = [
            (capped, max(a.beta0, a.beta_inf), good) for good in (0.0, -0.6, MOST_TANGENTIAL)
        ] + [(moved, 0.0, 1.0)]
        if not a.is_constant:
            paths.insert(0, (lower_centre, a.beta0, min(a.beta0, 0.0) - 0.6))
        for path, bad, good in paths:
            if path(good) != a and self.margin(path(good)) >= 0:
                edge = self.boundary(path, bad, good, 1e-3)
                steps = np.round(edge, 2) + np.sign(good - bad) * np.array([0, 0.01, 0.02])
                return next((path(round(x, 2) + 0.0) for x in steps if self.margin(path(round(x, 2))) >= 0), path(good))
        return None
