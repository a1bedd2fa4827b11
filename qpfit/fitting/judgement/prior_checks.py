"""Whether the priors or a degeneracy, and not the data, decide an estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, What
from qpfit.fitting.judgement.intervals import Estimate, Intervals, one_sigma
from qpfit.fitting.likelihood.tabulated import Tabulated, trades_with_beta
from qpfit.fitting.parameters import Parameter, ParameterKind, Parameters, ParameterValues
from qpfit.fitting.problem import FitProblem
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium

DEFAULT = "the default"
TENSION = 3.0  # standard deviations of its prior, by which the data may pull a value without remark
PLACES = np.log([0.4, 1, 2.5])  # where the best fit's mass is compared with the draws', in half-mass radii
# A best mass is atypical if it lies further from the posterior's median than this in ln M, and than so many errors.
NOTICEABLE, ERRORS = np.log(1.1), 2.0


def check_priors(
    parameters: list[Parameter], values: ParameterValues, estimates: dict[str, Estimate]
) -> Iterator[Finding]:
    """Yield a finding for each parameter that its prior holds back or decides, and one for all unconstrained ones."""
    for parameter in parameters:
        estimate, x = estimates[parameter.public_name], parameter.coordinate(values[parameter.name])
        details = {"name": parameter.public_name, "prior": parameter.prior.text or DEFAULT}
        # No wider prior could help at a limit of the possible values, such as β = 1 or no background.
        at_limit = min(abs(x - limit) for limit in parameter.limits) < 1e-3
        at_limit |= parameter.kind is ParameterKind.DENSITY_NUISANCE and abs(x) < 1e-3 and not parameter.logarithmic
        if estimate.at_bound and not at_limit and estimate.upper_limit is None:
            yield Finding(What.AT_PRIOR_BOUND, Severity.WARNING, details=details)
        elif (distance := _tension(parameter, x)) > TENSION:
            yield Finding(What.AGAINST_PRIOR, Severity.WARNING, distance, details=details)
        elif parameter.prior.text and not estimate.constrained:
            yield Finding(What.PRIOR_DECIDES, details=details)
    if loose := [name for name, estimate in estimates.items() if not estimate.constrained]:
        yield Finding(What.UNCONSTRAINED, details={"names": ", ".join(loose)})


def check_undetected_masses(
    parameters: Parameters, tables: Sequence[Tabulated], estimates: dict[str, Estimate]
) -> Iterator[Finding]:
    """Warn if an external mass is undetected, and could be traded for another β.

    Most of a log-uniform prior lies at masses too small to matter, and there one dispersion does fix β.
    """
    masses = [parameters.free[k] for k in parameters.places(ParameterKind.EXTERNAL_MASS)]
    names = [mass.public_name for mass in masses if mass.public_name in estimates and not mass.prior.text]
    undetected = [name for name in names if not estimates[name].constrained]
    # A lens fixes one number, which the free mass takes up.
    if undetected and trades_with_beta(parameters, [own for own in tables if own.series.role != "projected_mass"]):
        yield Finding(What.MASS_OR_BETA, Severity.WARNING, details={"names": ", ".join(undetected)})


def _tension(parameter: Parameter, x: float) -> float:
    """Return by how many standard deviations x misses its prior: in the value or its logarithm, whichever is less."""
    prior, in_coordinate = parameter.prior, abs(parameter.prior.residual(x))
    if prior.table is None or not parameter.logarithmic:
        return in_coordinate
    least = np.min(prior.table[1] ** 2 + 2 * prior.table[0])
    return min(in_coordinate, float(np.sqrt(max(in_coordinate**2 + 2 * x - least, 0))))


def blaming_priors(findings: list[Finding]) -> list[Finding]:
    """Return the findings, with a wider prior as the remedy for every miss if the data strain one of the user's.

    That is then the first thing to try.
    """
    strained = [
        str(finding.details["name"])
        for finding in findings
        if finding.what in (What.AT_PRIOR_BOUND, What.AGAINST_PRIOR) and finding.details["prior"] != DEFAULT
    ]

    def blamed(miss: Finding) -> Finding:
        return replace(
            miss, cause=None, remedy=Remedy.WIDER_PRIOR, details={**miss.details, "names": ", ".join(strained)}
        )

    return [blamed(f) if strained and f.what in (What.SYSTEMATIC_MISS, What.MODEST_MISS) else f for f in findings]


def check_best_is_typical(intervals: Intervals, problem: FitProblem, core: Equilibrium) -> Iterator[Finding]:
    """Warn if the best fit's enclosed mass lies far from the median of the posterior's draws."""
    known = intervals.uncertainty
    if not (known.is_sampled and problem.parameters.vary(ParameterKind.ANISOTROPY) and problem.dispersions):
        return
    log_r = np.clip(np.log(core.mass.radius_enclosing(0.5)) + PLACES, *data_span(problem.dispersions))
    best, *drawn = map(np.logaddexp.reduce, map(intervals.log_masses(log_r), (intervals.best, *known.draws)))
    offsets = np.array(drawn) - best
    offset, (low, high) = np.median(offsets, axis=0), one_sigma(offsets)
    offset = offset * (np.abs(offset) > np.maximum(NOTICEABLE, ERRORS * (high - low) / 2))
    if offset[worst := np.argmax(np.abs(offset))]:
        radius = float(np.exp(log_r[worst]))
        yield Finding(What.BEST_ATYPICAL, Severity.WARNING, float(np.exp(offset[worst])), ((radius, radius),))
