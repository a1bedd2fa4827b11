"""Whether several populations ask for the same potential: each is given a factor on all the mass that it feels."""

from dataclasses import dataclass, replace

from qpfit.fitting.posterior.inference import Ended, peak_near
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.priors import gravity_factor


@dataclass(frozen=True)
class Agreement:
    factors: dict[str, float]  # for each population with kinematics, against the first
    gain: float  # by which they lower χ²


def agreement_of(ends: list[Ended]) -> Agreement | None:
    """Return None unless two populations have velocities."""
    posterior, peak = peak_near(ends)
    moving = [i for i, own in enumerate(posterior.populations) if any(data.dispersions for data in own.measurements)]
    if len(moving) < 2:
        return None
    apart = Posterior(
        tuple(
            replace(own, parameters=replace(own.parameters, free=(*own.parameters.free, gravity_factor())))
            if i in moving[1:]
            else own
            for i, own in enumerate(posterior.populations)
        )
    )
    x = posterior.nearest_allowed(peak.x)
    best = apart.descend(apart.joined([x[places] for places in posterior.places]))
    values = apart.values(apart.nearest_allowed(best.x))
    factors = {apart.populations[i].parameters.assumptions.part: values[i].get("gravity_factor", 1.0) for i in moving}
    return Agreement(factors, peak.chi2 - best.chi2)
