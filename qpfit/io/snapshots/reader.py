"""The public call: open a source of particles, and measure its profile."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from qpfit.aliases import RadialRange, Values
from qpfit.errors import InputError
from qpfit.io.snapshots.bound_particles import bound_region
from qpfit.io.snapshots.particle_types import kind_of_type
from qpfit.io.snapshots.reading_choices import (
    ParticleColumns,
    ParticleTypes,
    ParticleUnits,
    reading_choices,
)
from qpfit.io.snapshots.recognition import Snapshot, open_particles
from qpfit.measurements.particles.binding import BoundRegion
from qpfit.measurements.particles.chunks import MIN_PARTICLES, ParticleSource, with_equal_masses
from qpfit.measurements.particles.given_geometry import Bins, Vector, given_geometry
from qpfit.measurements.particles.profile import BinnedParticles, measure_profile
from qpfit.measurements.particles.shell_sums import Watcher


def profile_particles(
    source: Snapshot,
    velocities: Values | None = None,
    masses: Values | None = None,
    *,
    columns: ParticleColumns | None = None,
    units: ParticleUnits | None = None,
    particle_type: ParticleTypes | None = None,
    center: Vector = "auto",
    bulk_velocity: Vector = "auto",
    bins: Bins = None,
    r_range: RadialRange = None,
    box_size: Values | None = None,
    bound: bool = False,
    progress: bool = False,
) -> Table:
    """Bin particles in spherical shells: density, σ_r, two-component σ_t and β = 1 − σ_t²/(2σ_r²), with errors.

    `source` is a path, a pynbody snapshot, an object with `.positions`, or positions of shape (N, 3), which alone take
    `velocities` (N, 3) and `masses` (N,) or one number. The table has a row for each shell, in physical kpc, Msun and
    km/s if the units are known, else in plain numbers. Plain numbers for `center`, `bulk_velocity` and `box_size` are
    in the units of the stored particles; for `bins` (a number, or edges) and `r_range` they are in the table's.
    `bound` keeps only the particles that are bound to the core. `meta["notes"]` records every guess and every factor
    applied.

    >>> table = qpfit.profile_particles("data/merger_particles.npy", bins=20)
    >>> {"radius", "density", "sigma_r", "beta"} <= set(table.colnames)
    True
    """
    return bin_particles(
        source, velocities, masses, columns=columns, units=units, particle_type=particle_type, center=center,
        bulk_velocity=bulk_velocity, bins=bins, r_range=r_range, box_size=box_size, bound=bound, progress=progress,
    ).table  # fmt: skip


def bin_particles(
    source: Snapshot,
    velocities: Values | None = None,
    masses: Values | None = None,
    *,
    columns: ParticleColumns | None = None,
    units: ParticleUnits | None = None,
    particle_type: ParticleTypes | None = None,
    center: Vector = "auto",
    bulk_velocity: Vector = "auto",
    bins: Bins = None,
    r_range: RadialRange = None,
    box_size: Values | None = None,
    bound: bool = False,
    progress: bool = False,
    watch: Watcher | None = None,
) -> BinnedParticles:
    """Bin particles as `profile_particles` does, and return the table with what else was measured.

    If there are velocities, the last pass calls `watch(chunk, edges)`.

    The chunks hold every particle once, also those outside the edges. Unless the user gave the edges, sparse bins are
    merged after that pass, so the table's edges are a subset of these.
    """
    choices = reading_choices(columns, units, particle_type)
    with open_particles(source, velocities, masses, choices) as particles:
        given = given_geometry(particles, center, bulk_velocity, bins, r_range, box_size)
        region = bound_region(source, particles, choices, given) if bound else None
        chosen = _bound_part(particles, region, choices.notes) if region else particles
        binned = replace(measure_profile(chosen, given, choices.notes, progress, watch), region=region)
    table = binned.table
    if region:
        table.meta["bound_mass"] = float(binned.counted.mass[-1])
    kinds = {kind_of_type(particle_type, particles) for particle_type in choices.chosen}
    table.meta |= {"types": choices.chosen, "other_types": choices.left_out}
    if len(kinds) == 1 and None not in kinds:
        table.meta["kind"] = kinds.pop()
    return binned


def _bound_part(particles: ParticleSource, region: BoundRegion, notes: list[str]) -> ParticleSource:
    """Return the particles within the bound region, with a note of their number. Too few are refused."""
    bound = region.within(with_equal_masses(particles))
    if bound.count < MIN_PARTICLES:
        raise InputError(f"only {bound.count} of these particles are bound, and a profile needs {MIN_PARTICLES}")
    notes.append(
        f"Of {particles.count:,} particles, {bound.count:,} are bound to the core at "
        f"{particles.show(region.center, digits=8)}, by the gravity of every type. Only they are used."
    )
    if region.limit < np.inf:
        notes.append(f"Those beyond r = {particles.show(region.limit)} were taken for a host's.")
    return bound
