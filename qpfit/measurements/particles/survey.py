"""Passes over the particles that keep a bounded number of them, from which the centre and the bins are chosen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpfit.errors import InputError
from qpfit.measurements.particles.chunks import (
    ParticleSource,
)

SAMPLE_SIZE = 300_000  # particles kept in memory: of the whole system, and again of its centre
# Fixed, so that a file always gives the same table. Not a common seed: had the particles' radii been drawn with the
# same one, the sample would be the innermost of them.
SAMPLE_SEED = 0x9C4F_27D1_B85E_63A7
LARGEST_VALUE = 1e50  # sums of m² v⁴ must stay finite; larger numbers are damage, in any units


class Points(NamedTuple):
    """Particles in the table's units. Without masses each weighs 1. Arrays that they lack are (k, 0)."""

    positions: np.ndarray
    velocities: np.ndarray
    masses: np.ndarray
    variances: np.ndarray  # of the errors of the velocities

    def take(self, index: np.ndarray) -> "Points":
        """Return the particles that an index array or a mask selects."""
        return Points(*(values[index] for values in self))


Reader = Callable[[], Iterator[Points]]


@dataclass(frozen=True)
class Survey:
    """What a first pass over the particles finds: a random sample, their number, and their extent on each axis."""

    sample: Points  # a random share `fraction` of the particles
    fraction: float
    count: int  # of those with mass
    extent: np.ndarray


def make_reader(particles: ParticleSource, advance: Callable[[int], object]) -> Reader:
    """Return a function that makes a pass over the particles: checked, in the table's units, and none of zero mass."""

    def read() -> Iterator[Points]:
        done = 0
        for chunk in particles.chunks():
            size = len(chunk.positions)
            positions = _checked(chunk.positions, particles.scale("length"), "position", done)
            velocities, masses = np.empty((size, 0)), np.ones(size)
            if particles.has_velocities and chunk.velocities is not None:
                velocities = _checked(chunk.velocities, particles.scale("velocity"), "velocity", done)
            if particles.has_masses and chunk.masses is not None:
                masses = _checked(chunk.masses, particles.scale("mass"), "mass", done)
                if np.any(masses < 0):
                    raise InputError(f"particle {done + int(np.argmax(masses < 0))} has a negative mass")
            variances = np.empty((size, 0))
            if particles.has_velocities and chunk.velocity_errors is not None:
                variances = _checked(chunk.velocity_errors, particles.scale("velocity"), "velocity error", done) ** 2
                if np.any(negative := np.any(chunk.velocity_errors < 0, axis=1)):
                    raise InputError(f"particle {done + int(np.argmax(negative))} has a negative velocity error")
            points = Points(positions, velocities, masses, variances)
            if masses.any():
                yield points if masses.all() else points.take(masses > 0)
            done += size
            advance(size)

    return read


def take_survey(read: Reader, total: int) -> Survey | None:
    """Pass over the particles, and keep a random sample of about SAMPLE_SIZE at most; None if no particle has mass."""
    fraction = min(1.0, SAMPLE_SIZE / total)
    rng = np.random.default_rng(SAMPLE_SEED)
    kept, count, low, high = [], 0, np.full(3, np.inf), np.full(3, -np.inf)
    for points in read():
        count += len(points.masses)
        low = np.minimum(low, [axis.min() for axis in points.positions.T])
        high = np.maximum(high, [axis.max() for axis in points.positions.T])
        kept.append(points.take(rng.random(len(points.masses)) < fraction))
    return Survey(join(kept), fraction, count, high - low) if count else None


def gather_core(read: Reader, survey: Survey, center: np.ndarray, box: np.ndarray | None) -> tuple[Points, float]:
    """Every particle within the radius that holds about SAMPLE_SIZE of them, and that radius."""
    radius = float(np.quantile(norm(offsets(survey.sample.positions, center, box)), survey.fraction))
    return join([points.take(norm(offsets(points.positions, center, box)) < radius) for points in read()]), radius


def join(parts: list[Points]) -> Points:
    """Return several sets of particles as one, in the same order."""
    return Points(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def offsets(positions: np.ndarray, center: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    """Return the vectors from the centre to each position, or to its nearest image in a periodic box."""
    difference = positions - center
    if box is not None:
        difference -= box * np.rint(difference / box)
    return difference


def norm(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each row of `vectors`, from (n, 3) to (n,)."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _checked(values: np.ndarray, scale: float, name: str, done: int) -> np.ndarray:
    """Return the values times `scale`, and refuse any that is not a usable number. `done` particles came before."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.multiply(values, scale, dtype=float)
    if scaled.size and not (scaled.min() > -LARGEST_VALUE and scaled.max() < LARGEST_VALUE):
        index = int(np.argwhere(~(np.abs(scaled) < LARGEST_VALUE))[0, 0])
        raise InputError(f"particle {done + index} has a {name} that is not a usable finite number: {values[index]}")
    return scaled
