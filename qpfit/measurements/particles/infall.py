"""The outer shells of a halo that was cut from a larger simulation, which are still falling in."""

import numpy as np
from astropy.table import Table

FEWEST_KEPT = 8


def without_infall(profile: Table) -> Table:
    """Up to the first outer shell that falls in. The rest stay in `meta["counted"]`. An isolated system keeps all."""
    radius, flowing = np.array(profile["radius"]), np.array(profile.meta.get("infalling_radii", []))
    flowing, outflow = flowing[flowing > np.median(radius)], np.setdiff1d(profile.meta["flowing_radii"], flowing)
    is_isolated = profile.meta["counted"]["count"][-1] == 0 or np.any(outflow > np.median(radius))
    if is_isolated or not len(flowing) or np.sum(radius < flowing[0]) < FEWEST_KEPT:
        return profile
    settled = profile[radius < flowing[0]]
    settled.meta["notes"].append(
        f"The bins beyond r = {settled['r_outer'].quantity[-1]:.4g} were taken for infall, so only their mass is used; "
        "r_range (--rmax) overrides this."
    )
    return settled
