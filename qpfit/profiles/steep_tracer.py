"""A tracer whose central mass would be infinite, made finite far inside the radii that matter."""

from dataclasses import replace

import numpy as np

from qpfit.numerics.arrays import softplus
from qpfit.profiles.mass import TABLE_REACH, Law
from qpfit.units import LENGTH, Units, show

TOO_STEEP, FLATTENED = 2.99, 2.5  # central −dln ρ/dln r: a cusp from the first on is flattened to the second
INSIDE = 1e-3  # the radius of that bend over r_min; the density at r_min then changes by about 1e-6


def with_finite_centre(law: Law, r_min: float, units: Units | None) -> Law:
    """Return the law, flattened far inside `r_min` if its cusp is too steep for a finite mass.

    A tracer's moments at r depend only on its density beyond r, so those outside r_min stay as they are.
    """
    far_inside = np.log(min(*law.scales, r_min)) - TABLE_REACH + np.arange(2)
    slope = -float(np.diff(law.log_density(far_inside))[0])
    if slope < TOO_STEEP:
        return law
    bend, steep = INSIDE * r_min, law.log_density
    return replace(
        law,
        log_density=lambda log_r: steep(log_r) - (slope - FLATTENED) / 2 * softplus(2 * (np.log(bend) - log_r)),
        scales=(r_min, bend, *law.scales),
        name=f"{law.name}, flattened to r^-{FLATTENED} inside r = {show(bend, LENGTH, units)}",
    )
