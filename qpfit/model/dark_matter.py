"""The density and the annihilation J-factor of masses, from their M(r)."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from qpfit.aliases import Result, Values
from qpfit.errors import FitWarning, InputError
from qpfit.model.contents import Contents
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.quadrature import panel_rule
from qpfit.profiles.mass import MassCurve
from qpfit.units import NUMBER, G, has_unit, strip

Whose: TypeAlias = Literal["own", "external", "all"]

STEP, ROUNDING = 0.01, 1e-11  # in ln r, of the derivative of ln M; and its noise
INNERMOST = 16.0  # e-folds inside the aperture, within which the surface brightness is a power law
GEV2_PER_CM5 = 4447552.864 / G**2  # in one internal J; the number is that in one Msun²/kpc⁵


def density_of(masses: Sequence[Function], log_r: Array) -> Array:
    """ρ = M (dln M/dln r)/4πr³. A point mass has none."""
    total = np.zeros(log_r.shape)
    for mass in masses:
        far_in, inner, outer, far_out = (mass(log_r + k * STEP) for k in (-2, -1, 1, 2))
        slope = (8 * (outer - inner) - (far_out - far_in)) / (12 * STEP)
        total += np.exp(mass(log_r) - 3 * log_r) * np.where(slope > ROUNDING, slope, 0) / (4 * np.pi)
    return total


def annihilating(contents: Contents, of: Whose | None) -> Sequence[MassCurve]:
    if of is not None and (not isinstance(of, str) or of not in get_args(Whose)):
        raise InputError(f'of must be "own", "external" or "all", not {of!r}')
    if of is None and contents.external and all(mass.is_point for mass in contents.external):
        warnings.warn(
            'the external mass is a point, whose J-factor is 0; for that of the model itself, give of="own"',
            FitWarning,
            stacklevel=3,
        )
    choices = {"own": (contents.own_gravity,), "external": contents.external, "all": contents.core.well.masses}
    return choices[of or ("external" if contents.external else "own")]


def j_factor(masses: Sequence[Function], angle: float, distance: float) -> float:
    """∫∫ ρ² dl dΩ within `angle` radians of the centre. It is infinite for a cusp as steep as r^−1.5."""
    log_theta, across = panel_rule(np.log(angle) + np.linspace(-INNERMOST, 0, 17), 3)
    theta, across = np.exp(log_theta.ravel()), across.ravel()
    impact = distance * np.sin(theta)[:, None]
    share, along = (part.ravel() for part in panel_rule(np.linspace(0, 1, 13), 4))
    brightness = np.zeros(len(theta))
    for depth in (distance * np.cos(theta)[:, None], 100 * distance):  # towards the observer, and away
        end = np.arcsinh(depth / impact)
        r = impact * np.cosh(end * share)
        brightness += (density_of(masses, np.log(r)) ** 2 * r * end) @ along
    rings = 2 * np.pi * np.sin(theta) * theta * brightness
    if rings[0] == 0:
        return float(rings @ across)
    power = np.log(rings[3] / rings[0]) / np.log(theta[3] / theta[0])
    centre = rings[0] * (angle * np.exp(-INNERMOST) / theta[0]) ** power / power if power > 1e-3 else np.inf
    return float(rings @ across + centre)


def radians(angle: Values, needs_unit: bool) -> Array:
    given: Any = angle
    if has_unit(angle) and not given.unit.is_equivalent("rad"):
        raise InputError(f"the angle must be in degrees or the like, but its unit is {given.unit}")
    if needs_unit and not has_unit(angle):
        raise InputError("the angle needs a unit, such as deg, because the other quantities have units")
    angles = strip(given.to_value("rad") if has_unit(angle) else angle, NUMBER, None, "the angle")
    if not np.all((angles > 0) & (angles < np.pi / 2)):
        raise InputError(f"the angle must be above 0 and below 90 degrees, not {given}")
    return angles


def in_particle_units(j: Array) -> Result:
    from astropy import units as u

    return j * GEV2_PER_CM5 * u.GeV**2 / u.cm**5
