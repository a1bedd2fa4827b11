"""The particles outside the fitted bins: their mass in a few wide shells, and any that are still falling in."""

import numpy as np
from astropy.table import Table

from qpfit.measurements.particles.shell_sums import Sums

STEP = 0.05  # in ln r, of the fine shells that are joined after the pass
WIDTH, FEWEST = 0.25, 30  # the least width in ln r, and number of particles, of a joined shell
EMPTY_WIDTH = 0.5  # in ln r, of the shell beyond the last particle, which shows that the system ends
# If the last few particles lie within this ln r, the system has an edge: in a tail of r⁻⁵ they would span 1.8. The edge
# of a King sphere lies about this share of their spread further out. It gets an empty shell on each side.
LAST_FEW, EDGE_SPREAD, TO_EDGE = 20, 0.6, 0.6
FEWEST_KEPT = 8  # shells; infall is not cut off if that would leave fewer


def extended(edges: np.ndarray, innermost: float, outermost: float) -> tuple[np.ndarray, int]:
    """Return the edges with fine ones added on both sides, and the index of the first of the given ones."""
    inner = edges[0] * np.exp(-np.arange(STEP, np.log(edges[0] / min(innermost, edges[0])), STEP))[::-1]
    steps = int(np.log(max(outermost, edges[-1]) / edges[-1]) / STEP)
    return np.concatenate([inner, edges, np.geomspace(edges[-1], outermost, steps + 1)[1:]]), len(inner)


def counted_shells(edges: np.ndarray, sums: Sums, bins: np.ndarray, is_whole: bool) -> dict[str, np.ndarray]:
    """Return the `edges`, `mass` and `count` of the table's bins and of wide shells around them, from the centre out.

    `bins` are the indices of the table's own edges. The count is that of equal particles with the same noise.
    `is_whole` says that no particle was left out.
    """
    count, log_r, enclosed = sums["count"], np.log(edges), np.cumsum(sums["count"])
    inner = [bins[0]]
    for index in range(bins[0] - 1, -1, -1):
        is_full = min(enclosed[inner[-1]] - enclosed[index], enclosed[index]) >= FEWEST
        if is_full and log_r[inner[-1]] - log_r[index] >= WIDTH:
            inner.append(index)
    last = max(np.flatnonzero(count[:-1])[-1], bins[-1]) if is_whole else len(edges) - 1
    outer = [bins[-1]]
    for index in range(bins[-1] + 1, last + 1):
        held, beyond = enclosed[index] - enclosed[outer[-1]], enclosed[-1] - enclosed[index]
        is_wide = log_r[index] - log_r[outer[-1]] >= WIDTH or (is_whole and held > beyond)  # an edge needs thin ones
        if (held >= FEWEST and is_wide) or index == last:
            outer.append(index)
    kept = np.concatenate([inner[:0:-1], bins, outer[1:]]).astype(int)
    mass, square = (np.add.reduceat(sums[name], np.r_[0, kept + 1])[:-1] for name in ("m", "noise"))
    shells = {"edges": np.append(0, edges[kept]), "mass": mass, "count": mass**2 / np.where(square > 0, square, 1)}
    if not is_whole:
        return shells
    spread = log_r[last] - log_r[min(enclosed.searchsorted(enclosed[-1] - LAST_FEW), last - 1)]
    offsets = [TO_EDGE * spread, TO_EDGE * spread + EMPTY_WIDTH] if spread < EDGE_SPREAD else [EMPTY_WIDTH]
    empty = {"edges": edges[last] * np.exp(offsets), "mass": np.zeros(len(offsets)), "count": np.zeros(len(offsets))}
    return {name: np.append(values, empty[name]) for name, values in shells.items()}


def without_infall(profile: Table) -> Table:
    """Return the rows up to the first outer shell that falls in. The rest stay in `meta["counted"]`.

    An isolated system keeps all. A satellite's bound particles end at the first that flows either way.
    """
    radius, flowing = np.array(profile["radius"]), np.array(profile.meta.get("infalling_radii", []))
    flowing, outflow = flowing[flowing > np.median(radius)], np.setdiff1d(profile.meta["flowing_radii"], flowing)
    is_isolated = profile.meta["counted"]["count"][-1] == 0 or np.any(outflow > np.median(radius))
    if "bound_mass" in profile.meta:
        flowing, is_isolated = np.union1d(flowing, outflow[outflow > np.median(radius)]), False
    if is_isolated or not len(flowing) or np.sum(radius < flowing[0]) < FEWEST_KEPT:
        return profile
    settled = profile[radius < flowing[0]]
    settled.meta["notes"].append(
        f"The bins beyond r = {settled['r_outer'].quantity[-1]:.4g} were taken for infall or outflow, so only "
        "their mass is used; r_range (--rmax) overrides this."
    )
    return settled
