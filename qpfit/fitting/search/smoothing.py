"""The knots for a table, and the prior that smooths ln W and extrapolates it."""

from copy import copy

import numpy as np
from scipy.special import expit, logit

from qpfit.fitting.fast_model.fields import Dynamics, FastModel
from qpfit.fitting.search.first_guess import FirstGuess
from qpfit.numerics.arrays import Array, softplus
from qpfit.numerics.bsplines import centres
from qpfit.numerics.quadrature import graded_mesh, widening_offsets

# Within the data: the widest spacing in ln r, and the range of the number of intervals.
WIDEST_KNOT, FEWEST_KNOTS, MOST_KNOTS = 0.36, 12, 90
MARGIN = 0.15  # e-folds beyond the data that are smoothed like the rest
INNER_SPAN, OUTER_SPAN = 5.0, 7.0  # e-folds of knots beyond the data
OUTER_SLOPE = -4.0  # dln ρ/dln r of a system of finite mass whose orbits fill the energies up to E = 0
# The steepest inner slopes of ln W; the second leaves the paper's components the ψ₀ that they need.
STEEPEST_CUSP, FINITE_WELL_CUSP = -2.8, -1.4
CORE_SLOPE = 1.6  # the least slope of ln v_c² in ln r that counts as a core: it is 2 in a core, and 1 in an r⁻¹ cusp
TANGENTIAL = 0.05  # a β₀ below minus this is no longer isotropic
# The steepest first slope and the shallowest last one that cost nothing; and the excess that costs one unit of χ².
USUAL_ENDS, END_SPREAD = (-2.0, -1.0), 0.3
# Beyond the data the slope forgets its last value over this many e-folds, and has this rms about the far one.
RELAXATION, SLOPE_SPREAD = 1.5, 0.4


class Smoothing:
    """The knots of the envelope W, and the prior on the spline coefficients c of ln W.

    Inside the data, the third derivative of ln W is white noise. Outside, its slope relaxes to a physical one.
    """

    def __init__(self, span: tuple[float, float], first_guess: FirstGuess, finite_well: bool) -> None:
        self.span, self.steepest_cusp = span, FINITE_WELL_CUSP if finite_well else STEEPEST_CUSP
        low, high = span[0] - MARGIN, span[1] + MARGIN
        t = np.linspace(low, high, 200)
        steepness = np.abs(np.minimum(first_guess.slope(t), -1e-3))
        widest = min(WIDEST_KNOT, (high - low) / FEWEST_KNOTS)
        step = np.minimum(widest, np.maximum(1.2 / np.maximum.accumulate(steepness), 0.06))
        inside = graded_mesh(t, step * max(np.trapezoid(1 / step, t) / MOST_KNOTS, 1))
        self.steepest = -max(3 * steepness[-1], 12.0)
        inner = widening_offsets(inside[1] - inside[0], INNER_SPAN, 1.25, 0.9)
        outer_span = min(OUTER_SPAN, 60 / steepness[-1])
        outer = widening_offsets(inside[-1] - inside[-2], outer_span, 1.25, min(0.9, 5 / steepness[-1]))
        self.breaks = np.concatenate([low - inner[::-1], inside, high + outer])
        self.centres = at = centres(self.breaks)

        slopes, middles = _derivative(np.eye(len(at)), at)
        bends, bend_at = _derivative(slopes, middles)
        jerks, jerk_at = _derivative(bends, bend_at)
        first, last = np.searchsorted(middles, low), np.searchsorted(middles, high) - 1
        self.end_slopes = slopes[[first, last]]
        # Towards a cut-off or an edge, every derivative grows with the slope.
        allowance = 1 + np.maximum(-first_guess.slope(jerk_at) - 5, 0) ** 2 / 3
        self.roughness = (jerks * (np.sqrt(np.diff(bend_at)) / allowance)[:, None])[first : last - 1]

        rows, self.pull = [], np.zeros((len(middles) - 1 - last + first, 2))
        outward = [(k, k + 1, 0) for k in range(first)] + [(k, k - 1, 1) for k in range(last + 1, len(middles))]
        for row, (k, before, side) in enumerate(outward):
            memory = np.exp(-abs(middles[k] - middles[before]) / RELAXATION)
            spread = SLOPE_SPREAD * np.sqrt(1 - memory**2) * (allowance[-1] if side else 1.0)
            rows.append((slopes[k] - memory * slopes[before]) / spread)
            self.pull[row, side] = (1 - memory) / spread
        self.relaxation = np.array(rows)
        self.trend, self.flatness = np.zeros(len(at)), np.empty((0, len(at)))
        self.inside = (at > low) & (at < high)

    def shifted(self, by: float) -> "Smoothing":
        """Return the same prior, moved outwards by this much in ln r."""
        moved = copy(self)
        moved.span, moved.breaks, moved.centres = (
            (self.span[0] + by, self.span[1] + by),
            self.breaks + by,
            self.centres + by,
        )
        return moved

    def with_core(self, fast: FastModel) -> "Smoothing | None":
        """Return the prior that expects a constant energy function h in this model's core, or None if it has no core.

        That gives W a sharp turn, which must not count as roughness; and ρ hardly feels h there, so without a prior its
        slope would drift. The turn is ν ln(v_c²/ψ), in the form that this has for Plummer's sphere.
        """
        physics, t = fast.environment.physics, self.span[0] + np.array([0.0, 1.0])
        reach = np.exp(np.interp(t, fast.grid.mesh, fast.log_vc2_over_psi()))
        reach = np.hypot(reach, 2 * (1 - physics.anisotropy.one_minus_beta(t)))
        if reach.max() > 0.9 or np.diff(odds := logit(reach))[0] < CORE_SLOPE:
            return None
        cored = copy(self)
        cored.trend = -physics.order * softplus(-odds[0] - 2 * (self.centres - t[0]))
        slopes, middles = _derivative(np.eye(len(self.centres)), self.centres)
        weight = np.sqrt(np.diff(self.centres)) * expit(-odds[0] - 2 * (middles - t[0]) - 3) / SLOPE_SPREAD
        cored.flatness = (slopes * weight[:, None])[(weight > 0.02) & (middles > t[0] - MARGIN)]
        return cored

    def far_slopes(self, c: Array, physics: Dynamics) -> Array:
        """Return the slopes of ln W far inside and far outside the data, from its coefficients c.

        They are the data's own last ones, within physical limits.
        """
        inner, outer = self.end_slopes @ c
        anisotropy, order = physics.anisotropy, physics.order
        # No steeper than a constant h in a core; and level if the centre is tangential, or it would be hollow.
        flat_h = (2 * order - 2 * anisotropy.beta0) * np.exp(-((min(anisotropy.beta0, 0) / TANGENTIAL) ** 2))
        integrable = 0.5 - order - 2 * anisotropy.beta_inf
        inner = min(max(inner, self.steepest_cusp), flat_h)
        return np.array([inner, min(max(outer, self.steepest), OUTER_SLOPE, integrable)])

    def extrapolation(self, c: Array, physics: Dynamics) -> tuple[Array, Array]:
        """Return the residuals of the slopes beyond the data and in a core, and their derivative by c."""
        far = self.far_slopes(c, physics)
        ends = self.end_slopes @ c
        # A wild last slope would hide a large mass just beyond the data, where no row can object.
        wild = np.array([min(ends[0] - USUAL_ENDS[0], 0), max(ends[1] - USUAL_ENDS[1], 0)]) / END_SPREAD
        residuals = [self.relaxation @ c - self.pull @ far, self.flatness @ (c - self.trend), wild]
        rows = [self.relaxation - (self.pull * (far == ends)) @ self.end_slopes, self.flatness]
        return np.concatenate(residuals), np.concatenate([*rows, (wild != 0)[:, None] * self.end_slopes / END_SPREAD])


def _derivative(rows: Array, at: Array) -> tuple[Array, Array]:
    """Return the difference quotients of neighbouring rows, and the midpoints at which they hold."""
    return np.diff(rows, axis=0) / np.diff(at)[:, None], (at[1:] + at[:-1]) / 2
