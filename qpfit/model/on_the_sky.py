"""The part of the public Model that an observer sees."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.errors import InputError
from qpfit.model.losvd import LineProfile
from qpfit.model.projection import Projector
from qpfit.model.with_units import WithUnits, broadcast
from qpfit.numerics.arrays import Array, Mask
from qpfit.units import non_negative, strip

CENTRAL_LINE = 25.0  # e-folds inside the typical radius at which a line of sight is taken to pass through the centre


class OnTheSky(WithUnits):
    """The methods of `Model` for projected quantities: the surface density, dispersions and line profiles."""

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self._core)

    def surface_density(self, R: Values) -> Result:
        """Σ(R) = ∫ ρ dz along the line of sight, a mass per area.

        >>> model.surface_density([0.5, 2]).round(3)
        array([0.204, 0.013])
        """
        return self._radial(lambda log_R: self._projector.mean("surface", log_R), R, dim.SURFACE_DENSITY)

    def _projected_sigma(self, direction: str, R: Values) -> Result:
        return self._radial(lambda log_R: np.sqrt(self._projector.mean(direction, log_R)), R, dim.VELOCITY)

    def sigma_los(self, R: Values) -> Result:
        """The line-of-sight dispersion, a velocity: Σ σ_los² = ∫ (1 − β R²/r²) ρ σ_r² dz.

        >>> model.sigma_los([0.5, 2]).round(3)
        array([0.381, 0.23 ])
        """
        return self._projected_sigma("los", R)

    def sigma_pmr(self, R: Values) -> Result:
        """The dispersion in the plane of the sky, along the projected radius, as a velocity.

        >>> model.sigma_pmr([0.5, 2]).round(3)
        array([0.381, 0.269])
        """
        return self._projected_sigma("pmr", R)

    def sigma_pmt(self, R: Values) -> Result:
        """The dispersion in the plane of the sky, across the projected radius, as a velocity.

        >>> model.sigma_pmt([0.5, 2]).round(3)
        array([0.363, 0.215])
        """
        return self._projected_sigma("pmt", R)

    def sigma_aperture(self, R: Values) -> Result:
        """The line-of-sight dispersion of everything inside the projected radius R.

        >>> model.sigma_aperture([0.5, 2]).round(3)
        array([0.401, 0.338])
        """
        return self._radial(lambda log_R: np.sqrt(self._projector.aperture_mean(log_R)), R, dim.VELOCITY)

    def kurtosis_los(self, R: Values) -> Result:
        """⟨v_los⁴⟩/σ_los⁴, which is 3 for a Gaussian; NaN beyond the model's edge.

        >>> model.kurtosis_los([0.5, 2]).round(3)
        array([2.561, 2.866])
        """

        def kurtosis(log_R: Array) -> Array:
            with np.errstate(invalid="ignore"):
                return self._projector.mean("fourth", log_R) / self._projector.mean("los", log_R) ** 2

        return self._radial(kurtosis, R, dim.NUMBER)

    def _by_line(self, R: Array, evaluate: Callable[[LineProfile, float, Mask], Array | float]) -> Array:
        """Return `evaluate(line profile, ln R, mask of that R)` for each distinct radius R; NaN beyond the edge."""
        values = np.full(R.shape, np.nan)
        for radius in np.unique(R[self._core.well.axis.edge > R]):
            if radius == 0 and np.isinf(np.asarray(self.surface_density(0.0))):
                raise InputError("the surface density is infinite at R = 0, so there is no line profile; use R > 0")
            log_R = np.log(radius) if radius > 0 else self._core.centre - CENTRAL_LINE
            values[radius == R] = evaluate(LineProfile(self._projector, log_R), log_R, radius == R)
        return values

    def losvd(self, v: Values, R: Values) -> Result:
        """The distribution of line-of-sight velocity at R, which integrates to 1 over v; NaN beyond the edge.

        >>> model.losvd([0, 0.5], R=1).round(3)
        array([1.194, 0.403])
        """
        v, R = broadcast(v=strip(v, dim.VELOCITY, self._units, "v"), R=non_negative(R, "R", dim.LENGTH, self._units))
        return self._out(self._by_line(R, lambda line, _, here: line(v[here])), dim.PER_VELOCITY)

    def h4(self, R: Values) -> Result:
        """The Gauss–Hermite coefficient h₄ of the line profile.

        >>> model.h4([0.5, 2]).round(3)
        array([-0.034, -0.006])
        """

        def h4(line: LineProfile, log_R: float, _: Mask) -> float:
            return line.h4(float(np.sqrt(self._projector.mean("los", np.array([log_R]))[0])))

        return self._by_line(non_negative(R, "R", dim.LENGTH, self._units), h4)[()]
