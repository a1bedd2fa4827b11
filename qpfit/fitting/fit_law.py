"""Fit an exactly known density: find the weights, and judge them."""

from dataclasses import replace

import numpy as np

from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.law_checks import check_law, check_law_and_beta, law_extrapolation, radii_of
from qpfit.fitting.judgement.model_checks import check_model
from qpfit.fitting.laws.match import CHECK_STEP, LawMatch, bulk_span, match_law
from qpfit.fitting.library_sum.match_beta import PrescribedBeta, match_beta
from qpfit.fitting.outcome import Outcome
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.display import Display
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.mass import Law
from qpfit.units import DENSITY


def fit_law(law: Law, assumptions: Assumptions, r_range: tuple[float, float]) -> Outcome:
    """Return the judged model of a density law, for the four-parameter anisotropy in `assumptions`."""
    match = match_law(law, assumptions, r_range)
    return _outcome(law, assumptions, match, check_law(law, assumptions, match))


def fit_law_and_beta(
    law: Law, prescribed: PrescribedBeta, assumptions: Assumptions, r_range: tuple[float, float]
) -> Outcome:
    """Return the judged model of a density law with a prescribed β(r) of any shape."""
    if anisotropy := prescribed.as_anisotropy(np.log(law.scales[0])):
        return fit_law(law, replace(assumptions, anisotropy=anisotropy), r_range)
    match = match_beta(law, prescribed, assumptions, r_range)
    outcome = _outcome(law, assumptions, match, check_law_and_beta(law, prescribed, match))
    density = outcome.comparisons[0]
    log_r = np.log(density.radius)
    found = 1 - match.fit.core.one_minus_beta(log_r)
    beta = replace(density, role="beta", value=prescribed.beta(log_r), predicted=found, value_display=Display())
    return replace(outcome, comparisons=[density, beta])


def _outcome(law: Law, assumptions: Assumptions, match: LawMatch, agreement: Finding) -> Outcome:
    """Return a match with all its findings. `agreement` is the one on how well it follows the law."""
    findings = [agreement, *check_model(match.fit, match.inconsistency, assumptions)]
    comparison, fitted_range = _compare(law, match, assumptions), radii_of(law, match.span)
    return Outcome(
        source=law.name,
        assumptions=assumptions,
        fit=match.fit,
        fitted_range=fitted_range,
        comparisons=[comparison],
        density_rms=float(np.sqrt(np.mean(np.log(comparison.predicted / comparison.value) ** 2))),
        self_consistency=match.inconsistency,
        findings=findings,
        extrapolation=law_extrapolation(law, fitted_range),
    )


def _compare(law: Law, match: LawMatch, assumptions: Assumptions) -> Comparison:
    """Return the law's density beside the model's, over the bulk of the mass."""
    t, (low, high) = uniform_mesh(*match.span, CHECK_STEP), bulk_span(law, 1e-6, 1 - 1e-4, 1e3)
    in_bulk = (t > low) & (t < high)
    t = t[in_bulk] if in_bulk.sum() > 10 else t
    return Comparison(
        "density",
        law.name,
        radius=np.exp(law.axis.log_r(t)),
        value=np.exp(law.log_density_at(t)),
        predicted=np.exp(match.fit.core.log_density(t)),
        radius_display=assumptions.radius_display,
        value_display=Display.of(DENSITY, assumptions.units),
    )
