"""ψ^p (1 − ψ^s)^q as a short, positive sum of power laws, whose fractional derivatives are elementary.

The binomial series needs about 1/(1 − ψ) terms. A smooth window splits it: the first terms are summed, and the rest
equal an integral over the index j, to rounding, by Poisson's summation formula.
"""

from functools import cache, lru_cache

import numpy as np
from scipy.special import erfc, gammaln, poch, rgamma

from qpfit.numerics.arrays import LOG_ZERO, Array, safe_log
from qpfit.numerics.quadrature import panel_rule, uniform_mesh

WINDOW_CENTRE, WINDOW_WIDTH = 15.0, 2.0  # aliasing is exp(−π² width²), and the window is flat at j = 0 and 30
DEEPEST = 75.0  # the sums hold while ln(1 − ψ) is above minus this
DEAD = 45.0  # a term that is this many e-folds below the largest adds nothing
BLOCK = 64  # values of ψ that are summed at once, with the same terms left out


@cache
def _indices() -> tuple[Array, Array]:
    """Return the series' indices j and their weights: first the summed terms, then the nodes of the integral."""
    summed = np.arange(2 * WINDOW_CENTRE + 1)
    near, near_weights = panel_rule(np.linspace(1, 2 * WINDOW_CENTRE, 6), 14)
    far, far_weights = panel_rule(uniform_mesh(np.log(2 * WINDOW_CENTRE), DEEPEST + 10, 1.0), 12)
    integrated = np.append(near, np.exp(far))
    weights = np.append(near_weights, far_weights * np.exp(far)) * erfc((WINDOW_CENTRE - integrated) / WINDOW_WIDTH) / 2
    return np.append(summed, integrated), np.append(erfc((summed - WINDOW_CENTRE) / WINDOW_WIDTH) / 2, weights)


def _log_poch(x: Array, m: float) -> Array:
    """ln |Γ(x + m)/Γ(x)| for x > 0, without the cancellation of two large `gammaln`."""
    parts = int(abs(m) / 4) + 1  # each factor stays inside the range of float64
    with np.errstate(divide="ignore"):
        large = sum(np.log(poch(np.maximum(x, 50 + 2 * abs(m)) + k * m / parts, m / parts)) for k in range(parts))
    return np.where(x > 50 + 2 * abs(m), large, gammaln(x + m) - gammaln(x))


def power_laws(p: float, q: float, s: float) -> tuple[Array, Array]:
    """Return ψ^p (1 − ψ^s)^q as the exponents and ln coefficients of a sum of power laws.

    The first thirty-one are the series' own terms j = 0, 1, …
    """
    if q == 0:
        return np.array([p]), np.zeros(1)
    return p + _indices()[0] * s, _log_coefficients(q)


@lru_cache(maxsize=16)
def _log_coefficients(q: float) -> Array:
    j, weights = _indices()
    return np.where(j > 0, _log_poch(np.maximum(j, 1) + 1, -q - 1) - gammaln(-q), 0.0) + safe_log(weights)


def derivative(exponents: Array, log_coefficients: Array, order: float) -> tuple[Array, Array]:
    """Return the fractional derivative D^order of a sum of power laws, as the exponents and ln coefficients of another.

    No exponent may lie below order − 1, so that no term is negative.
    """
    lowered = exponents + 1 - order
    kept = np.flatnonzero(lowered > 0)
    assert np.all(rgamma(lowered[lowered <= 0]) == 0)
    kept = kept[np.argsort(exponents[kept], kind="stable")]
    return exponents[kept] - order, log_coefficients[kept] + _log_poch(lowered[kept], order)


def log_sum(exponents: Array, log_coefficients: Array, log_psi: Array) -> Array:
    """Return ln of a sum of power laws of ψ, whose exponents must rise, at each ln ψ < 0."""
    logs = np.full(len(log_psi), LOG_ZERO)
    for start in range(0, len(log_psi) if len(exponents) else 0, BLOCK):
        here = log_psi[start : start + BLOCK]
        largest = exponents * here.max() + log_coefficients
        # The highest powers, which matter only near ψ = 1, die faster than the others further out.
        alive = len(largest) - np.argmax(largest[::-1] > largest.max() - DEAD)
        terms = np.outer(exponents[:alive], here) + log_coefficients[:alive, None]
        peak = terms.max(axis=0)
        logs[start : start + BLOCK] = peak + np.log(np.exp(np.maximum(terms - peak, -700.0)).sum(axis=0))
    return logs
