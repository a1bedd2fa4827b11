"""The members' overall dispersion, as a Gaussian's, with their membership and their mean left open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.measurements.stars.sample import Motion, StarSample
from qpfit.numerics.arrays import Array

RESOLVED = 9.0  # the rise of χ² at no dispersion; below it, the floor of a logarithmic prior would matter


@dataclass(frozen=True, eq=False)
class OverallDispersion:
    """The posterior of the members' overall dispersion, on a grid of σ.

    The prior is uniform in the dispersion itself, and so needs no floor.
    """

    sigma: Array
    log_likelihood: Array

    @classmethod
    def of(cls, samples: list[StarSample], direction: str | None = None) -> "OverallDispersion | None":
        """Return the posterior along one direction, or that of a σ common to all. None if no star has it."""
        pairs = [(s, motion) for s in samples for motion in s.motions if direction in (None, motion.direction)]
        if not pairs:
            return None
        sample, motion = min(pairs, key=lambda pair: pair[0].spread(pair[1]) / np.sqrt(pair[0].count(pair[1]) + 1e-9))
        spread, width = sample.spread(motion), 1 / np.sqrt(2 * sample.count(motion) + 1)
        own = np.sqrt(max(spread**2 - np.median(motion.error) ** 2, 0))
        near = own * (1 + width * np.linspace(-5, 5, 51))
        sigma = np.union1d(spread * np.linspace(1e-3, 1.5 + 15 * width, 90), near[near > 0])
        return cls(sigma, np.sum([_log_likelihood(*pair, sigma) for pair in pairs], axis=0))

    @property
    def best(self) -> float:
        """The likeliest dispersion, which is 0 if that is the first on the grid."""
        return float(np.append(0, self.sigma[1:])[np.argmax(self.log_likelihood)])

    @property
    def is_resolved(self) -> bool:
        """Whether the stars rule out a dispersion of zero, by a rise of χ² beyond RESOLVED."""
        return bool(2 * (self.log_likelihood.max() - self.log_likelihood[0]) > RESOLVED)

    @cached_property
    def _below(self) -> Array:
        """The cumulative probability at each σ of the grid."""
        p = np.exp(self.log_likelihood - self.log_likelihood.max())
        below = np.append(0, np.cumsum((p[1:] + p[:-1]) * np.diff(self.sigma)))
        return below / below[-1]

    def quantile(self, levels: Array) -> Array:
        """Return the dispersions below which the posterior holds these probabilities."""
        return np.interp(levels, self._below, self.sigma)


def _gaussian(v: Array, variance: Array) -> Array:
    return np.exp(-(v**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def _log_likelihood(sample: StarSample, motion: Motion, sigmas: Array) -> Array:
    """Return ln L of a sample at each trial dispersion of one component, (sigmas,).

    The other components keep their own dispersions. The mean is integrated out by Laplace's method.
    """
    in_others, members = np.ones(len(sample.R)), sample.mixture.membership
    for other in (other for other in sample.motions if other is not motion):
        own2 = max(sample.spread(other) ** 2 - np.median(other.error) ** 2, (0.1 * sample.spread(other)) ** 2)
        in_others[other.stars] *= _gaussian(other.v, own2 + other.error**2)
    found = []
    for sigma in sigmas:
        variance, as_member = sigma**2 + motion.error**2, in_others.copy()
        weights = (members[motion.stars] + 1e-12) / variance
        has_mean = motion.direction == "los"
        as_member[motion.stars] *= _gaussian(motion.v - has_mean * np.average(motion.v, weights=weights), variance)
        found.append(np.log(sample.mixture.likelihoods(as_member)).sum() - has_mean * np.log(weights.sum()) / 2)
    return np.array(found)
