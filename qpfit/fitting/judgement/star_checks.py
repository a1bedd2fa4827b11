"""Whether the members were found beyond doubt, and whether their lists are what the fit took them for."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.measurements.gathered import GatheredData
from qpfit.measurements.stars.member_search import Doubt, are_apart
from qpfit.measurements.stars.membership import Mixture
from qpfit.measurements.stars.sample import StarSample, gaussian_dispersion
from qpfit.model.equilibrium import Equilibrium

DOUBTS = {
    Doubt.NO_GALAXY: (What.NO_GALAXY, Severity.FAILURE),
    Doubt.NOT_AT_HINT: (What.NOT_AT_HINT, Severity.FAILURE),
    Doubt.TWO_ANSWERS: (What.TWO_ANSWERS, Severity.FAILURE),
    Doubt.HOT: (What.LIKE_THE_FIELD, Severity.APPROXIMATE),
    Doubt.FIELD_SEEN: (What.FIELD_SEEN, Severity.APPROXIMATE),
}
SIGNIFICANT, LARGE_GRADIENT = 16.0, 0.5  # χ² of a gradient's two components; its rise across the system, in spreads
USUAL_SPEED = 200.0  # km/s of a satellite along one direction
NOTICEABLE = 1.0  # the χ² of the dispersion that the perspective of such a motion may fake without a warning
WRONG_ERRORS = 11.0  # the χ² from which the stated errors count as wrong; chance passes it once in 1,000
LEAST_INFORMATION = 1e-3  # with less, the errors are so alike that a factor of ten in all of them would not show
MASS_BIAS = 0.03  # the least relative effect of wrong errors on a mass that counts
OUTLYING = 4.0  # dispersions, at which a velocity is capped in the test of the errors
FAR_OUT = 3.0  # half-light radii, beyond which a Plummer sphere has a tenth of its stars
# Orbits are taken to have mixed where v_circ/r is above this many times H: within about twice R200.
SETTLED_RATE, MOST_UNSETTLED = 4.5, 0.2


def check_sample(sample: StarSample, members: float) -> Iterator[Finding]:
    """Yield findings on one list: its members, any doubt about them, rotation, and perspective motion."""
    details: dict[str, float | str] = {"source": sample.source}
    if sample.mixture.stars.has_field:
        yield Finding(What.FOREGROUND, details=details | {"members": members, "stars": len(sample.R)})
    if doubt := sample.found.doubt:
        peaks = {"peak": _peak(sample, sample.mixture), "rival": _peak(sample, sample.found.rival or sample.mixture)}
        yield Finding(*DOUBTS[doubt], weight=FIRST, details=details | peaks)
        return
    yield from _check_gradient(sample)
    for motion in (motion for motion in sample.motions if motion.direction in sample.unprojected):
        weights, angles = sample.mixture.membership[motion.stars], sample.unprojected[motion.direction][motion.stars]
        shares = (USUAL_SPEED * angles / sample.spread(motion)) ** 2
        if weights @ shares**2 / 2 > NOTICEABLE:
            share = float(np.quantile(shares, 0.95, weights=weights, method="inverted_cdf"))
            lacking = "proper motion" if motion.direction == "los" else "line-of-sight velocity"
            yield Finding(What.PERSPECTIVE, Severity.WARNING, share, details=details | {"lacking": lacking})


def _peak(sample: StarSample, mixture: Mixture) -> str:
    """Return the number, the mean velocity and the dispersion of a mixture's members, in words."""
    role, (*_, shown) = next(iter(sample.systemic.items()), ("v", (sample.motions[0].display,)))
    mean, spread = shown(mixture.systemic[0]), shown(mixture.dispersion[0])
    return f"{mixture.membership.sum():.0f} stars at {role} = {mean:.4g} {shown.unit}".rstrip() + (
        f" with a dispersion of {spread:.2g}"
    )


def _check_gradient(sample: StarSample) -> Iterator[Finding]:
    """Yield a finding if the line-of-sight velocity has a large and significant gradient across the system."""
    for motion in sample.motions:
        if motion.direction == "los" and sample.offsets is not None:
            weights, offsets = sample.mixture.membership[motion.stars], sample.offsets[:, motion.stars]
            radius = np.hypot(*offsets)
            # Capped, so that a few distant stars do not decide.
            design = offsets / np.maximum(radius, np.median(radius)) * np.sqrt(weights)
            slope = np.linalg.lstsq(design.T, motion.v / sample.spread(motion) * np.sqrt(weights))[0]
            rise = 2 * float(np.hypot(*slope))
            if np.sum((slope @ design) ** 2) > SIGNIFICANT and rise > LARGE_GRADIENT:
                yield Finding(What.ROTATION, Severity.APPROXIMATE, rise, details={"source": sample.source})


def check_errors(sample: StarSample) -> Iterator[Finding]:
    """Yield a finding if stars with large errors look hotter, or colder, than their neighbours with small ones.

    Each velocity's variance is σ² + s²e², with e its stated error and one σ for each ring and component. This is a
    score test of s = 1.
    """
    score = information = variance = bias = count = 0.0
    for motion in sample.motions if not sample.found.doubt else ():
        weights = sample.mixture.membership[motion.stars] + 1e-12
        for ring in sample.rings(motion):
            v, error, own = motion.v[ring], motion.error[ring], weights[ring]
            sigma = gaussian_dispersion(v, error, own)[0]
            total, stated = sigma**2 + error**2, motion.stated_variance[ring]
            follows = np.average(stated, weights=own / total**2)  # how σ² falls as s² rises
            terms = own * (stated - follows) * (np.minimum(v**2, OUTLYING**2 * total) - total) / total**2
            score, variance = score + terms.sum(), variance + terms @ terms
            information += np.sum(own * ((stated - follows) / total) ** 2)
            bias, count = bias + own.sum() * follows / max(sigma**2, follows / 10), count + own.sum()
    if information > LEAST_INFORMATION and score**2 > WRONG_ERRORS * max(variance, 2 * information):
        excess = score / information  # s² − 1
        if abs(excess) * bias / count > MASS_BIAS:
            details = {"source": sample.source, "look": "hotter" if excess > 0 else "colder"}
            yield Finding(What.ERRORS_MISSTATED, Severity.APPROXIMATE, np.sqrt(max(1 + excess, 0.1)), details=details)


def check_lists(measured: GatheredData, core: Equilibrium, hubble_rate: float | None) -> Iterator[Finding]:
    """Yield findings on where the star lists lie, whether they agree, and whether their members have settled.

    `hubble_rate` is None for plain numbers.
    """
    if source := measured.density_from_spectra:
        yield Finding(What.DENSITY_FROM_SPECTRA, Severity.WARNING, details={"source": source})
    for off in measured.off_centre:
        severity = Severity.WARNING if off.has_velocities else Severity.APPROXIMATE
        yield Finding(What.OFF_CENTRE, severity, off.offset, details={"source": off.source, "place": off.place})
    sure = [sample for sample in measured.stars if not sample.found.doubt]
    nearest = [(float(s.mixture.stars.radius_holding(0.5, s.mixture.membership)), k) for k, s in enumerate(sure)]
    if nearest and (size := min(nearest)[0] / core.mass.projected_half_radius()) > FAR_OUT:
        sample = sure[min(nearest)[1]]
        yield Finding(
            What.FAR_OUT,
            Severity.APPROXIMATE,
            size,
            details={"source": sample.source, "peak": _peak(sample, sample.mixture)},
        )
    for first, second in combinations(sure, 2):
        if list(first.systemic) == list(second.systemic) and are_apart(first.mixture, second.mixture):
            peaks = {"peak": _peak(first, first.mixture), "rival": _peak(second, second.mixture)}
            details = peaks | {"source": first.source, "other": second.source}
            yield Finding(What.LISTS_DIFFER, Severity.WARNING, details=details)
    for sample in sure if hubble_rate else ():
        settled = np.sqrt(2) * min(map(sample.spread, sample.motions)) / (SETTLED_RATE * (hubble_rate or 1))
        if (share := float(np.average(settled < sample.R, weights=sample.mixture.membership))) > MOST_UNSETTLED:
            details = {"source": sample.source, "limit": f"{sample.radius_display(settled / 2):.2g}"}
            yield Finding(
                What.STILL_FALLING, Severity.APPROXIMATE, share, ((settled, settled),), weight=FIRST, details=details
            )
