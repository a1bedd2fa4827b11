"""The verdict on a fit to tables: every series' miss with its cause, and how much of the model is extrapolation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.fitting.judgement.density_causes import blame_request
from qpfit.fitting.judgement.dispersion_causes import explain_dispersions
from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, Span, What
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.judgement.misses import Miss, Residuals
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.search.objective import Term
from qpfit.fitting.uncertainty import Uncertainty
from qpfit.measurements.merging import merged
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium

HIDDEN_INSIDE, HIDDEN_OUTSIDE = 0.1, 0.5  # shares of the mass, unseen by the data, that deserve a warning
HALF_LIGHT_UNSURE = 0.25  # and beyond the data, if masses are quoted at the half-light radius
INFLATED = 1.2  # stated errors that had to grow by more than this are reported
EXACT_MISS = 1e-3  # a miss of the density this small still counts if the anisotropy that was asked for causes it
WORTH_EXPLAINING = 0.1  # a miss of the dispersions above this gets a cause
OFFSET = 1.15  # a mass column that is off by this factor throughout is in other units
INNER_MASS = 0.12


class TableChecks:
    """The fitted series come first, in the order of the search's terms."""

    def __init__(self, full: FullModel, core: Equilibrium, compared: list[Series], is_free: bool) -> None:
        self.full, self.core, self.is_free, fit = full, core, is_free, full.fit
        self.fitted = []
        for term, scale in zip(fit.objective.terms, fit.tuning.scales, strict=True):
            series = term.series
            if not series.stated_errors and series.error is not None:  # the fit may show that the guess was too large
                series = replace(series, error=series.error * min(scale, 1.0))
            self.fitted.append(Residuals(series, full.compare(series, term.index, core).predicted))
        noisy = [merged(with_noise(series)[0]) for series in compared]
        errors = fit.prediction_errors([Term(series, -1, fit.objective.grid) for series in noisy])
        self.compared = [
            Residuals(series, full.compare(series, -1, core).predicted, own)
            for series, own in zip(noisy, errors, strict=True)
        ]
        self.misses = {residuals: residuals.worst_miss() for residuals in self.fitted + self.compared}

    def excess_chi2(self) -> list[float]:
        """For each fitted series that is missed, its χ² beyond what noise gives."""
        return [max(float(np.sum(r.residuals**2 - 1)), 0.0) if self.misses[r] else 0.0 for r in self.fitted]

    @property
    def is_exact(self) -> bool:
        """Whether the fitted rows are met so closely that a better search could change nothing."""
        offsets = [np.abs(r.series.value - r.predicted) / (r.series.magnitude + 1e-300) for r in self.fitted]
        return all(np.median(offset) < EXACT_MISS for offset in offsets)

    def findings(self) -> Iterator[Finding]:
        fit, speeds = self.full.fit, []
        for k, (residuals, miss) in enumerate(self.misses.items()):
            role, is_fitted = residuals.series.role, k < len(self.fitted)
            if not residuals.series.is_kinematic:
                found = self._density(residuals, fit.objective.terms[k]) if is_fitted else self._mass_column(residuals)
                yield from filter(None, [found])
            elif miss and role == "beta":
                yield self._beta(miss, is_fitted)
            elif miss:
                speeds.append(miss)
            if not miss and (scatter := residuals.excess_scatter()):
                yield scatter
            if (
                is_fitted
                and residuals.series.stated_errors
                and not self.core.is_sum
                and fit.tuning.scales[k] > INFLATED
            ):
                yield Finding(
                    What.ERRORS_ENLARGED,
                    Severity.WARNING,
                    fit.tuning.scales[k],
                    details={"series": residuals.series.name},
                )
        yield from self._dispersions(speeds)
        # The rows cannot see the mass inside the first, which the paper's components may make anything.
        middle = np.array(sum(fit.objective.prior.span) / 2)
        if (
            self.full.assumptions.basis == "analytic"
            and abs(change := float(self.core.mass(middle) - self.full.mass(middle))) > INNER_MASS
        ):
            yield Finding(What.INNER_MASS, Severity.FAILURE, np.exp(change))

    def _density(self, residuals: Residuals, term: Term) -> Finding | None:
        miss = self.misses[residuals]
        slight = None if self.core.is_sum else miss or replace(residuals, smallest=EXACT_MISS).worst_miss()
        if slight and slight.in_scatters > 1.5 and (failure := blame_request(slight.finding(), term, self.full)):
            return failure
        if miss is None:
            return None
        return replace(miss.finding(), remedy=Remedy.CUT_RADII if miss.is_large else Remedy.WANDERS)

    def _mass_column(self, residuals: Residuals) -> Finding | None:
        """Its rows are not independent, and it may count other mass too, so it cannot fail a fit."""
        offset = np.median(residuals.series.value / residuals.predicted)
        return (
            Finding(What.MASS_COLUMN_OFFSET, Severity.APPROXIMATE, offset)
            if abs(np.log(offset)) > np.log(OFFSET)
            else None
        )

    def _beta(self, miss: Miss, is_fitted: bool) -> Finding:
        if self.is_free:
            return replace(miss.finding(), remedy=Remedy.CUT_RADII if miss.is_large else Remedy.WANDERS)
        is_held = not set(ANISOTROPY_NAMES) <= set(self.full.fit.objective.parameters.names)
        return replace(
            miss.finding(), remedy=Remedy.FIT_ANISOTROPY if is_held or not is_fitted else Remedy.FREE_ANISOTROPY
        )

    def _dispersions(self, misses: list[Miss]) -> Iterator[Finding]:
        """Only the worst, with its cause: they share one."""
        kinematics = [residuals.series for residuals in self.misses if residuals.series.is_kinematic]
        if any(series.role == "beta" for series in kinematics):  # σ_t then repeats σ_r and β, and magnifies β near 1
            kinematics = [series for series in kinematics if series.role != "sigma_t"]
            misses = [miss for miss in misses if miss.series.role != "sigma_t"]
        if not misses:
            return
        worst = max(misses, key=lambda miss: (miss.is_large, miss.weight))
        cause = explain_dispersions(self.full.fit, kinematics) if abs(worst.size) > WORTH_EXPLAINING else None
        remedy = Remedy.NONE if cause else Remedy.CUT_RADII if worst.is_large else Remedy.WANDERS
        yield replace(worst.finding(), cause=cause, remedy=remedy)


def _unseen_shares(core: Equilibrium, fitted_range: Span) -> tuple[float, float]:
    first, last = np.exp(core.mass(np.log(fitted_range))) / core.mass.total
    return float(first), float(1 - last)


def check_unseen_mass(core: Equilibrium, fitted_range: Span) -> Iterator[Finding]:
    inside, outside = _unseen_shares(core, fitted_range)
    if inside > HIDDEN_INSIDE:
        yield Finding(What.MASS_INSIDE, Severity.WARNING, inside)
    if outside > HIDDEN_OUTSIDE:
        yield Finding(What.MASS_OUTSIDE, Severity.WARNING, outside)


def check_half_light(core: Equilibrium, fitted_range: Span) -> Iterator[Finding]:
    if (outside := _unseen_shares(core, fitted_range)[1]) > HALF_LIGHT_UNSURE:
        yield Finding(What.HALF_LIGHT_UNSURE, Severity.WARNING, outside)


def data_extrapolation(core: Equilibrium, fitted_range: Span) -> Finding:
    far = np.log(fitted_range) + [-8, 8]
    inner_slope, outer_slope = core.log_density(far + 0.5) - core.log_density(far - 0.5)
    inside, outside = _unseen_shares(core, fitted_range)
    slopes = {"inner_slope": round(inner_slope, 2) + 0.0, "outer_slope": outer_slope}
    details = slopes | {"inner_share": inside, "outer_share": outside}
    return Finding(What.DATA_CONTINUED, where=(fitted_range,), details=details)


def check_search(converged: bool, held_back: bool, refits_asked: int, refits_made: int) -> Iterator[Finding]:
    if not converged:
        yield Finding(What.NOT_CONVERGED, Severity.WARNING)
    if held_back:
        yield Finding(What.HELD_BACK, Severity.WARNING)
    if refits_made < refits_asked:
        yield Finding(What.REFITS_FAILED, Severity.WARNING, refits_asked - refits_made, details={"asked": refits_asked})


def check_estimates(estimates: dict[str, Estimate], uncertainty: Uncertainty) -> Iterator[Finding]:
    if not uncertainty.converged:
        yield Finding(What.CHAIN_UNSETTLED, Severity.WARNING)
    if loose := [name for name, estimate in estimates.items() if not estimate.constrained]:
        yield Finding(What.UNCONSTRAINED, details={"names": ", ".join(loose)})
