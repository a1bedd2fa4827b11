"""The coordinates in which the posterior is sampled. They are chosen to make it nearly Gaussian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr, ndtri

from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.posterior.emulator import Evaluated
from qpfit.fitting.posterior.posterior import NO_MODEL, Posterior
from qpfit.numerics.arrays import Array, Mask

LEAST_SENSITIVITY = 0.05  # of the data to β∞ − β₀, when r_a lies far from them


@dataclass(frozen=True, eq=False)
class SampledCoordinates:
    """The sampler's coordinates u, which are the posterior's z with two more changes.

    A bounded coordinate is stretched so that a uniform distribution becomes Gaussian. And if β₀ and β∞ are both free,
    they give way to what data measure: β/(2 − β) at the pivot, and about the slope of β there. That makes the chain two
    to three times shorter.
    """

    posterior: Posterior

    @cached_property
    def _betas(self) -> dict[int, Array]:
        """For each population whose β₀ and β∞ are replaced, their places."""
        found: dict[int, Array] = {}
        for i, (own, places) in enumerate(zip(self.posterior.populations, self.posterior.places, strict=True)):
            pair = places[[p.kind is ParameterKind.BETA and not p.prior.text for p in own.parameters.free]]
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

    def _transition(self, x: Array, population: int) -> tuple[Array, Array]:
        """Return how far β is from β₀ to β∞ at the pivot, and about how much its slope there feels their difference."""
        own, places = self.posterior.populations[population], self.posterior.places[population]
        log_r_a, delta = np.array(np.log(own.parameters.given["r_a"])), np.array(own.parameters.given["delta"])
        for k in own.parameters.places(ParameterKind.BETA_RADIUS):
            log_r_a = x[..., places[k]]
        for k in own.parameters.places(ParameterKind.BETA_SHARPNESS):
            delta = x[..., places[k]]
        share = expit(2 * delta * (own.log_pivot - log_r_a))
        return share, np.sqrt(4 * share * (1 - share) * delta + LEAST_SENSITIVITY)

    def of(self, x: Array) -> Array:
        """Return the sampler's coordinates u for the parameters' coordinates x."""
        (boxed, start, length), u = self._box, self.posterior.reparametrised(x)
        u[boxed] = ndtri(np.clip((u[boxed] - start) / length, 1e-7, 1 - 1e-7))
        for population, pair in self._betas.items():
            (inner, outer), (share, sensitivity) = x[pair], self._transition(x, population)
            beta = inner + share * (outer - inner)
            u[pair] = beta / (2 - beta), (outer - inner) * sensitivity
        return u

    def _z(self, u: Array) -> tuple[Array, Array]:
        """Return z and ln |∂z/∂u| up to a constant, for one u or many (n, coordinates)."""
        (boxed, start, length), z = self._box, u.copy()
        z[..., boxed] = start + length * ndtr(u[..., boxed])
        log_jacobian = -np.sum(u[..., boxed] ** 2, axis=-1) / 2
        for population, (inner, outer) in self._betas.items():
            share, sensitivity = self._transition(z, population)
            symmetric, difference = np.maximum(u[..., inner], -1 + 1e-9), u[..., outer] / sensitivity
            z[..., inner] = 2 * symmetric / (1 + symmetric) - difference * share
            z[..., outer] = z[..., inner] + difference
            log_jacobian = log_jacobian - 2 * np.log1p(symmetric) - np.log(sensitivity)
        return z, log_jacobian

    def inverse(self, u: Array) -> tuple[Array, float]:
        """Return x, which may lie outside its bounds, and ln |∂x/∂u| up to a constant."""
        z, log_jacobian = self._z(u)
        return self.posterior.original(z), float(log_jacobian)

    def allows(self, points: Array) -> Mask:
        """Return which of many u lie within the bounds, but for those of the masses."""
        z, (low, high) = self._z(points)[0], self.posterior.reparametrised_bounds
        return np.all((z >= low) & (z <= high), axis=1)

    @cached_property
    def _with_tables(self) -> list[int]:
        populations = enumerate(self.posterior.populations)
        return [i for i, own in populations if any(isinstance(data, Tabulated) for data in own.measurements)]

    @cached_property
    def curved(self) -> list[Array]:
        """For each population with tables, the places of the coordinates on which its residuals depend strongly."""
        parameters, places = self.posterior.parameters, self.posterior.places
        masses, betas = (
            parameters.places(ParameterKind.EXTERNAL | ParameterKind.MASS_SCALE),
            parameters.places(ParameterKind.ANISOTROPY),
        )
        return [np.array(masses + [k for k in betas if k in places[i]], int) for i in self._with_tables]

    def evaluate(self, u: Array) -> Evaluated:
        """Return ln of the posterior's density in u, and the tables' residuals; −∞ and none where there is no model."""
        (x, log_jacobian), posterior = self.inverse(u), self.posterior
        if np.any(x < posterior.parameters.bounds[0]) or np.any(x > posterior.parameters.bounds[1]):
            return -np.inf, []
        if (chi2 := posterior.misfit(x).chi2) >= NO_MODEL:
            return -np.inf, []
        each = [posterior.each(x)[i] for i in self._with_tables]
        residuals = [own.table_residuals(own.misfit(at, values)) for own, at, values in each]
        return float(log_jacobian + posterior.parameters.log_jacobian(x) - chi2 / 2), residuals
