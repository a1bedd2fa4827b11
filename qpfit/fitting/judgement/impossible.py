"""Why a density does not admit an anisotropy, and what would work."""

from dataclasses import replace

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.fitting.judgement.findings import Finding, Remedy, What, spans_where
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.fitting.laws.spline_layout import lay_out


def obstacle(feasibility: Feasibility, anisotropy: Anisotropy) -> Finding:
    """Return what makes F negative, for an anisotropy that is known to be impossible."""
    law = feasibility.law
    layout = lay_out(law, Setting.of(feasibility.well, anisotropy))
    t, violated = feasibility.slope_violation(anisotropy, layout.checked)
    if violated.any():
        return Finding(What.SLOPE_LIMIT, where=spans_where(np.exp(law.axis.log_r(t)), violated))
    if not layout.tail_is_possible:
        return Finding(What.ABRUPT_END)
    t, h, _ = feasibility.unconstrained(anisotropy)
    at_point_mass = h[0] < 0 and any(mass.is_point for mass in feasibility.assumptions.external)
    where = spans_where(np.exp(law.axis.log_r(t)), h <= min(h.min() / 20, 0))
    return Finding(What.NEGATIVE_F_AT_POINT_MASS if at_point_mass else What.NEGATIVE_F, where=where)


def explained(miss: Finding, feasibility: Feasibility) -> Finding | None:
    """Return the miss with its cause and remedy if F ≥ 0 is to blame for it, or else None."""
    anisotropy = feasibility.assumptions.anisotropy
    if feasibility.margin(anisotropy) >= 0:
        return None
    if feasibility.signed_weights_suffice(anisotropy):
        return None if feasibility.assumptions.signed else replace(miss, remedy=Remedy.SIGNED_WEIGHTS)
    cause = Finding(What.IMPOSSIBLE, cause=obstacle(feasibility, anisotropy))
    if (nearest := feasibility.nearest(anisotropy)) is None:
        return replace(miss, cause=cause, remedy=Remedy.OTHER_DENSITY)
    return replace(miss, cause=cause, remedy=Remedy.OTHER_ANISOTROPY, details={**miss.details, "nearest": nearest})
