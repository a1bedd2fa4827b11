"""The `other_types` option: the rest of a snapshot as external mass."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import Finding, Remedy
from qpfit.fitting.likelihood.host import HostTable
from qpfit.io.snapshots.other_types import STEP, OtherMass, measure_other_types
from qpfit.measurements.series import Series, as_counts
from qpfit.profiles.external import Host
from qpfit.profiles.mass import MassCurve
from qpfit.units import G

FEWEST = 20  # particles that can be averaged over spheres
EMPTY_SHELLS = 3  # kept on either side of the particles, to show where they end
ADVICE = (
    "The model does not feel the snapshot's other particles. If they have mass, add their gravity with "
    "other_types=True (--other-types)."
)


def _shells(found: OtherMass, gravity: float) -> Series:
    edges = np.array([np.append(0, found.radius[:-1]), found.radius])
    mass, count = gravity * np.diff(found.mass, prepend=0), np.diff(found.count, prepend=0)
    volume, filled = 4 * np.pi / 3 * np.diff(edges**3, axis=0)[0], np.flatnonzero(count)
    each = np.interp(np.arange(len(count)), filled, mass[filled] / count[filled]) / volume
    shells = Series("density", "the other particles", found.radius * np.exp(-STEP / 2), mass / volume, edges=edges)
    return as_counts(shells, each).take(slice(max(filled[0] - EMPTY_SHELLS, 0), filled[-1] + 1 + EMPTY_SHELLS))


def advising_other_types(finding: Finding) -> Finding:
    """For a snapshot whose other particles were left out: they are the first suspect if it moves too fast."""
    is_too_fast = str(finding.details.get("role", "")).startswith("sigma") and finding.size > 0
    return replace(finding, cause=None, remedy=Remedy.OTHER_TYPES) if is_too_fast else finding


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
        name = f"the other particles, of {found.mass[-1]:.4g}{unit}"
        hosts.append(Host(HostTable.fitted(_shells(found, gravity)).mass, physical, name))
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
