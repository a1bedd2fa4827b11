"""Whether several populations ask for the same potential: each is given a factor on all the mass that it feels."""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.fitting.posterior.inference import Ended, peak_near
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.priors import gravity_factor


@dataclass(frozen=True)
class PotentialAgreement:
    """The factor on the mass that each population asks for, and how much better the fit is with them."""

    factors: dict[str, float]  # for each population with kinematics, against the first
    gain: float  # by which they lower χ²


def agreement_of(ends: list[Ended]) -> PotentialAgreement | None:
    """Return how well the populations agree on the potential, or None unless two of them have velocities.

    Errors that were enlarged to cover a miss would hide it. So the tables keep their first errors, and the gain is
    measured against the scatter that remains when the populations are apart.
    """
    posterior, peak = peak_near(
        [(own, replace(end, error_scales=np.minimum(end.error_scales, own.first_scales))) for own, end in ends]
    )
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
    x = apart.nearest_allowed(best.x)
    values = apart.values(x)
    rows = np.concatenate(
        [
            own.table_residuals(own.misfit(x[places], at))
            for own, places, at in zip(apart.populations, apart.places, values, strict=True)
        ]
    )
    factors = {apart.populations[i].parameters.assumptions.part: values[i].get("gravity_factor", 1.0) for i in moving}
    return PotentialAgreement(factors, (peak.chi2 - best.chi2) / max(rows @ rows / max(len(rows), 1), 1))
