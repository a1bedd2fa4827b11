"""The quadratic programme, and the test that every answer must pass."""

from dataclasses import dataclass

import numpy as np
import scipy

from qpfit.numerics.arrays import Array, Mask

FEASIBLE = 1e-9  # the largest violation of a constraint, relative to the size of the answer
OPTIMAL = 1e-6  # the largest cosine between the residual and a direction that the constraints leave open
ROUNDING = 1e-6  # times OPTIMAL and the target's norm: the gradient that rounding alone can leave


@dataclass(frozen=True, eq=False)
class Problem:
    """A least-squares problem with linear inequalities.

    It minimises |matrix·x − target|² subject to constraints·x ≥ floor, or to x ≥ floor if there are no constraints.
    """

    matrix: Array
    target: Array
    constraints: Array | None = None
    floor: Array | float = 0.0

    def slack(self, x: Array) -> Array:
        """Return the margin by which the solution x meets each constraint; a violated one is negative."""
        return (x if self.constraints is None else self.constraints @ x) - self.floor

    def _size(self, x: Array) -> float:
        return float(np.abs(x).max()) or 1.0

    def infeasibility(self, x: Array) -> float:
        """Return the largest violation of a constraint, relative to the largest |x|."""
        return abs(float(np.max(-self.slack(x), initial=0.0))) / self._size(x)

    def active(self, x: Array, tolerance: float = FEASIBLE) -> Mask:
        """Return which constraints bind at x, or are violated, to a `tolerance` relative to the largest |x|."""
        return self.slack(x) <= tolerance * self._size(x)

    def suboptimality(self, x: Array) -> float:
        """How far the Karush–Kuhn–Tucker conditions are from holding, for a matrix with unit columns.

        The gradient is measured against the residual: with ill-conditioning it is small long before the optimum.
        """
        residual = self.matrix @ x - self.target
        gradient, active = self.matrix.T @ residual, self.active(x)
        if self.constraints is None:
            gradient[active] = np.minimum(gradient[active], 0)
        elif active.any() and gradient.any():
            normals = self.constraints[active].T
            gradient = gradient - normals @ non_negative_least_squares(normals, gradient)
        scale = np.linalg.norm(residual) + ROUNDING * np.linalg.norm(self.target)
        return float(np.abs(gradient).max() / scale) if scale else 0.0

    def is_solved_by(self, x: Array) -> bool:
        """Return whether x is finite, feasible and optimal, to the tolerances FEASIBLE and OPTIMAL."""
        return bool(np.isfinite(x).all() and self.infeasibility(x) <= FEASIBLE and self.suboptimality(x) <= OPTIMAL)


@dataclass(frozen=True, eq=False)
class Solution:
    """A checked answer x, with the solver's name and how well the answer met the checks."""

    x: Array
    solver: str
    infeasibility: float
    suboptimality: float
    constrained: bool  # whether any constraint is active
    replaced: bool = False  # the solver's own answer failed the check, and NNLS carried it on to the optimum


def non_negative_least_squares(matrix: Array, target: Array) -> Array:
    """Return the x ≥ 0 that minimises |matrix·x − target|."""
    return scipy.optimize.nnls(matrix, target, maxiter=50 * max(matrix.shape))[0]
