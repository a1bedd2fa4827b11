"""The mass of the particle types that a profile left out, about the same centre."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.snapshots.particle_types import BLACK_HOLE
from qpfit.io.snapshots.reading_choices import ParticleColumns, ParticleUnits, reading_choices
from qpfit.io.snapshots.recognition import Snapshot, open_particles
from qpfit.measurements.particles.shell_sums import accumulate
from qpfit.measurements.particles.survey import make_reader
from qpfit.numerics.arrays import Array

STEP = 0.4  # in ln r; finer shells would carry their noise into the potential
REACH = 12.0  # e-folds beyond both ends of the profile


@dataclass(frozen=True, eq=False)
class OtherMass:
    """In the units of the profile."""

    central: float  # the black holes inside the profile's first edge
    radius: Array  # (n,)
    mass: Array  # (n,) of everything else, within each radius
    count: Array  # (n,) the particles that make up that mass


def measure_other_types(
    source: Snapshot, profile: Table, columns: ParticleColumns | None = None, units: ParticleUnits | None = None
) -> OtherMass:
    first, last = float(profile["r_inner"][0]), float(profile["r_outer"][-1])
    edges = first * np.exp(STEP * np.arange(-round(REACH / STEP), (np.log(last / first) + REACH) / STEP))
    center = np.array(profile.meta["center"])
    box = np.array(profile.meta["box_size"]) if "box_size" in profile.meta else None
    central, totals = 0.0, np.zeros((2, len(edges) + 1))
    for kind in profile.meta["other_types"]:
        with open_particles(source, None, None, reading_choices(columns, units, kind)) as particles:
            if not particles.has_masses:
                raise InputError(
                    f"other_types (--other-types) needs masses, and the particles of type {kind} have none"
                )
            sums = accumulate(make_reader(particles, lambda _: None), edges, center, box, np.zeros(3), 0.0, None)
        if not sums:  # massless tracers
            continue
        shells = np.array([sums["m"], sums["count"]])
        if kind == BLACK_HOLE:
            inside = np.append(edges <= first, False)
            central, shells = float(shells[0, inside].sum()), shells * ~inside
        totals += shells
    return OtherMass(central, edges, *np.cumsum(totals, axis=1)[:, :-1])
