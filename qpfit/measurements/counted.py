"""The shells that a snapshot's table counts on either side of its rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qpfit.measurements.series import Series, as_counts
from qpfit.measurements.splashback import splashback_radius

MOST_COUNTED = 1e4  # particles in a shell. Those radii were left out for a reason, so they are followed to 1% at best.
BEYOND_EDGE = 0.03  # the share of one particle that a system with an edge may have beyond it
TOTAL_SLACK, LEAST_TOTAL_ERROR = 0.1, 1e-3  # the total's error: a share of Poisson's, and of itself
SAME = 1e-4  # the relative tolerance within which the rows are still those that were counted


def outside_series(density: Series, counted: Mapping[str, Any]) -> list[Series]:
    """Return the counted shells within a density's first row, those beyond its last, and any total mass.

    There are none if the rows were changed since the particles were counted.
    """
    if density.edges is None or not len(density):
        return []
    try:
        edges, mass, count = (np.array(counted[name], float) for name in ("edges", "mass", "count"))
        edges, volume = edges * density.radius_display.factor, 4 * np.pi / 3 * np.diff(edges**3)
        value = mass / volume * density.value_display.factor
        rows = edges[1:].searchsorted(density.edges[1] * (1 - SAME))
        is_same = np.allclose([edges[rows + 1], value[rows]], [density.edges[1], density.value], rtol=SAME, atol=0)
        filled = np.flatnonzero(count)
        each = np.interp(np.arange(len(mass)), filled, mass[filled] / np.minimum(count[filled], MOST_COUNTED))
    except (KeyError, IndexError, TypeError, ValueError):
        return []
    if not is_same:
        return []
    if len(count) > 2 and not count[-2:].any():
        each[-1] *= BEYOND_EDGE
    radius = np.sqrt(np.where(edges[:-1] > 0, edges[:-1], edges[1] / 2) * edges[1:])
    shells = replace(density, radius=radius, value=value, edges=np.array([edges[:-1], edges[1:]]), flowing=())
    shells = as_counts(replace(shells, is_outside=True), each / volume * density.value_display.factor)
    # Beyond its splashback radius, what surrounds a halo that was cut from a simulation is not part of it.
    limit = np.inf if count[-1] == 0 else splashback_radius(shells.take(slice(1, None))) or np.inf
    index = np.arange(len(shells))
    sides = shells.take(index < rows[0]), shells.take((index > rows[-1]) & (edges[1:] < limit))
    return [side for side in sides if len(side)] + ([_total(shells)] if count[-1] == 0 else [])


def _total(shells: Series) -> Series:
    """Return the mass of a whole system as one row. It is known, and only its share among the shells is noisy."""
    assert shells.edges is not None and shells.count_unit is not None
    volume = 4 * np.pi / 3 * np.diff(shells.edges**3, axis=0)[0]
    total, noise = shells.value @ volume, np.sqrt(shells.value * shells.count_unit @ volume**2)
    error = np.full((2, 1), max(TOTAL_SLACK * noise, LEAST_TOTAL_ERROR * total))
    radius, value = shells.edges[1, -1:], np.array([total])
    return replace(shells, role="mass", edges=None, count_unit=None, radius=radius, value=value, error=error)
