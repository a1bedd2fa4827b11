"""The verdict on a fit to data: every measurement's miss with its cause, and how much of the model is extrapolation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.errors import InputError
from qpfit.fitting.judgement.density_causes import blame_request
from qpfit.fitting.judgement.dispersion_causes import explain_dispersions
from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, Span, What
from qpfit.fitting.judgement.misses import Miss, Residuals
from qpfit.fitting.judgement.varying_ratio import calls_for_free_ratio
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.uncertainty import Uncertainty
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.series import FIELDS, Series
from qpfit.model.equilibrium import Equilibrium

HIDDEN_INSIDE, HIDDEN_OUTSIDE = 0.1, 0.5  # shares of the mass, unseen by the data, that deserve a warning
HALF_LIGHT_UNSURE = 0.25  # the share beyond the data that does, if masses are quoted at the half-light radius
INFLATED = 1.2  # stated errors that had to grow by more than this are reported
EXACT_MISS = 1e-3  # a miss of the density this small still counts if the anisotropy that was asked for causes it
WORTH_EXPLAINING = 0.1  # a miss of the dispersions above this gets a cause
OFFSET = 1.15  # a mass column that is off by this factor throughout is in other units
INNER_MASS = 0.12  # a larger difference of ln M between the paper's components and the search's model fails the fit
REMEDIES = {"h4": Remedy.LINE_SHAPE, "projected_mass": Remedy.TOTAL_MASS, "v_circ": Remedy.TOTAL_MASS}


def _by_rows(table: Tabulated) -> Tabulated:
    """Return the table with each residual that of one row, whatever their correlation."""
    return table if table.series.correlation is None else replace(table, series=replace(table.series, correlation=None))


def _as_table(rows: Residuals, measurement: Measurement | None = None) -> Tabulated | None:
    """Return the rows as a table that the fast model can predict, or None if it does not know their quantity."""
    if isinstance(measurement, Tabulated):
        return measurement
    return Tabulated(rows.series) if rows.series.role in FIELDS else None


def _require_numbers(series: Series) -> None:
    """Refuse rows that no reader has checked, and that would make χ² the same for every model."""
    is_wrong = ~np.isfinite(series.value) | (series.error is not None and ~np.all(series.error > 0, axis=0))
    if np.any(is_wrong):
        raise InputError(f"row {np.argmax(is_wrong)} of {series.name} needs a finite value and a positive error")


def check_alone(measurement: Measurement, core: Equilibrium, remedy: Remedy) -> Iterator[Finding]:
    """Yield the findings, by the usual rule, on a measurement that took no part in the search."""
    values = {"model_scale": 1.0}
    for rows in measurement.residuals(core, values):
        if found := miss.finding() if (miss := rows.worst_miss()) else rows.excess_scatter():
            yield replace(found, remedy=remedy)
    yield from measurement.findings(core, values)


class TableChecks:
    """Every measurement of a problem beside the model. The search's own terms come first, in its order."""

    def __init__(self, full: FullModel, core: Equilibrium, problem: FitProblem, is_free: bool) -> None:
        self.full, self.core, self.problem, self.is_free = full, core, problem, is_free
        fit, values = full.fit, full.values
        scaled = zip(fit.objective.terms, fit.tuning.scales, strict=True)
        self.searched = [table.as_judged(scale).residuals(core, values)[0] for table, scale in scaled]
        self.others = [rows for measurement in problem.others for rows in measurement.residuals(core, values)]
        # What was not fitted is a prediction, so the fit's own uncertainty adds to its errors.
        predicted = {rows: own for own in problem.compared for rows in own.residuals(core, values)}
        for rows in (*self.others, *(rows for rows, own in predicted.items() if not isinstance(own, Tabulated))):
            _require_numbers(rows.series)
        tables = {rows: _by_rows(table) for rows, own in predicted.items() if (table := _as_table(rows, own))}
        errors = dict(zip(tables, fit.prediction_errors(list(tables.values())), strict=True))
        allowing = {rows: replace(rows, model_errors=errors[rows]) if rows in errors else rows for rows in predicted}
        self.compared = {allowing[rows]: own for rows, own in predicted.items()}
        self._as_tables = dict(zip(self.searched, fit.objective.terms, strict=True))
        self._as_tables |= {rows: table for rows in self.others if (table := _as_table(rows))}
        self._as_tables |= {allowing[rows]: table for rows, table in tables.items()}
        judged = *self.searched, *self.others, *self.compared
        self.misses = {rows: None if rows.series.is_outside else rows.worst_miss() for rows in judged}

    @property
    def tables(self) -> list[Residuals]:
        """The columns of tables, with the errors by which they are judged."""
        return self.searched + [rows for rows, own in self.compared.items() if isinstance(own, Tabulated)]

    def comparisons(self) -> list[Comparison]:
        """Return the comparisons for the report, with every row that was given.

        Guessed errors are shown as the fit found them.
        """
        fit, found = self.full.fit, []
        for table, rows, scale in zip(fit.objective.terms, self.searched, fit.tuning.scales, strict=True):
            if table.series.is_outside:
                continue
            shown = self._as_given(table, rows).comparison(fitted=True)
            if not table.series.stated_errors and (error := (table.as_given or table.series).error) is not None:
                shown = replace(shown, error=error * (min(scale, 1) if self.core.has_free_beta else scale))
            found.append(shown)
        found += [self._as_given(own, rows).comparison(fitted=False) for rows, own in self.compared.items()]
        return found + [rows.comparison(fitted=True) for rows in self.others]

    def _as_given(self, measurement: Measurement, rows: Residuals) -> Residuals:
        """Return the residuals of the rows as they were given, before any were merged or given errors."""
        if not isinstance(measurement, Tabulated) or (series := measurement.as_given) is None:
            return rows
        if len(series) == len(rows.series):
            return replace(rows, series=series)
        return measurement.with_rows(series).residuals(self.core, self.full.values)[0]

    def excess_chi2(self) -> list[float]:
        """Return each fitted series' χ² beyond what noise gives, or 0 if it is not missed."""
        return [max(r.chi2 - len(r.series), 0.0) if self.misses[r] else 0.0 for r in self.searched]

    @property
    def is_exact(self) -> bool:
        """Whether the fitted rows are met so closely that a better search could change nothing."""
        offsets = [np.abs(r.series.value - r.predicted) / (r.series.magnitude + 1e-300) for r in self.searched]
        return all(np.median(offset) < EXACT_MISS for offset in offsets)

    def findings(self) -> Iterator[Finding]:
        """Yield every measurement's miss or excess scatter, with its cause and remedy, and its own findings."""
        fit, speeds = self.full.fit, []
        for k, (residuals, miss) in enumerate(self.misses.items()):
            series, is_searched = residuals.series, k < len(self.searched)
            if series.is_outside:
                continue
            if is_searched and not series.is_kinematic:
                yield from filter(None, [self._density(residuals, fit.objective.terms[k])])
            elif series.role == "mass" and isinstance(self.compared.get(residuals), Tabulated):
                yield from filter(None, [self._mass_column(residuals)])
            elif miss and series.role == "beta":
                yield self._beta(miss, residuals not in self.compared)
            elif miss and series.role in REMEDIES:
                yield replace(miss.finding(), remedy=REMEDIES[series.role])
            elif miss and series.is_kinematic and residuals in self._as_tables:
                speeds.append(miss)
            elif miss:
                yield miss.finding()
            if not miss and (scatter := residuals.excess_scatter()):
                yield scatter
            if is_searched and series.stated_errors and not self.core.has_free_beta and fit.tuning.scales[k] > INFLATED:
                yield Finding(
                    What.ERRORS_ENLARGED, Severity.WARNING, fit.tuning.scales[k], details={"series": series.name}
                )
        for measurement in (*fit.objective.terms, *self.problem.others, *self.problem.compared):
            yield from measurement.findings(self.core, self.full.values)
        yield from self._dispersions(speeds)
        # The rows cannot see the mass inside the first, which the paper's components may make anything.
        middle = np.array(sum(fit.objective.smoothing.span) / 2)
        if (
            self.full.assumptions.basis == "analytic"
            and abs(change := float(self.core.mass(middle) - self.full.mass(middle))) > INNER_MASS
        ):
            yield Finding(What.INNER_MASS, Severity.FAILURE, np.exp(change))

    def _density(self, residuals: Residuals, term: Tabulated) -> Finding | None:
        """Return the finding on a missed density, as a failure if the request is to blame; or None."""
        miss = self.misses[residuals]
        slight = None if self.core.has_free_beta else miss or replace(residuals, smallest=EXACT_MISS).worst_miss()
        if slight and slight.in_scatters > 1.5 and (failure := blame_request(slight.finding(), term, self.full)):
            return failure
        if miss is None:
            return None
        return replace(miss.finding(), remedy=Remedy.CUT_RADII if miss.is_large else Remedy.RIPPLES)

    def _mass_column(self, residuals: Residuals) -> Finding | None:
        """Return a finding if a column of enclosed mass that was not fitted is off by a factor throughout.

        Its rows are not independent, and it may count other mass too, so it cannot fail a fit.
        """
        offset = np.median(residuals.series.value / residuals.predicted)
        return (
            Finding(What.MASS_COLUMN_OFFSET, Severity.APPROXIMATE, offset)
            if abs(np.log(offset)) > np.log(OFFSET)
            else None
        )

    @property
    def _holds_beta(self) -> bool:
        """Whether any of the anisotropy's four parameters was not fitted."""
        return len(self.problem.parameters.places(ParameterKind.ANISOTROPY)) < len(ANISOTROPY_NAMES)

    def _beta(self, miss: Miss, is_fitted: bool) -> Finding:
        """Return the finding on a missed β, with the remedy that suits how it was fitted."""
        if self.is_free:
            return replace(miss.finding(), remedy=Remedy.CUT_RADII if miss.is_large else Remedy.RIPPLES)
        return replace(
            miss.finding(),
            remedy=Remedy.FIT_ANISOTROPY if self._holds_beta or not is_fitted else Remedy.FREE_ANISOTROPY,
        )

    def _dispersions(self, misses: list[Miss]) -> Iterator[Finding]:
        """Yield only the worst miss of the dispersions, with its cause: they share one.

        Without a miss, yield a warning if they call for a free mass-to-light ratio.
        """
        kinematics = [
            replace(self._as_tables[rows], series=rows.series)
            for rows in self.misses
            if rows in self._as_tables
            and rows.series.is_kinematic
            and rows.series.role != "h4"  # which the Jeans equation does not give
        ]
        if any(table.series.role == "beta" for table in kinematics):  # σ_t repeats σ_r and β, and magnifies β near 1
            kinematics = [table for table in kinematics if table.series.role != "sigma_t"]
            misses = [miss for miss in misses if miss.series.role != "sigma_t"]
        varies = not self.core.has_free_beta and calls_for_free_ratio(self.full.fit, bool(misses))
        if not misses:
            yield from [Finding(What.RATIO_VARIES, Severity.WARNING, remedy=Remedy.FREE_RATIO)] * varies
            return
        worst = max(misses, key=lambda miss: (miss.is_large, miss.weight))
        cause = explain_dispersions(self.full.fit, kinematics) if abs(worst.size) > WORTH_EXPLAINING else None
        remedy = Remedy.NONE if cause else Remedy.CUT_RADII if worst.is_large else Remedy.RIPPLES
        if not cause and self._holds_beta and any(miss and r.series.role == "beta" for r, miss in self.misses.items()):
            remedy = Remedy.FIT_ANISOTROPY
        if any(rows.series.role == "projected_mass" for rows in self.searched):
            remedy, varies = Remedy.LENS_CONFLICT, False
        yield replace(worst.finding(), cause=cause, remedy=Remedy.FREE_RATIO if varies else remedy)


def _unseen_shares(core: Equilibrium, fitted_range: Span) -> tuple[float, float]:
    """Return the shares of the model's mass inside and beyond the fitted radii."""
    first, last = np.exp(core.mass(np.log(fitted_range))) / core.mass.total
    return float(first), float(1 - last)


def check_unseen_mass(core: Equilibrium, fitted_range: Span) -> Iterator[Finding]:
    """Warn if much of the model's mass lies inside the first row, or beyond the last."""
    inside, outside = _unseen_shares(core, fitted_range)
    if inside > HIDDEN_INSIDE:
        yield Finding(What.MASS_INSIDE, Severity.WARNING, inside)
    if outside > HIDDEN_OUTSIDE:
        yield Finding(What.MASS_OUTSIDE, Severity.WARNING, outside)


def check_half_light(core: Equilibrium, fitted_range: Span) -> Iterator[Finding]:
    """Warn if so much light lies beyond the data that the half-light radius is unsure."""
    if (outside := _unseen_shares(core, fitted_range)[1]) > HALF_LIGHT_UNSURE:
        yield Finding(What.HALF_LIGHT_UNSURE, Severity.WARNING, outside)


def data_extrapolation(core: Equilibrium, fitted_range: Span) -> Finding:
    """Return the note on the model outside the data: its far slopes, and its shares of the mass there."""
    far = np.log(fitted_range) + [-8, 8]
    inner_slope, outer_slope = core.log_density(far + 0.5) - core.log_density(far - 0.5)
    inside, outside = _unseen_shares(core, fitted_range)
    slopes = {"inner_slope": round(inner_slope, 2) + 0.0, "outer_slope": outer_slope}
    details = slopes | {"inner_share": inside, "outer_share": outside}
    return Finding(What.DATA_CONTINUED, where=(fitted_range,), details=details)


def check_search(converged: bool, held_back: bool, refits_asked: int, uncertainty: Uncertainty) -> Iterator[Finding]:
    """Yield findings on the method: no convergence, failed refits, or parameters that F ≥ 0 limits."""
    if not converged:
        yield Finding(What.NOT_CONVERGED, Severity.WARNING)
    if held_back:
        yield Finding(What.HELD_BACK, Severity.WARNING)
    if failed := refits_asked - len(uncertainty.models):
        yield Finding(What.REFITS_FAILED, Severity.WARNING, failed, details={"asked": refits_asked})
    if uncertainty.limited:
        yield Finding(What.POSITIVITY_DECIDES, details={"names": ", ".join(uncertainty.limited)})
    if not uncertainty.converged:
        yield Finding(What.CHAIN_UNSETTLED, Severity.WARNING)
