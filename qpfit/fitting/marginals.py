"""Intervals from the curvature of the likelihood and the exact priors, by expectation propagation.

The curvature of the whole posterior knows nothing of a prior's bounds or skew. Here each prior in turn is multiplied by
what the data and the other priors say of its coordinate, and is replaced by the Gaussian that has the same effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qpfit.fitting.coordinate_prior import CoordinatePrior, central_quantiles
from qpfit.numerics.arrays import Array

SWEEPS = 3  # over all priors; a fourth moves no interval of the benchmark's fits by 2% of its width
PLACES = np.linspace(-6, 6, 241)  # of the quadrature, in widths of the prior and of the posterior
SURPLUS = 60  # Gaussian draws that are weighed for each one that is kept


@dataclass(frozen=True, eq=False)
class Marginals:
    """A Gaussian that stands for the posterior, and the 68% interval of each coordinate that has a prior."""

    mean: Array
    covariance: Array
    intervals: dict[int, tuple[float, float]]
    priors: Mapping[int, CoordinatePrior]
    stand_ins: dict[int, tuple[float, float]]  # for each prior, τ and ν of its Gaussian exp(νx − τx²/2)

    @classmethod
    def near(cls, x: Array, step: Array, covariance: Array, priors: Mapping[int, CoordinatePrior]) -> "Marginals":
        """Return the posterior's Gaussian and intervals, refined with the exact priors.

        It starts from the Gaussian about x + step that a least-squares search has at the coordinates x, with its priors
        linearised there.
        """
        mean, intervals, stand_ins = x + step, {}, {}
        for k, prior in priors.items():
            slope = prior.slope(x[k])
            stand_ins[k] = slope**2, slope * (slope * x[k] - prior.residual(x[k]))
        for k, prior in list(priors.items()) * SWEEPS:
            (own_precision, own_pull), variance = stand_ins[k], covariance[k, k]
            precision = max(1 / variance - own_precision, 0.0)
            gradient = own_precision * mean[k] - own_pull  # of ln p without this prior, at the mean
            intervals[k] = low, high = _interval(prior, mean[k], np.sqrt(variance), precision, gradient, x[k])
            middle, wanted = (low + high) / 2, min((high - low) ** 2 / 4, 1 / (precision + 1e-300))
            stand_in = 1 / wanted - precision
            stand_ins[k] = stand_in, stand_in * middle + precision * (middle - mean[k]) - gradient
            follows = covariance[k] / variance
            mean = mean + follows * (middle - mean[k])
            covariance = covariance + np.outer(follows, follows) * (wanted - variance)
        return cls(mean, covariance, intervals, priors, stand_ins)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws (count, coordinates) of the quadratic likelihood times the exact priors."""
        points = self.mean + rng.standard_normal((SURPLUS * count, len(self.mean))) @ square_root(self.covariance).T
        log_weights = rng.gumbel(size=len(points))
        for k, prior in self.priors.items():
            (precision, pull), inside = self.stand_ins[k], np.clip(points[:, k], prior.low, prior.high)
            log_weights += prior.log_density(inside) + inside * (precision * inside / 2 - pull)
            log_weights[inside != points[:, k]] -= 1e6  # taken only if too few lie within the bounds
            points[:, k] = inside
        return points[np.argsort(-log_weights)[:count]]


def square_root(covariance: Array) -> Array:
    """Return a square matrix whose product with its transpose is the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))


def _interval(
    prior: CoordinatePrior, mean: float, width: float, precision: float, gradient: float, best: float
) -> tuple[float, float]:
    """Return the central 68% of the prior times a Gaussian factor, which has this precision and gradient at `mean`."""
    if prior.is_flat and not np.isfinite([prior.low, prior.high]).any():
        return mean - width, mean + width
    # Data that press against a bound confine the coordinate to much less than its width.
    pressed = 2 / (abs(gradient - precision * (best - mean)) + 1 / width)
    x = np.concatenate([mean + width * PLACES, best + pressed * PLACES, prior.mean + 2 * prior.width * PLACES])
    x = np.unique(np.clip(x, prior.low, prior.high))
    low, _, high = central_quantiles(x, prior.log_density(x) + (x - mean) * (gradient - precision * (x - mean) / 2))
    return float(low), float(high)
