"""The surface density that a list of stars traces."""

import numpy as np
import scipy
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.stars.sky import weights_of
from qpfit.numerics.arrays import Array

FEWEST_STARS, LEAST_SURVEYED = 30, 0.2  # members that a density needs; the share of stars that whole rings must hold
FEWEST_BINS, MOST_BINS = 6, 30  # the range of the number of rings, besides the central one
CLEAR_BACKGROUND = 5.0  # the gain in ln L at which a uniform background is accepted


def surveyed_radius(stars: Table) -> float:
    """Return the radius of the largest circle about the centre that lies within the stars' outline.

    Rings beyond it are cut short.
    """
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


def members_by_radius(stars: Table) -> Array | None:
    """Each star's chance of not belonging to a uniform background; None if their radii show none.

    The members follow (1 + R/a)^−b, or with a core (1 + R²/a²)^(−b/2), whichever fits better.
    """
    R, weights = np.array(stars["radius"]) / np.max(stars["radius"]), weights_of(stars)
    grid = np.geomspace(max(R.min(), 1e-5), 1, 200)

    def densities(x: Array, power: float) -> tuple[Array, float]:
        shape, on_grid = ((1 + (r / np.exp(x[0])) ** power) ** (-x[1] / power) for r in (R, grid))
        return (1 - x[2]) * shape / np.trapezoid(2 * grid * on_grid, grid), x[2] / (1 - grid[0] ** 2)

    def best(most_background: float) -> tuple[float, Array, float]:
        fits = []
        for power in (1.0, 2.0):
            found = scipy.optimize.minimize(
                lambda x, power=power: -weights @ np.log(np.add(*densities(x, power))),
                [np.log(np.quantile(R, 0.15)), 2.5, most_background / 3],
                bounds=[(-9, 1), (2, 6), (0, most_background)],
            )
            fits.append((found.fun, *densities(found.x, power)))
        return min(fits, key=lambda fit: fit[0])

    cost, members, background = best(0.99)
    return members / (members + background) if best(0.0)[0] - cost > CLEAR_BACKGROUND else None


def count_table(stars: Table, weights: Array, surveyed: float = np.inf) -> Table:
    """Return a table of surface density from counts in rings, which are taken to be complete out to `surveyed`.

    Each star counts with its weight.
    """
    source, R, total = stars.meta["source"], np.array(stars["radius"]), weights.sum()
    if total < FEWEST_STARS:
        raise InputError(
            f"too few stars: {source} has about {total:.0f} members, and a density needs {FEWEST_STARS}; add a "
            "photometric list, a table of surface density, or a law (--profile plummer:scale=50pc)"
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
