"""Units, stripped and attached at the edge of the package.

Inside, G = 1. A physical model works in kpc and km/s, and holds G times each mass.
"""

from dataclasses import dataclass
from functools import cache
from math import isfinite
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array

if TYPE_CHECKING:
    from astropy.units import Quantity


class Dimension(NamedTuple):
    """A physical dimension: its name for messages, and its powers of length, mass and velocity."""

    name: str
    length: int = 0
    mass: int = 0
    velocity: int = 0


NUMBER = Dimension("a pure number")
LENGTH = Dimension("a length", length=1)
MASS = Dimension("a mass", mass=1)
VELOCITY = Dimension("a velocity", velocity=1)
ENERGY = Dimension("an energy per unit mass", velocity=2)
ANGULAR_MOMENTUM = Dimension("an angular momentum per unit mass", length=1, velocity=1)
DENSITY = Dimension("a mass density", length=-3, mass=1)
SURFACE_DENSITY = Dimension("a mass per area", length=-2, mass=1)
PHASE_DENSITY = Dimension("a phase-space density", length=-3, mass=1, velocity=-3)
PER_VELOCITY = Dimension("an inverse velocity", velocity=-1)
MASS_PER_ENERGY = Dimension("a mass per energy", mass=1, velocity=-2)
MASS_PER_ORBIT = Dimension("a mass per energy and angular momentum", length=-1, mass=1, velocity=-3)

G = 4.300917270036279e-06  # kpc (km/s)² / Msun, from CODATA 2018 and IAU 2015; fixed so that saved models never shift
LIGHT = 299792.458  # the speed of light in km/s
MYR = 977.7922216807891  # Myr in the internal unit of time, 1 kpc/(km/s)


@dataclass(frozen=True)
class Units:
    """The units in which a physical model answers. `None` in its place means plain numbers."""

    length: str = "kpc"

    def of(self, dimension: Dimension) -> Any:
        """Return the Astropy unit in which a quantity of this dimension is shown."""
        return _unit(self.length, dimension)

    def factor(self, dimension: Dimension) -> float:
        """Return the internal value of one shown unit of this dimension; for a mass that is G."""
        return _kpc_in(self.length) ** -dimension.length * G**dimension.mass


@cache
def _unit(length: str, dimension: Dimension) -> Any:
    from astropy import units as u

    return u.Unit(length) ** dimension.length * u.Msun**dimension.mass * (u.km / u.s) ** dimension.velocity


@cache
def _kpc_in(length: str) -> float:
    """Return how many of this unit of length make a kpc."""
    from astropy import units as u

    return float(u.kpc.to(length))


def has_unit(value: Any) -> TypeGuard["Quantity"]:
    """Return whether the value carries a unit other than the dimensionless one."""
    unit = getattr(value, "unit", None)
    return unit is not None and unit != ""


def units_like(length: Any) -> Units | None:
    """The units implied by a length that the user gave."""
    if not has_unit(length):
        return None
    strip(length, LENGTH, Units(), "a radius")
    return Units(length.unit.to_string())


def strip(value: Any, dimension: Dimension, units: Units | None, name: str) -> Array:
    """Return a user's value as an array of internal numbers, and refuse a wrong or a missing unit."""
    if has_unit(value):
        if units is None or dimension is NUMBER:
            raise InputError(f"{name} has units ({value.unit}), but plain numbers are expected here; use units on all")
        if not value.unit.is_equivalent(units.of(dimension)):
            raise InputError(f"{name} must be {dimension.name}, but its unit is {value.unit}")
        return np.asarray(value, float) * (value.unit.to(units.of(dimension)) * units.factor(dimension))
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {dimension.name}, not {value!r}") from error
    if units is not None and dimension is not NUMBER and np.any((numbers != 0) & np.isfinite(numbers)):
        raise InputError(f"{name} needs a unit, such as {units.of(dimension)}, because the other quantities have units")
    return numbers


def attach(value: Any, dimension: Dimension, units: Units | None) -> Any:
    """Return internal numbers as the user sees them: a scalar for a scalar, and a quantity for a physical model."""
    value = np.asarray(value)[()]
    return value if units is None or dimension is NUMBER else (value / units.factor(dimension)) << units.of(dimension)


def in_megayears(time: Array) -> Any:
    """Return an internal time, in kpc/(km/s), as a quantity in Myr."""
    from astropy import units as u

    return time * MYR * u.Myr


def per_megayear(rate: float) -> Any:
    """Return an internal rate, in km/s/kpc, as a quantity in 1/Myr."""
    from astropy import units as u

    return rate / MYR / u.Myr


def scalar(value: Any, name: str, dimension: Dimension = NUMBER, units: Units | None = None) -> float:
    """Return a user's value as one finite internal number, or refuse it under this `name`."""
    if isinstance(value, float) and units is None and isfinite(value):  # a search asks this thousands of times
        return float(value)
    number = strip(value, dimension, units, name)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {value}")
    return float(number)


def positive(value: Any, name: str, dimension: Dimension = NUMBER, units: Units | None = None) -> float:
    """Return a user's value as one finite internal number above zero, or refuse it under this `name`."""
    number = scalar(value, name, dimension, units)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return number


def non_negative(value: Any, name: str, dimension: Dimension, units: Units | None) -> Array:
    """Return a user's values as an array of internal numbers, and refuse any below zero. NaN passes."""
    numbers = strip(value, dimension, units, name)
    if numbers.size and not numbers.min() >= 0 and np.any(numbers < 0):
        raise InputError(f"{name} must not be negative")
    return numbers


def show(value: float, dimension: Dimension, units: Units | None, digits: int = 4) -> str:
    """Return an internal number as short text, with its unit."""
    return f"{attach(value, dimension, units):.{digits}g}"
