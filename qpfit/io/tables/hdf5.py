"""The tables of an HDF5 or npz file: groups of datasets, and compound or two-dimensional datasets."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.file_types import attribute_words, dataset_unit
from qpfit.io.tables.column_names import interpret
from qpfit.io.tables.in_memory import from_array, from_columns, from_table, lists_edges, may_be_covariance
from qpfit.io.tables.lengths import side_by_side
from qpfit.io.tables.raw import RawTable, check_bytes, check_size
from qpfit.io.tables.roles import RADII
from qpfit.io.tables.row_per_object import profile_shape, read_row_per_object
from qpfit.wording import listing, shorten

_SLASH = "∕"  # stands for one in the name of an array, where HDF5 would start a group
_ASTROPY_META = ".__table_column_meta__"


def table_names(path: Path) -> list[str]:
    """Return the names of the groups and datasets that hold a table, with "/" for the top level."""
    with h5py.File(path, "r") as file:
        return _tables_under(file)


def read_hdf5(path: Path | io.BytesIO, source: str, groups: Sequence[str]) -> Iterator[RawTable]:
    """Yield each table under the named groups, or in the whole file if none is named."""
    with h5py.File(path, "r") as file:
        names = []
        for group in groups or ["/"]:
            found = _tables_under(file[group]) if group in file else []
            if not found:
                others = _tables_under(file)
                if not others:
                    raise InputError(f"{source} holds no table: no group has two datasets of the same length")
                raise InputError(f"{source} has no table in {group!r}; give --group one of {listing(others, 12)}")
            names += found
        for name in dict.fromkeys(names):
            label = source if name == "/" else f"{source}:{name}"
            node = file[name]
            raw = _read_group(node, label) if isinstance(node, h5py.Group) else _read_dataset(node, label)
            if "background" in node.attrs:
                level = shorten(str(node.attrs["background"]))
                raw = raw.noting(f"The file states a background of {level}, which was not applied; see --background.")
            yield replace(raw, group=name)


def read_npz(path: Path, source: str, groups: Sequence[str]) -> list[RawTable]:
    """Return the tables of an archive of named arrays, which is read as an HDF5 file of them would be."""
    copy, left_out = io.BytesIO(), []
    with np.load(path, allow_pickle=False) as archive, h5py.File(copy, "w", track_order=True) as file:
        check_bytes(source, sum(member.file_size for member in archive.zip.infolist()))
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError:
                left_out.append(repr(name))
                continue
            if array.dtype.kind == "U":
                array = np.char.encode(array)
            elif array.dtype.names:  # HDF5 holds no NumPy Unicode
                array = array.astype(
                    [(field, kind.replace("U", "S"), *rest) for field, kind, *rest in array.dtype.descr]
                )
            file[name.replace("/", _SLASH)] = array
    notes = [f"Ignored, as they are not plain arrays: {listing(left_out)}."] if left_out else []
    return [raw.noting(*notes) for raw in read_hdf5(copy, source, groups)]


def _tables_under(top: h5py.HLObject) -> list[str]:
    """Return the names of the tables at or below a node."""
    names, seen, waiting = [], set(), [top]
    while waiting:
        node = waiting.pop()
        if node.id in seen:  # hard links can form a cycle
            continue
        seen.add(node.id)
        if isinstance(node, h5py.Group):
            members = list(_members(node).values())
            lengths = Counter(member.shape[0] for member in members if _is_column(member))
            is_table = any(count + lengths[length + 1] >= 2 for length, count in lengths.items())
            if is_table := is_table or profile_shape(node) is not None:
                members = [member for member in members if isinstance(member, h5py.Group) or _is_compound(member)]
            waiting += reversed(members)
        else:
            shape = getattr(node, "shape", None) or ()
            is_table = _is_compound(node) or (len(shape) == 2 and min(shape) >= 2)
        if is_table:
            names.append(node.name.strip("/") or "/")
    return names


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Return a group's members by name, without Astropy's metadata and broken links."""
    members = {name: group.get(name) for name in group if not name.endswith(_ASTROPY_META)}
    return {name: member for name, member in members.items() if member is not None}


def _is_column(node: h5py.HLObject) -> bool:
    shape = getattr(node, "shape", None) or ()
    return len(shape) >= 1 and shape[1:] in ((), (1,)) and not node.dtype.names


def _is_compound(node: h5py.HLObject) -> bool:
    return len(getattr(node, "shape", None) or ()) == 1 and bool(node.dtype.names)


def _read_group(group: h5py.Group, source: str) -> RawTable:
    """Return a group's datasets as one table, with any bin edges and covariances among them."""
    if shape := profile_shape(group):
        return read_row_per_object(group, source, *shape)
    datasets = {name: member for name, member in _members(group).items() if _is_column(member)}
    has_radius = any(interpret(name).role in RADII for name in datasets if "edges" not in name.lower())
    all_lengths = set(map(len, datasets.values()))
    edges = {n for n, own in datasets.items() if len(own) - 1 in all_lengths and lists_edges(n, own, has_radius)}
    lengths = Counter(len(own) for name, own in datasets.items() if name not in edges and "edges" not in name.lower())
    length = max(lengths, key=lambda n: (lengths[n], n), default=0)
    tables: dict[int, dict[str, h5py.Dataset]] = {}
    for name, dataset in datasets.items():
        is_edges = name in edges and len(dataset) - 1 in lengths
        tables.setdefault(len(dataset) - is_edges, {})[name] = dataset
    kept, left_out = [tables.pop(length, {})], list[str]()
    for rows, table in tables.items():
        is_known = rows > 1 and any(interpret(name).known for name in table)
        if is_known and len(table) > 1:
            kept.append(table)
        elif is_known:  # it stays in, so that the mismatch is reported
            kept[0] |= table
        else:
            left_out += map(repr, table)
    check_size(source, max((len(dataset) for table in kept for dataset in table.values()), default=0), len(datasets))
    for name, node in _members(group).items():
        if not _is_column(node) and may_be_covariance(name, getattr(node, "shape", None) or ()):
            check_bytes(source, node.nbytes)
            kept[0][name] = node
    entries = [
        [(name.replace(_SLASH, "/"), own[()], dataset_unit(own)) for name, own in table.items()] for table in kept
    ]
    raw = side_by_side([from_columns(table, source) for table in entries])
    return raw.noting(f"Ignored, as their length differs: {listing(left_out)}.") if left_out else raw


def _read_dataset(dataset: h5py.Dataset, source: str) -> RawTable:
    """Return a compound or two-dimensional dataset as a table, with any names and units in its attributes."""
    check_size(source, max(dataset.shape), min(dataset.shape) if dataset.ndim == 2 else len(dataset.dtype.names))
    if dataset.name + _ASTROPY_META in dataset.file:
        return from_table(Table.read(dataset.file, path=dataset.name, format="hdf5"), source)
    raw = from_array(dataset[()], source)
    columns = list(raw.columns)
    for field, keys in (("name", ("columns", "names", "column_names")), ("unit", ("units", "unit"))):
        stated = attribute_words(dataset, keys)
        if len(stated) == 1:
            stated = [part.strip() for part in stated[0].split("," if "," in stated[0] else None)]
        if len(stated) == len(columns):
            columns = [replace(column, **{field: text}) for column, text in zip(columns, stated, strict=True)]  # type: ignore[arg-type]
        elif stated:
            raw = raw.noting(f"The {field}s {listing(stated)} were not applied: there is not one for each column.")
    return replace(raw, columns=tuple(columns), positional=raw.positional and not any(c.name for c in columns))
