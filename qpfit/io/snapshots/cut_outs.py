"""Spheres of particles that are cut from a box in one pass, and kept in files until each is fitted."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.particle_types import choose_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.measurements.particles.chunks import MIN_PARTICLES, Chunk, ParticleSource, row_slices
from qpfit.numerics.arrays import Array

TypeName = int | str | None  # a type's number, a group's name, or None for particles without types
SPHERES_AT_ONCE = 64  # whose particles are listed together; that bounds the memory if they overlap


@dataclass(frozen=True)
class StoredSphere:
    """One type's particles in one sphere. The file holds rows of float64, as they were stored in the box."""

    like: ParticleSource  # the box's units and facts
    widths: tuple[int, ...]  # of each array of a chunk, 0 if it is missing
    path: Path

    @property
    def count(self) -> int:
        """Return the number of particles, from the size of the file."""
        return self.path.stat().st_size // (8 * sum(self.widths)) if self.path.exists() else 0

    def chunks(self) -> Iterator[Chunk]:
        """Yield the particles from the file, a chunk at a time."""
        width = sum(self.widths)
        for rows in row_slices(self.count):
            values = np.fromfile(self.path, float, (rows.stop - rows.start) * width, offset=8 * width * rows.start)
            arrays = np.hsplit(values.reshape(-1, width), np.cumsum(self.widths)[:-1])
            positions, velocities, masses, errors = (own if own.size else None for own in arrays)
            assert positions is not None
            yield Chunk(positions, velocities, None if masses is None else masses[:, 0], errors)


@dataclass(frozen=True)
class CutOut:
    """The particles of one sphere by type, which can be opened as the box that they came from would be."""

    types: dict[TypeName, StoredSphere] = field(default_factory=dict)
    chosen: tuple[TypeName, ...] = ()  # when the box was read
    notes: tuple[str, ...] = ()  # on how it was read

    def opened(self, choices: ReadingChoices) -> ParticleSource:
        """Return the particles of the chosen types, and record in `choices` which were taken and left out."""
        counts = {name: stored.count for name, stored in self.types.items()}
        if (count := sum(counts.values())) < MIN_PARTICLES:
            raise InputError(
                f"this sphere holds {count} particles, and a profile needs {MIN_PARTICLES}: check that its centre and "
                "its radius are both in the units of the box"
            )
        choices.notes.extend(self.notes)
        names: list[TypeName]
        if all(isinstance(name, int) for name in counts):
            names = [*choose_types(Counter(counts), choices)]  # type: ignore[arg-type]
        else:
            names = [str(choices.particle_type)] if str(choices.particle_type) in counts else [*self.chosen]
            choices.chosen.extend(name for name in names if name is not None)
            choices.left_out.extend(name for name in counts if name is not None and name not in names and counts[name])
        parts = [self.types[name] for name in names]
        return replace(
            max((part.like for part in parts), key=lambda like: like.softening),
            count=sum(part.count for part in parts),
            chunks=lambda: (chunk for part in parts for chunk in part.chunks()),
        )


def _no_chunks() -> Iterator[Chunk]:
    return iter(())


def store_spheres(
    particles: ParticleSource,
    centers: Array,
    radii: Array,
    box: Array | None,
    paths: list[Path],
    advance: Callable[[int], object],
) -> list[StoredSphere]:
    """Read the particles once, and add those of each sphere to its file. Lengths are as stored."""
    from scipy.spatial import KDTree

    def wrapped(positions: Array) -> Array:
        return positions if box is None else np.minimum(np.mod(positions, box), np.nextafter(box, 0))

    widths: tuple[int, ...] = (3, 0, 0, 0)
    for chunk in particles.chunks():
        if not (count := len(chunk.positions)):
            continue
        arrays = [np.empty((count, 0)) if own is None else np.reshape(own, (count, -1)) for own in chunk]
        rows, widths = np.hstack(arrays, dtype=float), tuple(own.shape[1] for own in arrays)
        if not np.isfinite(rows[:, :3]).all():
            raise InputError(f"{particles.name} has a position that is not a finite number")
        tree = KDTree(wrapped(rows[:, :3]), 64, compact_nodes=False, balanced_tree=False, boxsize=box)
        for start in range(0, len(paths), SPHERES_AT_ONCE):
            some = slice(start, start + SPHERES_AT_ONCE)
            for path, inside in zip(
                paths[some], tree.query_ball_point(wrapped(centers[some]), radii[some]), strict=True
            ):
                if inside:
                    with path.open("ab") as file:
                        rows[inside].tofile(file)
        advance(count)
    like = replace(particles, chunks=_no_chunks, provenance=dict(particles.provenance))
    return [StoredSphere(replace(like, cut_at=float(r)), widths, path) for r, path in zip(radii, paths, strict=True)]
