"""Stars with velocities, in internal numbers, and their dispersions in bins."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from astropy.table import Table

from qpfit.measurements.display import Display
from qpfit.measurements.series import Series
from qpfit.measurements.stars.member_search import FEWEST_MEMBERS, Found
from qpfit.measurements.stars.membership import Mixture
from qpfit.numerics.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Motion:
    """One component of the velocities about the systemic one, for the stars that have it."""

    direction: str  # los, pmr or pmt
    stars: Mask
    v: Array
    error: Array
    display: Display
    depth_variance: Array | float = 0.0  # the part of error² that comes from a star's unknown depth, and was not stated

    @property
    def stated_variance(self) -> Array:
        """The variance of each star's error, without the part that its unknown depth adds."""
        return np.maximum(self.error**2 - self.depth_variance, 0)

    def with_errors_times(self, factor: float) -> "Motion":
        """Return the motion with its stated errors multiplied by `factor`; the part from depth stays."""
        return replace(self, error=np.sqrt(factor**2 * self.stated_variance + self.depth_variance))


@dataclass(frozen=True, eq=False)
class StarSample:
    """One list of stars, with its members found and its velocities taken about the systemic motion."""

    table: Table  # of the stars that have a velocity
    rows: Mask  # their places in the whole list
    motions: list[Motion]
    found: Found
    systemic: dict[str, tuple[float, float, Display]]  # by role: the value, its error, and their unit
    radius_display: Display
    offsets: Array | None  # (2, n), on the sky
    unprojected: dict[
        str, Array
    ]  # by direction: each star's angle, if an unknown systemic motion times that is left in

    @property
    def source(self) -> str:
        """The name of the list, as messages give it."""
        return str(self.table.meta["source"])

    @property
    def mixture(self) -> Mixture:
        """The best fit of members and field."""
        return self.found.mixture

    @property
    def R(self) -> Array:
        """The stars' projected radii, (n,)."""
        return self.mixture.stars.R

    def with_errors_times(self, factor: float) -> "StarSample":
        """Return the sample with its stated errors multiplied. The members stay, and their dispersions then differ."""
        return self if factor == 1 else replace(self, motions=[m.with_errors_times(factor) for m in self.motions])

    def count(self, motion: Motion) -> float:
        """Return the expected number of members among the stars that have this component."""
        return float(self.mixture.membership[motion.stars].sum())

    def spread(self, motion: Motion) -> float:
        """Return the members' rms velocity, errors included.

        It has a floor, since that of a few stars could be far too small by chance.
        """
        weights = self.mixture.membership[motion.stars] + 1e-12
        rms, noise = (
            np.sqrt(np.average(v**2, weights=weights))
            for v in (motion.v, np.minimum(motion.error, np.median(motion.error)))
        )
        return float(max(rms, noise, self.mixture.dispersion.min() * (weights.sum() < FEWEST_MEMBERS)))

    @cached_property
    def dispersions(self) -> list[Series]:
        """The members' dispersions in rings, as a series for each component that enough of them have.

        They serve the verdict, the figure and first guesses; the fit itself uses single stars.
        """
        least = min(FEWEST_MEMBERS, max(map(self.count, self.motions)))
        return [self._binned(motion) for motion in self.motions if self.count(motion) >= least]

    def rings(self, motion: Motion) -> list[Array]:
        """Return the indices, within a motion, of the stars of each ring. The rings hold equal numbers of members."""
        R, weights = self.R[motion.stars], self.mixture.membership[motion.stars] + 1e-12
        order = np.argsort(R)
        bins = int(np.clip(np.sqrt(weights.sum() / 12), 1, 16))
        return np.split(order, np.cumsum(weights[order]).searchsorted(weights.sum() * np.arange(1, bins) / bins))

    def _binned(self, motion: Motion) -> Series:
        """Return the members' dispersion of one component in each ring."""
        R, weights, groups = self.R[motion.stars], self.mixture.membership[motion.stars] + 1e-12, self.rings(motion)
        radius = np.exp([np.average(np.log(R[group]), weights=weights[group]) for group in groups])
        value, error = np.transpose(
            [gaussian_dispersion(motion.v[group], motion.error[group], weights[group]) for group in groups]
        )
        # Each row is compared with the model's mean over the radii of its own stars.
        levels = (np.arange(5) + 0.5) / 5
        log_R = np.log(
            [np.quantile(R[group], levels, weights=weights[group], method="inverted_cdf") for group in groups]
        )
        return Series(
            f"sigma_{motion.direction}",
            self.source,
            radius,
            value,
            np.array([error, error]),
            radius_display=self.radius_display,
            value_display=motion.display,
            rule=(log_R, np.full(log_R.shape, 1 / len(levels))),
            of_stars=True,
        )


def gaussian_dispersion(v: Array, error: Array, weights: Array) -> tuple[float, float]:
    """Return the likeliest Gaussian σ of velocities v about zero, and its error for the kurtosis that they show."""

    def terms(sigma: float) -> Array:
        return weights * (v**2 - sigma**2 - error**2) / (sigma**2 + error**2) ** 2

    least = max(0.1 * float(np.median(error)), 1e-3 * float(np.median(np.abs(v))))
    sigma = scipy.optimize.brentq(lambda s: terms(s).sum(), least, np.abs(v).max()) if terms(least).sum() > 0 else least
    information = np.sum(weights / (sigma**2 + error**2) ** 2)
    variance = max(np.sum(terms(sigma) ** 2) / information, 1.5) / information  # of σ²
    return sigma, float(np.sqrt(variance) / max(2 * sigma, variance**0.25))
