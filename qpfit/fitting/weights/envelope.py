"""From a density to the envelope of a library that roughly gives it, and back."""

import numpy as np

from qpfit.components.basis import Setting
from qpfit.components.spline import SplineBasis
from qpfit.numerics.arrays import Array, Function, softplus
from qpfit.numerics.bsplines import centres
from qpfit.numerics.curves import Curve
from qpfit.profiles.mass import Axis, MassCurve

LARGEST_STEP = 5.0  # of the ln of a weight, in one round of `factors_towards`
# The most by which the envelope's inner slope is steeper than the density's. Where a core meets a point mass, the
# envelope can turn sharply.
STEEPER_INSIDE = 0.15


def basis_following(setting: Setting, breaks: Array, log_density: Function) -> SplineBasis:
    """Return a spline library that gives roughly this density with weights of 1.

    A radial library does so only near r_a, and fades on either side.
    """
    at, well, anisotropy = centres(breaks), setting.well, setting.anisotropy
    slope = (log_density(at + 0.3) - log_density(at - 0.3)) / 0.6
    reach = np.exp(well.log_slope(at) - well.log_height(at))
    envelope = log_density(at) + setting.order * np.log(np.hypot(slope, reach))  # as in `laws.spline_layout`
    log_x = anisotropy.log_x(well.axis.log_r(at))
    if not anisotropy.is_constant:
        envelope -= softplus(log_x) + softplus(-log_x - 2) / 2
    inner, outer = (np.diff(envelope) / np.diff(at))[[4, -5]]
    inner = max(inner, min(slope[4], 0) - STEEPER_INSIDE)
    last = breaks[-1] + np.array([0.0, 1.0])
    integrable = np.diff(setting.log_g(last) + (setting.order - 1) * well.log_slope(last))[0] - 0.2
    return SplineBasis(setting, breaks, envelope, (float(inner), float(min(outer, integrable))))


def factors_towards(basis: SplineBasis, log_density: Function, mesh: Array) -> Array:
    """Return weights that give the density on the mesh to a few per cent, if any do."""
    (log_scale, columns), factors = basis.density_columns(mesh), np.ones(basis.size)
    for _ in range(3):
        excess = log_scale + np.log(columns @ factors) - log_density(mesh)
        factors /= np.exp(np.clip(np.interp(centres(basis.breaks), mesh, excess), -LARGEST_STEP, LARGEST_STEP))
    return factors


def mass_on_mesh(mesh: Array, log_density: Array, axis: Axis) -> MassCurve:
    """Return the M(r) of a density on a library's own mesh, with a tail at least as steep as r^−3.5 beyond it."""
    outer_slope = min(Curve.through(mesh, log_density).right_slope, -3.5)
    return MassCurve.continuing(mesh, log_density, outer_slope, axis)[1]
