"""The one posterior of a fit to data: the priors, times the likelihood of each population's measurements."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.marginals import Marginals
from qpfit.fitting.optimiser import Minimum, Misfit, minimise_misfit
from qpfit.fitting.parameters import Owner, Parameter, ParameterKind, Parameters, ParameterValues
from qpfit.fitting.posterior.population import PopulationLikelihood
from qpfit.numerics.arrays import Array

WIDEST_MASS = 2.0  # in ln M; the curvature says nothing of a mass that is looser than this
NO_MODEL = 1e12  # χ² where a trial is not finite


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint posterior of all the populations' parameters.

    x holds the parameters' coordinates, and z the same after `reparametrised`. Modes of the densities come last.
    """

    populations: tuple[PopulationLikelihood, ...]

    @cached_property
    def _layout(self) -> tuple[tuple[Parameter, ...], list[Array]]:
        """All the parameters, each once; and for each population, the places of its own list among them."""
        keys = [
            [
                (p.kind is ParameterKind.DENSITY_MODE, 0 if p.kind in ParameterKind.SHARED else i, p.public_name)
                for p in own.parameters.free
            ]
            for i, own in enumerate(self.populations)
        ]
        found: dict[tuple[bool, int, str], Parameter] = {}
        for i, own in enumerate(self.populations):
            for key, parameter in zip(keys[i], own.parameters.free, strict=True):
                is_own = parameter.kind not in ParameterKind.SHARED
                found.setdefault(key, replace(parameter, owner=Owner("population", i)) if is_own else parameter)
        order = sorted(found, key=lambda key: key[0])
        return tuple(map(found.__getitem__, order)), [np.array(list(map(order.index, own)), int) for own in keys]

    @cached_property
    def parameters(self) -> Parameters:
        """All the free parameters, each once, for their kinds and priors. Ask `values` for what they mean."""
        return replace(self.populations[0].parameters, free=self._layout[0])

    @property
    def places(self) -> list[Array]:
        """For each population, the indices of its own coordinates in x."""
        return self._layout[1]

    @cached_property
    def log_pivot(self) -> float:
        """The ln r within which all the data fix the mass best."""
        return float(
            np.mean([own.log_pivot for own in self.populations if own.measurements] or [self.populations[0].log_pivot])
        )

    def joined(self, own_x: list[Array]) -> Array:
        """Return the coordinates x from each population's own, with a zero for any mode that those lack."""
        x = np.zeros(len(self.parameters))
        for places, own in zip(self.places, own_x, strict=True):
            x[places[: len(own)]] = own
        return x

    def values(self, x: Array) -> list[ParameterValues]:
        """Return each population's values at the coordinates x, with the masses that the others give its potential."""
        found = [own.parameters.values(x[places]) for own, places in zip(self.populations, self.places, strict=True)]
        if len(found) == 1:
            return found
        by_part = {own.parameters.assumptions.part: values for own, values in zip(self.populations, found, strict=True)}
        return [values | own.parameters.following(by_part) for own, values in zip(self.populations, found, strict=True)]

    def each(self, x: Array) -> list[tuple[PopulationLikelihood, Array, ParameterValues]]:
        """Return each population with its own coordinates and values."""
        return list(zip(self.populations, (x[places] for places in self.places), self.values(x), strict=True))

    def misfit(self, x: Array) -> Misfit:
        """Return −2 ln of the prior times the likelihood, with each prior a density in its own variable."""
        with np.errstate(all="ignore"):
            misfits = [own.misfit(own_x, values) for own, own_x, values in self.each(x)]
        total = sum(misfits, Misfit.of_residuals(self.parameters.prior_residuals(x)))
        if np.isfinite(total.chi2):
            return total
        return Misfit(NO_MODEL, *(np.nan_to_num(part, posinf=0, neginf=0) for part in (total.vector, total.pulls)))

    def cost_of_positivity(self, x: Array) -> float:
        """Return the χ² by which the closest F ≥ 0 misses the densities."""
        with np.errstate(all="ignore"):
            return float(sum(np.sum(own.trial(values, own.offset(at))[1] ** 2) for own, at, values in self.each(x)))

    def rows_of_positivity(self, x: Array) -> Array:
        """Return the indices in a misfit's vector of the residuals that make up `cost_of_positivity`."""
        rows, first = [], len(self.parameters)
        for own, own_x, values in self.each(x):
            rows.append(first + np.arange(len(own.tracer.y)))
            first += len(own.misfit(own_x, values).vector)
        return np.concatenate(rows)

    @cached_property
    def masses(self) -> dict[int, int]:
        """For each external mass that is free, the place of its coordinate."""
        return {self.parameters.free[k].owner.index: k for k in self.parameters.places(ParameterKind.EXTERNAL_MASS)}

    def _log_masses_within_pivot(self, x: Array) -> Array:
        """Return ln M within the pivot of each free mass at its given normalisation, and 0 elsewhere, (len(x),)."""
        found, bare = np.zeros(len(x)), x.copy()
        if self.masses:
            bare[list(self.masses.values())] = 0
            first = self.populations[0].parameters
            laws = first.fast_external(first.values(bare[self.places[0]]))
            for i, k in self.masses.items():
                found[k] = laws[i](np.array(self.log_pivot))
        return found

    def reparametrised(self, x: Array) -> Array:
        """Return z: the coordinates x, with each free mass replaced by ln of its part within the pivot.

        That straightens the degeneracy between a halo's mass, scale and slope, and its Jacobian is 1.
        """
        return x + self._log_masses_within_pivot(x)

    def original(self, z: Array) -> Array:
        """Return the coordinates x for z, by undoing `reparametrised`. A mass may then lie outside its bounds."""
        return z - self._log_masses_within_pivot(z)

    @cached_property
    def reparametrised_bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest z. The free external masses have no bounds there."""
        low, high = (bound.copy() for bound in self.parameters.bounds)
        low[list(self.masses.values())], high[list(self.masses.values())] = -np.inf, np.inf
        return low, high

    def nearest_allowed(self, z: Array) -> Array:
        """Return the coordinates x for the reparametrised z, clipped to the priors' bounds."""
        return np.clip(self.original(np.clip(z, *self.reparametrised_bounds)), *self.parameters.bounds)

    def descend(self, x: Array, most: int = 40) -> Minimum:
        """Return the nearest minimum of χ² from the coordinates x. Note that the result's own `x` holds z."""
        start, bounds = self.reparametrised(np.clip(x, *self.parameters.bounds)), self.reparametrised_bounds
        found = minimise_misfit(lambda z: self.misfit(self.nearest_allowed(z)), start, bounds, most)
        return replace(found, x=self.reparametrised(self.nearest_allowed(found.x)))

    def draws_near(self, peak: Minimum, count: int, rng: np.random.Generator) -> Array:
        """Return x (count, coordinates), from the likelihood's curvature at a peak and the exact priors."""
        free, (matrix, residuals) = self.parameters.free, peak.linearised().system
        priors = {k: p.prior for k, p in enumerate(free) if p.kind not in ParameterKind.MASS}
        # The search's own rows for the priors come first. Those of flat ones are zero.
        borrowed = np.diag([priors[k].slope(z) if k in priors else 1 / WIDEST_MASS for k, z in enumerate(peak.x)])
        borrowed[[k for k, prior in priors.items() if not prior.is_flat]] = 0
        covariance = np.linalg.inv(matrix.T @ matrix + borrowed**2)
        step = -covariance @ (matrix.T @ residuals)
        return np.array(
            list(map(self.nearest_allowed, Marginals.near(peak.x, step, covariance, priors).draws(count, rng)))
        )

    def with_modes(self, x: Array) -> "Posterior":
        """Return the posterior with the modes of the densities that matter at x as further parameters."""
        return Posterior(tuple(own.with_modes(own_x, values) for own, own_x, values in self.each(x)))

    def padded(self, x: Array) -> Array:
        """Return x with a zero for each mode."""
        return np.pad(x, (0, len(self.parameters) - len(x)))
