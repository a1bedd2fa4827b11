"""Particles that can be read in chunks, and how to make their numbers physical."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from qpfit.errors import InputError

CHUNK_ROWS = 2**18  # about 60 MB of working arrays
MIN_PARTICLES = 100  # fewer give neither a centre nor three bins
MAX_PARTICLES = 2**31  # about half an hour of reading
TABLE_UNITS = {"length": u.kpc, "velocity": u.km / u.s, "mass": u.Msun}
UNIT_NAMES = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}

Scales = dict[str, float]  # kpc, km/s and Msun per stored number, under the keys of TABLE_UNITS


class Chunk(NamedTuple):
    """Some consecutive particles, with their numbers as stored: masses (k,), and the other arrays (k, 3)."""

    positions: np.ndarray
    velocities: np.ndarray | None
    masses: np.ndarray | None
    velocity_errors: np.ndarray | None = None


@dataclass(frozen=True)
class ParticleSource:
    """Particles that can be read again and again in chunks, with their units and what their file says of them.

    `chunks()` yields the numbers as stored; `box` and `origin` are in those numbers too. `scales` is empty for plain
    numbers. `softening` and the Hubble rate are in the units of the profile table.
    """

    name: str
    count: int
    chunks: Callable[[], Iterator[Chunk]]
    has_velocities: bool
    has_masses: bool
    scales: Scales = field(default_factory=dict)
    box: np.ndarray | None = None
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    softening: float = 0.0
    softening_kernel: str = ""  # if the particles are in equilibrium with that softening; initial conditions may not be
    is_bound: bool = False  # they are those that a core binds, and so a whole object, however lopsided
    cut_at: float | None = None  # the radius as stored, if they were taken from a sphere about the centre
    time: float | None = None  # as the file states it; in a cosmological run often the scale factor
    provenance: Mapping[str, Any] = field(default_factory=dict)  # of a file that qpfit wrote
    cosmology: dict[str, float] = field(default_factory=dict)  # redshift, h, omega_matter and hubble_rate

    @property
    def hubble_rate(self) -> float:
        """H(z) of a cosmological snapshot in km/s/kpc, and otherwise 0."""
        return self.cosmology.get("hubble_rate", 0.0)

    @property
    def physical(self) -> bool:
        """Whether the particles have units, and are not plain numbers with G = 1."""
        return "length" in self.scales

    def scale(self, dimension: str) -> float:
        """Return the kpc, km/s or Msun per stored "length", "velocity" or "mass"; 1 for plain numbers."""
        return self.scales.get(dimension, 1.0)

    def show(self, value: ArrayLike, dimension: str = "length", digits: int = 4) -> str:
        """A number or vector in the table's units, for a note."""
        text = ", ".join(f"{number:.{digits}g}" for number in np.atleast_1d(value))
        unit = f" {UNIT_NAMES[dimension]}" if self.physical else ""
        return (f"({text})" if np.ndim(value) else text) + unit


def with_equal_masses(particles: ParticleSource) -> ParticleSource:
    """Return plain particles without masses with a mass of 1/N each; any others as they are.

    They weigh 1 in all, so each needs its share before some are left out.
    """
    if particles.has_masses or particles.physical:
        return particles
    share = 1 / particles.count

    def chunks() -> Iterator[Chunk]:
        return (chunk._replace(masses=np.full(len(chunk.positions), share)) for chunk in particles.chunks())

    return replace(particles, chunks=chunks, has_masses=True)


def row_slices(count: int) -> Iterator[slice]:
    """Return the slices that cover `count` rows, CHUNK_ROWS at a time."""
    return (slice(start, min(start + CHUNK_ROWS, count)) for start in range(0, count, CHUNK_ROWS))


def check_limit(count: int) -> None:
    """Refuse more particles than MAX_PARTICLES."""
    if count > MAX_PARTICLES:
        raise InputError(f"there are {count:,} particles, and the limit is {MAX_PARTICLES:,}: cut out the halo first")
