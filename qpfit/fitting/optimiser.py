"""The one optimiser: Levenberg–Marquardt within bounds, each step a QP.

It moves any `SearchPoint`. The search through tables supplies exact derivatives; `minimise_misfit` takes differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np
import scipy

from qpfit import qp
from qpfit.errors import SolverError
from qpfit.numerics.arrays import Array

DONE = 0.02  # a step that promises less than this in χ² ends a search
DIFFERENCE = 1e-3  # of a coordinate, in finite differences; wide enough to step over the kinks of interpolation
LONGEST_STEP = 1.5  # in any coordinate, where the derivatives are differences
LEAST_CURVATURE = 1e-3  # keeps a step defined along a coordinate that changes nothing
FEW_COORDINATES = 12  # up to this many, plain least squares is tried before the QP


@dataclass(frozen=True, eq=False)
class Misfit:
    """χ² = −2 ln L, up to a constant, with what the optimiser needs for its gradient and curvature.

    With J the derivatives of `vector` (n,), the gradient of χ²/2 is Jᵀ·`pulls` and its curvature is JᵀJ.
    """

    chi2: float
    vector: Array
    pulls: Array

    @classmethod
    def of_residuals(cls, residuals: Array) -> "Misfit":
        """Return the misfit of Gaussian rows, from each one's (model − data)/error."""
        return cls(float(residuals @ residuals), residuals, residuals)

    @classmethod
    def of_objects(cls, log_likelihoods: Array) -> "Misfit":
        """Return the misfit of many independent objects, from each one's ln L.

        The outer products of their gradients estimate the curvature.
        """
        return cls(-2 * float(log_likelihoods.sum()), -log_likelihoods, np.ones(len(log_likelihoods)))

    def __add__(self, other: "Misfit") -> "Misfit":
        return Misfit(self.chi2 + other.chi2, np.append(self.vector, other.vector), np.append(self.pulls, other.pulls))


class SearchPoint(Protocol):
    """A place in a search, with all that `minimise` needs to step on from it."""

    @property
    def chi2(self) -> float:
        """The χ² here, which the search minimises."""

    @property
    def system(self) -> tuple[Array, Array]:
        """The matrix (rows, n) and the residuals (rows,) of the linearised problem, once `linearised`."""

    @property
    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step (n,) in each coordinate."""

    @property
    def stiffness(self) -> Array:
        """How strongly damping holds each coordinate, (n,)."""

    def linearised(self) -> Self:
        """Return the same point with its derivatives computed."""

    def moved(self, step: Array) -> Self | None:
        """Return the point one step (n,) away, or None if there is no model there."""


P = TypeVar("P", bound=SearchPoint)


def minimise(point: P, most: int, done: float = DONE, retuned: Callable[[P], P | None] | None = None) -> tuple[P, bool]:
    """Return the best point within `most` steps, and whether the search converged.

    Before each step but the last ten, `retuned` may replace the point by one whose χ² is defined anew.
    """
    damping, gain = 0.0, np.inf
    for iteration in range(most):
        if retuned is None and gain < 2 * done:
            return point, True
        point = point.linearised()
        other = retuned(point) if retuned and iteration < most - 10 else None
        if gain < 2 * done and other is None:
            return point, True
        better, damping, gain = _advance(other or point, damping, done)
        if better is None and other is None:
            return point, gain == 0
        point = better or other or point
    return point, False


def _advance(point: P, damping: float, done: float) -> tuple[P | None, float, float]:
    """Take one step, and return the better point (None if there is none), the next damping, and the gain in χ²."""
    matrix, residuals = point.system
    for attempt in range(12):
        step = _step(point, damping)
        promise = residuals @ residuals - np.sum((residuals + matrix @ step) ** 2)
        if promise < done:
            if attempt == 0 and damping > 1:
                damping = 0.0  # it may only be the damping that promises little
                continue
            return None, damping, 0.0
        with np.errstate(all="ignore"):
            moved = point.moved(step)
            gain = -np.inf if moved is None else point.chi2 - moved.chi2
        if gain > 0.1 * promise:
            return moved, damping / 4 if gain > 0.6 * promise else damping, gain
        damping = max(3 * damping, 0.1 * np.sqrt(promise) / np.linalg.norm(step))
    return None, damping, np.inf


def _step(point: SearchPoint, damping: float) -> Array:
    """Return the damped least-squares step (n,) that stays within the bounds."""
    (matrix, residuals), (least, greatest) = point.system, point.room
    target, identity, floor = -residuals, np.eye(len(least)), np.concatenate([least, -greatest])
    if damping:
        matrix, target = np.concatenate([matrix, damping * np.diag(point.stiffness)]), np.pad(target, (0, len(least)))
    if len(least) <= FEW_COORDINATES and np.isfinite(matrix).all():  # setting up the QP would take most of the time
        step = np.linalg.lstsq(matrix, target)[0]
        if np.all((least <= step) & (step <= greatest)):
            return step
    bounded = np.isfinite(floor)
    try:
        return qp.solve(qp.Problem(matrix, target, np.vstack([identity, -identity])[bounded], floor[bounded]), "nnls").x
    except SolverError:
        if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
            raise
        # The QP's check is relative to the step, which is zero in a corner. The gain in χ² checks this one.
        return scipy.optimize.lsq_linear(matrix, target, (least, greatest), "bvls").x


@dataclass(frozen=True, eq=False)
class Minimum:
    """A `SearchPoint` at the coordinates x of any function that gives a `Misfit`, with finite differences."""

    function: Callable[[Array], Misfit]
    x: Array
    low: Array
    high: Array
    misfit: Misfit
    difference: float = DIFFERENCE
    jacobian: Array | None = None

    @property
    def chi2(self) -> float:
        """The function's χ² at x."""
        return self.misfit.chi2

    @property
    def system(self) -> tuple[Array, Array]:
        """The Jacobian and the pulls, with a ridge below them that keeps every step defined."""
        assert self.jacobian is not None
        ridge = np.diag(LEAST_CURVATURE + 1e-7 * np.linalg.norm(self.jacobian, axis=0))
        return np.concatenate([self.jacobian, ridge]), np.pad(self.misfit.pulls, (0, len(self.x)))

    @property
    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step (n,), within the bounds and `LONGEST_STEP`."""
        return np.maximum(self.low - self.x, -LONGEST_STEP), np.minimum(self.high - self.x, LONGEST_STEP)

    @property
    def stiffness(self) -> Array:
        """How strongly damping holds each coordinate: all alike."""
        return np.ones(len(self.x))

    @property
    def curvature(self) -> Array:
        """The Gauss–Newton Hessian of χ²/2, (n, n)."""
        matrix = self.linearised().system[0]
        return matrix.T @ matrix

    def linearised(self) -> "Minimum":
        """Return the point with its Jacobian, from differences that step away from any upper bound."""
        if self.jacobian is not None:
            return self
        steps = np.diag(np.where(self.x + self.difference <= self.high, self.difference, -self.difference))
        columns = [(self.function(self.x + step).vector - self.misfit.vector) / step.sum() for step in steps]
        return replace(self, jacobian=np.transpose(columns))

    def moved(self, step: Array) -> "Minimum":
        """Return the point one step away, clipped to the bounds."""
        x = np.clip(self.x + step, self.low, self.high)
        return replace(self, x=x, misfit=self.function(x), jacobian=None)


def minimise_misfit(
    function: Callable[[Array], Misfit],
    x: Array,
    bounds: tuple[Array, Array],
    most: int = 40,
    done: float = DONE,
    difference: float = DIFFERENCE,
) -> Minimum:
    """Return the local minimum of a function within bounds, starting from the coordinates x.

    It stops after `most` steps, and does not say whether it converged.
    """
    x = np.clip(x, *bounds)
    return minimise(Minimum(function, x, *bounds, function(x), difference), most if len(x) else 0, done)[0]
