"""What the errors of v_x, v_y and v_z add to the radial and the tangential motion."""

from dataclasses import dataclass

import numpy as np

from qpfit.measurements.particles.survey import Points
from qpfit.numerics.arrays import Array

SIGNIFICANT = 3.0  # standard errors of an alignment


@dataclass(frozen=True)
class VelocityErrors:
    """Errors from proper motions lie across the line of sight, so those of the three components are not independent.

    Only their variances are given. But if they are aligned with the radius, the share that each axis has rises with the
    square of the radius's cosine to that axis, with the slope `alignment`: −½ for errors across it, and 1 along it.
    """

    typical_variance: float = 1.0  # of one component of the velocities themselves
    alignment: float = 0.0

    @classmethod
    def of(cls, points: Points, typical_variance: float) -> "VelocityErrors":
        """The positions are offsets from the centre."""
        plain, total = cls(typical_variance), points.variances.sum(axis=1)
        if not total.any():
            return plain
        cosines, weights = _squared_cosines(points.positions) - 1 / 3, total * plain.worth(total)
        shares = points.variances / np.where(total > 0, total, 1)[:, None]
        for values in (cosines, shares):  # one axis may simply have larger errors everywhere
            values -= np.average(values, axis=0, weights=weights)
        leverage = weights @ np.sum(cosines**2, axis=1)
        slope = weights @ np.sum(cosines * shares, axis=1) / leverage
        error = np.linalg.norm(weights * np.sum(cosines * (shares - slope * cosines), axis=1)) / leverage
        return (
            cls(typical_variance, float(np.clip(slope, -0.5, 1))) if abs(slope) > SIGNIFICANT * error + 1e-6 else plain
        )

    def worth(self, total: Array) -> Array:
        """Return the weight in a dispersion of particles with this sum of variances, which is 1 for an exact one."""
        return (1 + total / (3 * self.typical_variance)) ** -2

    def radial_variance(self, x: Array, variances: Array) -> Array:
        """Return that of v_r, from the offsets and the variances, each (n, 3)."""
        cosines = _squared_cosines(x)
        covariances = self.alignment * variances.sum(axis=1) * (1 - np.sum(cosines**2, axis=1))
        return np.sum(cosines * variances, axis=1) + covariances

    @property
    def note(self) -> str:
        text = "The variance of the velocities' errors was taken out of the dispersions"
        if not self.alignment:
            return f"{text}, with those of the three components taken as independent."
        return f"{text}. Their pattern over the sky shows that {(1 + 2 * self.alignment) / 3:.0%} of it is radial."


def _squared_cosines(x: Array) -> Array:
    return x**2 / np.maximum(np.sum(x**2, axis=1, keepdims=True), 1e-300)
