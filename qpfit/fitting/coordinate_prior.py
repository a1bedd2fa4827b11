"""A prior as the fit uses it: a density on the coordinate that is varied, such as the logarithm of a mass."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from qpfit.numerics.arrays import Array

FLAT = (
    30.0  # a flat prior lends the search the curvature of a Gaussian this many times wider, so that steps are defined
)
CENTRAL = (0.15865, 0.5, 0.84135)  # the quantiles at the ends and the middle of a 68% interval
PLAUSIBLE = 2.0  # standard deviations of a prior within which a search may start


class PriorVariable(Enum):
    """The function u(x) of the coordinate in which a prior is stated. The best fit is the posterior's peak in u."""

    COORDINATE = auto()
    EXPONENTIAL = auto()  # a uniform prior on a mass or a length
    LOGARITHM = auto()  # a log-uniform prior on a plain number
    SYMMETRISED = auto()  # β/(2 − β). In β itself tangential orbits have more room than radial ones.

    def of(self, x: Any) -> Any:
        """Return the prior's variable u at the coordinate x."""
        if self is PriorVariable.COORDINATE:
            return x
        return (
            x / (2 - x)
            if self is PriorVariable.SYMMETRISED
            else np.exp(x)
            if self is PriorVariable.EXPONENTIAL
            else np.log(x)
        )

    def coordinate(self, u: Any) -> Any:
        """Return the coordinate x at which the prior's variable is u."""
        if self is PriorVariable.COORDINATE:
            return u
        if self is PriorVariable.SYMMETRISED:
            return 2 * u / (1 + u)
        return np.log(u) if self is PriorVariable.EXPONENTIAL else np.exp(u)

    def log_jacobian(self, x: Any) -> Any:
        """Return ln du/dx, up to a constant."""
        if self is PriorVariable.COORDINATE:
            return 0.0 * x
        return (
            -2 * np.log(2 - x)
            if self is PriorVariable.SYMMETRISED
            else x
            if self is PriorVariable.EXPONENTIAL
            else -np.log(x)
        )


@dataclass(frozen=True, eq=False)
class CoordinatePrior:
    """A prior on one coordinate x: within its bounds a Gaussian, flat, or any shape as a table of `residual`.

    For the last two, `mean` and `width` are the median and half of the central 68%.
    """

    mean: float
    width: float
    low: float = -np.inf
    high: float = np.inf
    is_flat: bool = False
    table: tuple[Array, Array] | None = None
    variable: PriorVariable = PriorVariable.COORDINATE
    text: str = ""  # as the user gave it; empty for a default
    open_ends: tuple[bool, bool] = (False, False)  # whether `low` and `high` only end the table, far out in a tail

    @classmethod
    def flat(cls, low: float = -np.inf, high: float = np.inf) -> "CoordinatePrior":
        """Return a uniform prior between these bounds, either of which may be infinite."""
        if np.isfinite(high - low):
            return cls((low + high) / 2, (CENTRAL[2] - 0.5) * (high - low), low, high, is_flat=True)
        return cls(0.0, FLAT, low, high, is_flat=True)

    def residual(self, x: Any) -> Any:
        """Return a number whose square is −2 ln p in the prior's own variable, less its least value."""
        if self.is_flat:
            return 0.0 * x
        return (x - self.mean) / self.width if self.table is None else np.interp(x, *self.table)

    def log_density(self, x: Any) -> Any:
        """Return ln p of the coordinate itself, up to a constant, for x within the bounds."""
        return self.variable.log_jacobian(x) - self.residual(x) ** 2 / 2

    def slope(self, x: float) -> float:
        """Return the derivative of `residual`, which a flat prior borrows from a very wide Gaussian."""
        if self.is_flat:
            return 1 / (FLAT * (self.high - self.low if np.isfinite(self.high - self.low) else 1.0))
        if self.table is None:
            return 1 / self.width
        ends = np.clip([x - 0.01 * self.width, x + 0.01 * self.width], self.low, self.high)
        slope = float(np.diff(np.interp(ends, *self.table))[0] / np.diff(ends)[0])
        # At a peak on a bound, the residual starts like a square root, which is no curvature.
        return float(np.clip(slope, -2 / self.width, 2 / self.width)) if abs(self.residual(x)) < 0.5 else slope

    @property
    def half_interval(self) -> float:
        """About half the width of the prior's central 68%."""
        return min(self.width, (CENTRAL[2] - 0.5) * (self.high - self.low))

    def start_near(self, guess: float) -> float:
        """Return a guess from the data if this prior allows it, or else the prior's middle."""
        return guess if self.low < guess < self.high and abs(self.residual(guess)) < PLAUSIBLE else self.mean


def central_quantiles(x: Array, log_density: Array) -> Array:
    """Return the 16th, 50th and 84th percentiles of a density that is tabulated at rising x."""
    density = np.exp(log_density - log_density.max())
    shares = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(x)))
    return np.interp(CENTRAL, shares / shares[-1], x)
