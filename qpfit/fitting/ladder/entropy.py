"""Minimise χ²/2 + λ ∫ F ln(F/F₀) over non-negative weights, and choose λ.

The problem is convex. A primal–dual interior-point method solves it, each Newton step being an equality-free QP.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from qpfit.errors import SolverError
from qpfit.numerics.arrays import Array

EMPTY = 1e-3  # F is compared with F₀ after adding this share of F₀, so that emptying a cell has a finite price
LAST_BARRIER, DONE = 1e-5, 0.02  # the barrier's final height for each weight, and the gain that ends the search
MOST_STEPS = 120
WEAKEST, STRONGEST = 1e-2, 3e3  # limits on λ; a larger one made F worse on N-body remnants


class Term(Protocol):
    """A convex function of the weights."""

    def cost(self, weights: Array) -> float: ...

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian."""


@dataclass(frozen=True, eq=False)
class Rows:
    """|matrix·weights − target|²/2."""

    matrix: Array
    target: Array

    @classmethod
    def stacked(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(np.vstack([part.matrix for part in parts]), np.concatenate([part.target for part in parts]))

    def loosened(self, factor: float) -> "Rows":
        return Rows(self.matrix / factor, self.target / factor)

    @cached_property
    def _hessian(self) -> Array:
        return self.matrix.T @ self.matrix

    def cost(self, weights: Array) -> float:
        return float(np.sum((self.matrix @ weights - self.target) ** 2) / 2)

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        return (self.matrix @ weights - self.target) @ self.matrix, self._hessian


@dataclass(frozen=True, eq=False)
class Counts:
    """Poisson's −ln L for the counts in cells, each of which expects matrix·weights + stray."""

    matrix: Array
    counts: Array
    stray: float

    def cost(self, weights: Array) -> float:
        expected = self.matrix @ weights + self.stray
        return float(expected.sum() - self.counts @ np.log(expected))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        expected = self.matrix @ weights + self.stray
        root = self.matrix * (np.sqrt(self.counts) / expected)[:, None]
        return (1 - self.counts / expected) @ self.matrix, root.T @ root


@dataclass(frozen=True, eq=False)
class Divergence:
    """Σ share (q ln q − q + 1) over cells, where q = ratios·weights is F/F₀ and the shares sum to 1."""

    ratios: Array
    shares: Array

    def cost(self, weights: Array) -> float:
        q = self.ratios @ weights + EMPTY
        return float(self.shares @ (q * np.log(q) - q + 1))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        q = self.ratios @ weights + EMPTY
        root = self.ratios * np.sqrt(self.shares / q)[:, None]
        return (self.shares * np.log(q)) @ self.ratios, root.T @ root


@dataclass(frozen=True, eq=False)
class Optimum:
    weights: Array
    strength: float  # λ
    freedom: float = np.nan  # the effective number of parameters that the data decide


def _longest_step(values: Array, change: Array) -> float:
    return min(1.0, 0.99 / max(float(np.max(-change / values)), 1e-9))


def most_entropic(
    data: Term,
    anchor: Term,
    divergence: Divergence,
    start: Optimum,
    *,
    excess: float | None = None,
    barrier: float = 1.0,
) -> Optimum:
    """With `excess`, λ moves from its start until the entropy costs that much in the data's χ²."""
    weights, strength = start.weights, start.strength
    prices = barrier / weights  # the multipliers of weights ≥ 0
    retunings = 0  # each is bolder than the next, so that λ settles
    for _ in range(MOST_STEPS):
        (pull, information), (held, stiffness) = data.derivatives(weights), anchor.derivatives(weights)
        slope, curvature = divergence.derivatives(weights)
        gradient = pull + held + strength * slope
        # In units of the present weights, which evens out their many orders of magnitude.
        hessian = (information + stiffness + strength * curvature) * weights * weights[:, None]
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
            return (
                data.cost(trial)
                + anchor.cost(trial)
                + strength * divergence.cost(trial)
                - np.sum(wanted * np.log(trial))
            )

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
            scaled = information * weights * weights[:, None]
            freedom = np.trace(cho_solve(factor, scaled)) if isinstance(data, Counts) else np.nan
            return Optimum(weights + length * change, strength, float(freedom))
        weights, strength = weights + length * change, retuned
        prices = prices + _longest_step(prices, price_change) * price_change
    raise SolverError("the weights of the free fit did not converge")


def most_predictive(counts: Counts, anchor: Term, divergence: Divergence, weights: Array) -> Optimum:
    """The optimum at the λ that should best predict other particles, by Akaike's estimate of cross-validation."""
    best, best_score = None, np.inf
    found = Optimum(weights, counts.counts.sum() / 10)
    while found.strength > 1:
        found = most_entropic(counts, anchor, divergence, found, barrier=1.0 if best is None else 1e-2)
        if (score := counts.cost(found.weights) + found.freedom) > best_score - 1:
            break
        best, best_score = found, score
        found = Optimum(found.weights + 1e-3 * weights, found.strength / 3)
    return best or found
