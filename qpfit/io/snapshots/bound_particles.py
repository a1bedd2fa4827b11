"""`bound=True`: read every type of a snapshot, and find the region of phase space that they bind together."""

from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.snapshots.recognition import Snapshot, open_particles
from qpfit.measurements.particles.binding import BoundRegion, Gravity, find_bound_region
from qpfit.measurements.particles.census import choose_box
from qpfit.measurements.particles.chunks import ParticleSource
from qpfit.measurements.particles.given_geometry import GivenGeometry
from qpfit.measurements.particles.survey import Points, Survey, join, make_reader, take_survey
from qpfit.units import G

NEARLY_BOUND = 1.5  # in kinetic over potential energy: the particles of a large snapshot that are looked at again


def bound_region(
    source: Snapshot, particles: ParticleSource, choices: ReadingChoices, given: GivenGeometry
) -> BoundRegion:
    """Return the region of phase space that all the types of a snapshot bind together.

    `particles` are the chosen types of the source. Its other types are opened here.
    """
    if not particles.has_velocities or (particles.physical and not particles.has_masses):
        raise InputError("bound=True (--bound) needs the particles' velocities and masses")

    def surveys(near: BoundRegion | None) -> list[Survey]:
        found = [_survey(particles, near)]
        for particle_type in choices.left_out:
            of_type = replace(choices, particle_type=particle_type, notes=[], chosen=[], left_out=[])
            with open_particles(source, None, None, of_type) as others:
                found += [_survey(others, near)] if others.has_masses and others.has_velocities else []
        if not any(found):
            raise InputError("bound=True (--bound) needs particles with mass")
        return list(filter(None, found))

    first = surveys(None)
    constant = G if particles.physical else 1.0 if particles.has_masses else 1 / particles.count
    softening = particles.softening if particles.softening_kernel else 0.0
    gravity = Gravity(constant, softening, choose_box(particles, first[0], given.box, []), particles.hubble_rate)
    region = find_bound_region(_weighted(first), gravity, given.center, given.bulk_velocity)
    if any(survey.fraction < 1 for survey in first):
        closer = find_bound_region(_weighted(surveys(region)), gravity, region.center, given.bulk_velocity)
        region = replace(closer, limit=min(closer.limit, region.limit))
    return region


def _survey(particles: ParticleSource, near: BoundRegion | None) -> Survey | None:
    """Return a survey of the particles, or of those nearly bound to the region `near`; None if there are none."""
    particles = near.within(particles, NEARLY_BOUND) if near else particles
    return take_survey(make_reader(particles, lambda _: None), particles.count) if particles.count else None


def _weighted(surveys: list[Survey]) -> Points:
    """Return the sampled particles, each with the mass of all those that it stands for."""
    samples = [survey.sample._replace(masses=survey.sample.masses / survey.fraction) for survey in surveys]
    return join([sample._replace(variances=np.empty((len(sample.masses), 0))) for sample in samples])
