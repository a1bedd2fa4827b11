"""Read lists of particles, one to a row, from text and npy files."""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.list_columns import DIMENSIONS, POSITION, VELOCITY, Layout, choose_layout, split_name
from qpfit.io.snapshots.particle_types import choose_types, refuse_types
from qpfit.io.snapshots.reading_choices import ReadingChoices, unit_scale
from qpfit.io.snapshots.text_lists import TextHead, read_batches
from qpfit.io.writers.tables import companion_path
from qpfit.measurements.particles.chunks import (
    MIN_PARTICLES,
    Chunk,
    ParticleSource,
    Scales,
    check_limit,
    row_slices,
)

SAMPLE_BLOCKS, SAMPLE_BLOCK_ROWS = 40, 100
MAX_COLUMNS = 64
MAX_TYPE = 255


@dataclass(frozen=True)
class ParticleList:
    count: int
    read: Callable[[slice], np.ndarray]
    names: list[str] = field(default_factory=list)
    column_units: list[str | None] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # by dimension

    def sample(self) -> np.ndarray:
        """Rows from all through the list, which may be sorted by radius or by type."""
        step = max(self.count // SAMPLE_BLOCKS, SAMPLE_BLOCK_ROWS)
        starts = range(0, max(self.count, 1), step)
        return np.concatenate([self.read(slice(i, min(i + SAMPLE_BLOCK_ROWS, self.count))) for i in starts])


def open_npy(path: Path) -> ParticleList:
    def mapped() -> np.ndarray:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array.T if array.ndim == 2 and len(array) <= MAX_COLUMNS < array.shape[1] else array

    array = mapped()
    fields = [name for name in array.dtype.names or () if array.dtype[name].base.kind in "fiu"]
    plain = array.ndim == 2 and array.dtype.kind in "fiu" and array.shape[1] <= MAX_COLUMNS
    if not (plain or (fields and array.ndim == 1)):
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}, not one row of numbers per particle")
    check_limit(len(array))

    def read(rows: slice) -> np.ndarray:
        # Mapped anew each time: the pages of a map that stays open count as this process's memory.
        part = mapped()[rows]
        return np.column_stack([part[name] for name in fields]).astype(float) if fields else np.array(part, float)

    if fields:
        names = [column for name in fields for column in _column_names(name, array.dtype[name].shape, path)]
        return ParticleList(len(array), read, names)
    names, units = _read_companion(path, array.shape)
    return ParticleList(len(array), read, names, units=units)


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
    return ParticleList(count, read, head.names, head.column_units, units)


def read_list(name: str, table: ParticleList, choices: ReadingChoices) -> ParticleSource:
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
            )

    scales = choices.scales_over(_stated_units(table, layout, choices.scales))
    if not scales:
        choices.notes.append("No units are given, so the numbers are used as they are, as if G = 1 (see --units).")
    return ParticleSource(name, count, chunks, "vx" in layout, "mass" in layout, scales)


def _column_names(name: str, shape: tuple[int, ...], path: Path) -> list[str]:
    if shape not in ((), (3,)):
        raise InputError(f"the fields of {path} must be numbers or vectors of three")
    return [re.sub(r"^positions$", "pos", name.lower()) + axis for axis in POSITION] if shape else [name]


def _read_companion(path: Path, shape: tuple[int, ...]) -> tuple[list[str], dict[str, str]]:
    companion = companion_path(path)
    if not companion.is_file():
        return [], {}
    facts = json.loads(companion.read_text(encoding="utf-8"))
    if not isinstance(facts, dict) or not {"columns", "rows", "units"} <= set(facts):
        return [], {}
    if (facts["rows"], len(facts["columns"])) != shape:
        raise InputError(f"{companion} describes another array than the one in {path}: remove it or correct it")
    return [str(name) for name in facts["columns"]], dict(facts["units"])


def _count_types(table: ParticleList, column: int) -> Counter[int]:
    counts: Counter[int] = Counter()
    for rows in row_slices(table.count):
        types = table.read(rows)[:, column]
        if not np.all((types >= 0) & (types <= MAX_TYPE) & (types == np.rint(types))):
            raise InputError("the type column must hold small whole numbers: leave it out with columns (--columns)")
        counts.update(dict(enumerate(np.bincount(types.astype(int)).tolist())))
    return counts


def _stated_units(table: ParticleList, layout: Layout, given: Scales) -> Scales:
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
            raise InputError(f"the three columns of {dimension} have different units")
    return scales
