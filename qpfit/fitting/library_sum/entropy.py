"""Minimise χ²/2 + λ ∫ F ln(F/F₀) over non-negative weights, and choose λ.

The problem is convex. A primal–dual interior-point method solves it, each Newton step being an equality-free QP.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from qpfit.errors import SolverError
from qpfit.fitting.weights.rows import LeastSquaresRows
from qpfit.numerics.arrays import Array

EMPTY = 1e-3  # F is compared with F₀ after adding this share of F₀, so that emptying a cell has a finite price
LAST_BARRIER, DONE = 1e-5, 0.02  # the barrier's final height for each weight, and the gain that ends the search
MOST_STEPS = 120  # Newton steps, after which the search fails
WEAKEST, STRONGEST = 1e-2, 3e3  # limits on λ


@dataclass(frozen=True, eq=False)
class Divergence:
    """The relative entropy of F from a reference F₀: Σ share (q ln q − q + 1) over cells of orbits.

    q = ratios·weights is F/F₀, and the shares sum to 1.
    """

    ratios: Array
    shares: Array

    def cost(self, weights: Array) -> float:
        """Return the divergence for these weights."""
        q = self.ratios @ weights + EMPTY
        return float(self.shares @ (q * np.log(q) - q + 1))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the cost's gradient (weights,) and Hessian (weights, weights)."""
        q = self.ratios @ weights + EMPTY
        root = self.ratios * np.sqrt(self.shares / q)[:, None]
        return (self.shares * np.log(q)) @ self.ratios, root.T @ root


@dataclass(frozen=True, eq=False)
class EntropyOptimum:
    """The weights that minimise χ²/2 + λ × the divergence, with that λ."""

    weights: Array
    strength: float  # λ


def _longest_step(values: Array, change: Array) -> float:
    """Return the share of a change, at most 1, that keeps all the values positive."""
    return min(1.0, 0.99 / max(float(np.max(-change / values)), 1e-9))


def most_entropic(
    data: LeastSquaresRows,
    divergence: Divergence,
    start: EntropyOptimum,
    *,
    excess: float | None = None,
) -> EntropyOptimum:
    """Return the positive weights that minimise χ²/2 + λ × the divergence.

    With `excess`, λ moves from its start until the entropy costs that much in the data's χ².
    """
    weights, strength = start.weights, start.strength
    prices = 1 / weights  # the multipliers of weights ≥ 0
    retunings = 0  # each is bolder than the next, so that λ settles
    for _ in range(MOST_STEPS):
        pull, information = data.derivatives(weights)
        slope, curvature = divergence.derivatives(weights)
        gradient = pull + strength * slope
        # In units of the present weights, which evens out their many orders of magnitude.
        hessian = (information + strength * curvature) * weights * weights[:, None]
        diagonal = np.diag_indices(len(weights))
        hessian[diagonal] = hessian[diagonal] * (1 + 1e-13) + weights * prices
        factor = cho_factor(hessian, overwrite_a=True, check_finite=False)

        def newton(right: Array, factor: tuple = factor, weights: Array = weights) -> Array:
            return weights * cho_solve(factor, weights * right, check_finite=False)

        # Mehrotra's predictor and corrector.
        change = newton(-gradient)
        price_change = -prices * (1 + change / weights)
        gap = weights @ prices
        reachable = (weights + _longest_step(weights, change) * change) @ (
            prices + _longest_step(prices, price_change) * price_change
        )
        barrier = max(float(np.clip((reachable / gap) ** 2, 0.03, 0.5) * gap / len(weights)), LAST_BARRIER)
        wanted = (
            np.clip(barrier - change * price_change, barrier / 3, 30 * barrier) if barrier > LAST_BARRIER else barrier
        )
        change = newton(wanted / weights - gradient)
        price_change = wanted / weights - prices * (1 + change / weights)
        promise = change @ (wanted / weights - gradient)

        def merit(trial: Array, strength: float = strength, wanted: Array | float = wanted) -> float:
            return data.cost(trial) + strength * divergence.cost(trial) - np.sum(wanted * np.log(trial))

        length, before = _longest_step(weights, change), merit(weights)
        while length > 1e-4 and merit(weights + length * change) > before + 1e-12 * abs(before):
            length /= 2
        retuned = strength
        if excess is not None and promise < 30 * excess:
            # Near its least, χ² exceeds that by half its derivative by ln λ.
            spent = strength**2 * slope @ newton(slope)
            retunings += 1
            retuned = float(
                np.clip(strength * np.clip(excess / spent, 1 / 3, 6) ** (0.6 * 0.9**retunings), WEAKEST, STRONGEST)
            )
        if barrier <= LAST_BARRIER and promise < DONE + 1e-7 * abs(before) and abs(np.log(retuned / strength)) < 0.1:
            return EntropyOptimum(weights + length * change, strength)
        weights, strength = weights + length * change, retuned
        prices = prices + _longest_step(prices, price_change) * price_change
    raise SolverError("the weights for this beta(r) did not converge")
