"""Tell a system's stars from the foreground by their velocities, without any dynamical model.

Members are a Gaussian with wings, which radial orbits need, and have a dispersion for each third of the radii. The
foreground is a broad Student's t, whose odds may rise outwards. Expectation–maximisation fits both.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from qpfit.numerics.arrays import Array

ROUNDS = 60
BROADER = 4.0  # the foreground is at least this many times broader, so that it does not take the members' wings
WIDTHS, MOST_WINGS = np.array([1.0, 2.2])[:, None, None], 0.25  # of the members' two Gaussians; the wider's share
FREEDOM = 4.0  # of the t distribution, whose norm is then 3/8; any stray star is likelier in its tails
STEEPEST_ODDS = 2.5  # as a power of 1 + (R/R_half)²; a uniform field around a Plummer sphere has 2


@dataclass(frozen=True, eq=False)
class Mixture:
    systemic: Array  # (components,)
    systemic_error: Array
    prior: Array  # (n,): the memberships given, or 1
    log_odds: Array  # (n,): of the foreground, beyond what the prior says
    foreground: Array  # (n,): its probability density at each star's velocities
    membership: Array  # (n,): after seeing the velocities

    def log_likelihoods(self, member: Array, shift: float = 0.0) -> Array:
        """Of each star, from its density as a member, with the ln odds moved by `shift`. One may always be a stray."""
        share = self.prior * expit(-self.log_odds - shift) * (1 - 1 / len(self.prior))
        return np.log(share * member + (1 - share) * self.foreground)


def _peak(values: Array, weights: Array) -> tuple[float, float]:
    """The middle of the narrowest range that holds a quarter of the weight, and the Gaussian width that it implies."""
    order = np.argsort(values)
    values, below = values[order], np.cumsum(weights[order])
    last = below.searchsorted(below + below[-1] / 4)
    widths = np.where(last < len(values), values[np.minimum(last, len(values) - 1)] - values, np.inf)
    first = np.argmin(widths)
    return float(values[first] + widths[first] / 2), float(widths[first] / 0.5)


def fit_mixture(R: Array, values: Array, errors: Array, prior: Array) -> Mixture:
    """`values` and `errors` are (components, n), with NaN where a star lacks a component."""
    seen, n = np.isfinite(values), len(R)
    v, variance = np.where(seen, values, 0), np.where(seen, errors, 1) ** 2
    peaks = np.array([_peak(row[has], prior[has] + 1e-9) for row, has in zip(v, seen, strict=True)])
    mean, spread2 = peaks[:, :1], np.repeat(peaks[:, 1:] ** 2, n, axis=1)
    field_mean, field_width = mean.copy(), 2 * BROADER * np.sqrt(spread2 + variance).mean(axis=1, keepdims=True)
    third = np.quantile(R, [1 / 3, 2 / 3]).searchsorted(R)
    outward, odds, wings = np.log1p((R / np.median(R)) ** 2), np.array([-2.0, 0.0]), 0.05

    def average(weights: Array, quantity: Array) -> Array:
        return np.sum(weights * quantity, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)

    for _ in range(ROUNDS):
        total, offset = WIDTHS**2 * spread2 + variance, (v - field_mean) / field_width
        gaussians = np.exp(np.sum(seen * (-((v - mean) ** 2) / total - np.log(2 * np.pi * total)) / 2, axis=1))
        gaussians *= np.array([[1 - wings], [wings]])
        member = gaussians.sum(axis=0)
        field = np.prod(np.where(seen, 3 / 8 * (1 + offset**2 / FREEDOM) ** -2.5 / field_width, 1), axis=0) + 1e-300
        extra = expit(odds[0] + odds[1] * outward)
        share = prior * (1 - extra) * (1 - 1 / n)
        likelihood = share * member + (1 - share) * field
        membership = share * member / likelihood

        belongs = share * gaussians / likelihood
        wings = min(belongs[1].sum() / membership.sum(), MOST_WINGS)
        precisions = seen * belongs[:, None] / total
        precision = precisions.sum(axis=0)
        mean = average(precision, v)
        information = precisions * WIDTHS**4 / total
        own = np.sum(information * ((v - mean) ** 2 - variance) / WIDTHS**2, axis=0) / (
            information.sum(axis=0) + 1e-300
        )
        for group in (third == k for k in np.unique(third)):
            excess = average(information.sum(axis=0)[:, group], own[:, group])
            spread2[:, group] = np.maximum(excess, 0.1 * np.median(variance, axis=1, keepdims=True))
        tails = seen * (1 - membership + 1 / n) * (FREEDOM + 1) / (FREEDOM + offset**2)
        field_mean = average(tails, v)
        narrowest = BROADER * np.sqrt(average(seen * membership, total[0] + wings * (total[1] - total[0])))
        field_width = np.maximum(np.sqrt(average(tails, (v - field_mean) ** 2)), narrowest)
        odds = _logistic_step(odds, outward, prior * extra * field / likelihood, membership)
    error = precision.sum(axis=1) ** -0.5
    return Mixture(mean[:, 0], error, prior, odds[0] + odds[1] * outward, field, membership)


def _logistic_step(odds: Array, outward: Array, foreground: Array, members: Array) -> Array:
    """One Newton step of a logistic regression, damped so that a sample without foreground stays finite."""
    design = np.column_stack([np.ones(len(outward)), outward - outward.mean()])
    share, count = expit(odds[0] + odds[1] * outward), foreground + members
    curvature = (design.T * count * share * (1 - share)) @ design + np.eye(2)
    level, slope = np.linalg.solve(curvature, (foreground - count * share) @ design).clip(-1, 1)
    slope = np.clip(odds[1] + slope, 0, STEEPEST_ODDS) - odds[1]
    return odds + [level - slope * outward.mean(), slope]
