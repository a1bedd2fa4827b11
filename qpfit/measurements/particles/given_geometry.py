"""Check the centre, box and bins that the user gave, and put them in the table's units."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from astropy import units as u

from qpfit.aliases import RadialRange, Scalar, Values
from qpfit.errors import InputError
from qpfit.measurements.particles.chunks import (
    TABLE_UNITS,
    ParticleSource,
)
from qpfit.ranges import radial_range

MAX_BINS = 10_000  # that a user may ask for

Vector: TypeAlias = Literal["auto"] | Values
"""Three numbers in the units of the stored particles, a physical quantity of shape (3,), or "auto" to find it."""
Bins: TypeAlias = int | Values | None
"""A number of logarithmic bins, or their n + 1 edges as a quantity or in the table's unit of length."""


@dataclass(frozen=True)
class GivenGeometry:
    """The user's centre, box, bulk velocity and bins, in the table's units. What is None comes from the particles."""

    center: np.ndarray | None
    box: np.ndarray | None
    bulk_velocity: np.ndarray | None
    r_range: tuple[float | None, float | None]
    bins: int | np.ndarray | None


def given_geometry(
    particles: ParticleSource,
    center: Vector,
    bulk_velocity: Vector,
    bins: Bins,
    r_range: RadialRange,
    box_size: Values | None,
) -> GivenGeometry:
    """Check the user's options for binning, and convert them to the table's units."""
    given = GivenGeometry(
        _vector(center, "center", "length", particles),
        _box_sides(box_size, particles),
        _vector(bulk_velocity, "bulk_velocity", "velocity", particles),
        _range_limits(r_range, particles),
        _bin_choice(bins, particles),
    )
    if isinstance(given.bins, np.ndarray) and given.r_range != (None, None):
        raise InputError("give either the edges of the bins or r_range, not both")
    return given


def _vector(value: Vector, name: str, dimension: str, particles: ParticleSource) -> np.ndarray | None:
    """Return a vector (3,) in the table's units, or None for "auto". Plain numbers are in the stored units."""
    if isinstance(value, str) and value == "auto":
        return None
    numbers = _numbers(value, name, dimension, particles, particles.scale(dimension))
    if numbers.shape != (3,):
        raise InputError(f'{name} must be "auto" or three numbers, not {value!r}')
    return numbers


def _box_sides(value: Values | None, particles: ParticleSource) -> np.ndarray | None:
    """Return the three sides of a box in the table's units, from one length or three; None if none was given."""
    if value is None:
        return None
    sides = _numbers(value, "box_size", "length", particles, particles.scale("length"))
    if sides.shape not in ((), (1,), (3,)) or np.any(sides <= 0):
        raise InputError(f"box_size must be one positive length or three, not {value!r}")
    return np.broadcast_to(sides, 3)


def _range_limits(r_range: RadialRange, particles: ParticleSource) -> tuple[float | None, float | None]:
    """Return the ends of `r_range` in the table's units, as plain numbers are already; None for an open end."""

    def to_number(end: Scalar, name: str) -> np.ndarray | float:
        if np.all(getattr(end, "value", end) == np.inf):
            return np.inf
        radius = _numbers(end, name, "length", particles)
        if np.any(radius < 0):
            raise InputError(f"{name} must not be negative")
        return radius

    inner, outer = radial_range(r_range, to_number)
    return inner or None, outer if outer < np.inf else None


def _bin_choice(value: Bins, particles: ParticleSource) -> int | np.ndarray | None:
    """A number of bins, their edges in the table's units, or None for the default."""
    if value is None:
        return None
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and 1 <= value <= MAX_BINS:
        return int(value)
    edges = _numbers(value, "bins", "length", particles)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS + 1 or edges[0] <= 0 or np.any(np.diff(edges) <= 0):
        raise InputError(f"bins must be a whole number from 1 to {MAX_BINS}, or positive edges that increase")
    return edges


def _numbers(
    value: Values, name: str, dimension: str, particles: ParticleSource, plain_scale: float = 1.0
) -> np.ndarray:
    """Return finite numbers in the table's units. Those without a unit are multiplied by `plain_scale`."""
    items = value if isinstance(value, list | tuple) else [value]
    has_unit = any(isinstance(item, u.Quantity) for item in items)
    if has_unit and not particles.physical:
        raise InputError(f"{name} has a unit, but the particles have none: give plain numbers, or units (--units)")
    try:
        if has_unit:
            numbers = np.asarray(u.Quantity(value).to_value(TABLE_UNITS[dimension]), float)
        else:
            numbers = np.asarray(value, float) * plain_scale
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, or quantities of {dimension}, not {value!r}") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite numbers, not {value!r}")
    return np.asarray(numbers)
