"""A cheap stand-in for the posterior, on which a chain takes many steps between two trials.

Precise dispersions confine the posterior to a thin, curved ridge, which a mixture of ellipsoids mostly misses. The
residuals themselves are smooth, though, and polynomials predict them at a thousandth of a trial's cost.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.polynomials import Polynomial

Evaluated = tuple[float, list[Array]]  # ln of the density at a point, and the residuals of each population's tables

# Tuned on mock ellipticals with 3% dispersions, a fitted mass-to-light ratio and a halo. Two are values of χ².
NEAR = 30.0  # above the best point's, within which points count fully in the regressions
OUTLYING = 2.0  # an error beyond which a point counts less, as behind the wall of F ≥ 0
REMEMBERED = 3000  # the number of the latest points that the regressions use


@dataclass(eq=False)
class Emulator:
    """Polynomials that predict the tables' residuals and the rest of ln p, from the points tried so far.

    `curved` has, for each population's tables, the places of the coordinates on which they depend strongly.
    """

    curved: list[Array] = field(default_factory=list)
    allows: Callable[[Array], Mask] = lambda points: np.ones(len(points), bool)  # by the bounds alone
    _known: list[tuple[Array, Evaluated]] = field(default_factory=list)
    _tables: list[Polynomial] = field(default_factory=list)  # the residuals of each
    _rest: Polynomial | None = None  # what −2 ln of the density has beside their squares

    def remember(self, points: Array, found: list[Evaluated]) -> list[float]:
        """Keep these points (n, coordinates) for the next `learn`, and return ln of the density at each."""
        new = [(point.copy(), own) for point, own in zip(points, found, strict=True) if np.isfinite(own[0])]
        self._known = (self._known + new)[-REMEMBERED:]
        return [log_density for log_density, _ in found]

    def learn(self) -> None:
        """Fit the polynomials to the remembered points, with the most weight on those that fit the data well."""
        points = np.array([point for point, _ in self._known])
        chi2 = -2 * np.array([log_density for _, (log_density, _) in self._known])
        weights, self._tables = _nearness(chi2), []
        for i, places in enumerate(self.curved):
            rows = np.array([residuals[i] for _, (_, residuals) in self._known])
            own = np.sum(rows**2, axis=1)
            self._tables.append(Polynomial.fitted(points, rows, _nearness(own), places, 3))
            chi2 = chi2 - own
        self._rest = Polynomial.fitted(points, chi2[:, None], weights, np.arange(points.shape[1]), 2, OUTLYING)

    def log_density(self, points: Array, leniency: float) -> Array:
        """Predict ln of the density at points (n, coordinates), with the tables' errors times `leniency`."""
        assert self._rest is not None
        of_tables = sum(np.sum(table(points) ** 2, axis=1) for table in self._tables)
        return np.where(self.allows(points), -(self._rest(points)[:, 0] + of_tables / leniency**2) / 2, -np.inf)


def _nearness(chi2: Array) -> Array:
    """Return each point's weight in a regression, which falls as its χ² exceeds the best."""
    return 1 / (1 + (chi2 - chi2.min()) / NEAR) ** 2
