"""The `other_types` option: the rest of a snapshot as external mass."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.fitting.judgement.findings import Finding, Remedy
from qpfit.fitting.likelihood.host import HostRows
from qpfit.io.snapshots.other_types import STEP, TypeMass, measure_types
from qpfit.measurements.particles.profile import BinnedParticles
from qpfit.measurements.series import Series, as_counts
from qpfit.profiles.external import Host
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.softening import KERNELS, Softening
from qpfit.units import G

FEWEST = 20  # particles within the fitted radii, for a type to be averaged over spheres
EMPTY_SHELLS = 3  # kept on either side of the particles, to show where they end


def _shells(found: TypeMass, gravity: float) -> Series:
    """Return the density of one particle type in shells, with Poisson's noise. `gravity` is G, or 1."""
    edges = np.array([np.append(0, found.radius[:-1]), found.radius])
    mass, count = gravity * np.diff(found.mass, prepend=0), np.diff(found.count, prepend=0)
    volume, filled = 4 * np.pi / 3 * np.diff(edges**3, axis=0)[0], np.flatnonzero(count)
    each = np.interp(np.arange(len(count)), filled, mass[filled] / count[filled]) / volume
    shells = Series(
        "density",
        f"the particles of type {found.particle_type}",
        found.radius * np.exp(-STEP / 2),
        mass / volume,
        edges=edges,
    )
    return as_counts(shells, each).take(slice(max(filled[0] - EMPTY_SHELLS, 0), filled[-1] + 1 + EMPTY_SHELLS))


def advising_other_types(finding: Finding) -> Finding:
    """Return the finding with the advice to add the other particle types, if it is of dispersions that are too high.

    In a snapshot whose other particles were left out, they are the first suspect.
    """
    is_too_fast = str(finding.details.get("role", "")).startswith("sigma") and finding.size > 0
    return replace(finding, cause=None, remedy=Remedy.OTHER_TYPES) if is_too_fast else finding


def other_hosts(source: Any, binned: BinnedParticles, reading: dict[str, Any]) -> tuple[Host, ...]:
    """Return the types that the profile left out, as external masses. Its notes then say what was added."""
    profile = binned.table
    found = measure_types(source, binned, profile.meta["other_types"], **reading)
    hosts = tuple(host for of_type in found for host in hosts_of_type(of_type, profile))
    if hosts:
        profile.meta["notes"].append(
            "The gravity of the other particles was added as external mass, averaged over spheres about the same "
            "centre; other_types=False (--no-other-types) leaves it out."
        )
    return hosts


def hosts_of_type(found: TypeMass, profile: Table) -> Iterator[Host]:
    """Yield any central black hole and any spherical average. The profile's notes say what was left out."""
    physical = profile["radius"].unit is not None
    gravity, unit = (G, " Msun") if physical else (1.0, "")
    kernel = profile.meta.get("softening", {}).get("kernel")
    softening = Softening(found.softening, kernel) if found.softening and kernel in KERNELS else None
    if found.central:
        name = f"the central black hole, of {found.central:.4g}{unit}"
        yield Host(MassCurve.point(gravity * found.central), physical, name, kind=found.kind, softening=softening)
    name = f"the particles of type {found.particle_type}, of {found.mass[-1]:.4g}{unit}"
    if np.interp(float(profile["r_outer"][-1]), found.radius, found.count) >= FEWEST:
        table = HostRows.fitted(_shells(found, gravity))
        counted = replace(found.counted, mass=np.maximum(found.counted.mass - found.central, 0)).times(gravity)
        yield Host(
            table.mass, physical, name, kind=found.kind, softening=softening, errors=table.errors, counted=counted
        )
    elif found.count[-1]:
        profile.meta["notes"].append(
            f"Fewer than {FEWEST} of {name}, lie within the fitted radii. That is too few to average over spheres, so "
            "they were left out of the potential."
        )
