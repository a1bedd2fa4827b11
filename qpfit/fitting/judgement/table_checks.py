"""Checks of a fit to data: its errors, its offsets, and how much of it is extrapolation."""

from collections.abc import Iterator

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, Span, What
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

HIDDEN_INSIDE, HIDDEN_OUTSIDE = 0.1, 0.5  # shares of the mass, unseen by the data, that deserve a warning
BEYOND_SCATTER, NOTICEABLE = 2.5, 0.01  # kinematics without errors are reported if they are missed by both
INFLATED = 1.2  # stated errors that had to grow by more than this are reported
OFFSET = 1.15  # dispersions that are all off by this factor point to the mass scale


def check_errors(fitted: list[Series], scales: Array) -> Iterator[Finding]:
    """`scales` are the factors by which the search enlarged each series' errors."""
    for series, scale in zip(fitted, scales, strict=True):
        assert series.error is not None
        if series.stated_errors:
            if scale > INFLATED:
                yield Finding(What.ERRORS_ENLARGED, Severity.WARNING, scale, details={"series": series.name})
        elif series.is_kinematic and scale > max(
            BEYOND_SCATTER, NOTICEABLE / np.median(series.error / series.magnitude)
        ):
            yield Finding(What.KINEMATICS_MISSED, Severity.WARNING, scale, details={"series": series.name})


def _offset(comparisons: list[Comparison]) -> float | None:
    """The factor by which all these data differ from the model, if one factor explains most of the difference."""
    logs = np.concatenate([[]] + [np.log(c.value[c.predicted > 0] / c.predicted[c.predicted > 0]) for c in comparisons])
    if not len(logs):
        return None
    offset = float(np.median(logs))
    return float(np.exp(offset)) if abs(offset) > max(np.log(OFFSET), 1.5 * np.median(np.abs(logs - offset))) else None


def check_offsets(comparisons: list[Comparison], mass_was_fitted: bool) -> Iterator[Finding]:
    if not mass_was_fitted and (offset := _offset([c for c in comparisons if c.role.startswith("sigma")])):
        yield Finding(What.DISPERSIONS_OFFSET, Severity.WARNING, offset, remedy=Remedy.FIT_MASS)
    if offset := _offset([c for c in comparisons if c.role == "mass" and not c.fitted]):
        yield Finding(What.MASS_COLUMN_OFFSET, Severity.WARNING, offset)


def _unseen_shares(core: Equilibrium, fitted_range: Span) -> tuple[float, float]:
    first, last = np.exp(core.mass(np.log(fitted_range))) / core.mass.total
    return float(first), float(1 - last)


def check_unseen_mass(core: Equilibrium, fitted_range: Span) -> Iterator[Finding]:
    inside, outside = _unseen_shares(core, fitted_range)
    if inside > HIDDEN_INSIDE:
        yield Finding(What.MASS_INSIDE, Severity.WARNING, inside)
    if outside > HIDDEN_OUTSIDE:
        yield Finding(What.MASS_OUTSIDE, Severity.WARNING, outside)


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


def check_estimates(estimates: dict[str, Estimate]) -> Iterator[Finding]:
    if loose := [name for name, estimate in estimates.items() if not estimate.constrained]:
        yield Finding(What.UNCONSTRAINED, details={"names": ", ".join(loose)})
