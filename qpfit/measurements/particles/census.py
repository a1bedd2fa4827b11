"""A census of the particles about their centre, with the periodic box and the bulk velocity."""

from dataclasses import dataclass

import numpy as np

from qpfit.measurements.particles.chunks import (
    ParticleSource,
)
from qpfit.measurements.particles.shrinking_spheres import (
    SIGNIFICANCE,
    CentreEstimate,
    best,
    effective_count,
    first_estimates,
    refine,
)
from qpfit.measurements.particles.survey import Points, Reader, Survey, gather_core, join, norm, offsets

BOX_TOLERANCE = 1.02  # particles may span this many sides of a periodic box, since codes wrap them only now and then
# The share of the profile's particles that gives the bulk velocity: the inner ones, clear of satellites and infall.
BULK_SHARE = 0.2
BULK_FEWEST = 500  # particles for the bulk velocity, if there are so many
# A central hole has a rim: so many particles within this factor of the nearest one's radius. By chance that happens
# once in a million times.
RIM_COUNT, RIM_WIDTH = 20, 1.25
RIM_SPREAD = 0.03  # the least variance of their directions along any axis; all round a sphere it is 1/3
RIM_REACH = 3.0  # in radii of the hole; a centre found further from its middle is not on its rim


@dataclass(frozen=True)
class Census:
    """Particles about the centre, by increasing radius; each stands for `multiplicity` of the snapshot's."""

    center: np.ndarray
    noise: float  # 0 if the centre was given, or is the origin
    points: Points  # the positions are offsets from the centre
    radii: np.ndarray
    multiplicity: np.ndarray


def choose_box(
    particles: ParticleSource, survey: Survey, given: np.ndarray | None, notes: list[str]
) -> np.ndarray | None:
    """Return the sides (3,) of the periodic box, as given or from the file; None if there is none to use."""
    box = given
    if box is None and particles.box is not None:
        box = particles.box * particles.scale("length")
    if box is None:
        return None
    size = particles.show(box[0] if np.ptp(box) == 0 else box)
    if np.any(survey.extent > BOX_TOLERANCE * box):
        if given is None:
            notes.append(f"The particles reach beyond the file's box of {size}, so it was not treated as periodic.")
            return None
        notes.append("The particles reach beyond the box given, and were folded into it: check box_size.")
    notes.append(f"Distances are to the nearest image in a periodic box of {size}.")
    return box


def take_census(
    particles: ParticleSource,
    read: Reader,
    survey: Survey,
    box: np.ndarray | None,
    given: np.ndarray | None,
    notes: list[str],
) -> Census:
    """Find the centre unless it is `given`, and return the particles in order of radius about it.

    Of a large snapshot the census holds the whole core, and a random sample further out.
    """
    estimates = first_estimates(survey.sample, box) if given is None else [CentreEstimate(given, 0.0, np.inf)]
    points, multiplicity = survey.sample, np.ones(len(survey.sample.masses))
    if survey.fraction < 1:
        rough = best(estimates).center
        core, radius = gather_core(read, survey, rough, box)
        outer = points.take(norm(offsets(points.positions, rough, box)) >= radius)
        points = join([core, outer])
        multiplicity = np.repeat([1, 1 / survey.fraction], [len(core.masses), len(outer.masses)])
        if given is None:
            estimates = refine(estimates, core, radius, box)
    if given is None:
        center, noise = _prefer_origin(best(estimates), points, particles, box, notes)
    else:
        center, noise = given, 0.0
        notes.append(f"Used the centre given, {particles.show(center, digits=8)}.")
    points = points._replace(positions=offsets(points.positions, center, box))
    radii = norm(points.positions)
    order = np.argsort(radii)
    return Census(center, noise, points.take(order), radii[order], multiplicity[order])


def find_bulk_velocity(particles: ParticleSource, census: Census, outer_radius: float, notes: list[str]) -> np.ndarray:
    """The mean velocity of the inner part, or zero if it is consistent with zero."""
    number = np.cumsum(census.multiplicity[: max(np.searchsorted(census.radii, outer_radius), 2)])
    count = min(max(int(np.searchsorted(number, BULK_SHARE * number[-1])), BULK_FEWEST), len(number))
    weights = census.points.masses[:count] * census.multiplicity[:count]
    velocities = census.points.velocities[:count] + particles.hubble_rate * census.points.positions[:count]
    mean = np.average(velocities, axis=0, weights=weights)
    noise = np.sqrt(np.average(norm(velocities - mean) ** 2, weights=weights) / (3 * effective_count(weights)))
    found = f"within r = {particles.show(census.radii[count - 1])}, {particles.show(mean, 'velocity')}"
    if np.linalg.norm(mean) <= SIGNIFICANCE * noise:
        notes.append(f"The mean velocity {found}, is within its noise of zero, so no bulk velocity was subtracted.")
        return np.zeros(3)
    notes.append(f"Subtracted the bulk velocity {found}.")
    return mean


def _prefer_origin(
    found: CentreEstimate, points: Points, particles: ParticleSource, box: np.ndarray | None, notes: list[str]
) -> tuple[np.ndarray, float]:
    """Return the centre to use and its error: the origin or the middle of the box, if the one `found` allows that.

    A centre that is off by its noise would put a false core in a system that was centred exactly.
    """
    origin = particles.origin * particles.scale("length")
    natural = {"the middle of the box" if origin.any() else "the origin": origin}
    if box is not None:
        natural.setdefault("the middle of the box", box / 2)
    text = f"{particles.show(found.center, digits=8)}, to within {particles.show(found.noise, digits=2)} on each axis"
    for name, point in natural.items():
        if np.linalg.norm(offsets(found.center, point, box)) <= SIGNIFICANCE * found.noise:
            notes.append(
                f"Shrinking spheres gave {text}. That is within its noise of {name}, which is the centre used."
            )
            return point, 0.0
        if hole := _hole_around(point, found.center, points, box):
            notes.append(
                f"Shrinking spheres gave {text}. That is at the rim of an empty sphere of radius "
                f"{particles.show(hole)} about {name}, which is the centre used."
            )
            return point, 0.0
    notes.append(f"Shrinking spheres put the centre at {text}.")
    return found.center, found.noise


def _hole_around(point: np.ndarray, found: np.ndarray, points: Points, box: np.ndarray | None) -> float:
    """The radius of a sphere about `point` from which the particles were cut, if `found` is near it; else 0.

    Shrinking spheres settle on the rim of such a hole.
    """
    vectors = offsets(points.positions, point, box)
    radii = norm(vectors)
    nearest = np.argpartition(radii, RIM_COUNT)[: RIM_COUNT + 1]
    hole = float(radii[nearest].min())
    if radii[nearest].max() >= RIM_WIDTH * hole or np.linalg.norm(offsets(found, point, box)) > RIM_REACH * hole:
        return 0.0
    if box is not None and hole > box.min() / 4:  # the images of one halo surround a far corner of the box
        return 0.0
    directions = vectors[nearest] / radii[nearest, None]
    return hole if np.linalg.eigvalsh(np.cov(directions.T))[0] > RIM_SPREAD else 0.0
