"""A first guess at the density, from which the knots are chosen and the search starts."""

from dataclasses import dataclass

import numpy as np

from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import smoothed


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """A rough ln ρ(ln r), straight from the numbers in the table."""

    t: Array  # ln r
    log_density: Array

    @classmethod
    def of(cls, series: Series, background: float, span: tuple[float, float]) -> "FirstGuess":
        """Return the smoothed rows of a density, surface density or enclosed mass, roughly turned into ρ."""
        assert series.error is not None
        signal, error = series.value - background, series.error.mean(axis=0)
        clear = signal > (2 * error if series.stated_errors else 0.0) + 0.3 * background
        clear &= series.radius <= np.exp(span[1]) * 1.001
        clear = clear if len(np.unique(series.radius[clear])) >= 3 else series.value > 0
        signal = np.maximum(signal, 0.1 * series.value)[clear]
        relative = np.clip(error[clear] / signal, 0.02, 0.5)
        t, smooth = smoothed(np.log(series.radius[clear]), np.log(signal), relative)
        if series.role == "surface_density":
            # Σ = ρ(R) times a depth: about R where the profile falls, and the core radius inside that.
            core = t[np.argmax(np.gradient(smooth, t) < -0.7)]
            smooth = smooth - np.logaddexp(2 * t, 2 * core) / 2 - np.log(2)
        elif series.role == "mass":
            smooth = smooth - 3 * t + np.log(np.clip(np.gradient(smooth, t), 0.02, 3) / (4 * np.pi))
        return cls(t, smooth)

    def slope(self, t: Array) -> Array:
        """Return dln ρ/dln r at t = ln r."""
        return np.interp(t, self.t, np.gradient(self.log_density, self.t))

    def __call__(self, t: Array) -> Array:
        """Return ln ρ at t = ln r, continued as power laws beyond the rows."""
        inner, outer = np.clip(self.slope(self.t[0]), -2.5, 0), np.minimum(self.slope(self.t[-1]), -3.0)
        beyond = t - np.clip(t, self.t[0], self.t[-1])
        return np.interp(t, self.t, self.log_density) + beyond * np.where(beyond < 0, inner, outer)
