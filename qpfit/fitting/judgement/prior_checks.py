"""Say where a prior, and not the data, sets an estimate."""

from collections.abc import Iterator

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.parameters import Parameter, Values

TENSION = 3.0  # standard deviations of its prior, by which the data may pull a value without remark


def check_priors(parameters: list[Parameter], values: Values, estimates: dict[str, Estimate]) -> Iterator[Finding]:
    for parameter in parameters:
        estimate, x = estimates[parameter.public_name], parameter.coordinate(values[parameter.name])
        details = {"name": parameter.public_name, "prior": parameter.prior.text or "the default"}
        at_limit = min(abs(x - limit) for limit in parameter.limits) < 1e-3
        if parameter.prior.text and estimate.at_bound and not at_limit and estimate.upper_limit is None:
            yield Finding(What.AT_PRIOR_BOUND, Severity.WARNING, details=details)
        elif (distance := abs(parameter.prior.residual(x))) > TENSION:
            yield Finding(What.AGAINST_PRIOR, Severity.WARNING, distance, details=details)
        elif parameter.prior.text and not estimate.constrained:
            yield Finding(What.PRIOR_DECIDES, details=details)
    if loose := [name for name, estimate in estimates.items() if not estimate.constrained]:
        yield Finding(What.UNCONSTRAINED, details={"names": ", ".join(loose)})
