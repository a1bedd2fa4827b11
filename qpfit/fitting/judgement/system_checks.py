"""Checks on a system as a whole: its stability, and whether its populations lie in one potential."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scipy.special import chdtrc

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.model_checks import stability_finding
from qpfit.model.stability import joint_stability, may_be_unstable
from qpfit.model.system import System, live_populations, parts_of, units_of

if TYPE_CHECKING:
    from qpfit.fitting.posterior.agreement import PotentialAgreement

BY_CHANCE = 0.005  # populations disagree if they would do so this seldom in one potential
MODEST = 1.4  # a larger ratio of the masses that they ask for, 18% in speed, fails the fit
ONE_POTENTIAL = 0.01  # a larger error of ln M in a population's potential makes the fit approximate


def check_system(
    system: System, mismatches: dict[str, float], agreement: PotentialAgreement | None, has_data: bool
) -> list[Finding]:
    """Return the findings on a whole system: whether its populations share one potential, and its stability.

    `mismatches` has the error of ln M in each population's potential.
    """
    findings = [
        Finding(What.PARTS_DISAGREE, Severity.APPROXIMATE, size, details={"name": name})
        for name, size in mismatches.items()
        if size > ONE_POTENTIAL
    ]
    findings += _check_agreement(agreement) if agreement else []
    live = [model.core for model in live_populations(system)]
    if system.verdict != "failed" and any(map(may_be_unstable, live)):
        fixed = [name for name, part in parts_of(system).items() if not part.model and not part.masses[0].is_point]
        remark = f"The parts without an F were held fixed: {', '.join(fixed)}." if fixed else ""
        findings.append(stability_finding(joint_stability(live, only_bars=True), units_of(system), has_data, remark))
    return findings


def _check_agreement(agreement: PotentialAgreement) -> list[Finding]:
    factors = agreement.factors
    if chdtrc(len(factors) - 1, max(agreement.gain, 0)) > BY_CHANCE:
        return []
    lighter, *_, heavier = sorted(factors, key=factors.__getitem__)
    ratio = factors[heavier] / factors[lighter]
    details: dict[str, float | str] = {"heavier": heavier, "lighter": lighter, "gain": agreement.gain}
    severity = Severity.FAILURE if ratio > MODEST else Severity.APPROXIMATE
    return [Finding(What.POTENTIALS_DIFFER, severity, ratio, details=details)]
