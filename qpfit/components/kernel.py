"""The kernel μ(u), which writes any anisotropy as a mixture of Cuddeford models.

F(E, L) = (2π)^(−3/2) ℓ^(−b) ∫ μ(u) h(E − uℓ) du, with ℓ = L²/(2r_a²) and h = D^(3/2 − b) f.
Everything is tabulated in w = ln u, and depends on β₀, β∞ and δ alone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betainc, gammaln, rgamma

from qpfit.anisotropy import Anisotropy
from qpfit.components.mellin import break_width, fox_h
from qpfit.errors import SolverError
from qpfit.numerics.arrays import Array, safe_log
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative, panel_rule, uniform_mesh

NARROWEST = 1e-7  # structure at u = 1 that is narrower than this in ln u is treated as a point
TABLE_STEP = 0.025  # in asinh(w/width); interpolates ln μ to about 1e-10
EXPONENT_MARGIN = 0.02  # at b = 1 − δ exactly, μ can vanish for all u < 1, and then has no logarithm
POWER_LAW_BEYOND = 34.0  # |δ ln u| at which the series' second term is below rounding


def mixture_exponent(anisotropy: Anisotropy) -> float:
    """The largest b that is known to give μ ≥ 0. A larger b makes h ≥ 0 a weaker condition."""
    if not anisotropy.is_falling:
        return anisotropy.beta0
    return min(anisotropy.beta_inf, 1 - anisotropy.delta - EXPONENT_MARGIN)


@dataclass(frozen=True, eq=False)
class Spread:
    """The continuous part of the kernel μ, as curves in w = ln u for w < end."""

    log_density: Curve  # ln(u μ)
    log_below: Curve  # ln ∫₀ᵘ μ, including any point mass at u = 0
    log_moment: Curve  # ln ∫₀ᵘ u μ
    width: float
    end: float
    steepest: float  # the largest |dln(u μ)/dw| of its power laws


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel μ(u) for the exponent b: a point mass at u = `point_u`, plus any continuous `spread`."""

    b: float
    point_u: float
    point_mass: float
    spread: Spread | None

    def nodes(self, low: float, high: float) -> tuple[Array, Array]:
        """Return ln u and ln mass of a quadrature rule for μ(u) (1 + ux)^(b − 1), with x = (r/r_a)².

        The rule is good while low < −ln x < high.
        """
        log_u, log_mass = safe_log([self.point_u]), safe_log([self.point_mass])
        if (spread := self.spread) is None:
            return log_u, log_mass
        low, high = min(low, 0) - 13, min(max(high, 0) + 13, spread.end)
        graded = spread.width * 3.0 ** np.arange(-1, max(np.log(1 / spread.width) / np.log(3), -1))
        edges = np.concatenate([uniform_mesh(low, high, min(1.5, 4 / spread.steepest)), -graded, graded])
        w, weights = (part.ravel() for part in panel_rule(np.unique(edges[edges <= high]), 5))
        masses = [log_mass, spread.log_below([low]), spread.log_density(w) + np.log(weights)]
        places = [log_u, spread.log_moment([low]) - masses[1], w]
        if spread.end == np.inf:
            near, far = spread.log_density([high - 0.1, high])
            places.append(np.array([high]))
            masses.append(np.array([far - np.log(1 - self.b - (far - near) / 0.1)]))
        return np.concatenate(places), np.concatenate(masses)


def kernel_for(anisotropy: Anisotropy, b: float) -> Kernel:
    """Return the kernel of this anisotropy for the exponent b. It is cached, and does not depend on r_a."""
    return _kernel(anisotropy.beta0, anisotropy.beta_inf, anisotropy.delta, b)


@lru_cache(maxsize=32)
def _kernel(beta0: float, beta_inf: float, delta: float, b: float) -> Kernel:
    anisotropy = Anisotropy(beta0, beta_inf, 1.0, delta)
    if anisotropy.is_constant:
        return Kernel(b, 0.0, float(rgamma(1 - b)), None)
    if break_width(anisotropy) < NARROWEST and not anisotropy.is_falling:
        return Kernel(b, 1.0, float(rgamma(1 - b)), None) if beta_inf == 1 else _beta_kernel(beta0, beta_inf)
    width, steepest = max(break_width(anisotropy), NARROWEST), abs(beta_inf - b) + abs(beta0 - b) + delta
    reach = np.arcsinh(min(POWER_LAW_BEYOND / delta, 600 / steepest) / width)
    w = width * np.sinh(TABLE_STEP * (np.arange(-np.ceil(reach / TABLE_STEP), reach / TABLE_STEP) + 0.5))
    density = fox_h(anisotropy, -b, -w, power=b)
    if not np.all(density > 0):
        raise SolverError(f"the kernel of F could not be shown to be positive for this anisotropy ({anisotropy})")
    below = fox_h(anisotropy, 1 - b, -w[:1], power=b)[0]
    return Kernel(b, 0.0, 0.0, _spread(w, np.log(density), np.log(below), width, np.inf, steepest))


def _beta_kernel(beta0: float, beta_inf: float) -> Kernel:
    """Return the kernel for δ = 1 and rising β, which is a beta distribution on (0, 1).

    Its singular last sliver becomes a point mass.
    """
    rise, rest = beta_inf - beta0, 1 - beta_inf
    w = -np.exp(uniform_mesh(np.log(NARROWEST), np.log(POWER_LAW_BEYOND), TABLE_STEP))[::-1]
    log_density = rise * w - beta_inf * np.log(-np.expm1(w)) - gammaln(rise) - gammaln(rest)
    log_below = rise * w[0] - gammaln(rise + 1) - gammaln(rest)
    sliver = -np.expm1(w[-1])
    mass = betainc(rest, rise, sliver) * rgamma(1 - beta0)
    spread = _spread(w, log_density, log_below, NARROWEST, w[-1], rise + 1)
    return Kernel(beta0, 1 - sliver * rest / (1 + rest), float(mass), spread)


def _spread(w: Array, log_density: Array, log_below: float, width: float, end: float, steepest: float) -> Spread:
    """Return the `Spread` with ln(u μ) at the points w = ln u. `log_below` is ln of the mass below the first."""
    curve = Curve.through(w, log_density)
    below = Curve.through(w, log_cumulative(curve, w, start=log_below, points=10))
    moment = Curve.through(w, log_cumulative(lambda v: curve(v) + v, w, points=10))
    return Spread(curve, below, moment, width, end, steepest)
