"""The density of masses and their J- and D-factors, from their M(r)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from qpfit.aliases import Result, Scalar, Values
from qpfit.errors import FitWarning, InputError
from qpfit.model.contents import Contents
from qpfit.model.df_table import DistributionFunction
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.speeds import log_pair_speeds
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.quadrature import panel_rule
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.matter import MATTERS, DarkParts
from qpfit.units import LENGTH, LIGHT, NUMBER, G, Units, has_unit, positive, scalar, strip

Whose: TypeAlias = Literal["own", "external", "all"]

STEP, ROUNDING = 0.01, 1e-11  # in ln r, of the derivative of ln M; and its noise
INNERMOST = 16.0  # e-folds inside the aperture, within which the surface brightness is a power law
GEV2_PER_CM5 = 4447552.864 / G**2  # in one internal J; the number is that in one Msun²/kpc⁵
GEV_PER_CM2 = 1.171482572e14 / G  # the same for D, and one Msun/kpc²
WIDE_ANGLE = 0.4  # radians, beyond which the rings are evenly spaced
VELOCITY_POWERS = -1, 8  # the lowest and highest power of the relative speed that may weigh a J-factor
FURTHEST = {1: 1e4, 2: 100}  # distances behind the centre at which the line of sight ends, for each power of ρ


def density_of(masses: Sequence[Function], log_r: Array) -> Array:
    """Return the summed density ρ = M (dln M/dln r)/4πr³ of masses given as ln M of ln r. A point mass has none."""
    total = np.zeros(log_r.shape)
    for mass in masses:
        far_in, inner, outer, far_out = (mass(log_r + k * STEP) for k in (-2, -1, 1, 2))
        slope = (8 * (outer - inner) - (far_out - far_in)) / (12 * STEP)
        total += np.exp(mass(log_r) - 3 * log_r) * np.where(slope > ROUNDING, slope, 0) / (4 * np.pi)
    return total


def dark_external(contents: Contents) -> Sequence[MassCurve]:
    """Return the external masses that are dark, or all of them if none is."""
    kinds = contents.record.external_kinds or (None,) * len(contents.external)
    return [contents.external[i] for i in DarkParts.among(contents.external, kinds).counted] or contents.external


def sky_factor_of_model(contents: Contents, of: Whose | None, sky: "Aperture") -> Result:
    """Return a model's J- or D-factor in the aperture `sky`, for the masses that `of` names.

    By default those are the dark ones, or the model's own if there is no external mass or none is dark.
    """
    if of is not None and (not isinstance(of, str) or of not in get_args(Whose)):
        raise InputError(f'of must be "own", "external" or "all", not {of!r}')
    sky = sky.with_orbits({contents.own_gravity: contents.core})
    if of or not contents.external:
        every = [mass for mass, _, _ in contents.gravitating]
        choices = {"own": (contents.own_gravity,), "external": contents.external, "all": every}
        return sky.of(choices[of or "own"])
    masses, kinds, names = zip(*contents.gravitating, strict=True)
    dark = DarkParts.among(masses, kinds, contents.core.centre if contents.record.self_gravity else None)
    if dark.counted:
        return sky.of_dark(masses, dark, names)
    text = 'no mass of this model is dark, so its own was counted; choose with of="own", "external" or "all"'
    warnings.warn(text, FitWarning, stacklevel=3)
    return sky.of([contents.own_gravity])


@dataclass(frozen=True, eq=False)
class Aperture:
    """Cones about the centre, over which a power of the density is integrated: 2 for J, and 1 for D."""

    angles: Array
    distance: float
    power: int
    is_physical: bool
    velocity_power: float = 0.0  # of the relative speed, which weighs a J-factor
    orbits: Mapping[Any, Equilibrium] = field(default_factory=dict)  # the model of each mass that has an F

    @classmethod
    def checked(
        cls, angle: Values, distance: Scalar, power: int, units: Units | None, velocity_power: float = 0.0
    ) -> "Aperture":
        """Return the aperture for a user's angles and distance, or raise InputError."""
        far, weight = positive(distance, "distance", LENGTH, units), scalar(velocity_power, "velocity_power")
        if not VELOCITY_POWERS[0] <= weight <= VELOCITY_POWERS[1]:
            raise InputError("velocity_power must be from {} to {}, not {:g}".format(*VELOCITY_POWERS, weight))
        return cls(radians(angle, needs_unit=units is not None), far, power, units is not None, weight)

    def with_orbits(self, orbits: Mapping[Any, Equilibrium]) -> "Aperture":
        """Return the aperture with the model of each mass, which a weight by the relative speed needs."""
        return replace(self, orbits=orbits)

    def _log_weight(self, masses: Sequence[Function]) -> Function | None:
        """Return ln ⟨|v₁ − v₂|ⁿ⟩ of ln r, if it is not 1."""
        if not self.velocity_power or not self.angles.size:
            return None
        extended = [mass for mass in masses if not getattr(mass, "is_point", False)]
        if not extended or any(mass not in self.orbits for mass in extended):
            raise InputError(
                "velocity_power needs the F of all the matter that is counted, and an external mass has none: fit "
                'each dark part as a Population in fit_system, or choose the model\'s own with of="own"'
            )
        low, high = np.log(self.distance * np.array([self.angles.min(), FURTHEST[2]])) - [INNERMOST, 0]
        log_mean = log_pair_speeds(
            [DistributionFunction(self.orbits[mass]) for mass in extended], self.velocity_power, low, high
        )
        return lambda log_r: log_mean(log_r) - self.velocity_power * np.log(LIGHT if self.is_physical else 1)

    def of(self, masses: Sequence[Function]) -> Result:
        """Return the J- or D-factor of the sum of these masses at each angle, in GeV and cm if it is physical."""
        log_weight = self._log_weight(masses)
        found = [j_factor(masses, angle, self.distance, self.power, log_weight) for angle in self.angles.ravel()]
        values = np.reshape(found, self.angles.shape)[()]
        if not self.is_physical:
            return values
        from astropy import units as u

        return values * (GEV2_PER_CM5 * u.GeV**2 / u.cm**5 if self.power == 2 else GEV_PER_CM2 * u.GeV / u.cm**2)

    def of_dark(self, masses: Sequence[Function], dark: DarkParts, names: Sequence[str]) -> Result:
        """Return the J- or D-factor of the dark masses, and warn if it depends on a mass of unknown kind."""
        plain = replace(self, velocity_power=0.0)
        found, *others = (plain.of([masses[i] for i in places]) for places in (dark.counted, *dark.alternatives))
        if not all(np.allclose(np.asarray(other), np.asarray(found), MATTERS, 0) for other in others):
            warnings.warn(dark.in_words(names), FitWarning, stacklevel=4)
        return self.of([masses[i] for i in dark.counted]) if self.velocity_power else found


def j_factor(
    masses: Sequence[Function], angle: float, distance: float, power: int = 2, log_weight: Function | None = None
) -> float:
    """Return ∫∫ ρ^power dl dΩ within `angle` radians of the centre, with any weight that depends on ln r.

    For ρ² it is infinite in a cusp as steep as r^−1.5.
    """
    inner = min(angle, WIDE_ANGLE)
    edges = np.append(np.log(inner) + np.linspace(-INNERMOST, 0, 17), np.log(np.linspace(inner, angle, 13)[1:]))
    log_theta, across = panel_rule(edges if angle > inner else edges[:17], 3)
    theta, across = np.exp(log_theta.ravel()), across.ravel()
    impact = distance * np.sin(theta)[:, None]
    share, along = (part.ravel() for part in panel_rule(np.linspace(0, 1, 13), 4))
    # With r = impact × cosh(s), the line is split where it passes the centre, unless that lies behind the observer.
    observer, far = -np.arcsinh(1 / np.tan(theta))[:, None], np.arcsinh(FURTHEST[power] * distance / impact)
    nearest, brightness = np.maximum(observer, 0), np.zeros(len(theta))
    for end in (observer, far):
        log_r = np.log(impact * np.cosh(nearest + (end - nearest) * share))
        weight = np.exp(log_r + log_weight(log_r) if log_weight else log_r)
        brightness += (density_of(masses, log_r) ** power * weight * np.abs(end - nearest)) @ along
    rings = 2 * np.pi * np.sin(theta) * theta * brightness
    if rings[0] == 0:
        return float(rings @ across)
    slope = np.log(rings[3] / rings[0]) / np.log(theta[3] / theta[0])
    centre = rings[0] * (inner * np.exp(-INNERMOST) / theta[0]) ** slope / slope if slope > 1e-3 else np.inf
    return float(rings @ across + centre)


def radians(angle: Values, needs_unit: bool) -> Array:
    """Return a user's angles in radians, each above 0 and at most π. Plain numbers are taken as radians."""
    given: Any = angle
    if has_unit(angle) and not given.unit.is_equivalent("rad"):
        raise InputError(f"the angle must be in degrees or the like, but its unit is {given.unit}")
    if needs_unit and not has_unit(angle):
        raise InputError("the angle needs a unit, such as deg, because the other quantities have units")
    angles = strip(given.to_value("rad") if has_unit(angle) else angle, NUMBER, None, "the angle")
    if not np.all((angles > 0) & (angles <= np.pi * (1 + 1e-12))):
        raise InputError(f"the angle must be above 0 and at most 180 degrees, not {given}")
    return angles
