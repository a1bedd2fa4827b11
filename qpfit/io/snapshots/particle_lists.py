"""From a list of particles, one to a row, to their positions, velocities and masses."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import with_provenance
from qpfit.io.snapshots.list_columns import (
    DIMENSIONS,
    ERRORS,
    POSITION,
    VELOCITY,
    ColumnLayout,
    choose_layout,
    looks_like_particles,
    names_positions,
    names_profile,
    split_name,
)
from qpfit.io.snapshots.particle_types import choose_types, refuse_types
from qpfit.io.snapshots.reading_choices import ReadingChoices, unit_scale
from qpfit.io.snapshots.text_lists import TextHead, read_batches
from qpfit.measurements.particles.chunks import (
    MIN_PARTICLES,
    UNIT_NAMES,
    Chunk,
    ParticleSource,
    Scales,
    check_limit,
    row_slices,
)

SAMPLE_BLOCKS, SAMPLE_BLOCK_ROWS = 40, 100  # evenly spaced runs of rows from which the columns are guessed
MAX_TYPE = 255  # the largest number that a column of particle types may hold


@dataclass(frozen=True)
class ParticleList:
    """A table of `count` particles, whose `read` gives a slice of rows as an array of shape (rows, columns)."""

    count: int
    read: Callable[[slice], np.ndarray]
    names: list[str] = field(default_factory=list)
    column_units: list[str | None] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # by dimension
    provenance: dict[str, str] = field(default_factory=dict)  # of a file that qpfit wrote

    def sample(self) -> np.ndarray:
        """Return rows from all through the list, which may be sorted by radius or by type."""
        step = max(self.count // SAMPLE_BLOCKS, SAMPLE_BLOCK_ROWS)
        starts = range(0, max(self.count, 1), step)
        return np.concatenate([self.read(slice(i, min(i + SAMPLE_BLOCK_ROWS, self.count))) for i in starts])

    def holds_particles(self) -> bool:
        """Return whether the names, or else the values, are those of particles and not of a profile."""
        return names_positions(self.names) or (not names_profile(self.names) and looks_like_particles(self.sample()))


def open_text_list(path: Path, head: TextHead, stack: ExitStack) -> ParticleList:
    """Parse the text once, into a temporary binary file that later passes read."""
    check_limit(head.estimated_rows // 2)
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    count, width = 0, head.sample.shape[1]
    for batch in read_batches(path, head):
        spool.write(batch.tobytes())
        count += len(batch)
        check_limit(count)

    def read(rows: slice) -> np.ndarray:
        spool.seek(rows.start * width * 8)
        return np.frombuffer(spool.read((rows.stop - rows.start) * width * 8)).reshape(-1, width)

    lines = [line for line in head.preamble if re.match(r"#\s*units:", line)]
    units = dict(re.findall(r"(length|velocity|mass)=([^,]+)", lines[-1])) if lines else {}
    entries = dict(re.findall(r"""\b(softening(?:_kernel|_\d)?|kind_\d): *['"]?([\w.+-]+)""", "\n".join(head.preamble)))
    return ParticleList(count, read, head.names, head.column_units, units, entries)


def read_list(name: str, table: ParticleList, choices: ReadingChoices) -> ParticleSource:
    """Return the particles of a list, once its columns, types and units are settled. `name` is for messages."""
    if table.count < MIN_PARTICLES:
        raise InputError(f"{name} has {table.count} rows, and a profile needs at least {MIN_PARTICLES} particles")
    layout = choose_layout(table.names, table.sample(), table.count, choices.columns, choices.notes)
    count, chosen = table.count, []
    if "type" in layout:
        counts = _count_types(table, layout["type"])
        chosen = choose_types(counts, choices)
        count = sum(counts[number] for number in chosen)
    else:
        refuse_types(choices)

    def chunks() -> Iterator[Chunk]:
        for rows in row_slices(table.count):
            values = table.read(rows)
            if count < table.count:
                values = values[np.isin(values[:, layout["type"]], chosen)]
            yield Chunk(
                values[:, [layout[role] for role in POSITION]],
                values[:, [layout[role] for role in VELOCITY]] if "vx" in layout else None,
                values[:, layout["mass"]] if "mass" in layout else None,
                values[:, [layout[role] for role in ERRORS]] if "vx_error" in layout else None,
            )

    scales = choices.scales_over(_stated_units(table, layout, choices.scales))
    if not scales:
        choices.notes.append("No units are given, so the numbers are used as they are, as if G = 1 (see --units).")
    else:
        sizes = ", ".join(f"{scale:.6g} {UNIT_NAMES[key]}" for key, scale in scales.items())
        choices.notes.append(f"One unit in the file is {sizes}. The numbers were taken as physical, not comoving.")
    particles = ParticleSource(name, count, chunks, "vx" in layout, "mass" in layout, scales)
    return with_provenance(table.provenance, particles, chosen)


def _count_types(table: ParticleList, column: int) -> Counter[int]:
    counts: Counter[int] = Counter()
    for rows in row_slices(table.count):
        types = table.read(rows)[:, column]
        if not np.all((types >= 0) & (types <= MAX_TYPE) & (types == np.rint(types))):
            raise InputError("the type column must hold small whole numbers: leave it out with columns (--columns)")
        counts.update(dict(enumerate(np.bincount(types.astype(int)).tolist())))
    return counts


def _stated_units(table: ParticleList, layout: ColumnLayout, given: Scales) -> Scales:
    """Return the units that the list states. One that cannot be read is refused, unless the user has `given` it."""
    scales: Scales = {}
    for role, dimension in DIMENSIONS.items():
        if role not in layout:
            continue
        index = layout[role]
        unit = table.column_units[index] if index < len(table.column_units) else None
        unit = unit or (split_name(table.names[index])[1] if table.names else None) or table.units.get(dimension)
        if not unit:
            continue
        try:
            scale = unit_scale(unit, dimension)
        except InputError:
            if dimension in given:
                continue
            raise
        if scales.setdefault(dimension, scale) != scale:
            raise InputError(f"the columns of {dimension} have different units")
    return scales
