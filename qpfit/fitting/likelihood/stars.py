"""The velocities of single stars: p(v given R) of each, as a member or as foreground."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import Parameter, Values
from qpfit.fitting.priors import foreground_parameter
from qpfit.fitting.twin.fields import Grid
from qpfit.fitting.twin.line_profiles import LineProfiles
from qpfit.fitting.twin.star_table import StarTable
from qpfit.fitting.twin.trial import TrialModel
from qpfit.measurements.series import Series
from qpfit.measurements.stars.sample import StarSample
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

SIGNIFICANT, LARGE_GRADIENT = 16.0, 0.5  # χ² of a gradient's two components; its rise across the system, in spreads


class Stars(Measurement):
    """A star's components count as independent: their joint distribution is not used."""

    def __init__(self, sample: StarSample, number: int | str = "") -> None:
        self.sample, self.foreground = sample, foreground_parameter(number)
        self._profiles: dict[Grid, list[LineProfiles]] = {}

    @property
    def nuisance(self) -> Sequence[Parameter]:
        return [self.foreground]

    @property
    def dispersions(self) -> Sequence[Series]:
        return self.sample.dispersions

    @cached_property
    def _tables(self) -> list[StarTable]:
        sample = self.sample
        return [StarTable(sample.R[m.stars], m.v, m.error, sample.spread(m)) for m in sample.motions]

    def misfit(self, model: Equilibrium, values: Values) -> Misfit:
        pairs = zip(self._tables, self.sample.motions, strict=True)
        return self._misfit([table.histograms_of(model, motion.direction) for table, motion in pairs], values)

    def trial_misfit(self, trial: TrialModel, values: Values) -> Misfit:
        if (grid := trial.light.grid) not in self._profiles:
            pairs = zip(self.sample.motions, self._tables, strict=True)
            self._profiles[grid] = [LineProfiles(grid, motion.direction, table) for motion, table in pairs]
        return self._misfit([profiles.histograms(trial) for profiles in self._profiles[grid]], values)

    def _misfit(self, histograms: list[Array], values: Values) -> Misfit:
        as_member = np.ones(len(self.sample.R))
        for motion, table, shares in zip(self.sample.motions, self._tables, histograms, strict=True):
            as_member[motion.stars] *= table.probabilities(shares)
        return Misfit.of_objects(self.sample.mixture.log_likelihoods(as_member, values.get(self.foreground.name, 0.0)))

    def residuals(self, model: Equilibrium, values: Values) -> list[Residuals]:
        return [rows for series in self.dispersions for rows in Tabulated(series).residuals(model, values)]

    def findings(self, model: Equilibrium, values: Values) -> Iterator[Finding]:
        sample, members = self.sample, self.sample.mixture.membership
        yield Finding(
            What.FOREGROUND, details={"members": members.sum(), "stars": len(members), "source": sample.source}
        )
        for motion in sample.motions:
            if motion.direction == "los" and sample.offsets is not None:
                weights, offsets = members[motion.stars], sample.offsets[:, motion.stars]
                radius = np.hypot(*offsets)
                # Capped, so that a few distant stars do not decide.
                design = offsets / np.maximum(radius, np.median(radius)) * np.sqrt(weights)
                slope = np.linalg.lstsq(design.T, motion.v / sample.spread(motion) * np.sqrt(weights))[0]
                rise = 2 * float(np.hypot(*slope))
                if np.sum((slope @ design) ** 2) > SIGNIFICANT and rise > LARGE_GRADIENT:
                    yield Finding(What.ROTATION, Severity.APPROXIMATE, rise, details={"source": sample.source})
