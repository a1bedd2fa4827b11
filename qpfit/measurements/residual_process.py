"""How a series wanders about a smooth model: a Gaussian process, whose size and length the evidence chooses."""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array

LENGTHS = (0.18, 0.35, 0.7, 1.4)  # the correlation lengths that are tried, in ln r
SIZES = np.geomspace(1e-4, 1, 41)  # the rms departures that are tried: relative, or absolute for β and h₄
SIGNIFICANT = 10.0  # a `significance` that noise alone reaches about once in a thousand series
LEAST_NOISE = 3e-4  # relative, or absolute for β and h₄; no series is followed more closely than this
RIPPLES = {"density": 0.04, "beta": 0.04, "sigma_r": 0.02, "sigma_t": 0.02}  # by which streams ripple a real profile
SMOOTHED_RIPPLE = 0.005  # the same after projection or integration
RIPPLE_NOISES = 4.0  # ripples are at most this many times the noise, so a table that scatters little has small ones
RIPPLE_LENGTH, TREND_RIPPLE = 1.4, 0.03  # over longer stretches of ln r, only this share of their variance remains


def correlation(x: Array, length: float) -> Array:
    """Return Matérn's correlation of order 5/2 between the places x = ln r, (n, n)."""
    distance = np.sqrt(5) * np.abs(x[:, None] - x) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


@dataclass(frozen=True, eq=False)
class ResidualProcess:
    """A Gaussian process in ln r for the data less the model. That departure and its noise are in units of `scale`."""

    log_r: Array
    departure: Array
    noise: Array
    scale: Array
    ripple: float
    size: float = 0.0
    length: float = LENGTHS[-1]
    significance: float = 0.0  # twice the ln of the evidence over that for no wander
    noise_correlation: Array | None = None

    @classmethod
    def about(cls, series: Series, predicted: Array) -> "ResidualProcess":
        """Return the departures of a series from a model's values, before any size or length is chosen."""
        residual, slope = series.residual(predicted)
        scale = np.ones(len(series)) if series.is_signed else np.maximum(predicted, 1e-300)
        noise = 1 / (slope * scale)
        ripple = RIPPLES.get(series.role, SMOOTHED_RIPPLE)
        found = cls(np.log(series.radius), -residual * noise, np.maximum(noise, LEAST_NOISE), scale, ripple)
        return replace(found, noise_correlation=series.correlation)

    @property
    def _noise_correlation(self) -> Array:
        return np.eye(len(self.noise)) if self.noise_correlation is None else self.noise_correlation

    def tuned(self, model_errors: Array | None = None) -> "ResidualProcess":
        """Return the process with the size and length of most evidence.

        `model_errors` (rows, k) are the model's own, in units of noise.
        """
        best, spacing = self, np.ptp(self.log_r) / len(self.log_r)
        whiten: Array = np.diag(1 / self.noise)
        if model_errors is not None or self.noise_correlation is not None:
            of_model = 0.0 if model_errors is None else model_errors @ model_errors.T
            whiten = np.linalg.solve(np.linalg.cholesky(self._noise_correlation + of_model), whiten)
        # A length below the rows' spacing would only be more noise.
        for length in [length for length in LENGTHS if length > 0.9 * spacing] or LENGTHS[-1:]:
            variances, axes = np.linalg.eigh(whiten @ correlation(self.log_r, length) @ whiten.T)
            signal = SIZES[:, None] ** 2 * np.maximum(variances, 0)
            gain = ((whiten @ self.departure @ axes) ** 2 * signal / (1 + signal) - np.log1p(signal)).sum(axis=1)
            if gain.max() > best.significance:
                best = replace(self, size=float(SIZES[gain.argmax()]), length=length, significance=float(gain.max()))
        return best

    @property
    def is_rippled(self) -> bool:
        """Whether it wanders on a shorter scale than an equilibrium would."""
        return self.length <= LENGTHS[1] and self.significance > 5

    def with_particle_noise(self, log_shell_mass: Array) -> "ResidualProcess":
        """Return the process with the noise of particles, for a simulation's table without errors.

        `log_shell_mass` is ln of the mass in each row's shell. Noise from particles falls as their number grows, so
        scatter that grows with it is real structure.
        """
        log_poisson = np.min(np.log(self.noise) + log_shell_mass / 2) - log_shell_mass / 2
        return replace(self, noise=np.maximum(np.exp(log_poisson), self.noise.min()), significance=0.0)

    def smoothed(self, rng: np.random.Generator | None = None, spread: float = 1.0) -> tuple[Array, Array]:
        """The departure without its noise, and the covariance to which it can be met.

        With `rng` it is a draw, whose errors are multiplied by `spread`.
        """
        prior = self.size**2 * correlation(self.log_r, self.length)
        gain = np.linalg.solve(prior + self._noise_correlation * np.outer(self.noise, self.noise), prior).T
        mean, covariance = gain @ self.departure, prior - gain @ prior
        if rng is not None:
            variances, axes = np.linalg.eigh(covariance)
            mean = mean + spread * axes @ (np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(len(mean)))
        return self.scale * mean, (covariance + self._ripples()) * self.scale * self.scale[:, None]

    def _ripples(self) -> Array:
        """The covariance of what no equilibrium should follow, since that takes large, false features in F."""
        identity = np.eye(len(self.log_r))
        short = np.linalg.inv(identity + 5 * correlation(self.log_r, RIPPLE_LENGTH)) + TREND_RIPPLE * identity
        size = np.minimum(self.ripple, RIPPLE_NOISES * self.noise)
        return short * size * size[:, None]
