"""Checks that the data and the result make sense, however well the model follows the rows."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.fitting.judgement.misses import WIDE
from qpfit.measurements.background import find_plateau
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.series import SIGNED, Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

TAIL_SHARE = 0.5  # a flat tail that holds this much of the mass decides the result
WIDE_SCATTER = 0.5  # the rms of ln(data/model) beyond which rows without errors are not taken as met
WILD_SCATTER, LEAST_FALL = 0.3, 3.0  # rows that scatter by this, and fall by fewer standard errors, are no profile
# Two tables disagree beyond all three: this chance, this χ² for each row, and this rms offset in the logarithm.
BY_CHANCE, LEAST_CHI2, LEAST_OFFSET = 1e-5, 4.0, 0.1
FEWEST_SHARED = 3  # rows of one table within the radii of the other, for the two to be compared


def check_flat_tail(series: Series, core: Equilibrium) -> Iterator[Finding]:
    """Yield a failure if a flat tail holds most of the mass of a projected profile that has no background."""
    plateau = find_plateau(series, None)
    if plateau is None or np.sum(series.radius > plateau.last_radius) < 3:
        return
    share = 1 - float(np.exp(core.mass(np.log(plateau.last_radius)))) / core.mass.total
    if share > TAIL_SHARE:
        where = ((plateau.last_radius, series.radius[-1]),)
        yield Finding(What.FLAT_TAIL, Severity.FAILURE, share, where, weight=FIRST, details={"series": series.name})


def check_is_profile(series: Series) -> Iterator[Finding]:
    """Yield a failure if the rows scatter wildly and hardly fall with radius, so that they are no profile."""
    seen = series.take(series.value > 0)
    x, y = np.log(seen.radius), np.log(seen.value)
    scatter = float(np.std(np.diff(y)) / np.sqrt(2))
    slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1) * (-1 if series.role == "mass" else 1)
    fall = -slope * np.std(x)
    noise = 0.0 if seen.count_unit is None else float(np.median(np.sqrt(seen.count_unit / seen.value)))
    if scatter > max(WILD_SCATTER, 2 * noise) and (fall < scatter / 2 or fall < LEAST_FALL * scatter / np.sqrt(len(x))):
        yield Finding(What.NO_PROFILE, Severity.FAILURE, scatter, weight=FIRST, details={"series": series.name})


def check_flow(series: Series) -> Iterator[Finding]:
    """Yield a finding if the outer bins of a binned snapshot stream in or out."""
    radius, flowing = series.radius, np.array(series.flowing)
    flowing = flowing[(flowing > np.median(radius)) & (flowing < radius[-1] * 1.001)]
    if len(flowing):
        severity = Severity.FAILURE if len(flowing) > 2 and flowing[-1] > WIDE * flowing[0] else Severity.APPROXIMATE
        settled = radius[radius < flowing[0] * 0.999][-1]
        weight = FIRST if severity == Severity.FAILURE else 0.5
        yield Finding(
            What.FLOWING, severity, where=((flowing[0], flowing[-1]),), weight=weight, details={"radius": settled}
        )


def check_scatter(series: Series, rms: float) -> Iterator[Finding]:
    """Yield a finding if rows without errors scatter widely about the model.

    Errors that were estimated from the scatter excuse any scatter, even that of two data sets in one table.
    """
    if not series.stated_errors and rms > WIDE_SCATTER:
        severity = Severity.FAILURE if rms > 2 * WIDE_SCATTER else Severity.APPROXIMATE
        yield Finding(What.WIDE_SCATTER, severity, np.exp(rms), weight=rms, details={"series": series.name})


def check_tables_agree(comparisons: list[Comparison], findings: list[Finding]) -> Iterator[Finding]:
    """Yield a finding if there is a miss, and two tables of one quantity contradict each other.

    It explains any miss among the `findings`, and is then as grave as the worst of them.
    """
    misses = [finding.severity for finding in findings if finding.what in (What.SYSTEMATIC_MISS, What.MODEST_MISS)]
    usable = [c for c in comparisons if c.error is not None and c.role not in SIGNED]
    for first, second in combinations(usable if misses else [], 2):
        if first.role == second.role and first.source != second.source and (offset := _disagreement(first, second)):
            details = {"first": f"The {first.role} in {first.source}", "second": f"that in {second.source}"}
            yield Finding(
                What.TWO_POPULATIONS, max(*misses, Severity.APPROXIMATE), offset, weight=FIRST, details=details
            )
            return


def _against_model(rows: Comparison) -> tuple[Array, Array, Array]:
    """Return ln r, ln(data/model) and its error, which leave out any gain, PSF or binning."""
    assert rows.error is not None
    error = rows.error.mean(axis=0)
    clear = (rows.value > 2 * error) & (rows.predicted > 0)
    return np.log(rows.radius[clear]), np.log(rows.value[clear] / rows.predicted[clear]), (error / rows.value)[clear]


def _disagreement(first: Comparison, second: Comparison) -> float:
    """Return the typical relative difference where they overlap, or 0 if chance could give it."""
    (log_r, ratio, error), (other_r, *other) = _against_model(first), _against_model(second)
    shared = (log_r >= other_r.min(initial=np.inf)) & (log_r <= other_r.max(initial=-np.inf))
    if shared.sum() < FEWEST_SHARED:
        return 0.0
    other_ratio, other_error = (np.interp(log_r[shared], other_r, values) for values in other)
    offsets, weights = ratio[shared] - other_ratio, 1 / (error[shared] ** 2 + other_error**2)
    chi2, rms = float(weights @ offsets**2), float(np.sqrt(np.average(offsets**2, weights=weights)))
    is_clear = chi2 > LEAST_CHI2 * shared.sum() and chdtrc(shared.sum(), chi2) < BY_CHANCE and rms > LEAST_OFFSET
    return float(np.expm1(rms)) if is_clear else 0.0
