"""Intervals that follow a valley: one parameter is stepped, and the others are fitted again at each step."""

import numpy as np

from qpfit.fitting.dynamics.landscape import Landscape
from qpfit.fitting.dynamics.minimise import Minimum, minimise
from qpfit.fitting.uncertainty import DETECTED, Side

MOST_STEPS, LONGEST_STEP = 14, 2.5


def profile(landscape: Landscape, best: Minimum, k: int) -> tuple[Side, Side]:
    """Below and above coordinate k."""
    (low, high), others = landscape.bounds, np.arange(len(best.x)) != k
    first = min(float(np.sqrt(np.linalg.inv(best.curvature + np.eye(len(others)))[k, k])), 0.7)
    sides = []
    for direction, bound in ((-1, low[k]), (1, high[k])):
        points, rises, step = [best.x], [0.0], first
        while len(points) <= MOST_STEPS and rises[-1] < DETECTED and points[-1][k] != bound:
            x = points[-1].copy()
            if len(points) > 1:  # along the valley as it has gone
                x += (points[-1] - points[-2]) * step / abs(points[-1][k] - points[-2][k])
            x[k] = np.clip(points[-1][k] + direction * step, low[k], high[k])
            found = minimise(landscape.cost, x, low, high, others, done=0.04, most=8)
            points.append(found.x)
            rises.append(2 * (found.cost - best.cost))
            climb = np.sqrt(max(rises[-1], 0)) - np.sqrt(max(rises[-2], 0))
            step = min(step * np.clip(0.9 / max(climb, 1e-3), 0.7, 2.5), LONGEST_STEP)
        sides.append(Side(np.array(points), np.array(points)[:, k], np.array(rises)))
    return sides[0], sides[1]
