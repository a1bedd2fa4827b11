"""Intervals that follow a valley: one parameter is stepped, and the others are fitted again at each step."""

import numpy as np

from qpfit.fitting.optimiser import Minimum, minimise_misfit
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.uncertainty import DETECTED, Side
from qpfit.numerics.arrays import Array

MOST_STEPS, LONGEST_STEP = 14, 2.5


def profile(posterior: Posterior, best: Minimum, k: int) -> tuple[Side, Side]:
    """Below and above coordinate k."""
    first_step = min(float(np.sqrt(np.linalg.inv(best.curvature + np.eye(len(best.x)))[k, k])), 0.7)
    return _side(posterior, best, k, -first_step), _side(posterior, best, k, first_step)


def _side(posterior: Posterior, best: Minimum, k: int, step: float) -> Side:
    low, high = (bound[k] for bound in posterior.parameters.bounds)
    points, rises = [posterior.nearest_allowed(best.x)], [0.0]
    while len(points) <= MOST_STEPS and rises[-1] < DETECTED and points[-1][k] != (low if step < 0 else high):
        x = points[-1].copy()
        if len(points) > 1:  # along the valley as it has gone
            x += (points[-1] - points[-2]) * step / (points[-1][k] - points[-2][k])
        x[k] = np.clip(points[-1][k] + step, low, high)
        x, chi2 = _best_with_held(posterior, x, k)
        points.append(x)
        rises.append(chi2 - best.chi2)
        climb = np.sqrt(max(rises[-1], 0)) - np.sqrt(max(rises[-2], 0))
        step = np.clip(step * np.clip(0.9 / max(climb, 1e-3), 0.7, 2.5), -LONGEST_STEP, LONGEST_STEP)
    return Side(np.array(points), np.array(points)[:, k], np.array(rises))


def _best_with_held(posterior: Posterior, x: Array, k: int) -> tuple[Array, float]:
    low, high = (np.delete(bound, k) for bound in posterior.parameters.bounds)
    found = minimise_misfit(
        lambda others: posterior.misfit(np.insert(others, k, x[k])), np.delete(x, k), (low, high), most=8, done=0.04
    )
    return np.insert(found.x, k, x[k]), found.chi2
