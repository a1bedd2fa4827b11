"""Lists of particles that are stored as arrays: npy, npz, and HDF5 without a simulation code's layout."""

import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from qpfit.errors import InputError
from qpfit.io.file_types import check_written, dataset_unit
from qpfit.io.snapshots.list_columns import POSITION, names_positions, split_name, split_unit
from qpfit.io.snapshots.particle_lists import ParticleList
from qpfit.io.text_header import squeeze
from qpfit.io.writers.tables import companion_path
from qpfit.measurements.particles.chunks import check_limit

MAX_COLUMNS = 64  # an array with more is read transposed, or not at all if both its axes are longer
SHARED_MASS = re.compile(r"(particlemass|partmass|mp(art)?)(?![a-z])")

Opener = Callable[[], np.ndarray | h5py.Dataset]


@dataclass(frozen=True)
class _Array:
    """A stored array of shape (N,) or (N, k) for N particles, or () for one number that they all share."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[slice], np.ndarray]
    unit: str | None

    @property
    def columns(self) -> list[str]:
        """Return a name for each column, such as pos_x, pos_y and pos_z for an array of shape (N, 3)."""
        if self.shape[1:] in ((), (1,)):
            return [self.name]
        stem, unit = split_unit(self.name)
        endings = POSITION if self.shape[1] == 3 else range(self.shape[1])
        return [f"{stem}_{ending} [{unit}]" if unit else f"{stem}_{ending}" for ending in endings]


def open_npy(path: Path) -> ParticleList:
    """Open an npy file as a list of particles, with the names and units of any JSON file beside it."""
    table = joined(arrays_in("", partial(_map, path)))
    if table is None:
        array = _map(path)
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}, not one row of numbers per particle")
    if table.names:
        return table
    names, units, provenance = _read_companion(path, (table.count, table.read(slice(0, 1)).shape[1]))
    return ParticleList(table.count, table.read, names, units=units, provenance=provenance)


def open_npz(path: Path, stack: ExitStack) -> ParticleList:
    """Open an npz archive as a list of particles, which lasts until `stack` closes.

    The arrays are unpacked into a temporary folder, from which they can be read in parts.
    """
    folder, arrays = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
    with zipfile.ZipFile(path) as archive:
        for number, member in enumerate(archive.infolist()):
            with archive.open(member) as packed, open(folder / str(number), "wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            with suppress(ValueError):  # pickled objects
                arrays += arrays_in(member.filename.removesuffix(".npy"), partial(_map, folder / str(number)))
    if (table := joined(arrays)) is None:
        raise InputError(f"{path} holds no array with one row of numbers per particle")
    return table


def open_hdf5_lists(path: Path, stack: ExitStack) -> dict[str, ParticleList]:
    """Return the list of particles in each HDF5 group that has one.

    There are none in a simulation code's layout, which has its own rules.
    """
    file = stack.enter_context(h5py.File(path, "r"))
    nodes: list[h5py.HLObject] = [file]
    file.visititems(lambda _, node: nodes.append(node))
    if any(re.search(r"/PartType\d", node.name) for node in nodes):
        return {}
    groups = {node.name.strip("/") or "/": node for node in nodes if isinstance(node, h5py.Group)}
    lists = {name: joined(_group_arrays(group)) for name, group in groups.items()}
    return {name: table for name, table in lists.items() if table is not None}


def _group_arrays(group: h5py.Group) -> list[_Array]:
    """Return the numeric datasets of an HDF5 group, and its attributes that are one number."""
    datasets = {name: node for name in group if isinstance(node := group.get(name), h5py.Dataset) and node.size}
    arrays = []
    for name, dataset in datasets.items():
        arrays += arrays_in(name, partial(_written, dataset), dataset_unit(dataset))
    for name, value in group.attrs.items():
        if np.size(value) == 1 and name not in datasets:
            arrays += arrays_in(name, partial(np.asarray, value))
    return arrays


def _written(dataset: h5py.Dataset) -> h5py.Dataset:
    """Return the dataset, after checking that all of it was written."""
    check_written(dataset)
    return dataset


def _map(path: Path) -> np.ndarray:
    """Map an npy file into memory.

    That is done anew each time: the pages of a map that stays open count as this process's memory.
    """
    return np.load(path, mmap_mode="r", allow_pickle=False)


def arrays_in(name: str, stored: Opener, unit: str | None = None) -> list[_Array]:
    """Return the numbers that a stored array holds: itself, its transpose or its fields."""
    dtype, shape = stored().dtype, stored().shape

    def field(name: str, rows: slice) -> np.ndarray:
        return stored()[rows][name]

    if dtype.names and len(shape) == 1:
        numeric = [name for name in dtype.names if dtype[name].base.kind in "fiu" and dtype[name].ndim < 2]
        return [_Array(name, shape + dtype[name].shape, partial(field, name), None) for name in numeric]
    if dtype.kind not in "fiu" or not all(shape) or len(shape) > 2 or (len(shape) == 2 and min(shape) > MAX_COLUMNS):
        return []
    if shape in ((), (1,)):
        return [_Array(name, (), lambda rows: np.full(rows.stop - rows.start, np.ravel(stored()[()])[0]), unit)]
    if len(shape) == 2 and shape[1] > MAX_COLUMNS:
        return [_Array(name, shape[::-1], lambda rows: stored()[:, rows].T, unit)]
    return [_Array(name, shape, lambda rows: stored()[rows], unit)]


def joined(arrays: list[_Array]) -> ParticleList | None:
    """Join arrays side by side into one list of particles, or return None if none has rows.

    It takes those that are as long as the positions, or else the longest, and a mass that they share.
    """

    def names_of(count: int) -> list[str]:
        return [column for array in arrays if array.shape[:1] == (count,) for column in array.columns]

    counts = {array.shape[0] for array in arrays if array.shape}
    if not counts:
        return None
    count = max(counts, key=lambda count: (names_positions(names_of(count)), count))
    check_limit(count)
    kept = [array for array in arrays if array.shape[:1] == (count,)]
    if not any(split_name(name)[0] == "mass" for name in names_of(count)):
        # One number called only "mass" may as well be that of the whole system.
        kept += [array for array in arrays if not array.shape and SHARED_MASS.match(squeeze(array.name))][:1]

    def read(rows: slice) -> np.ndarray:
        return np.column_stack([array.read(rows) for array in kept]).astype(float, copy=False)

    names = [column for array in kept for column in array.columns]
    units = [array.unit for array in kept for _ in array.columns]
    only_numbered = all(re.fullmatch(r"arr_\d+", array.name) for array in kept)
    if only_numbered or (len(kept) == 1 and not names_positions(names)):
        names = []
    return ParticleList(count, read, names, units)


def _read_companion(path: Path, shape: tuple[int, ...]) -> tuple[list[str], dict[str, str], dict[str, str]]:
    """Return the column names, units and provenance in the JSON file beside an npy file, or empty ones."""
    companion = companion_path(path)
    if not companion.is_file():
        return [], {}, {}
    facts = json.loads(companion.read_text(encoding="utf-8"))
    if not isinstance(facts, dict) or not {"columns", "rows", "units"} <= set(facts):
        return [], {}, {}
    if (facts["rows"], len(facts["columns"])) != shape:
        raise InputError(f"{companion} describes another array than the one in {path}: remove it or correct it")
    return [str(name) for name in facts["columns"]], dict(facts["units"]), facts.get("provenance", {})
