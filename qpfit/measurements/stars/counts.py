"""The surface density that a list of stars traces."""

import numpy as np
import scipy
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array

FEWEST_STARS, LEAST_SURVEYED = 30, 0.2
FEWEST_BINS, MOST_BINS = 6, 30


def surveyed_radius(stars: Table) -> float:
    """Of the largest circle about the centre that lies within the stars' outline. Rings beyond it are cut short."""
    if "x" not in stars.colnames or len(stars) < FEWEST_STARS:
        return np.inf
    try:
        radius = -float(scipy.spatial.ConvexHull(np.column_stack([stars["x"], stars["y"]])).equations[:, 2].max())
    except scipy.spatial.QhullError:
        radius = 0.0
    if np.mean(stars["radius"] < radius) < LEAST_SURVEYED:
        raise InputError(
            f"the stars in {stars.meta['source']} do not surround their centre, so counts in rings would be wrong: "
            "give the center (--center), or a table of surface density"
        )
    return radius


def count_table(stars: Table, weights: Array, surveyed: float = np.inf) -> Table:
    """Counts in rings, which are taken to be complete out to `surveyed`. Each star counts with its weight."""
    source, R, total = stars.meta["source"], np.array(stars["radius"]), weights.sum()
    if total < FEWEST_STARS:
        raise InputError(
            f"too few stars: {source} has about {total:.0f} members, and a density needs {FEWEST_STARS}; add a "
            "photometric list or a table of surface density"
        )
    # The last few stars say little about the density, and would stretch the rings far apart.
    shares = min(8 / total, 0.12), 1 - 2 / total
    inner, outer = np.quantile(R, shares, weights=weights, method="inverted_cdf")
    outer = min(outer, surveyed)
    if not 0 < 1.5 * inner < outer:
        raise InputError(f"the stars in {source} lie at nearly one radius, so they give no density")
    bins = int(np.clip(10 * np.log10(total) - 13, FEWEST_BINS, MOST_BINS))
    edges = np.geomspace(inner, outer * (1 + 1e-9), bins + 1)
    edges = np.append(max(inner * 1e-2, stars.meta.get("hole", 0.0)), edges)  # r_range may have cut out the centre
    count = np.histogram(R, edges, weights=weights)[0]
    middle = np.sqrt(np.maximum(edges[:-1], edges[1:] / 2.5) * edges[1:])
    table = Table(
        {"radius": middle, "r_inner": edges[:-1], "r_outer": edges[1:], "count": count}, meta={"source": source}
    )
    table["surface_density"] = count / (np.pi * np.diff(edges**2))
    if unit := stars["radius"].unit:
        for name in ("radius", "r_inner", "r_outer"):
            table[name].unit = unit
        table["surface_density"].unit = unit**-2
    return table
