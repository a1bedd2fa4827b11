"""A smooth M(r) from rows of density or enclosed mass, in internal numbers."""

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.continuation import continued_fit
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, Axis, MassCurve

KEPLERIAN = 1e-9  # a mass that varies by less than this is a point


def _mesh(log_r: Array) -> Array:
    return uniform_mesh(log_r[0] - TABLE_REACH, log_r[-1] + TABLE_REACH, TABLE_STEP)


def from_masses(log_r: Array, log_mass: Array, weights: Array) -> MassCurve:
    """Inwards it tends to a core at the flattest, and outwards to a flat rotation curve at the steepest."""
    if np.ptp(log_mass) < KEPLERIAN:
        return MassCurve.point(float(np.exp(log_mass[0])))
    curve, mesh = continued_fit(log_r, log_mass, weights, (0, 3), (0, 1)), _mesh(log_r)
    return MassCurve(Axis(), mesh, curve(mesh), np.inf)


def from_densities(log_r: Array, log_density: Array, weights: Array) -> MassCurve:
    """Inwards the slope tends to between 0 and −2.8, and outwards to −2 or steeper."""
    curve = continued_fit(log_r, log_density, weights, (-2.8, 0), (-np.inf, -2))
    return MassCurve.from_density(curve, Axis(), _mesh(log_r))
