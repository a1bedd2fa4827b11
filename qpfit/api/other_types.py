"""The `other_types` option: the rest of a snapshot as external mass."""

from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.snapshots.other_types import measure_other_types
from qpfit.profiles.external import Host
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.tabulated import from_masses
from qpfit.units import G

FEWEST = 20  # particles within a radius, for the mass there to count as measured
FLAT_ROWS = 4  # kept beyond the last particle, so that the curve levels off
ADVICE = (
    "The model does not feel the snapshot's other particles. If they have mass, add their gravity with "
    "other_types=True (--other-types)."
)


def other_hosts(source: Any, profile: Table, reading: dict[str, Any]) -> tuple[Host, ...]:
    """Also says in the profile's notes what was added."""
    if not profile.meta["other_types"]:
        raise InputError("other_types (--other-types) was given, but the snapshot has no other particles")
    found, physical = measure_other_types(source, profile, **reading), profile["radius"].unit is not None
    gravity, unit = (G, " Msun") if physical else (1.0, "")
    hosts, notes = [], profile.meta["notes"]
    if found.central:
        hole = MassCurve.point(gravity * found.central)
        hosts.append(Host(hole, physical, f"the central black hole, of {found.central:.4g}{unit}"))
    if found.count[-1] >= FEWEST:
        rows = slice(np.argmax(found.count >= FEWEST), np.argmax(found.count) + FLAT_ROWS)
        logs = np.log(found.radius[rows]), np.log(gravity * found.mass[rows])
        name = f"the other particles, of {found.mass[-1]:.4g}{unit}"
        hosts.append(Host(from_masses(*logs, np.sqrt(found.count[rows])), physical, name))
    elif found.count[-1]:
        notes.append(
            f"{found.count[-1]:.0f} other particles, of {found.mass[-1]:.4g}{unit}, are too few to average over "
            "spheres, and were left out of the potential."
        )
    if hosts:
        notes.append(
            "The gravity of the other particles was added as external mass, averaged over spheres about the same "
            "centre. Its noise is not in the bands."
        )
    return tuple(hosts)
