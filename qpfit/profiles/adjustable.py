"""An external law whose parameters a fit may change, in internal numbers."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from qpfit.numerics.arrays import Array, Function
from qpfit.profiles import laws, numerical
from qpfit.profiles.base import PointMass, Profile
from qpfit.profiles.external import Host
from qpfit.profiles.mass import MassCurve
from qpfit.units import LENGTH, MASS, NUMBER, Dimension, Units, attach, strip

DIMENSIONS = {"mass": MASS, "scale": LENGTH, "truncation": LENGTH, "core": LENGTH}
COARSE_MESH = np.linspace(-13, 13, 79)  # in ln(r/scale); M(r) on it is good to about 1e-5
# The values that a fit may try, for the parameters that are pure numbers.
RANGES: dict[tuple[type, str], tuple[float, float]] = {
    (laws.AlphaBetaGamma, "alpha"): (0.4, 4.0),
    (laws.AlphaBetaGamma, "beta"): (2.1, 3.0),
    (laws.AlphaBetaGamma, "gamma"): (0.0, 2.6),
    (laws.CoredNFW, "n"): (0.0, 1.0),
    (laws.Dehnen, "gamma"): (0.0, 2.6),
    (laws.DehnenMcLaughlin, "beta0"): (-0.7, 0.9),
    (laws.Einasto, "alpha"): (0.08, 1.5),
    (laws.PowerLaw, "gamma"): (1.52, 2.6),  # a shallower one has no usable zero of the potential
    (laws.TaperedNFW, "concentration"): (2.0, 50.0),
    (laws.TaperedNFW, "decay"): (0.02, 1.0),
    (laws.Veltmann, "lam"): (0.3, 2.0),
    (numerical.King, "w0"): (1.0, 14.0),
    (numerical.Sersic, "n"): (0.5, 10.0),
    (Profile, "truncation_power"): (0.5, 4.0),
}
FINITE_BETA = 3.05, 8.0  # the meaning of AlphaBetaGamma's mass changes at 3, so its beta stays on one side

Changes = dict[str, float]


def dimension_of(name: str) -> Dimension:
    """Return the physical dimension of a law's parameter; most are pure numbers."""
    return DIMENSIONS.get(name, NUMBER)


@dataclass(frozen=True, eq=False)
class Adjustable:
    """An external law or point mass that can be rebuilt with other values of its parameters.

    `size` is the system's radius, for `Host.with_zero_at_infinity`. Lengths that are not changed themselves follow the
    scale.
    """

    law: Profile | PointMass
    size: float
    units: Units | None

    @cached_property
    def given(self) -> Changes:
        """Return the law's scalar parameters as the user gave them, by name, in internal numbers."""
        values = {field.name: getattr(self.law, field.name) for field in fields(self.law)}
        if values.get("truncation") is None:
            values.pop("truncation_power", None)
        return {
            name: float(strip(value, dimension_of(name), self.units if name in DIMENSIONS else None, name))
            for name, value in values.items()
            if value is not None and np.ndim(value) == 0
        }

    @property
    def usually_free(self) -> list[str]:
        """Return the names of the parameters that are fitted if the user does not say.

        A power law's scale only says where its mass is given, so its slope is fitted instead.
        """
        return [
            name for name in ("mass", "gamma" if isinstance(self.law, laws.PowerLaw) else "scale") if name in self.given
        ]

    def range_of(self, name: str) -> tuple[float, float]:
        """Return the lowest and highest values that a fit may try for a dimensionless parameter."""
        if name == "beta" and self.given[name] > 3:
            return FINITE_BETA
        return next(ends for (kind, key), ends in RANGES.items() if key == name and isinstance(self.law, kind))

    def limits_of(self, name: str) -> tuple[float, float]:
        """Return the lowest and highest values that a user's prior on a dimensionless parameter may reach."""
        low, high = self.range_of(name)
        return (-1.0 if isinstance(self.law, laws.AlphaBetaGamma) else low, 2.8) if name == "gamma" else (low, high)

    def _changed(self, changes: Changes, units: Units | None) -> Profile | PointMass:
        stretch = changes["scale"] / self.given["scale"] if "scale" in changes else 1.0
        values = {name: value * (stretch if dimension_of(name) == LENGTH else 1) for name, value in self.given.items()}
        values |= changes
        shown = {name: attach(v, DIMENSIONS[name], units) if name in DIMENSIONS else v for name, v in values.items()}
        return replace(self.law, **shown)  # type: ignore[arg-type]

    def host(self, changes: Changes) -> Host:
        """Return the `Host` of the law with these parameters changed, cut off far out if its potential needs that."""
        law = self._changed(changes, self.units)
        return Host(law._mass_curve, self.units is not None, str(law), law).with_zero_at_infinity(self.size, self.units)

    @cached_property
    def _as_given(self) -> Host:
        return self.host({})

    def log_mass(self, changes: Changes) -> Function:
        """Return ln M as a function of ln r with these parameters changed, fast enough for every trial of a search."""
        gain, stretch = (np.log(changes[n] / self.given[n]) if n in changes else 0.0 for n in ("mass", "scale"))
        others = [(name, value) for name, value in changes.items() if name not in ("mass", "scale")]
        shape = tuple((name, value / np.exp(stretch * (dimension_of(name) == LENGTH))) for name, value in others)
        return partial(_rescaled, _reshaped(self, shape) if shape else self._as_given.mass, gain, stretch)


def _rescaled(mass: MassCurve, gain: float, stretch: float, log_r: Array) -> Array:
    return mass(log_r - stretch) + gain


@lru_cache(maxsize=2)  # a trial asks for the same shape with two masses
def _reshaped(adjustable: Adjustable, changes: tuple[tuple[str, float], ...]) -> MassCurve:
    """Return M(r) on a coarse mesh for other shape parameters, at the given mass and scale."""
    profile = adjustable._changed(dict(changes), None)
    assert isinstance(profile, Profile)
    law = profile._law
    mass = MassCurve.from_density(law.log_density_at, law.axis, np.log(law.scales[0]) + COARSE_MESH, points=3)
    return Host(mass, False, law.name).with_zero_at_infinity(adjustable.size, None).mass
