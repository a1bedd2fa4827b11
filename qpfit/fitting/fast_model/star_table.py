"""Distributions of speed at a few radii, and from them the probability of each star's velocity, given its error."""

import numpy as np
from scipy.sparse import csr_array

from qpfit.fitting.fast_model.profile_loops import STEP
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.losvd import LineProfile
from qpfit.model.projection import Projector
from qpfit.numerics.arrays import Array

SLOWEST, BINS = -3.5, 130  # the first bin's ln speed, over the stars' dispersion, and the number of bins
RADIUS_STEP, MOST_RADII = 0.3, 24  # the step in ln R between the table's radii, and their greatest number
VELOCITIES, FASTEST = 100, 25.0  # points of the table in |v|, and its reach in dispersions
ERROR_STEP = 0.25  # between tabulated errors, in ln √(error² + σ²/4)
SMEAR = 0.6 * STEP  # the relative blur of each bin's speed, which hides the bins from a star whose error is tiny


def between(nodes: Array, values: Array) -> tuple[Array, Array]:
    """Return the index of the node below each value and the share of the one above, for linear interpolation."""
    place = np.interp(values, nodes, np.arange(len(nodes)) * (1 - 1e-12))
    return place.astype(int), place % 1


class SpeedGrid:
    """The projected radii and the speeds at which line profiles are tabulated. `sigma` is a typical dispersion."""

    def __init__(self, log_R: Array, sigma: float) -> None:
        self.log_R, self.lowest = log_R, np.log(sigma) + SLOWEST
        self.speeds = np.exp(self.lowest + STEP * (np.arange(BINS) - 0.5))

    def histograms_of(self, core: Equilibrium, direction: str) -> Array:
        """Return the shares (radii, BINS) from the direct line profiles of any model; none beyond its edge."""
        projector, shares = Projector(core), np.zeros((len(self.log_R), BINS))
        for row, log_R in zip(shares, self.log_R, strict=True):
            if log_R < np.log(core.well.axis.edge):
                row[1:] = 2 * STEP * self.speeds[1:] * LineProfile(projector, log_R, direction)(self.speeds[1:])
                row[0] = max(1 - row.sum(), 0)
        return shares


class StarTable(SpeedGrid):
    """A table that turns line profiles into the likelihood of each star's velocity.

    The stars lie at projected radii R, and have velocities v with their errors. `sigma` is their spread. It serves for
    any factor on the errors between the two `error_scales`. `added_variance` blurs each star further, whatever that
    factor.

    Its size does not grow with the number of stars, each of which only reads eight entries.
    """

    def __init__(
        self,
        R: Array,
        v: Array,
        error: Array,
        sigma: float,
        error_scales: tuple[float, float] = (1, 1),
        added_variance: Array | float = 0.0,
    ) -> None:
        low, high = np.log(np.quantile(R, 0.002)), np.log(R.max()) + 1e-6
        super().__init__(np.linspace(low, high, int(np.clip((high - low) / RADIUS_STEP + 2, 2, MOST_RADII))), sigma)
        velocities = sigma * np.sinh(np.linspace(0, np.arcsinh(FASTEST), VELOCITIES))
        widths = np.log(np.outer(error_scales, error) ** 2 + added_variance + sigma**2 / 4) / 2
        levels = np.linspace(widths.min(), widths.max() + 1e-9, int(np.ptp(widths) / ERROR_STEP) + 2)
        variances, speeds = np.maximum(np.exp(2 * levels) - sigma**2 / 4, 0), self.speeds / np.hypot(1, SMEAR)
        speeds[0] /= 2  # it holds all the slower stars too
        blur = variances[:, None, None] + (SMEAR * speeds) ** 2 + speeds[0] ** 2
        gaussians = sum(np.exp(-((velocities[:, None] + side * speeds) ** 2) / (2 * blur)) for side in (-1, 1))
        self._blurred = (gaussians / np.sqrt(8 * np.pi * blur)).reshape(-1, BINS)
        self._variances, self._is_within = variances, np.abs(v) < velocities[-1]
        self._error, self._added_variance = error, added_variance
        self._places = between(self.log_R, np.log(R)), between(velocities, np.abs(v))
        self._to_stars = self._interpolation_for(1.0)

    def _interpolation_for(self, error_scale: float) -> csr_array:
        variances = (error_scale * self._error) ** 2 + self._added_variance
        places = self._places[0], between(self._variances, variances), self._places[1]
        return _interpolation(places, (len(self.log_R), len(self._variances), VELOCITIES), self._is_within)

    def probabilities(self, histograms: Array, error_scale: float = 1.0) -> Array:
        """Return each star's probability density p(v), from the shares (radii, BINS) at each of `speeds`."""
        to_stars = self._to_stars if error_scale == 1 else self._interpolation_for(error_scale)
        return to_stars @ (histograms @ self._blurred.T).ravel()


def _interpolation(places: tuple[tuple[Array, Array], ...], shape: tuple[int, ...], is_within: Array) -> csr_array:
    """Return the sparse matrix (stars, table entries) that interpolates in radius, variance and speed."""
    corners, weights = [], []
    for sides in np.ndindex(2, 2, 2):
        pairs = list(zip(places, sides, strict=True))
        corners.append(np.ravel_multi_index([below + side for (below, _), side in pairs], shape))
        weights.append(np.prod([share if side else 1 - share for (_, share), side in pairs], axis=0))
    entries, count = (np.array(weights) * is_within).T.ravel(), len(is_within)
    return csr_array((entries, np.array(corners).T.ravel(), 8 * np.arange(count + 1)), (count, np.prod(shape)))
