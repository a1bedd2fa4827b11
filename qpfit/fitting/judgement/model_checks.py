"""Checks that every fitted model gets, whatever it was fitted to."""

from collections.abc import Iterator

from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.weights.self_consistency import ACCEPTABLE
from qpfit.fitting.weights.weighted import Weighted

UNSTABLE = 1.7  # 2T_r/T_t above which radial orbits may be unstable


def check_model(fit: Weighted, inconsistency: float, assumptions: Assumptions) -> Iterator[Finding]:
    if inconsistency > ACCEPTABLE:
        yield Finding(What.INCONSISTENT, Severity.FAILURE, inconsistency)
    if fit.signs_dropped:
        yield Finding(What.SIGNS_DROPPED, Severity.WARNING)
    elif fit.solution.replaced:
        yield Finding(What.SOLVER_REPLACED, Severity.WARNING, details={"solver": fit.solution.solver})
    is_radial = any(max(part.anisotropy.beta0, part.anisotropy.beta_inf) > 0 for part in fit.core.parts)
    if assumptions.self_gravity and is_radial and (ratio := fit.core.radial_orbit_ratio) > UNSTABLE:
        yield Finding(What.UNSTABLE, Severity.WARNING, ratio, details={"limit": UNSTABLE})
