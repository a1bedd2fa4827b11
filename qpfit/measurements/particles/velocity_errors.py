"""What the errors of v_x, v_y and v_z add to the radial and the tangential motion."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from qpfit.measurements.particles.survey import Points, norm
from qpfit.numerics.arrays import Array

SIGNIFICANT = 3.0  # standard errors of an alignment
MOST_COMPARED = 5000  # particles from which the observer's place is found
NEARER = 0.7  # an observer off the centre must leave less than this share of the pattern's misfit


@dataclass(frozen=True, eq=False)
class VelocityErrors:
    """Errors from proper motions lie across the line of sight, so those of the three components are not independent.

    Only their variances are given. But if they are aligned with the line from an observer, the share that each axis has
    rises with the square of that line's cosine to the axis, with the slope `alignment`: −½ for errors across the line,
    and 1 along it.
    """

    typical_variance: float = 1.0  # of one component of the velocities themselves
    alignment: float = 0.0
    observer: Array = field(default_factory=lambda: np.zeros(3))  # as an offset from the centre

    @classmethod
    def of(cls, points: Points, typical_variance: float) -> "VelocityErrors":
        """Return the errors' alignment and observer, as their pattern shows. Positions are offsets from the centre."""
        plain, total = cls(typical_variance), points.variances.sum(axis=1)
        if not total.any():
            return plain
        some = np.flatnonzero(total)[:: np.count_nonzero(total) // MOST_COMPARED + 1]
        pattern = _Pattern(
            points.positions[some], points.variances[some] / total[some, None], (total * plain.worth(total))[some]
        )
        observer = pattern.observer()
        slope, error, _ = pattern.seen_from(observer)
        if abs(slope) <= SIGNIFICANT * error + 1e-6:
            return plain
        return cls(typical_variance, float(np.clip(slope, -0.5, 1)), observer)

    def worth(self, total: Array) -> Array:
        """Return the weight in a dispersion of particles with this sum of variances, which is 1 for an exact one."""
        return (1 + total / (3 * self.typical_variance)) ** -2

    def radial_variance(self, x: Array, variances: Array) -> Array:
        """Return the variance of v_r, (n,), from the offsets and the variances of the components, each (n, 3)."""
        radial = _directions(x)
        products = radial * _directions(x - self.observer)
        covariances = self.alignment * variances.sum(axis=1) * (products.sum(axis=1) ** 2 - np.sum(products**2, axis=1))
        return np.sum(radial**2 * variances, axis=1) + covariances

    def note(self, show: Callable[[Array], str]) -> str:
        """Return a sentence on what was done. `show` words a position."""
        text = "The variance of the velocities' errors was taken out of the dispersions"
        if not self.alignment:
            return f"{text}, with those of the three components taken as independent."
        observer = f"an observer at {show(self.observer)} from the centre" if self.observer.any() else "the centre"
        share = (1 + 2 * self.alignment) / 3
        return f"{text}. Their pattern shows that {share:.0%} of it is along the line from {observer}."


class _Pattern(NamedTuple):
    """How the variance of each particle's error is shared among the axes."""

    positions: Array  # (n, 3)
    shares: Array  # (n, 3), which sum to 1
    weights: Array  # (n,)

    def seen_from(self, observer: Array) -> tuple[float, float, Array]:
        """Return the slope of the shares against the squared cosines, its error, and the weighted residuals (3n,)."""
        cosines, weights = _directions(self.positions - observer) ** 2, self.weights / self.weights.sum()
        # The means are taken out, since one axis may simply have larger errors everywhere.
        cosines, shares = cosines - weights @ cosines, self.shares - weights @ self.shares
        leverage = weights @ np.sum(cosines**2, axis=1)
        slope = weights @ np.sum(cosines * shares, axis=1) / leverage
        residuals = shares - slope * cosines
        error = np.linalg.norm(weights * np.sum(cosines * residuals, axis=1)) / leverage
        return float(slope), float(error), (np.sqrt(weights)[:, None] * residuals).ravel()

    def observer(self) -> Array:
        """Return the place from which the shares are explained best: the centre, unless another is clearly better."""
        size, centre = float(np.median(norm(self.positions))), np.zeros(3)
        at_centre = np.sum(self.seen_from(centre)[2] ** 2) / 2
        if at_centre < 1e-12 or not size:
            return centre
        fits = [
            scipy.optimize.least_squares(lambda x: self.seen_from(size * x)[2], start, max_nfev=30)
            for start in (centre, *np.eye(3), *-np.eye(3))
        ]
        best = min(fits, key=lambda fit: fit.cost)
        return size * best.x if best.cost < NEARER * at_centre else centre


def _directions(x: Array) -> Array:
    return x / np.maximum(norm(x), 1e-150)[:, None]
