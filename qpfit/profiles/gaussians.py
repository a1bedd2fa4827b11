"""The multi-Gaussian expansion as a density law."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.profiles.base import Profile
from qpfit.units import LENGTH, MASS, NUMBER, SURFACE_DENSITY, attach, strip, units_like


def _positive_list(values: Array, name: str) -> Array:
    values = np.atleast_1d(values)
    if values.ndim != 1 or not values.size or not np.all((values > 0) & (values < np.inf)):
        raise InputError(f"{name} must be a list of positive numbers, one for each Gaussian")
    return values


@dataclass(frozen=True, kw_only=True)
class MultiGaussian(Profile):
    """ρ ∝ Σ share/width³ exp(−x²/(2 width²)): `shares` (n,) of the mass, and `widths` (n,) in scale radii.

    >>> qpfit.profiles.MultiGaussian(shares=(0.3, 0.7), widths=(0.5, 2)).density([0.5, 2]).round(4)
    array([0.0978, 0.0034])
    """

    shares: tuple[float, ...]
    widths: tuple[float, ...]

    def _check(self) -> None:
        for name in ("shares", "widths"):
            values = _positive_list(strip(getattr(self, name), NUMBER, None, name), name)
            object.__setattr__(self, name, tuple(values.tolist()))
        if len(self.shares) != len(self.widths):
            raise InputError(f"there are {len(self.shares)} shares but {len(self.widths)} widths")

    def _log_shape(self, log_x: Array) -> Array:
        shares, widths = np.array(self.shares) / sum(self.shares), np.array(self.widths)
        x2 = np.exp(np.minimum(2 * np.asarray(log_x), 600))[..., None]
        return logsumexp(np.log(shares / widths**3) - x2 / (2 * widths**2), axis=-1) - 1.5 * np.log(2 * np.pi)

    @classmethod
    def from_projected(cls, peak: Values, sigma: Values, q: Values = 1.0) -> "MultiGaussian":
        """From Σ = Σ_j peak exp(−(x² + y²/q²)/(2σ²)), with peak (n,) a mass per area and sigma (n,) a length.

        Each Gaussian is made spherical with the width σ√q, which keeps its peak and its mass 2π peak σ² q.

        >>> print(f"{qpfit.profiles.MultiGaussian.from_projected([1, 0.1], [1, 3]).total_mass:.2f}")
        11.94
        """
        units = units_like(sigma)
        peaks = _positive_list(strip(peak, SURFACE_DENSITY, units, "peak"), "peak")
        sigmas = _positive_list(strip(sigma, LENGTH, units, "sigma"), "sigma")
        ratios = _positive_list(strip(q, NUMBER, None, "q"), "q")
        if len(peaks) != len(sigmas) or len(ratios) not in (1, len(peaks)) or ratios.max() > 1:
            raise InputError("peak, sigma and q need one value for each Gaussian, and q is at most 1")
        widths = sigmas * np.sqrt(ratios)
        masses = 2 * np.pi * peaks * widths**2
        scale = np.exp(np.average(np.log(widths), weights=masses))
        sizes = attach(masses.sum(), MASS, units), attach(scale, LENGTH, units)
        return cls(*sizes, shares=tuple(masses / masses.sum()), widths=tuple(widths / scale))

    def __str__(self) -> str:
        cut = "" if self.truncation is None else f", truncation={self.truncation:.6g}"
        return f"MultiGaussian(mass={self.mass:.6g}, {len(self.widths)} Gaussians made spherical{cut})"
