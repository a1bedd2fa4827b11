"""The steps from particles to a table of density, dispersions and anisotropy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.particles import bin_edges, outside, shell_sums
from qpfit.measurements.particles.binding import BoundRegion
from qpfit.measurements.particles.census import Census, choose_box, find_bulk_velocity, take_census
from qpfit.measurements.particles.chunks import MIN_PARTICLES, ParticleSource, check_limit
from qpfit.measurements.particles.given_geometry import GivenGeometry
from qpfit.measurements.particles.phase_space import SpeedSample
from qpfit.measurements.particles.profile_table import mass_of_one, tabulate
from qpfit.measurements.particles.shape import measure_shape
from qpfit.measurements.particles.survey import SAMPLE_SIZE, Reader, Survey, make_reader, norm, take_survey
from qpfit.measurements.particles.velocity_errors import VelocityErrors
from qpfit.profiles.mass import CountedMass
from qpfit.progress import progress_bar

MOST_SPEEDS = 20_000  # particles that are kept, to see whether they are bound and relaxed
MATTERING_ERRORS = 0.98  # the mean worth of a velocity, below which errors blur the particles' orbits


@dataclass(frozen=True, eq=False)
class BinnedParticles:
    """A profile of particles, with what its table cannot hold."""

    table: Table
    counted: CountedMass  # in the table's units
    speeds: SpeedSample | None  # if the velocities are exact enough to tell each particle's orbit
    region: BoundRegion | None = None  # if only the bound particles were used


def measure_profile(
    particles: ParticleSource, given: GivenGeometry, notes: list[str], progress: bool, watch: shell_sums.Watcher | None
) -> BinnedParticles:
    """Centre and bin the particles, and return their table of density, dispersions and β.

    What was assumed is added to `notes`. `watch` is shown each chunk that has velocities, in the last pass.
    """
    _check(particles)
    passes = 3 if particles.count > SAMPLE_SIZE else 2
    with progress_bar(passes * particles.count, "Reading", progress) as bar:
        particles, read, survey = _survey(particles, bar.update, notes)
        box = choose_box(particles, survey, given.box, notes)
        census = take_census(particles, read, survey, box, given.center, notes)
        reach = bin_edges.find_reach(census, box, particles, notes)
        edges = _choose_edges(particles, census, box, reach, given, notes)
        if not particles.has_velocities:
            bulk = np.zeros(3)
        elif given.bulk_velocity is None:
            bulk = find_bulk_velocity(particles, census, edges[-1], notes)
        else:
            bulk = given.bulk_velocity
            notes.append(f"Subtracted the bulk velocity given, {particles.show(bulk, 'velocity')}.")
        extent = 1.1 * float(np.linalg.norm(survey.extent))
        innermost, outermost = bin_edges.counted_range(census, box, reach, extent)
        fine, first = outside.extended(edges, innermost, outermost)
        in_bins = watch and (lambda chunk, _: watch(chunk, edges))
        speeds = _speeds(census, edges[-1], bulk, particles.hubble_rate) if particles.has_velocities else None
        errors = (
            VelocityErrors.of(census.points, float(np.median(speeds.speed)) ** 2 / 3 or 1.0)
            if speeds
            else VelocityErrors()
        )
        frame = shell_sums.Frame(census.center, box, bulk, particles.hubble_rate, errors)
        fine_sums, counter = shell_sums.accumulate(read, fine, frame, in_bins)

    fine_sums = shell_sums.with_mass_noise(fine_sums)
    if census.points.variances.size:
        notes.append(errors.note(particles.show))
        speeds = speeds if fine_sums["worth"].sum() > MATTERING_ERRORS * fine_sums["count"].sum() else None
    kept = np.arange(len(edges))
    if not isinstance(given.bins, np.ndarray):
        count, worth, mass, noise = (
            fine_sums[name][first + 1 : first + len(edges)] for name in ("count", "worth", "m", "noise")
        )
        least = bin_edges.least_count(worth.sum(), (noise * count**2 / (mass**2 + 1e-300)).sum() / max(count.sum(), 1))
        kept = bin_edges.merged_edges(worth, least)
        if len(kept) < len(edges):
            notes.append(f"{len(edges) - 1} bins became {len(kept) - 1}, so that each holds {least} or more.")
    counted = outside.counted_shells(fine, fine_sums, first + kept, is_whole=outermost == extent)
    table = tabulate(particles, edges[kept], shell_sums.regroup(fine_sums, first + kept), counted, notes)
    table.meta["center"] = census.center.tolist()
    table.meta["shape"] = measure_shape(census, edges[-1], reach.is_whole, bulk if particles.has_velocities else None)
    if particles.softening:
        table.meta["softening"] = {"length": float(particles.softening), "kernel": particles.softening_kernel}
    if particles.hubble_rate:
        table.meta["cosmology"] = {name: float(value) for name, value in particles.cosmology.items()}
    if particles.time is not None:
        table.meta["time"] = float(particles.time)
    if box is not None:
        table.meta["box_size"] = box.tolist()
    if particles.has_velocities:
        table.meta["bulk_velocity"] = bulk.tolist()
    enclosed = counter.counted(np.inf if outermost == extent else outermost)
    return BinnedParticles(table, enclosed.times(mass_of_one(particles, fine_sums)), speeds)


def _speeds(census: Census, last_edge: float, bulk: np.ndarray, hubble_rate: float) -> SpeedSample:
    """Return an even sample of the particles in the bins, and one that thins outwards of the others, such as a box."""
    inside, count = max(int(census.radii.searchsorted(last_edge)), 1), len(census.radii)
    beyond = np.unique(np.geomspace(inside, count, MOST_SPEEDS).round().astype(int))
    kept = np.append(np.arange(0, inside, inside // MOST_SPEEDS + 1), beyond[beyond < count])
    points, weights = census.points.take(kept), np.add.reduceat(census.multiplicity, kept)
    speed = norm(points.velocities - bulk + hubble_rate * points.positions)
    return SpeedSample(census.radii[kept], points.positions, speed, points.masses * weights / (points.masses @ weights))


def _choose_edges(
    particles: ParticleSource,
    census: Census,
    box: np.ndarray | None,
    reach: bin_edges.ShellReach,
    given: GivenGeometry,
    notes: list[str],
) -> np.ndarray:
    """Return the user's edges of the bins, or else logarithmic ones over the chosen range."""
    if isinstance(given.bins, np.ndarray):
        bin_edges.check_edges(given.bins, reach, particles, notes)
        return given.bins
    inner, outer = bin_edges.choose_range(census, box, particles, reach, given.r_range, notes)
    count = given.bins or bin_edges.default_bin_count(census, inner, outer)
    return np.geomspace(inner, outer, count + 1)


def _check(particles: ParticleSource) -> None:
    """Refuse too many or too few particles, and units for only some of their quantities."""
    check_limit(particles.count)
    if particles.count < MIN_PARTICLES:
        raise InputError(f"there are {particles.count} particles, and a profile needs at least {MIN_PARTICLES}")
    present = ["length"] + ["velocity"] * particles.has_velocities + ["mass"] * particles.has_masses
    missing = [dimension for dimension in present if dimension not in particles.scales]
    if 0 < len(missing) < len(present):
        raise InputError(
            f"the particles have no unit of {' or '.join(missing)}, though they have other units: "
            "add it to units (--units), or give no units at all"
        )


def _survey(
    particles: ParticleSource, advance: Callable[[int], object], notes: list[str]
) -> tuple[ParticleSource, Reader, Survey]:
    """Make the first pass, and return the source, a reader of it and the survey.

    If the masses or the velocities are all zero, the source that is returned has none.
    """
    read = make_reader(particles, advance)
    survey = take_survey(read, particles.count)
    if survey is None:
        notes.append("Every mass is zero, so the particles are taken to be tracers of equal weight.")
        return _survey(replace(particles, has_masses=False), advance, notes)
    if survey.count < particles.count:
        notes.append(f"Dropped {particles.count - survey.count:,} particles of zero mass.")
    if len(survey.sample.masses) < MIN_PARTICLES:
        raise InputError(f"only {survey.count:,} of the {particles.count:,} particles have mass, too few for a profile")
    if particles.has_velocities and not survey.sample.velocities.any():
        notes.append("The velocities are zero, so the table has no dispersions.")
        particles = replace(particles, has_velocities=False)
    return particles, make_reader(particles, advance), survey
