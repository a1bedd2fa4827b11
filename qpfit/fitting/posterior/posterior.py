"""The posterior of the masses, the anisotropy and the kinematics' nuisance parameters, in a density fitted first.

Its last parameters are the few modes of that density which matter to the kinematics.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.optimiser import Minimum, Misfit, minimise_misfit
from qpfit.fitting.parameters import Kind, Parameters
from qpfit.fitting.posterior.tracer import Tracer
from qpfit.fitting.priors import density_mode
from qpfit.fitting.twin.trial import TrialModel
from qpfit.numerics.arrays import Array

TRIED_MODES, MOST_MODES = 15, 3
LEAST_EFFECT = 0.35  # a mode becomes a parameter if one sigma of it moves the kinematics by this many of their own
NO_MODEL = 1e12  # χ² where a trial is not finite


@dataclass(frozen=True, eq=False)
class Posterior:
    """x holds the parameters' coordinates, and z the same after `reparametrised`."""

    tracer: Tracer
    parameters: Parameters
    measurements: list[Measurement]
    log_pivot: float  # the ln r within which the data fix the mass best
    modes: Array  # (all the tracer's modes, those that are parameters), orthonormal

    def offset(self, x: Array) -> Array:
        """Of the density, along all its modes."""
        return self.modes @ x[len(x) - self.modes.shape[1] :]

    def trial(self, x: Array, offset: Array) -> tuple[TrialModel, Array]:
        return self.tracer.closest(self.parameters, self.parameters.values(x), offset)

    def misfit(self, x: Array) -> Misfit:
        """Of the priors, the density and each measurement, in that order."""
        values = self.parameters.values(x)
        with np.errstate(all="ignore"):
            trial, density_residuals = self.trial(x, self.offset(x))
            total = Misfit.of_residuals(np.append(self.parameters.prior_residuals(x), density_residuals))
            for measurement in self.measurements:
                total += measurement.trial_misfit(trial, values)
        if np.isfinite(total.chi2):
            return total
        return Misfit(NO_MODEL, *(np.nan_to_num(part, posinf=0, neginf=0) for part in (total.vector, total.pulls)))

    @cached_property
    def masses(self) -> dict[int, int]:
        """For each external mass that is free, the place of its coordinate."""
        return {self.parameters.free[k].owner.index: k for k in self.parameters.places(Kind.EXTERNAL_MASS)}

    def _log_masses_within_pivot(self, x: Array) -> Array:
        """(len(x),): of each free mass at its given normalisation, and zero for the other coordinates."""
        found, bare = np.zeros(len(x)), x.copy()
        if self.masses:
            bare[list(self.masses.values())] = 0
            laws = self.parameters.light_external(self.parameters.values(bare))
            for i, k in self.masses.items():
                found[k] = laws[i](np.array(self.log_pivot))
        return found

    def reparametrised(self, x: Array) -> Array:
        """With each free mass replaced by ln of its part within the pivot.

        That straightens the valley between a halo's mass, scale and slope, and its Jacobian is 1.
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

    def with_modes(self, x: Array) -> "Posterior":
        """With the modes of the density that matter at x as further parameters."""
        tried = self._with(self.tracer.largest_modes(TRIED_MODES))
        effects = tried._effects_of_modes(tried.padded(x))
        _, sizes, combinations = np.linalg.svd(effects, full_matrices=False)
        count = min(int(np.sum(sizes > LEAST_EFFECT)), MOST_MODES)
        return self._with(tried.modes @ combinations[:count].T)

    def padded(self, x: Array) -> Array:
        """With zero for each mode."""
        return np.pad(x, (0, len(self.parameters) - len(x)))

    def _with(self, modes: Array) -> "Posterior":
        free = (*self.parameters.free, *map(density_mode, range(modes.shape[1])))
        return replace(self, parameters=replace(self.parameters, free=free), modes=modes)

    def _effects_of_modes(self, x: Array) -> Array:
        """(the measurements' rows, modes): the derivatives of their `Misfit.vector`."""
        held, count = x[: -self.modes.shape[1]], self.modes.shape[1]
        ends = np.full(count, np.inf)
        point = minimise_misfit(lambda modes: self.misfit(np.append(held, modes)), np.zeros(count), (-ends, ends), 0)
        return point.linearised().system[0][len(x) + len(self.tracer.y) : -count]
