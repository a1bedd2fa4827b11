"""Checks on a system as a whole: its stability, and whether its populations lie in one potential."""

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.model_checks import stability_finding
from qpfit.model.stability import joint_stability, may_be_unstable
from qpfit.model.system import System, live_populations, parts_of, units_of

ONE_POTENTIAL = 0.01  # a larger error of ln M in a population's potential makes the fit approximate


def check_system(system: System, mismatches: dict[str, float], has_data: bool) -> list[Finding]:
    """`mismatches` has that error for each population."""
    findings = [
        Finding(What.PARTS_DISAGREE, Severity.APPROXIMATE, size, details={"name": name})
        for name, size in mismatches.items()
        if size > ONE_POTENTIAL
    ]
    live = [model.core for model in live_populations(system)]
    if system.verdict != "failed" and any(map(may_be_unstable, live)):
        fixed = [name for name, part in parts_of(system).items() if not part.model and not part.masses[0].is_point]
        remark = f"The parts without an F were held fixed: {', '.join(fixed)}." if fixed else ""
        findings.append(stability_finding(joint_stability(live, only_bars=True), units_of(system), has_data, remark))
    return findings
