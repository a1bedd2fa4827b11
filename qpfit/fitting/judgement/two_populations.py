"""Whether two tables of one quantity contradict each other, as those of two populations would."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.series import SIGNED
from qpfit.numerics.arrays import Array

BY_CHANCE, LEAST_CHI2, LEAST_OFFSET = 1e-5, 4.0, 0.1  # the second for each row; the third an rms, in the logarithm
FEWEST_SHARED = 3  # rows of one table within the radii of the other


def check_tables_agree(comparisons: list[Comparison], findings: list[Finding]) -> Iterator[Finding]:
    """It explains any miss among the `findings`, and is then as grave as the worst of them."""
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
