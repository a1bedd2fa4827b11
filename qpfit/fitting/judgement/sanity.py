"""Checks that a result makes physical sense, however well it follows the rows."""

from collections.abc import Iterator

import numpy as np

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.fitting.judgement.misses import WIDE
from qpfit.measurements.background import find_plateau
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium

TAIL_SHARE = 0.5  # a flat tail that holds this much of the mass decides the result
WIDE_SCATTER = 0.5  # the rms of ln(data/model) beyond which rows without errors are not taken as met
WILD_SCATTER, LEAST_FALL = 0.3, 3.0  # rows that scatter by this, and fall by fewer standard errors, are no profile


def check_flat_tail(series: Series, core: Equilibrium) -> Iterator[Finding]:
    """For a projected profile that was fitted without a background."""
    plateau = find_plateau(series, None)
    if plateau is None or np.sum(series.radius > plateau.last_radius) < 3:
        return
    share = 1 - float(np.exp(core.mass(np.log(plateau.last_radius)))) / core.mass.total
    if share > TAIL_SHARE:
        where = ((plateau.last_radius, series.radius[-1]),)
        yield Finding(What.FLAT_TAIL, Severity.FAILURE, share, where, weight=FIRST, details={"series": series.name})


def check_is_profile(series: Series) -> Iterator[Finding]:
    seen = series.take(series.value > 0)
    x, y = np.log(seen.radius), np.log(seen.value)
    scatter = float(np.std(np.diff(y)) / np.sqrt(2))
    slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1) * (-1 if series.role == "mass" else 1)
    fall = -slope * np.std(x)
    noise = 0.0 if seen.count_unit is None else float(np.median(np.sqrt(seen.count_unit / seen.value)))
    if scatter > max(WILD_SCATTER, 2 * noise) and (fall < scatter / 2 or fall < LEAST_FALL * scatter / np.sqrt(len(x))):
        yield Finding(What.NO_PROFILE, Severity.FAILURE, scatter, weight=FIRST, details={"series": series.name})


def check_flow(series: Series) -> Iterator[Finding]:
    """For a binned snapshot: whether its outer bins stream in or out."""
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
    """Errors that were estimated from the scatter excuse any scatter, even that of two data sets in one table."""
    if not series.stated_errors and rms > WIDE_SCATTER:
        severity = Severity.FAILURE if rms > 2 * WIDE_SCATTER else Severity.APPROXIMATE
        yield Finding(What.WIDE_SCATTER, severity, np.exp(rms), weight=rms, details={"series": series.name})
