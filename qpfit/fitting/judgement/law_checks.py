"""Whether a model matches its density law."""

from dataclasses import replace

import numpy as np

from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, Span, What, spans_where
from qpfit.fitting.judgement.impossible import explained
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.fitting.laws.match import CHECK_STEP, EXACT, TOLERANCE, LawMatch, bulk_span
from qpfit.fitting.library_sum import match_beta
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.mass import Law

INTERPOLATED = 1e-3  # a miss in the bulk that another code's splines can cause, whatever the anisotropy
MODEST = 0.01  # a density or a prescribed β(r) that is missed by less than this is still usable


def radii_of(law: Law, span: tuple[float, float]) -> Span:
    """Return the radii at the two ends of a span of the law's radial coordinate t."""
    low, high = np.exp(law.axis.log_r(np.array(span)))
    return float(low), float(high)


def check_law(law: Law, assumptions: Assumptions, match: LawMatch) -> Finding:
    """Return the finding on how well the model matches the law's density, with the cause of any miss."""
    t = uniform_mesh(*match.span, CHECK_STEP)
    error = np.abs(np.expm1(np.minimum(match.fit.core.log_density(t) - law.log_density_at(t), 300)))
    worst = float(error.max())
    if worst > TOLERANCE or (match.blocked and worst > EXACT):
        miss = law_miss(law, t, error)
        if law.may_be_rough and miss.size < INTERPOLATED:
            return replace(miss, severity=Severity.APPROXIMATE, remedy=Remedy.FIT_AS_TABLE)
        if impossible := explained(replace(miss, what=What.CLOSEST_TO_LAW), Feasibility(law, assumptions)):
            return impossible
        if TOLERANCE < worst < MODEST and assumptions.basis != "analytic":
            return replace(miss, severity=Severity.APPROXIMATE)
        if worst > TOLERANCE:
            return replace(miss, remedy=Remedy.SPLINE_BASIS if assumptions.basis == "analytic" else Remedy.FIT_AS_TABLE)
    return Finding(What.LAW_MATCHED, Severity.SUMMARY, worst, (radii_of(law, match.span),))


def check_law_and_beta(law: Law, prescribed: match_beta.PrescribedBeta, match: LawMatch) -> Finding:
    """Return the finding on how well the model matches both the law's density and the prescribed β(r)."""
    core, t = match.fit.core, uniform_mesh(*match.span, CHECK_STEP)
    log_r, log_density = law.axis.log_r(t), law.log_density_at(t)
    r, beta = np.exp(log_r), prescribed.beta(log_r)
    errors = np.abs(
        [np.expm1(np.minimum(core.log_density(t) - log_density, 300)), 1 - core.one_minus_beta(log_r) - beta]
    )
    worst, details = errors.max(), {"density_error": errors[0].max(), "beta_error": errors[1].max()}
    if worst <= match_beta.TOLERANCE:
        return Finding(What.BETA_MATCHED, Severity.SUMMARY, worst, (radii_of(law, match.span),), details=details)
    where = spans_where(r, errors.max(axis=0) > max(worst / 3, match_beta.TOLERANCE))
    too_radial = -np.gradient(log_density, log_r) < 2 * beta - match_beta.TOLERANCE
    if too_radial.any():
        cause = Finding(What.SLOPE_LIMIT, where=spans_where(r, too_radial))
    elif worst < MODEST:
        return Finding(What.BETA_NEARLY, Severity.APPROXIMATE, worst, where, Remedy.MILDER_BETA, details=details)
    else:
        cause = Finding(What.BETA_UNREACHED, where=where)
    return Finding(What.BETA_MISSED, Severity.FAILURE, worst, where, Remedy.MILDER_BETA, cause, details=details)


def law_miss(law: Law, t: Array, error: Array) -> Finding:
    """Return a failure with where the relative error on the mesh t is large, and its size in the bulk of the mass."""
    bulk = bulk_span(law, 1e-4, 0.99, 100)
    in_bulk = error[(t >= bulk[0]) & (t <= bulk[1])].max(initial=0)
    threshold = min(max(in_bulk / 3, TOLERANCE), 0.1, error.max() / 3)
    where = spans_where(np.exp(law.axis.log_r(t)), error > threshold)
    details = {"least_share": threshold, "bulk": radii_of(law, bulk)}
    return Finding(What.LAW_MISSED, Severity.FAILURE, in_bulk, where, details=details)


def law_extrapolation(law: Law, fitted_range: Span) -> Finding:
    """Return the note that the model is an extrapolation outside the fitted radii."""
    if law.axis.edge == np.inf:
        return Finding(What.LAW_CONTINUED, where=(fitted_range,))
    return Finding(What.LAW_ENDS, where=(fitted_range,), details={"edge": (law.axis.edge, law.axis.edge)})
