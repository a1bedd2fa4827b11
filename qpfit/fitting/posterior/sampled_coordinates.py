"""The coordinates in which the posterior is sampled. They are chosen to make it nearly Gaussian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr, ndtri

from qpfit.fitting.parameters import Kind
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.numerics.arrays import Array

LEAST_SENSITIVITY = 0.05  # of the data to β∞ − β₀, when r_a lies far from them


@dataclass(frozen=True, eq=False)
class SampledCoordinates:
    """u is the posterior's z with two more changes.

    A bounded coordinate is stretched so that a uniform distribution becomes Gaussian. And if β₀ and β∞ are both free,
    they give way to what data measure: β/(2 − β) at the pivot, and about the slope of β there. That makes the chain
    two to three times shorter.
    """

    posterior: Posterior

    @cached_property
    def _betas(self) -> dict[int, Array]:
        """For each population whose β₀ and β∞ are replaced, their places."""
        found: dict[int, Array] = {}
        for i, (own, places) in enumerate(zip(self.posterior.populations, self.posterior.places, strict=True)):
            pair = places[[p.kind is Kind.BETA and not p.prior.text for p in own.parameters.free]]
            found |= {i: pair} if len(pair) == 2 else {}
        return found

    @cached_property
    def _box(self) -> tuple[Array, Array, Array]:
        """Which coordinates are stretched, and the start and the length of their ranges."""
        low, high = self.posterior.reparametrised_bounds
        free = self.posterior.parameters.free
        boxed = np.isfinite(high - low) & [p.logarithmic or not any(p.prior.open_ends) for p in free]
        for pair in self._betas.values():
            boxed[pair] = False
        return boxed, low[boxed], (high - low)[boxed]

    def _transition(self, x: Array, population: int) -> tuple[float, float]:
        """How far β has gone from β₀ to β∞ at the pivot, and about how much its slope there feels their difference."""
        own = self.posterior.populations[population]
        values = own.parameters.values(x[self.posterior.places[population]])
        share = expit(2 * values["delta"] * (own.log_pivot - np.log(values["r_a"])))
        return share, np.sqrt(4 * share * (1 - share) * values["delta"] + LEAST_SENSITIVITY)

    def of(self, x: Array) -> Array:
        (boxed, start, length), u = self._box, self.posterior.reparametrised(x)
        u[boxed] = ndtri(np.clip((u[boxed] - start) / length, 1e-7, 1 - 1e-7))
        for population, pair in self._betas.items():
            (inner, outer), (share, sensitivity) = x[pair], self._transition(x, population)
            beta = inner + share * (outer - inner)
            u[pair] = beta / (2 - beta), (outer - inner) * sensitivity
        return u

    def inverse(self, u: Array) -> tuple[Array, float]:
        """x, which may lie outside its bounds, and ln |∂x/∂u| up to a constant."""
        (boxed, start, length), z = self._box, u.copy()
        z[boxed] = start + length * ndtr(u[boxed])
        log_jacobian = -float(np.sum(u[boxed] ** 2)) / 2
        for population, pair in self._betas.items():
            (symmetric, slope), (share, sensitivity) = u[pair], self._transition(z, population)
            symmetric, difference = max(symmetric, -1 + 1e-9), slope / sensitivity
            z[pair] = 2 * symmetric / (1 + symmetric) + difference * np.array([-share, 1 - share])
            log_jacobian -= 2 * np.log1p(symmetric) + np.log(sensitivity)
        return self.posterior.original(z), log_jacobian

    def log_density(self, u: Array) -> float:
        (x, log_jacobian), parameters = self.inverse(u), self.posterior.parameters
        if np.any(x < parameters.bounds[0]) or np.any(x > parameters.bounds[1]):
            return -np.inf
        return float(log_jacobian + parameters.log_jacobian(x) - self.posterior.misfit(x).chi2 / 2)
