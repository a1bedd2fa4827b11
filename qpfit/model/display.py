"""The radii and energies at which a model is worth showing."""

import numpy as np

from qpfit.model.contents import Contents
from qpfit.model.orbits import circular_orbit
from qpfit.numerics.arrays import Array


def display_range(model: Contents) -> tuple[float, float]:
    """Internal radii that hold nearly all of the model, or its data if it was fitted to a table."""
    core, fitted = model.core, model.record.fitted_range
    low, high = np.exp(core.centre + np.log([1e-3, 1e3]))
    if core.mass.total < np.inf:
        low, high = max(low, core.mass.radius_enclosing(1e-6)), min(high, core.mass.radius_enclosing(1 - 1e-4))
    if fitted and (fitted[0] > low or fitted[1] < high) and fitted[1] < 1e7 * fitted[0]:
        low, high = fitted[0] / 2, fitted[1] * 2
        if model.record.external and core.mass.total < np.inf:  # a host's rows may cover little of the model
            low, high = min(low, core.mass.radius_enclosing(0.05)), max(high, core.mass.radius_enclosing(0.8))
    return float(low), float(min(high, 0.999 * core.well.axis.edge))


def energy_grid(model: Contents, size: int = 61) -> tuple[Array, Array, Array]:
    """Internal radii across the model, the energies ψ(r), and the L of the circular orbits with those energies."""
    well, r = model.core.well, np.geomspace(*display_range(model), size)
    height, depth = well.height_and_depth(well.axis.t(np.log(r)))
    return r, height + well.floor, circular_orbit(well, height, depth)[1]
