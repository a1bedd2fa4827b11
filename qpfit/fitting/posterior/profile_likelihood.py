"""Whether the data need a mass: it is stepped, and all other parameters are fitted again at each step.

Unlike a percentile of the posterior, that does not depend on how far the prior reaches towards zero.
"""

import numpy as np

from qpfit.fitting.optimiser import Minimum, minimise_misfit
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.uncertainty import MassNeed
from qpfit.numerics.arrays import Array

ONE_SIDED_95, DETECTED = 2.71, 6.0  # rises of χ²; noise alone passes the last once in 140 times
MOST_STEPS, LONGEST_STEP = 14, 2.5  # along a profile: the most steps, and the longest in ln M
STRIDE = 1.3  # standard deviations in a step
REFINEMENTS = 2  # of an upper limit, between the steps on either side


def need_for_mass(posterior: Posterior, best: Minimum, k: int) -> MassNeed:
    """Return whether the data need the external mass whose coordinate is k, and if not, any upper limit."""
    step = min(float(np.sqrt(np.linalg.inv(best.curvature + np.eye(len(best.x)))[k, k])), 0.7)
    if _profile(posterior, best, k, -2 * step)[1][-1] >= DETECTED:
        return MassNeed(True)
    points, rises = _profile(posterior, best, k, step)
    if rises[-1] <= ONE_SIDED_95:
        return MassNeed(False)
    last = int(np.flatnonzero(rises <= ONE_SIDED_95)[-1])
    ends, roots = points[last : last + 2], np.sqrt(np.maximum(rises[last : last + 2], 0))
    for refinement in range(REFINEMENTS + 1):  # the root of the rise is nearly linear in the mass itself
        limit = float(np.log(np.interp(np.sqrt(ONE_SIDED_95), roots, np.exp(ends[:, k]))))
        if refinement < REFINEMENTS:
            x, chi2 = _best_with_held(
                posterior, ends[0] + (ends[1] - ends[0]) * (limit - ends[0, k]) / np.ptp(ends[:, k]), k
            )
            side = int(chi2 - best.chi2 > ONE_SIDED_95)
            ends[side], roots[side] = x, np.sqrt(max(chi2 - best.chi2, 0))
    return MassNeed(False, limit)


def _profile(posterior: Posterior, best: Minimum, k: int, step: float) -> tuple[Array, Array]:
    """Return the best x at each step of coordinate k, and the rises of χ²."""
    low, high = (bound[k] for bound in posterior.parameters.bounds)
    points, rises = [posterior.nearest_allowed(best.x)], [0.0]
    while len(points) <= MOST_STEPS and rises[-1] < DETECTED and points[-1][k] != (low if step < 0 else high):
        x = points[-1].copy()
        if len(points) > 1:  # along the path as it has gone
            x += (points[-1] - points[-2]) * step / (points[-1][k] - points[-2][k])
        x[k] = np.clip(points[-1][k] + step, low, high)
        x, chi2 = _best_with_held(posterior, x, k)
        points.append(x)
        rises.append(chi2 - best.chi2)
        climb = np.sqrt(max(rises[-1], 0)) - np.sqrt(max(rises[-2], 0))
        step = np.clip(step * np.clip(STRIDE / max(climb, 1e-3), 0.7, 2.5), -LONGEST_STEP, LONGEST_STEP)
    return np.array(points), np.array(rises)


def _best_with_held(posterior: Posterior, x: Array, k: int) -> tuple[Array, float]:
    """Return the best coordinates with coordinate k held as it is in x, and their χ²."""
    low, high = (np.delete(bound, k) for bound in posterior.parameters.bounds)
    found = minimise_misfit(
        lambda others: posterior.misfit(np.insert(others, k, x[k])), np.delete(x, k), (low, high), most=8, done=0.04
    )
    return np.insert(found.x, k, x[k]), found.chi2
