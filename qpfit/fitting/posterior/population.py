"""One population's share of the posterior: the likelihood of its measurements, in any potential.

The density's own rows enter through a fit to them alone, with its errors. The last parameters are the few modes of
that density which matter to the kinematics.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.optimiser import DIFFERENCE, Misfit
from qpfit.fitting.parameters import ParameterKind, Parameters, ParameterValues
from qpfit.fitting.posterior.tracer import TracerDensity
from qpfit.fitting.priors import density_mode
from qpfit.numerics.arrays import Array

TRIED_MODES, MOST_MODES = 15, 8  # modes of the density that are tested, and the most that become parameters
LEAST_EFFECT = 0.35  # a mode becomes a parameter if one sigma of it moves the kinematics by this many of their own


@dataclass(frozen=True, eq=False)
class PopulationLikelihood:
    """The likelihood of one population's measurements, for any potential, anisotropy and shift of its density.

    x holds the coordinates of its `parameters`: its own, and those that all the populations share.
    """

    tracer: TracerDensity
    parameters: Parameters
    measurements: list[Measurement]
    log_pivot: float  # the ln r within which its data fix the mass best
    modes: Array  # (all the tracer's modes, those that are parameters), orthonormal
    lacks_modes: bool = False  # the kinematics are so precise that more of them matter
    _last: list[tuple[ParameterValues, Misfit]] = field(default_factory=list, init=False, repr=False)

    @cached_property
    def _nuisance(self) -> list[int]:
        """The places of the backgrounds and gains, unless those are held."""
        return self.parameters.places(ParameterKind.DENSITY_NUISANCE)

    @cached_property
    def _nuisance_directions(self) -> Array:
        """How the density follows each background and gain, (all modes, those parameters)."""
        return self.tracer.following_nuisance[:, : len(self._nuisance)]

    def offset(self, x: Array) -> Array:
        """Return the density's shift along all its modes."""
        offset = self.modes @ x[self.parameters.are(ParameterKind.DENSITY_MODE)]
        if self._nuisance:
            offset += self._nuisance_directions @ (x[self._nuisance] - self.tracer.nuisance)
        return offset

    def random_offset(self, x: Array, rng: np.random.Generator) -> Array:
        """Return the density's shift, with random amounts along the modes that the coordinates x do not fix."""
        random, fixed = rng.standard_normal(len(self.modes)), np.hstack([self.modes, self._nuisance_directions])
        return self.offset(x) + random - fixed @ np.linalg.lstsq(fixed, random)[0]

    def trial(self, values: ParameterValues, offset: Array) -> tuple[TrialModel, Array]:
        """Return the closest model with F ≥ 0, and the residuals (mesh,) of its density."""
        return self.tracer.closest(self.parameters, values, offset)

    def _data_misfits(self, values: ParameterValues, offset: Array) -> list[Misfit]:
        """Return what F ≥ 0 costs the density, and then the misfit of each measurement."""
        trial, density_residuals = self.trial(values, offset)
        misfits = [measurement.trial_misfit(trial, values) for measurement in self.measurements]
        return [Misfit.of_residuals(density_residuals), *misfits]

    def misfit(self, x: Array, values: ParameterValues) -> Misfit:
        """Return −2 ln L. Its vector begins with what F ≥ 0 costs. A step in another population's x costs nothing."""
        for last_values, last in self._last[-1:]:
            if last_values == values:
                return last
        first, *others = self._data_misfits(values, self.offset(x))
        if self._nuisance:
            others.append(Misfit.of_residuals(self.tracer.nuisance_residuals(x[self._nuisance])))
        self._last[:] = [(values, found := sum(others, first))]
        return found

    def table_residuals(self, misfit: Misfit) -> Array:
        """Return the entries of its misfit that come from rows of kinematics, and not from single objects."""
        rows = slice(len(self.tracer.y), len(misfit.vector) - len(self._nuisance))
        return misfit.vector[rows][(misfit.pulls != 1)[rows]]

    def with_modes(self, x: Array, values: ParameterValues) -> "PopulationLikelihood":
        """Return the likelihood with the modes of the density that matter at x as further parameters."""
        if not self.measurements:
            return self
        tried, offset = self.tracer.largest_modes(TRIED_MODES, beside=self._nuisance_directions), self.offset(x)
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
