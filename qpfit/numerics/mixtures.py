"""A mixture of Student's t distributions in several dimensions, as a sampler's proposal.

Each axis of a component has its own t. One t for all axes would seldom reach far along a single skewed coordinate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from qpfit.numerics.arrays import Array
from qpfit.numerics.weights import effective_number

FREEDOM = 8.0  # degrees of freedom of each Student's t; fewer give heavier tails
# A fit gives each component POINTS_PER_DIMENSION effective points for each dimension, and uses at most MOST_POINTS.
MOST_COMPONENTS, POINTS_PER_DIMENSION, MOST_POINTS = 12, 8, 3000
ROUNDS = 15  # of expectation–maximisation


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A weighted sum of k Student's t distributions in d dimensions."""

    shares: Array  # (k,)
    means: Array  # (k, d)
    roots: Array  # (k, d, d): Cholesky factors of the scale matrices

    @property
    def size(self) -> int:
        """Return the number of dimensions, not of components."""
        return self.means.shape[1]

    @classmethod
    def of_groups(cls, groups: list[Array]) -> "StudentMixture":
        """Return a mixture with one component for each group of points (n, d), in equal shares."""
        means = np.array([group.mean(axis=0) for group in groups])
        return cls(np.full(len(groups), 1 / len(groups)), means, np.array([_root(_covariance(g)) for g in groups]))

    @classmethod
    def fitted_to(cls, points: Array, weights: Array, rng: np.random.Generator) -> "StudentMixture":
        """Fit points (n, d) with weights (n,) by expectation–maximisation, from components at random points."""
        kept = np.argsort(-np.log(weights + 1e-300) - rng.gumbel(size=len(points)))[:MOST_POINTS]
        points, size, effective = points[kept], points.shape[1], effective_number(weights[kept])
        counts = weights[kept] * effective / weights[kept].sum()
        count = int(np.clip(effective / (POINTS_PER_DIMENSION * size), 1, MOST_COMPONENTS))
        overall = np.atleast_2d(np.cov(points.T, aweights=counts + 1e-12))
        mixture = cls(np.full(count, 1 / count), points[:count], np.tile(_root(overall), (count, 1, 1)))
        for _ in range(ROUNDS if count > 1 else 1):
            shares = softmax(mixture._log_terms(points), axis=0) * counts + 1e-12
            totals = shares.sum(axis=1)
            means = shares @ points / totals[:, None]
            offsets = points - means[:, None]
            scatters = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets
            # A few points' worth of the overall covariance keeps a small component from collapsing.
            scales = (scatters + size * overall) / (totals + size)[:, None, None]
            mixture = cls(totals / totals.sum(), means, np.array(list(map(_root, scales))))
        return mixture

    def blended(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Return a mixture of the components of both, in which those of `other` have this `share` in all."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return StudentMixture(
            shares, np.concatenate([self.means, other.means]), np.concatenate([self.roots, other.roots])
        )

    def widened(self, factor: float) -> "StudentMixture":
        """Return the mixture with every component `factor` times as wide."""
        return StudentMixture(self.shares, self.means, factor * self.roots)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return random points from the mixture, (count, d)."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.standard_t(FREEDOM, (count, self.size))
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], steps)

    def log_density(self, points: Array) -> Array:
        """Return ln of the mixture's density at points (n, d), as (n,), up to a constant."""
        return logsumexp(self._log_terms(points), axis=0)

    @cached_property
    def _whiten(self) -> Array:
        return np.linalg.inv(self.roots).transpose(0, 2, 1)

    def _log_terms(self, points: Array) -> Array:
        """Return ln of each component's share times its density, (components, points), up to a constant."""
        squares = ((points - self.means[:, None]) @ self._whiten) ** 2
        log_heights = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return log_heights[:, None] - (FREEDOM + 1) / 2 * np.log(np.prod(1 + squares / FREEDOM, axis=2))


def _covariance(points: Array) -> Array:
    return np.atleast_2d(np.cov(points.T))


def _root(covariance: Array) -> Array:
    """Return the Cholesky factor of a covariance, whose diagonal is raised slightly in case it is singular."""
    return np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-24))
