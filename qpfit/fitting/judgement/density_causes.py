"""Why a fit misses a density: the basis, the anisotropy, or the data themselves."""

from dataclasses import replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, What
from qpfit.fitting.judgement.impossible import explained
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.search.best_fit import best_fit
from qpfit.fitting.search.full_model import FullModel
from qpfit.numerics.arrays import Array

RELIEVED = 0.6  # a milder anisotropy that cuts χ² to this share shows that the anisotropy was the cause
CORE_SLOPES = -0.3, 0.1  # a density whose first e-fold has a slope between these has a flat core


def blame_request(miss: Finding, term: Tabulated, full: FullModel) -> Finding | None:
    """Return the miss as a failure with its cause, if the basis or the anisotropy is to blame; None if the data are."""
    assumptions, objective, series = full.assumptions, full.fit.objective, term.series
    failure = replace(miss, what=What.SYSTEMATIC_MISS, severity=Severity.FAILURE)

    def predicted(by: FullModel) -> Array:
        return term.residuals(by.equilibrium(), by.values)[0].predicted

    def relieved_by(mild: Anisotropy) -> FullModel | None:
        parameters = objective.parameters.holding(ParameterKind.DYNAMICAL, full.fit.trial.x)
        parameters = replace(
            parameters, given=parameters.given | {name: getattr(mild, name) for name in ANISOTROPY_NAMES}
        )
        structure = [other for other in objective.terms if not other.series.is_kinematic]
        freed = FullModel(best_fit(structure, [], parameters, objective.smoothing.span)[0])
        relaxed, strict = (float(np.sum(series.noise.whiten(predicted(by)) ** 2)) for by in (freed, full))
        return freed if relaxed < RELIEVED * strict else None

    if assumptions.basis == "analytic" and not Residuals(series, predicted(full)).worst_miss():
        return replace(failure, remedy=Remedy.SPLINE_BASIS)
    # The mildest constant anisotropy that leaves room for a core, even around a black hole.
    anisotropy, mild = assumptions.anisotropy, Anisotropy(-0.6 if assumptions.external else 0.0)
    try:
        if not (anisotropy.is_constant and anisotropy.beta0 == mild.beta0):
            freed = relieved_by(mild)
            return (
                explained(failure, Feasibility(freed.law(), assumptions, objective.smoothing.span)) if freed else None
            )
        core = None if assumptions.external else _flat_core_radius(term)
        if core and relieved_by(Anisotropy(-0.5, 0.0, core)):
            return replace(failure, remedy=Remedy.TANGENTIAL_CORE, details={**miss.details, "radius": core})
    except InputError:
        pass
    return None


def _flat_core_radius(term: Tabulated) -> float | None:
    """Return the radius at which the profile has fallen to half its central value, or None unless it starts flat."""
    seen = term.series.take(term.series.value > 0)
    x, y = np.log(seen.radius), np.log(seen.value)
    inner, below = x <= max(x[0] + 1, x[2]), np.flatnonzero(y < y[:3].mean() - np.log(2))
    slope = np.polyfit(x[inner], y[inner], 1)[0]
    return float(seen.radius[below[0]]) if CORE_SLOPES[0] < slope < CORE_SLOPES[1] and len(below) else None
