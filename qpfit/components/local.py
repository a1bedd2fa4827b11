"""The complete library, whose components are local in both energy and angular momentum:

    F_ij = F_env(t) B_i(t) C_j(L/L_circ),

with quintic B-splines B, cubic ones C, and t the ln r at which ψ = E. F_env is the envelope of an isotropic spline
basis, so weights of 1 give roughly that basis' density, in any potential. Weights are (energies, circularities).
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.energy import LOG_NORM
from qpfit.components.spline import SplineBasis
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import gauss
from qpfit.profiles.well import Well

CUBIC, QUINTIC = 3, 5
CIRCULARITY_BREAKS = tuple(np.linspace(0, 1, 12) ** 1.8)  # they crowd towards L = 0, where radial orbits gather
SHARE_ROWS, ANGLE_NODES = 8192, 64  # the means over directions are then good to about 1e-7


@dataclass(frozen=True)
class Splines:
    """B-splines that sum to 1 between their breaks, and are constant beyond them."""

    breaks: tuple[float, ...]
    degree: int

    def __len__(self) -> int:
        return len(self.breaks) + self.degree - 1

    @cached_property
    def knots(self) -> Array:
        """Return the breaks, with each end repeated `degree` more times."""
        return np.pad(self.breaks, self.degree, "edge")

    @cached_property
    def centres(self) -> Array:
        """Return each spline's Greville abscissa, the mean of its inner knots."""
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), "valid")

    def within(self, x: Array) -> Array:
        """Return x clipped to the range of the breaks."""
        return np.clip(x, self.breaks[0], self.breaks[-1])

    def __call__(self, x: Array) -> Array:
        """Return the value of every spline at x, (*x.shape, splines)."""
        values = scipy.interpolate.BSpline.design_matrix(self.within(x).ravel(), self.knots, self.degree)
        return values.toarray().reshape(*x.shape, -1)


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """The complete library: an isotropic envelope, times B-splines in energy and in circularity L/L_circ."""

    isotropic: SplineBasis
    energies: Splines
    circularities: Splines = Splines(CIRCULARITY_BREAKS, CUBIC)
    name = "local"

    @property
    def well(self) -> Well:
        """Return the potential in which the components are defined."""
        return self.isotropic.setting.well

    @property
    def shape(self) -> tuple[int, int]:
        """Return the shape of the weights, (energies, circularities)."""
        return len(self.energies), len(self.circularities)

    @property
    def size(self) -> int:
        """Return the number of components, one for each pair of splines."""
        return len(self.energies) * len(self.circularities)

    def log_envelope(self, t: Array) -> Array:
        """Return ln F_env at the energies ψ(t), where t is a ln r."""
        return LOG_NORM + self.isotropic.log_h_envelope(t)

    def df(self, weights: Array, t: Array, circularity: Array) -> Array:
        """Return F at the energies ψ(t) and these L/L_circ, for weights (energies, circularities)."""
        knots = self.energies.knots, self.circularities.knots
        inside = np.stack([self.energies.within(t), self.circularities.within(circularity)], axis=-1)
        return np.exp(self.log_envelope(t)) * scipy.interpolate.NdBSpline(knots, weights, (QUINTIC, CUBIC))(inside)

    def moved_to(self, well: Well) -> "LocalBasis":
        """Return a library of the same components in another potential."""
        return replace(self, isotropic=self.isotropic.moved_to(well))

    def with_envelope_times(self, factors: Array) -> "LocalBasis":
        """Return the library with its envelope rescaled, by one factor for each spline of the isotropic basis."""
        return replace(self, isotropic=replace(self.isotropic, envelope=self.isotropic.envelope + np.log(factors)))

    def describe(self, weights: Array) -> list[dict[str, float]]:
        """Return no rows, since these components are not worth publishing."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """Return the envelope and both sets of breaks as plain data for a model file."""
        own = {"energy_breaks": list(self.energies.breaks), "circularity_breaks": list(self.circularities.breaks)}
        return self.isotropic.to_dict() | own

    @classmethod
    def from_dict(cls, well: Well, saved: dict[str, Any]) -> "LocalBasis":
        """Return the library that `to_dict` saved, in this potential."""
        splines = [
            Splines(tuple(map(float, saved[f"{axis}_breaks"])), degree)
            for axis, degree in (("energy", QUINTIC), ("circularity", CUBIC))
        ]
        if not all(len(own.breaks) > 1 and np.all(np.diff(own.breaks) > 0) for own in splines):
            raise ValueError("the breaks of its library do not increase")
        return cls(SplineBasis.from_dict(Setting.of(well, Anisotropy()), saved), *splines)


@lru_cache(maxsize=8)
def direction_means(splines: Splines, n: int, m: int) -> Array:
    """Return the mean of each spline C_j(κ sin η) cos²ⁿη sin²ᵐη over directions, (SHARE_ROWS + 1, splines).

    η is the angle to the radius, and κ = r v/L_circ is the circularity of a tangential velocity. The rows are uniform
    in √κ from 0 to 1.
    """
    nodes, weights = gauss(ANGLE_NODES)
    angle, roots = np.pi / 2 * nodes**2, np.linspace(0, 1, SHARE_ROWS // 32 + 1)
    weights = np.pi * nodes * weights * np.cos(angle) ** (2 * n) * np.sin(angle) ** (2 * m + 1)
    coarse = weights @ splines(roots[:, None] ** 2 * np.sin(angle))
    return np.maximum(scipy.interpolate.CubicSpline(roots, coarse)(np.linspace(0, 1, SHARE_ROWS + 1)), 0)
