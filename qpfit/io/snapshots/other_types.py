"""The mass of the particle types of a snapshot, about the centre of a profile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.particle_types import kind_of_type
from qpfit.io.snapshots.reading_choices import ParticleColumns, ParticleUnits, reading_choices
from qpfit.io.snapshots.recognition import Snapshot, open_particles
from qpfit.measurements.particles.profile import BinnedParticles
from qpfit.measurements.particles.shell_sums import Frame, accumulate
from qpfit.measurements.particles.survey import make_reader
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import CountedMass
from qpfit.profiles.matter import Matter

STEP = 0.4  # in ln r; finer shells would carry their noise into the potential
REACH = 12.0  # e-folds beyond both ends of the profile


@dataclass(frozen=True, eq=False)
class TypeMass:
    """The mass of one type of particle, in the units of the profile."""

    particle_type: int | str
    kind: Matter | None
    softening: float  # 0 if the file gives none
    central: float  # of black holes inside the profile's first edge
    radius: Array  # (n,)
    mass: Array  # (n,) of the other particles, within each radius
    count: Array  # (n,) the particles that make up that mass
    counted: CountedMass  # of all of them, the central ones too


def measure_types(
    source: Snapshot,
    binned: BinnedParticles,
    types: Sequence[int | str],
    columns: ParticleColumns | None = None,
    units: ParticleUnits | None = None,
) -> list[TypeMass]:
    """Return the mass of each of these types that has any, about the centre of the profile."""
    profile = binned.table
    first, last = float(profile["r_inner"][0]), float(profile["r_outer"][-1])
    edges = first * np.exp(STEP * np.arange(-round(REACH / STEP), (np.log(last / first) + REACH) / STEP))
    center = np.array(profile.meta["center"])
    box = np.array(profile.meta["box_size"]) if "box_size" in profile.meta else None
    found = []
    for particle_type in types:
        with open_particles(source, None, None, reading_choices(columns, units, particle_type)) as particles:
            if not particles.has_masses:
                raise InputError(
                    f"the particles of type {particle_type} have no masses, so their gravity cannot be added; leave "
                    "them out with other_types=False (--no-other-types)"
                )
            kept = binned.region.within(particles) if binned.region and particles.has_velocities else particles
            sums, counter = accumulate(
                make_reader(replace(kept, has_velocities=False), lambda _: None), edges, Frame(center, box)
            )
        if not sums:  # massless tracers, or none that is bound
            continue
        shells, kind = np.array([sums["m"], sums["count"]]), kind_of_type(particle_type, particles)
        is_central = np.append(edges <= first, False) & (kind == "black_hole")
        central, within = float(shells[0, is_central].sum()), np.cumsum(shells * ~is_central, axis=1)[:, :-1]
        counted = counter.counted(np.exp(binned.counted.reach))
        found.append(TypeMass(particle_type, kind, particles.softening, central, edges, within[0], within[1], counted))
    return found
