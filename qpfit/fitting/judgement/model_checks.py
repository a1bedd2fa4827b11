"""Checks that every fitted model gets, whatever it was fitted to."""

from collections.abc import Iterator

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What, rank
from qpfit.fitting.weights.self_consistency import ACCEPTABLE
from qpfit.fitting.weights.weighted import Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.stability import HELD_FIXED, Stability, holds_much_fixed, may_be_unstable, stability_of
from qpfit.profiles.matter import DarkParts
from qpfit.units import Units

LIGHT_SPEED, RELATIVISTIC = 299_792.458, 0.1  # km/s, and the share of it beyond which a model fails


def check_model(fit: Weighted, inconsistency: float, assumptions: Assumptions) -> Iterator[Finding]:
    """Yield a finding if the model is relativistic, not self-consistent, or not solved as it was asked.

    Orbits faster than light raise an `InputError`.
    """
    speed = float(np.exp(fit.core.well.log_vc2(np.array(fit.core.centre)) / 2)) / LIGHT_SPEED
    if assumptions.units and speed > 1:
        raise InputError(
            f"the orbits would be {speed:.2g} times as fast as light. If the density counts particles, give the mass "
            "of one as mass_scale (--mass-scale 1.9e-24g for an electron and its share of ions); or check the units"
        )
    if assumptions.units and speed > RELATIVISTIC:
        yield Finding(What.TOO_FAST, Severity.FAILURE, speed, weight=FIRST)
    if inconsistency > ACCEPTABLE:
        yield Finding(What.INCONSISTENT, Severity.FAILURE, inconsistency, weight=0.0)
    if fit.signs_dropped:
        yield Finding(What.SIGNS_DROPPED, Severity.WARNING)
    elif fit.solution.replaced:
        yield Finding(What.SOLVER_REPLACED, Severity.WARNING, details={"solver": fit.solution.solver})


def kind_unknown(dark: DarkParts, assumptions: Assumptions, quantity: str) -> Finding:
    """Return the warning that this quantity depends on which masses were taken to be dark."""
    names = ("the fitted density",) * assumptions.self_gravity + assumptions.external_names
    return Finding(What.KIND_UNKNOWN, Severity.WARNING, details={"quantity": quantity, "choice": dark.in_words(names)})


def check_stability(core: Equilibrium, assumptions: Assumptions, others: list[Finding], is_law: bool) -> list[Finding]:
    """Return the finding on whether the model forms a bar, if it has its own gravity and may be unstable.

    Only a model that the other findings leave usable is tested.
    """
    if not assumptions.self_gravity or rank(others).verdict == "failed" or not may_be_unstable(core):
        return []
    remark = HELD_FIXED if holds_much_fixed(core) else ""
    return [stability_finding(stability_of(core, only_bars=True), assumptions.units, not is_law, remark)]


def stability_finding(found: Stability, units: Units | None, has_data: bool, remark: str) -> Finding:
    """Return a warning if a bar grows, or else a note that none does."""
    what, severity = (What.UNSTABLE, Severity.WARNING) if found.bar else (What.STABILITY, Severity.NOTE)
    cause = Finding(What.MODE_FROM_DATA) if has_data and found.bar else None
    return Finding(what, severity, cause=cause, details={"mode": f"{found.in_words(units)} {remark}".rstrip()})
