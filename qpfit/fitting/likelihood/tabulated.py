"""A column of a table: values with errors, or counts. It alone has exact derivatives, for the joint search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from qpfit.fitting.fast_model.fields import FastModel, KnotGrid
from qpfit.fitting.fast_model.trial import NearbyTrials, TrialModel
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import Parameter, ParameterKind, Parameters, ParameterValues
from qpfit.measurements.merging import merged
from qpfit.measurements.series import FIELDS, Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.projection import mean_field
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix

HUBER = 2.5  # residuals beyond this count linearly, so that a subhalo in one bin does not bend the profile
ROTATING = 0.1  # the share of the second moment from which rotation deserves a warning


@dataclass(frozen=True, eq=False)
class Tabulated(Measurement):
    """One column of a table as a measurement, whose rows are gain × model + background.

    `index` numbers that gain and that background among the parameters.
    """

    series: Series
    index: int = -1
    parameters: tuple[Parameter, ...] = ()
    as_given: Series | None = None  # for the figure, if `series` was merged or given errors
    is_robust: bool = True  # whether outliers may count less
    _probes: dict[KnotGrid, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, series: Series, index: int = -1, parameters: tuple[Parameter, ...] = ()) -> "Tabulated":
        """Return the measurement of a series, with a very long one averaged into fewer rows."""
        rows = merged(series)
        return cls(rows, index, parameters, None if rows is series else series)

    @property
    def huber(self) -> float:
        """The residual beyond which a row counts linearly."""
        return HUBER if self.is_robust and not self.series.is_taken_as_stated else np.inf

    @property
    def nuisance(self) -> Sequence[Parameter]:
        """The table's gain and background, if they are fitted."""
        return self.parameters

    @property
    def dispersions(self) -> Sequence[Series]:
        """The series itself if it is a velocity dispersion, and otherwise nothing."""
        return [self.series] if self.series.is_dispersion else []

    def misfit(self, model: Equilibrium, values: ParameterValues) -> Misfit:
        """Return Huber's χ² of the rows, for a full model."""
        return self._robust(self.series.noise.whiten(self.residuals(model, values)[0].predicted))

    def trial_misfit(self, trial: TrialModel, values: ParameterValues) -> Misfit:
        """Return Huber's χ² of the rows, from the trial's fast model."""
        return self._robust(self.residual(trial.fast, values)[0])

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return the rows beside a full model's values, with the gain and the background applied."""
        gain, background = self.gain_and_background(values)
        predicted = gain * self.series.predict(partial(mean_field, model)) + background
        return [Residuals(self.series, predicted, gain=gain, background=background)]

    def _robust(self, residuals: Array) -> Misfit:
        """Return Huber's χ², as the squares of smaller residuals."""
        share = np.minimum(self.huber / (np.abs(residuals) + 1e-300), 1) if self.huber < np.inf else 1.0
        return Misfit.of_residuals(residuals * np.sqrt(2 * share - share**2))

    def gain_and_background(self, values: ParameterValues) -> tuple[float, float]:
        """Return the gain and the background that take a full model, whose density is a mass, to the rows."""
        scale = 1.0 if self.series.is_kinematic else values["model_scale"]
        return self._gain(values) / scale, values.get(f"background{self.index}", 0.0)

    def _gain(self, values: ParameterValues) -> float:
        if self.series.is_proper_motion:
            return 1 / values.get("stretch", 1.0)
        return values.get(f"gain{self.index}", 1.0)

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterator[Finding]:
        """Yield a warning if rotation holds much of the table's second moment."""
        if (share := self.series.rotation_share) > ROTATING:
            yield Finding(What.ROTATES, Severity.WARNING, share, details={"source": self.series.source})

    def as_judged(self, fitted_scale: float) -> "Tabulated":
        """Return the table with the errors by which the verdict judges it: those that it came with.

        Only guessed errors may be found too large, and shrink by `fitted_scale`.
        """
        return self if self.series.stated_errors else self.with_errors_times(min(fitted_scale, 1.0))

    def with_rows(self, series: Series) -> "Tabulated":
        """Return the measurement for other rows of the same quantity."""
        return replace(self, series=series)

    def near(self, trials: NearbyTrials) -> "Tabulated":
        """Return the measurement, with what `predict` cannot find from the Jeans equation taken from these trials."""
        return self

    def with_errors_times(self, factor: float) -> "Tabulated":
        """Return the table with its errors, or the noise of its counts, times this factor."""
        series = self.series
        assert series.error is not None
        count_unit = None if series.count_unit is None else series.count_unit * factor**2
        return replace(self, series=replace(series, error=series.error * factor, count_unit=count_unit))

    @cached_property
    def relative_error(self) -> float:
        """The median of the rows' relative errors."""
        assert self.series.error is not None
        return float(np.median(self.series.error.mean(axis=0) / (self.series.magnitude + 1e-300)))

    def predict(self, fast: FastModel, values: ParameterValues, derivative: bool = False) -> tuple[Array, Array]:
        """Return the fast model's value for each row, (rows,), and if asked its derivative by ln ρ, (rows, mesh)."""
        top, bottom = FIELDS[self.series.role]
        log_ratio, slope = self._log_mean(fast, top, derivative)
        if bottom:
            below = self._log_mean(fast, bottom, derivative)
            log_ratio, slope = log_ratio - below[0], slope - below[1]
        value, change = self.series.from_ratio(np.exp(np.minimum(log_ratio, 600)))
        gain, background = self._gain(values), values.get(f"background{self.index}", 0.0)
        return gain * value + background, gain * change[:, None] * slope

    def residual(self, fast: FastModel, values: ParameterValues, derivative: bool = False) -> tuple[Array, Array]:
        """Return each row's (model − data)/error, (rows,), and if asked its derivative by ln ρ, (rows, mesh)."""
        predicted, slope = self.predict(fast, values, derivative)
        noise = self.series.noise
        return noise.whiten(predicted), noise.whiten_changes(predicted, slope) if derivative else slope

    def _log_mean(self, fast: FastModel, name: str, derivative: bool) -> tuple[Array, Array | float]:
        """Return ln of one field's mean over each row's bin, and if asked its derivative by ln ρ."""
        if fast.grid not in self._probes:
            self._probes[fast.grid] = interpolation_matrix(fast.grid.mesh, self.series.probe[0])
        probe = self._probes[fast.grid]
        logs = (probe.reshape(-1, len(fast.y)) @ fast.field(name)).reshape(probe.shape[:2])
        if logs.size == len(logs) and not derivative:  # rows without bins
            return logs[:, 0], 0.0
        peak = logs.max(axis=1)
        terms = self.series.probe[1] * np.exp(logs - peak[:, None])
        total = terms.sum(axis=1)
        if not derivative:
            return peak + np.log(total), 0.0
        rows = np.matmul((terms / total[:, None])[:, None], probe)[:, 0]
        return peak + np.log(total), rows if name == "density" else rows @ fast.derivative(name)


def trades_with_beta(parameters: Parameters, tables: Sequence[Tabulated]) -> bool:
    """Return whether the mass and β are both fitted to one kind of dispersion, which cannot tell them apart."""
    roles = {table.series.role for table in tables if table.series.is_kinematic}
    return parameters.vary(ParameterKind.MASS_SCALE) and parameters.vary(ParameterKind.ANISOTROPY) and len(roles) == 1
