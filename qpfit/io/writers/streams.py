"""What the writers are given: streams of particles, and the settings of one file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qpfit.errors import InputError
from qpfit.io.writers.unit_systems import MODEL, MODEL_UNITS_TEXT, PHYSICAL, UNITS_KEY

PARTICLE_TYPES = {"dark": 1, "star": 4, "black_hole": 5}
TYPE_COUNT, SPARE_TYPES = 6, (2, 3)  # Gadget's types; the spare ones take further components of one kind
FEWEST_WITH_A_SIZE = 10  # particles in a block; with fewer, rounding is not checked against their radius
SINGLE_PRECISION = 1e-3  # the rounding that float32 may cause, as a share of a system's median radius
BLOCK_ROWS = 2**16  # bounds the writers' copies, however large a stream's own chunks are


@dataclass(frozen=True)
class ParticleStream:
    """A source of `count` particles of one kind, none farther than `max_radius` from the origin.

    `chunks()` yields (positions, velocities), each of shape (k, 3), and the same particles on every call. If there is
    no one `particle_mass`, their masses (k,) follow.
    """

    kind: Literal["dark", "star", "black_hole"]
    count: int
    particle_mass: float | None
    chunks: Callable[[], Iterator[tuple[np.ndarray, ...]]]
    max_radius: float
    name: str = ""  # streams of different names get different particle types, where the format has enough
    softening: float | None = None  # Plummer-equivalent; 0 if it was fitted without one beside others that have
    particle_type: int = -1  # the writer chooses it


@dataclass(frozen=True)
class ParticleBlock:
    """Consecutive particles of one stream. IDs run from 1 through the file."""

    stream: ParticleStream
    first_id: int
    positions: np.ndarray
    velocities: np.ndarray
    masses: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def ids(self) -> np.ndarray:
        """Return the particles' IDs, of shape (particles,)."""
        return np.arange(self.first_id, self.first_id + len(self), dtype=np.uint64)

    def check_resolved(self, shift: float, dtype: type[np.floating], share: float, remedy: str) -> None:
        """Refuse positions that, once shifted, this type would round by more than a share of their median radius."""
        centre, size = centre_and_size(self.positions)
        spacing = np.finfo(dtype).eps * 2.0 ** np.floor(np.log2(np.abs(centre + shift).max() + size or 1))
        if len(self) >= FEWEST_WITH_A_SIZE and spacing > share * size > 0:
            raise InputError(
                f"rounding to {dtype.__name__} would move particles by {spacing:.2g} in a system of radius {size:.3g}: "
                + remedy.format(reach=share * size / np.finfo(dtype).eps / 2)
            )


def centre_and_size(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the median position of a subset of the particles, and their median distance from it."""
    subset = positions[:: len(positions) // 2000 + 1]
    centre = np.median(subset, axis=0)
    return centre, float(np.median(np.linalg.norm(subset - centre, axis=1)))


@dataclass(frozen=True)
class FileContents:
    """All that goes into one file. `streams` are in order of particle type."""

    streams: tuple[ParticleStream, ...]
    physical: bool
    provenance: dict[str, str]
    box_size: float | None
    advance: Callable[[int], object]

    @property
    def count(self) -> int:
        """Return the number of particles in all streams."""
        return sum(stream.count for stream in self.streams)

    def count_of(self, *kinds: str) -> int:
        """Return the number of particles of these kinds, such as "dark" and "star"."""
        return sum(stream.count for stream in self.streams if stream.kind in kinds)

    @property
    def types(self) -> dict[int, ParticleStream]:
        """Return the first stream of each particle type, in the order of the types."""
        return dict(sorted({stream.particle_type: stream for stream in self.streams[::-1]}.items()))

    @property
    def softenings(self) -> dict[int, float]:
        """Return the softening of each particle type that has one."""
        return {number: stream.softening for number, stream in self.types.items() if stream.softening is not None}

    def counts_by_type(self) -> list[int]:
        """Return the number of particles of each of Gadget's six types."""
        return [sum(stream.count for stream in self.streams if stream.particle_type == n) for n in range(TYPE_COUNT)]

    def description(self) -> dict[str, str]:
        """Return the provenance, the kind of units and the IDs of each stream, each value on one line."""
        entries = {**self.provenance, UNITS_KEY: PHYSICAL if self.physical else MODEL}
        if not self.physical:
            entries["model_units"] = MODEL_UNITS_TEXT
        if len(lengths := set(self.softenings.values())) == 1:
            entries["softening"] = repr(lengths.pop())
        else:
            entries |= {f"softening_{number}": repr(length) for number, length in self.softenings.items()}
        entries |= {f"kind_{n}": stream.kind for n, stream in self.types.items() if n != PARTICLE_TYPES[stream.kind]}
        if self.box_size is not None:
            entries["box_size"] = repr(self.box_size)
        last = 0
        for index, stream in enumerate(self.streams):
            label = f"{stream.name} ({stream.kind})" if stream.name else stream.kind
            entries[f"component_{index}"] = f"{label}, IDs {last + 1} to {last + stream.count}"
            last += stream.count
        return {_one_line(key): _one_line(value) for key, value in entries.items()}

    def blocks(self) -> Iterator[ParticleBlock]:
        """Yield every particle once, in blocks whose shapes, counts and values have been checked."""
        next_id = 1
        for stream in self.streams:
            end = next_id + stream.count
            for positions, velocities, *own_masses in stream.chunks():
                if (
                    np.ndim(positions) != 2
                    or np.shape(positions)[1] != 3
                    or np.shape(velocities) != np.shape(positions)
                ):
                    raise InputError("positions and velocities must both have the shape (k, 3)")
                if next_id + len(positions) > end:
                    raise InputError(f"the {stream.kind} stream gave more than its {stream.count} particles")
                masses = np.broadcast_to(
                    own_masses[0] if own_masses else np.float64(stream.particle_mass), len(positions)
                )
                if not np.all((masses >= 0) & (masses < np.inf)):
                    raise InputError(f"the {stream.kind} stream holds a mass that is negative or not finite")
                for start in range(0, len(positions), BLOCK_ROWS):
                    rows = slice(start, start + BLOCK_ROWS)
                    block = ParticleBlock(
                        stream,
                        next_id,
                        np.asarray(positions[rows], float),
                        np.asarray(velocities[rows], float),
                        masses[rows],
                    )
                    if not (np.isfinite(block.positions).all() and np.isfinite(block.velocities).all()):
                        raise InputError(f"the {stream.kind} stream holds a position or velocity that is not finite")
                    yield block
                    next_id += len(block)
                    self.advance(len(block))
            if next_id != end:
                raise InputError(f"the {stream.kind} stream gave fewer than its {stream.count} particles")


def check_single_precision(masses: np.ndarray, *others: np.ndarray) -> None:
    """Refuse values that would overflow float32, and masses that would underflow it."""
    single = np.finfo(np.float32)
    too_small = np.any((masses > 0) & (masses < float(single.tiny)))
    if too_small or any(np.abs(values).max() > float(single.max) for values in (masses, *others)):
        raise InputError("these numbers do not fit the format's single precision: choose another format or other units")


def _one_line(text: object) -> str:
    return " ".join(str(text).replace("\0", " ").encode(errors="replace").decode().splitlines())
