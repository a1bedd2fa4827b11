"""A system's own motion looks different at each of its stars, since they lie in different directions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.numerics.arrays import Array

AXES = ("v_los", "pm_ra", "pm_dec")


def _frames(ra: Array, dec: Array) -> Array:
    """Unit vectors away from us, east and north: (3, 3, ...), by direction and then by coordinate."""
    (sin_a, cos_a), (sin_d, cos_d) = ((np.sin(angle), np.cos(angle)) for angle in (ra, dec))
    return np.array(
        [[cos_d * cos_a, cos_d * sin_a, sin_d], [-sin_a, cos_a, 0 * ra], [-sin_d * cos_a, -sin_d * sin_a, cos_d]]
    )


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions on the sky of n stars and of their centre, as RA and Dec in radians."""

    stars: Array  # (2, n)
    centre: Array  # (2,)

    @cached_property
    def _cosines(self) -> Array:
        """The cosines between each of a star's three directions and each of the centre's, (3, 3, n)."""
        return np.einsum("ikn,jk->ijn", _frames(*self.stars), _frames(*self.centre))

    @property
    def angles(self) -> Array:
        """Each star's angle from the centre in radians, or strictly its sine, (n,)."""
        return np.hypot(*self._cosines[1:, 0])

    @property
    def outwards(self) -> Array:
        """The way out from the centre at each star, east and north, (2, n). Its length is that of `angles`."""
        return -self._cosines[1:, 0]

    def change_of(self, systemic: Array) -> Array:
        """Return how the components of a velocity (3,) at each star differ from those at the centre, (3, n)."""
        return np.einsum("ijn,j->in", self._cosines, systemic) - systemic[:, None]

    def depths(self, weights: Array) -> Array:
        """The rms distance of each star from the middle of its line of sight, as an angle, for a Plummer sphere."""
        half = np.quantile(self.angles, 0.5, weights=weights, method="inverted_cdf")
        return np.sqrt((self.angles**2 + half**2) / 2)
