"""The one posterior of a fit to data: the priors, times the likelihood of each measurement.

The density's own rows enter through a fit to them alone, with its errors. The last parameters are the few modes of
that density which matter to the kinematics.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.marginals import Marginals
from qpfit.fitting.optimiser import DIFFERENCE, Minimum, Misfit, minimise_misfit
from qpfit.fitting.parameters import Kind, Parameters, Values
from qpfit.fitting.posterior.tracer import Tracer
from qpfit.fitting.priors import density_mode
from qpfit.numerics.arrays import Array

TRIED_MODES, MOST_MODES = 15, 8
LEAST_EFFECT = 0.35  # a mode becomes a parameter if one sigma of it moves the kinematics by this many of their own
WIDEST_MASS = 2.0  # in ln M; the curvature says nothing of a mass that is looser than this
NO_MODEL = 1e12  # χ² where a trial is not finite


@dataclass(frozen=True, eq=False)
class Posterior:
    """x holds the parameters' coordinates, and z the same after `reparametrised`."""

    tracer: Tracer
    parameters: Parameters
    measurements: list[Measurement]
    log_pivot: float  # the ln r within which the data fix the mass best
    modes: Array  # (all the tracer's modes, those that are parameters), orthonormal
    lacks_modes: bool = False  # the kinematics are so precise that more of them matter

    @cached_property
    def _nuisance(self) -> list[int]:
        """The places of the backgrounds and gains, unless those are held."""
        return self.parameters.places(Kind.DENSITY_NUISANCE)

    @cached_property
    def _nuisance_directions(self) -> Array:
        """(all modes, those places): how the density follows each."""
        return self.tracer.following_nuisance[:, : len(self._nuisance)]

    def offset(self, x: Array) -> Array:
        """Return the density's shift along all its modes."""
        offset = self.modes @ x[len(x) - self.modes.shape[1] :]
        if self._nuisance:
            offset += self._nuisance_directions @ (x[self._nuisance] - self.tracer.nuisance)
        return offset

    def random_offset(self, x: Array, rng: np.random.Generator) -> Array:
        """Return the same, with random shifts along the modes that x does not fix."""
        random, fixed = rng.standard_normal(len(self.modes)), np.hstack([self.modes, self._nuisance_directions])
        return self.offset(x) + random - fixed @ np.linalg.lstsq(fixed, random)[0]

    def trial(self, x: Array, offset: Array) -> tuple[TrialModel, Array]:
        return self.tracer.closest(self.parameters, self.parameters.values(x), offset)

    def _data_misfits(self, values: Values, offset: Array) -> list[Misfit]:
        """Return what F ≥ 0 costs the density, and then the misfit of each measurement."""
        trial, density_residuals = self.tracer.closest(self.parameters, values, offset)
        misfits = [measurement.trial_misfit(trial, values) for measurement in self.measurements]
        return [Misfit.of_residuals(density_residuals), *misfits]

    def misfit(self, x: Array) -> Misfit:
        """Return −2 ln of the prior times the likelihood, with each prior a density in its own variable."""
        known = self.parameters.prior_residuals(x)
        if self._nuisance:
            known = np.append(known, self.tracer.nuisance_residuals(x[self._nuisance]))
        with np.errstate(all="ignore"):
            total = sum(self._data_misfits(self.parameters.values(x), self.offset(x)), Misfit.of_residuals(known))
        if np.isfinite(total.chi2):
            return total
        return Misfit(NO_MODEL, *(np.nan_to_num(part, posinf=0, neginf=0) for part in (total.vector, total.pulls)))

    def cost_of_positivity(self, x: Array) -> float:
        """Return the χ² by which the closest F ≥ 0 misses the density."""
        with np.errstate(all="ignore"):
            return float(np.sum(self.trial(x, self.offset(x))[1] ** 2))

    @property
    def rows_of_positivity(self) -> slice:
        """Where the residuals of that cost lie in a misfit's vector."""
        first = len(self.parameters) + len(self._nuisance)
        return slice(first, first + len(self.tracer.y))

    @cached_property
    def masses(self) -> dict[int, int]:
        """For each external mass that is free, the place of its coordinate."""
        return {self.parameters.free[k].owner.index: k for k in self.parameters.places(Kind.EXTERNAL_MASS)}

    def _log_masses_within_pivot(self, x: Array) -> Array:
        """(len(x),): of each free mass at its given normalisation, and zero for the other coordinates."""
        found, bare = np.zeros(len(x)), x.copy()
        if self.masses:
            bare[list(self.masses.values())] = 0
            laws = self.parameters.fast_external(self.parameters.values(bare))
            for i, k in self.masses.items():
                found[k] = laws[i](np.array(self.log_pivot))
        return found

    def reparametrised(self, x: Array) -> Array:
        """With each free mass replaced by ln of its part within the pivot.

        That straightens the degeneracy between a halo's mass, scale and slope, and its Jacobian is 1.
        """
        return x + self._log_masses_within_pivot(x)

    def original(self, z: Array) -> Array:
        """The inverse. A mass may then lie outside its bounds."""
        return z - self._log_masses_within_pivot(z)

    @cached_property
    def reparametrised_bounds(self) -> tuple[Array, Array]:
        low, high = (bound.copy() for bound in self.parameters.bounds)
        low[list(self.masses.values())], high[list(self.masses.values())] = -np.inf, np.inf
        return low, high

    def nearest_allowed(self, z: Array) -> Array:
        return np.clip(self.original(np.clip(z, *self.reparametrised_bounds)), *self.parameters.bounds)

    def descend(self, x: Array, most: int = 40) -> Minimum:
        """The nearest minimum, in z."""
        start, bounds = self.reparametrised(np.clip(x, *self.parameters.bounds)), self.reparametrised_bounds
        found = minimise_misfit(lambda z: self.misfit(self.nearest_allowed(z)), start, bounds, most)
        return replace(found, x=self.reparametrised(self.nearest_allowed(found.x)))

    def draws_near(self, peak: Minimum, count: int, rng: np.random.Generator) -> Array:
        """Return x (count, coordinates), from the likelihood's curvature at a peak and the exact priors."""
        free, (matrix, residuals) = self.parameters.free, peak.linearised().system
        priors = {k: p.prior for k, p in enumerate(free) if p.kind not in Kind.MASS}
        # The search's own rows for the priors come first. Those of flat ones are zero.
        borrowed = np.diag([priors[k].slope(z) if k in priors else 1 / WIDEST_MASS for k, z in enumerate(peak.x)])
        borrowed[[k for k, prior in priors.items() if not prior.is_flat]] = 0
        covariance = np.linalg.inv(matrix.T @ matrix + borrowed**2)
        step = -covariance @ (matrix.T @ residuals)
        return np.array(
            list(map(self.nearest_allowed, Marginals.near(peak.x, step, covariance, priors).draws(count, rng)))
        )

    def with_modes(self, x: Array) -> "Posterior":
        """Return it with the modes of the density that matter at x as further parameters."""
        if not self.measurements:
            return self
        tried = self.tracer.largest_modes(TRIED_MODES, beside=self._nuisance_directions)
        values, offset = self.parameters.values(x), self.offset(x)
        with np.errstate(all="ignore"):
            here, *moved = (
                np.concatenate([misfit.vector for misfit in self._data_misfits(values, offset + DIFFERENCE * mode)[1:]])
                for mode in (np.zeros(len(offset)), *tried.T)
            )
        effects = np.nan_to_num(np.array(moved) - here, posinf=0, neginf=0) / DIFFERENCE
        combinations, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        needed = int(np.sum(sizes > LEAST_EFFECT))
        modes = tried @ combinations[:, : min(needed, MOST_MODES)]
        free = (*self.parameters.free, *map(density_mode, range(modes.shape[1])))
        return replace(
            self, parameters=replace(self.parameters, free=free), modes=modes, lacks_modes=needed > MOST_MODES
        )

    def padded(self, x: Array) -> Array:
        """Return x with a zero for each mode."""
        return np.pad(x, (0, len(self.parameters) - len(x)))
