"""Find the parameters that F ≥ 0 limits more than the data do."""

import numpy as np

from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.parameters import Kind
from qpfit.fitting.posterior.posterior import Posterior

REACH = 1.5  # standard deviations that the data and the priors would allow without F ≥ 0
DECISIVE = 4.0  # the χ² that F ≥ 0 must cost there; the data themselves ask REACH²
LONGEST = 1.0  # of that step, in the coordinate, beyond which the curvature is no guide


def limited_by_positivity(posterior: Posterior, peak: Minimum) -> list[int]:
    """Return the places of the values of β and of the external masses' parameters that run into F ≥ 0."""
    parameters, best = posterior.parameters, posterior.nearest_allowed(peak.x)
    matrix = np.delete(peak.linearised().system[0], posterior.rows_of_positivity(best), axis=0)
    covariance = np.linalg.inv(matrix.T @ matrix + np.diag([p.prior.half_interval**-2 for p in parameters.free]))
    at_best, found = posterior.cost_of_positivity(best), []
    for k in parameters.places(Kind.BETA | Kind.EXTERNAL_SHAPE | Kind.EXTERNAL_MASS):
        step = covariance[k] * min(REACH / np.sqrt(covariance[k, k]), LONGEST / covariance[k, k])
        for x in (posterior.nearest_allowed(peak.x + step), posterior.nearest_allowed(peak.x - step)):
            if (cost := posterior.cost_of_positivity(x) - at_best) > DECISIVE and 2 * cost > posterior.misfit(
                x
            ).chi2 - peak.chi2:
                found.append(k)
                break
    return found
