"""The one check of a radial range."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpfit.aliases import RadialRange, Scalar
from qpfit.errors import InputError
from qpfit.units import LENGTH, Units, strip


def range_ends(r_range: RadialRange) -> tuple[Scalar | None, Scalar | None]:
    """Return the two ends of a range as they were given, for a caller that does not yet know their unit."""
    if r_range is None:
        return None, None
    if isinstance(r_range, str) or not np.iterable(r_range) or len(ends := list(r_range)) != 2:
        raise InputError(f"r_range must be a pair (r_min, r_max), not {r_range!r}")
    return ends[0], ends[1]


def radial_range(r_range: RadialRange, to_number: Callable[[Any, str], Any]) -> tuple[float, float]:
    """Return the checked ends of a range as numbers, with 0 and ∞ for open ones.

    `to_number(end, name)` applies the caller's rule for units.
    """
    limits = []
    for name, end, open_end in zip(("r_min", "r_max"), range_ends(r_range), (0.0, np.inf), strict=True):
        number = open_end if end is None else to_number(end, name)
        if np.ndim(number) or np.isnan(number):
            raise InputError(f"{name} must be one number, not {end}")
        limits.append(max(float(number), 0.0))
    if not limits[0] < limits[1]:
        raise InputError(
            f"r_range (--rmin, --rmax) must increase: r_min must be below r_max, not {limits[0]:g} and {limits[1]:g}"
        )
    return limits[0], limits[1]


def model_range(r_range: RadialRange, units: Units | None) -> tuple[float, float]:
    """Return the ends of a range in the internal numbers of a model or a law."""

    def to_number(end: Any, name: str) -> Any:
        radius = strip(end, LENGTH, units, name)
        if np.any(radius < 0):
            raise InputError(f"{name} must not be negative")
        return radius

    return radial_range(r_range, to_number)
