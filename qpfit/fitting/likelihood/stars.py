"""The velocities of single stars: p(v given R) of each, as a member or as foreground."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qpfit.fitting.fast_model.fields import KnotGrid
from qpfit.fitting.fast_model.line_profiles import LineProfiles
from qpfit.fitting.fast_model.star_table import StarTable
from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.judgement.star_checks import check_errors, check_sample
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import Parameter, ParameterValues
from qpfit.fitting.priors import ERROR_SCALES, error_scale_parameter, foreground_parameter
from qpfit.measurements.series import Series
from qpfit.measurements.stars.sample import StarSample
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array


class StarVelocities(Measurement):
    """The likelihood of one list of stars' velocities, each star a member or foreground.

    A star's components count as independent: their joint distribution is not used.
    """

    fits_errors = False

    def __init__(self, sample: StarSample, number: int | str = "", fits_errors: bool = False) -> None:
        self.sample, self.foreground = sample, foreground_parameter(int(number or 1) - 1, number)
        self.fits_errors = fits_errors
        self._profiles: dict[KnotGrid, list[LineProfiles]] = {}
        self._membership: dict[Equilibrium, Array] = {}

    @property
    def nuisance(self) -> Sequence[Parameter]:
        """The shift of the foreground's odds, if there is a foreground, and any factor on the errors."""
        declares_scale = self.fits_errors and self.foreground.owner.index == 0  # all the lists share it
        return [self.foreground] * self.sample.mixture.stars.has_field + [error_scale_parameter()] * declares_scale

    @property
    def dispersions(self) -> Sequence[Series]:
        """The stars' velocity dispersions, binned in radius."""
        return self.sample.dispersions

    @cached_property
    def _tables(self) -> list[StarTable]:
        sample, scales = self.sample, ERROR_SCALES if self.fits_errors else (1, 1)
        return [
            StarTable(sample.R[m.stars], m.v, np.sqrt(m.stated_variance), sample.spread(m), scales, m.depth_variance)
            for m in sample.motions
        ]

    def misfit(self, model: Equilibrium, values: ParameterValues) -> Misfit:
        """Return −2 ln L of all the stars, from the full model's own line profiles."""
        return self._misfit(self._histograms(model), values)

    def trial_misfit(self, trial: TrialModel, values: ParameterValues) -> Misfit:
        """Return −2 ln L of all the stars, from the trial's fast line profiles."""
        if (grid := trial.fast.grid) not in self._profiles:
            pairs = zip(self.sample.motions, self._tables, strict=True)
            self._profiles[grid] = [LineProfiles(grid, motion.direction, table) for motion, table in pairs]
        return self._misfit([profiles.histograms(trial) for profiles in self._profiles[grid]], values)

    def membership(self, model: Equilibrium, values: ParameterValues) -> Array:
        """Return each star's probability of membership in this model; or in the mixture, if they were not fitted."""
        if self.foreground.name not in values:
            return self.sample.mixture.membership
        if model not in self._membership:
            as_member = self._as_member(self._histograms(model), values)
            self._membership[model] = self.sample.mixture.probabilities(as_member, values[self.foreground.name])
        return self._membership[model]

    def _histograms(self, model: Equilibrium) -> list[Array]:
        pairs = zip(self._tables, self.sample.motions, strict=True)
        return [table.histograms_of(model, motion.direction) for table, motion in pairs]

    def _as_member(self, histograms: list[Array], values: ParameterValues) -> Array:
        """Return the probability density of each star's velocity if it is a member, (stars,)."""
        as_member = np.ones(len(self.sample.R))
        for motion, table, shares in zip(self.sample.motions, self._tables, histograms, strict=True):
            as_member[motion.stars] *= table.probabilities(shares, values.get("error_scale", 1.0))
        return as_member

    def _misfit(self, histograms: list[Array], values: ParameterValues) -> Misfit:
        shift = values.get(self.foreground.name, 0.0)
        return Misfit.of_objects(np.log(self.sample.mixture.likelihoods(self._as_member(histograms, values), shift)))

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return the binned dispersions beside the model's. They are only judged, and not fitted."""
        dispersions = self.sample.with_errors_times(values.get("error_scale", 1.0)).dispersions
        return [rows for series in dispersions for rows in Tabulated(series).residuals(model, values)]

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterator[Finding]:
        """Yield any doubts about the members, and about their stated errors unless a factor on those was fitted."""
        yield from check_sample(self.sample, float(self.membership(model, values).sum()))
        if "error_scale" not in values:
            yield from check_errors(self.sample)
