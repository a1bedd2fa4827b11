"""The most probable weights, when their logarithm is a Gaussian process about a smooth model's.

So every weight is positive. Each step of Newton's method is a quadratic programme without constraints.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from qpfit.components.local import LocalBasis
from qpfit.errors import SolverError
from qpfit.measurements.residual_process import correlation
from qpfit.numerics.arrays import Array

NUGGET = 1e-4  # of the variance, which each weight has to itself
# The longest step in ln F, the most steps, and the gain in ln L that ends a search.
LONGEST_STEP, MOST_STEPS, DONE = 2.5, 200, 0.02


class WeightTerm(Protocol):
    """One term of −ln L, as a function of the weights."""

    def cost(self, weights: Array) -> float:
        """Return the term's −ln L for these weights."""

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the cost's gradient (weights,), and a positive Hessian (weights, weights)."""


@dataclass(frozen=True, eq=False)
class WeightPrior:
    """A Gaussian prior: ln(weights) = mean + a·trend + a process of rms `size`, with a standard normal a."""

    mean: Array
    trend: Array
    roots: tuple[Array, Array]  # of the correlation in energy, and of that in circularity
    size: float

    @classmethod
    def over(
        cls, basis: LocalBasis, mean: Array, trend: Array, lengths: tuple[float, float], size: float
    ) -> "WeightPrior":
        """Return the prior for this basis's weights.

        `lengths` are those of the correlation: in the energy's label t, and as a share of the splines of circularity.
        """
        places = (
            basis.energies.centres,
            np.interp(
                basis.circularities.centres,
                basis.circularities.breaks,
                np.linspace(0, 1, len(basis.circularities.breaks)),
            ),
        )
        along, across = (
            np.linalg.cholesky(correlation(x, length) + NUGGET * np.eye(len(x)))
            for x, length in zip(places, lengths, strict=True)
        )
        return cls(mean, trend, (along, across), size)

    @cached_property
    def precision(self) -> tuple[Array, float]:
        """The inverse of the covariance, and the ln of its determinant, up to a constant."""
        along, across = (np.linalg.inv(root @ root.T) for root in self.roots)
        process = np.kron(along, across / self.size**2)
        pulled = process @ self.trend
        norm = 1 + self.trend @ pulled
        return process - np.outer(pulled, pulled / norm), -2 * len(pulled) * np.log(self.size) - np.log(norm)

    def drawn(self, rng: np.random.Generator) -> "WeightPrior":
        """Return the prior centred on one of its own draws, so that a fit to perturbed data is a posterior draw."""
        along, across = self.roots
        process = along @ rng.standard_normal((len(along), len(across))) @ across.T
        return replace(self, mean=self.mean + rng.standard_normal() * self.trend + self.size * process.ravel())


@dataclass(frozen=True, eq=False)
class WeightOptimum:
    """The most probable weights, with the evidence for the prior that gave them."""

    weights: Array
    evidence: float  # its logarithm, up to a constant, by Laplace's method


def most_probable(terms: Sequence[WeightTerm], prior: WeightPrior, weights: Array) -> WeightOptimum:
    """Return the peak of the posterior, by Newton's method in ln(weights) from these weights."""
    (precision, log_determinant), logs = prior.precision, np.log(weights)

    def cost(logs: Array) -> float:
        offset = logs - prior.mean
        return sum(term.cost(np.exp(logs)) for term in terms) + float(offset @ precision @ offset) / 2

    here = cost(logs)
    for _ in range(MOST_STEPS):
        weights = np.exp(logs)
        pull, information = (sum(parts) for parts in zip(*(term.derivatives(weights) for term in terms), strict=True))
        gradient = weights * pull + precision @ (logs - prior.mean)
        factor = cho_factor(information * weights * weights[:, None] + precision, overwrite_a=True, check_finite=False)
        step = -cho_solve(factor, gradient, check_finite=False)
        length, promise = min(1.0, LONGEST_STEP / np.abs(step).max(initial=1e-9)), -step @ gradient / 2
        while length > 1e-4 and not (there := cost(logs + length * step)) < here - promise * length / 4:
            length /= 2
        gain = here - there if length > 1e-4 else 0.0
        if gain > 0:
            logs, here = logs + length * step, there
        if promise < DONE or gain < DONE / 4:
            evidence = log_determinant / 2 - np.log(factor[0].diagonal()).sum() - here
            return WeightOptimum(np.exp(logs), float(evidence))
    raise SolverError("the weights of the free fit did not converge")


def freedom(terms: Sequence[WeightTerm], prior: WeightPrior, weights: Array) -> float:
    """Return the effective number of parameters that the first term decides."""
    informations = [term.derivatives(weights)[1] * weights * weights[:, None] for term in terms]
    return float(np.trace(cho_solve(cho_factor(sum(informations) + prior.precision[0]), informations[0])))
