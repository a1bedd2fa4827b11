"""Read Gadget, AREPO, GIZMO and SWIFT snapshots, HDF5 or binary, in one file or several."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from qpfit.errors import InputError
from qpfit.io.file_types import check_written, is_hdf5
from qpfit.io.snapshots.conventions import all_pieces
from qpfit.io.snapshots.gadget_binary import PARAMETER_FILE, gadget_byte_order, scan_binary
from qpfit.io.snapshots.gadget_header import Attributes, GadgetHeader, holds_groups_only, read_header
from qpfit.io.snapshots.gadget_units import apply_header
from qpfit.io.snapshots.particle_types import choose_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.measurements.particles.chunks import Chunk, ParticleSource, row_slices

DATASET_NAMES = {
    "length": ("Coordinates",),
    "velocity": ("Velocities", "Velocity"),
    "mass": ("Masses", "Mass", "DynamicalMasses"),
}


class FlatVectors:
    """A dataset in which SUBFIND wrote the three components of each particle one after another."""

    def __init__(self, flat: h5py.Dataset) -> None:
        self.flat, self.shape, self.dtype, self.name = flat, (len(flat) // 3, 3), flat.dtype, flat.name

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.reshape(self.flat[3 * rows.start : 3 * rows.stop], (-1, 3))


def is_gadget(path: Path) -> bool:
    """Return whether the file has the layout of a Gadget-like snapshot, in HDF5 or binary."""
    if not is_hdf5(path):
        return gadget_byte_order(path) is not None
    with _open(path) as (header, groups):
        return bool(groups) or "NumPart_ThisFile" in header().values


def header_of(path: Path) -> GadgetHeader:
    """Return the header of a Gadget-like file, in HDF5 or binary."""
    with _open(path) as (header, _):
        return header()


def _piece_count(header: GadgetHeader) -> int:
    if header.number("Virtual", default=0):
        return 1
    return int(header.number(*["NTask"] * header.groups_only, "NumFilesPerSnapshot", default=1))


def is_one_piece(path: Path) -> bool:
    """Return whether the file is one of several that make up a snapshot. It never raises."""
    try:
        return is_gadget(path) and _piece_count(header_of(path)) > 1
    except Exception:  # its fit will say what is wrong
        return False


def read_gadget(path: Path, choices: ReadingChoices) -> ParticleSource:
    """Return the chosen types from all the pieces of a snapshot. The particles are read later, in chunks."""
    header = header_of(path)
    pieces = all_pieces(path, _piece_count(header))
    if header.groups_only:
        choices.notes.append(
            "This SUBFIND file holds only the members of groups, so the density is too low near their edges."
        )
    if len(pieces) > 1:
        choices.notes.append(f"Read all {len(pieces)} pieces of the snapshot.")
    if PARAMETER_FILE in header.values:
        choices.notes.append(f"Took the units and the cosmology, if any, from {header.values[PARAMETER_FILE]}.")
    counts = _count(pieces, header)
    chosen = choose_types(counts, choices)
    datasets, has_velocities, has_masses = _inspect(pieces, chosen, header)

    for number in chosen:
        if (share := header.kept_share(number)) < 1:
            choices.notes.append(
                f"The snapshot keeps {share:.4g} of the particles of type {number}, "
                f"so their masses were multiplied by {1 / share:.6g}."
            )

    def chunks() -> Iterator[Chunk]:
        for number, group in _groups(pieces, chosen):
            positions, velocities = _dataset(group, "length"), _dataset(group, "velocity")
            for rows in row_slices(len(positions)):
                yield Chunk(
                    positions[rows],
                    velocities[rows] if has_velocities else None,
                    _masses(group, number, header, rows) if has_masses else None,
                )

    stored = ParticleSource(str(path), sum(counts[number] for number in chosen), chunks, has_velocities, has_masses)
    return apply_header(stored, header, datasets, chosen, lambda: _total_mass(pieces, header), choices)


@contextmanager
def _open(path: Path) -> Iterator[tuple[Callable[[], GadgetHeader], dict[int, h5py.Group]]]:
    """Yield a function that reads the file's header, and the datasets of each particle type."""
    if is_hdf5(path):
        with h5py.File(path, "r") as file:
            top = file["FOF"] if holds_groups_only(file) else file
            groups = {
                int(name.removeprefix("PartType")): top[name] for name in top if re.fullmatch(r"PartType\d+", name)
            }
            yield lambda: read_header(file), groups
    else:
        header, groups = scan_binary(path)
        yield lambda: header, groups


def _groups(pieces: list[Path], chosen: list[int] | None) -> Iterator[tuple[int, h5py.Group]]:
    """Yield the number and the group of each of these types (None: all) that holds particles.

    One file is open at a time.
    """
    for piece in pieces:
        with _open(piece) as (_, groups):
            for number, group in groups.items():
                if (chosen is None or number in chosen) and len(group.get("Coordinates", ())):
                    yield number, group


def _dataset(group: h5py.Group, dimension: str) -> h5py.Dataset:
    """Return a group's dataset of "length", "velocity" or "mass" under any of its names, or None."""
    found = next((group[name] for name in DATASET_NAMES[dimension] if name in group), None)
    is_flat = dimension != "mass" and isinstance(found, h5py.Dataset) and found.ndim == 1 and len(found) % 3 == 0
    return FlatVectors(found) if is_flat and group.parent.name == "/FOF" else found


def _table_mass(header: GadgetHeader, number: int) -> float:
    """Return the particle mass of type `number` in the header's MassTable, or 0 if it has none."""
    table = np.ravel(header.values.get("MassTable", ()))
    return float(table[number]) if number < len(table) else 0.0


def _masses(group: h5py.Group, number: int, header: GadgetHeader, rows: slice) -> np.ndarray:
    """Return the masses of these rows of type `number`, raised to make up for any sub-sampling."""
    dataset, shared = _dataset(group, "mass"), _table_mass(header, number)
    # Gadget and AREPO ignore the dataset when MassTable has an entry; SWIFT ignores MassTable.
    if dataset is None or (shared and not header.swift):
        masses = np.full(rows.stop - rows.start, shared)
    else:
        masses = dataset[rows]
    return np.divide(masses, header.kept_share(number), dtype=float)


def _total_mass(pieces: list[Path], header: GadgetHeader) -> float:
    return sum(
        float(_masses(group, number, header, rows).sum(dtype=float))
        for number, group in _groups(pieces, None)
        for rows in row_slices(len(_dataset(group, "length")))
    )


def _count(pieces: list[Path], header: GadgetHeader) -> Counter[int]:
    """Return the number of particles of each type, checked against the headers."""
    counts: Counter[int] = Counter()
    positionless = set()
    for piece in pieces:
        with _open(piece) as (own, groups):
            if len(pieces) > 1 and own().number("Time", default=0) != header.number("Time", default=0):
                raise InputError(f"{piece} is from another time than the other pieces of the snapshot")
            for number, group in groups.items():
                if "Coordinates" in group:
                    counts[number] += len(_dataset(group, "length"))
                else:
                    positionless.add(number)  # such as AREPO's tracers
    low = np.ravel(() if header.groups_only else header.values.get("NumPart_Total", ()))
    high = np.ravel(header.values.get("NumPart_Total_HighWord", np.zeros(len(low))))
    for number, (low_word, high_word) in enumerate(zip(low, high, strict=False)):
        total = int(low_word) if low_word >= 2**32 else int(low_word) % 2**32 + (int(high_word) << 32)
        if total and total != counts[number] and (counts[number] or number not in positionless):
            raise InputError(
                f"the header counts {total:,} particles of type {number}, but {counts[number]:,} are there: "
                "the snapshot is incomplete, or its header was not updated"
            )
    return counts


def _inspect(pieces: list[Path], chosen: list[int], header: GadgetHeader) -> tuple[dict[str, Attributes], bool, bool]:
    """Return the datasets' attributes, and whether there are velocities and masses."""
    attributes, with_velocities, with_masses = {}, set(), set()
    for number, group in _groups(pieces, chosen):
        count = len(_dataset(group, "length"))
        for dimension in DATASET_NAMES:
            dataset = _dataset(group, dimension)
            if dataset is None:
                continue
            shape = (count,) if dimension == "mass" else (count, 3)
            if dataset.shape != shape or dataset.dtype.kind not in "fiu":
                raise InputError(f"{dataset.name} in {group.file.filename} must be numbers of shape {shape}")
            dataset = dataset.flat if isinstance(dataset, FlatVectors) else dataset
            if hasattr(dataset, "attrs"):
                check_written(dataset)
                attributes[dimension] = Attributes(dict(dataset.attrs))
        with_velocities.add(_dataset(group, "velocity") is not None)
        with_masses.add(_dataset(group, "mass") is not None or _table_mass(header, number) != 0)
    for name, found in (("velocities", with_velocities), ("masses", with_masses)):
        if len(found) > 1:
            raise InputError(f"only some of the chosen particles in {pieces[0]} have {name}")
    return attributes, True in with_velocities, True in with_masses
