"""The surface density that a list of stars traces."""

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array

FEWEST_STARS = 30
FEWEST_BINS, MOST_BINS = 6, 30


def count_table(stars: Table, weights: Array) -> Table:
    """Counts in rings, which are taken to be wholly surveyed. Each star counts with its weight."""
    source, R, total = stars.meta["source"], np.array(stars["radius"]), weights.sum()
    if total < FEWEST_STARS:
        raise InputError(
            f"too few stars: {source} has about {total:.0f} members, and a density needs {FEWEST_STARS}; add a "
            "photometric list or a table of surface density"
        )
    # The last few stars say little about the density, and would stretch the rings far apart.
    shares = min(8 / total, 0.12), 1 - 2 / total
    inner, outer = np.quantile(R, shares, weights=weights, method="inverted_cdf")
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
