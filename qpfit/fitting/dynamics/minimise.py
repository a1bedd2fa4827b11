"""Levenberg–Marquardt for a `Cost` within bounds, by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from qpfit.fitting.dynamics.terms import Cost
from qpfit.numerics.arrays import Array, Mask

DIFFERENCE = 1e-3  # wide enough to step over the kinks of interpolation
LONGEST = 1.5  # step in any coordinate


@dataclass(frozen=True, eq=False)
class Minimum:
    x: Array
    cost: float
    curvature: Array  # among the coordinates that were varied


def derivatives(cost: Callable[[Array], Cost], x: Array, here: Cost, high: Array, free: Mask) -> tuple[Array, Array]:
    """The gradient, and the Jacobian (free, vector) of the cost's vector."""
    gradient, jacobian = [], []
    for k in np.flatnonzero(free):
        step = DIFFERENCE if x[k] + DIFFERENCE <= high[k] else -DIFFERENCE
        there = cost(x + step * np.eye(len(x))[k])
        jacobian.append((there.vector - here.vector) / step)
        gradient.append((there.value - here.value) / step - step / 2 * jacobian[-1] @ jacobian[-1])
    return np.array(gradient), np.reshape(jacobian, (len(gradient), len(here.vector)))


def minimise(
    cost: Callable[[Array], Cost], x: Array, low: Array, high: Array, free: Mask, done: float = 0.01, most: int = 40
) -> Minimum:
    x, damping, identity = np.clip(x, low, high), 0.3, np.eye(free.sum())
    here, curvature = cost(x), identity
    for _ in range(most if free.any() else 0):
        gradient, jacobian = derivatives(cost, x, here, high, free)
        curvature, gain = jacobian @ jacobian.T, 0.0
        bounds = np.maximum(low - x, -LONGEST)[free], np.minimum(high - x, LONGEST)[free]
        for _ in range(7):
            root = np.linalg.cholesky(curvature + (damping + 1e-12 * np.trace(curvature)) * identity)
            step = np.zeros(len(x))
            step[free] = scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, gradient), bounds, "bvls").x
            there = cost(moved := np.clip(x + step, low, high))
            if there.value < here.value:
                x, gain, here, damping = moved, here.value - there.value, there, max(damping / 5, 1e-3)
                break
            damping = max(6 * damping, 1.0)
        if gain < done:
            break
    return Minimum(x, here.value, curvature)
