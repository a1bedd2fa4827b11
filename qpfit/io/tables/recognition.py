"""Recognise a source by its content and hand it to the right reader."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.file_types import is_hdf5, is_npy, is_npz, open_bytes, reporting_damage
from qpfit.io.tables.ahf import read_as_ahf
from qpfit.io.tables.aliases import Groups, TableSource
from qpfit.io.tables.astropy_formats import (
    CDS_DESCRIPTION,
    choose,
    described_files,
    read_ascii,
    read_fits,
    read_votable,
)
from qpfit.io.tables.hdf5 import read_hdf5, read_npz, table_names
from qpfit.io.tables.in_memory import from_array, from_object
from qpfit.io.tables.iraf import is_iraf, read_iraf
from qpfit.io.tables.raw import MAX_ROWS, RawTable, check_bytes, check_size
from qpfit.io.tables.text import read_text
from qpfit.io.text_decoding import decode
from qpfit.thread_safety import ignoring_warnings, one_at_a_time

_SPARE_LINES = 10_000  # for headers, comments and blank lines


def load(source: TableSource, group: Groups = None) -> list[RawTable]:
    """Return every table of the source, or of its named groups."""
    if isinstance(source, RawTable):
        return [source]
    name = os.fsdecode(source) if isinstance(source, str | os.PathLike) else "the table"
    # The libraries warn of departures from a standard, which do not affect the values.
    with reporting_damage(name, "a table"), one_at_a_time(), ignoring_warnings():
        if isinstance(source, str | os.PathLike):
            return [read_as_ahf(raw) for raw in _load_file(Path(name).expanduser(), name, group_names(group))]
        _refuse_groups(name, group_names(group))
        return [read_as_ahf(from_object(source))]


def group_names(group: Groups) -> list[str]:
    """Return the option `group` as a list of names, which is empty for None."""
    if group is None:
        return []
    return [str(name) for name in group] if isinstance(group, list | tuple) else [str(group)]


def list_groups(path: str | os.PathLike[str]) -> list[str]:
    """Return the groups of an HDF5 file that hold a table ("/" for its top level); none for other formats."""
    with reporting_damage(os.fsdecode(path), "a table"):
        file = Path(path).expanduser()
        return table_names(file) if is_hdf5(file) else []


def _load_file(path: Path, source: str, groups: list[str]) -> list[RawTable]:
    """Return the tables of a file, whose format is told by its content; or those of a CDS catalogue."""
    if path.is_dir() or path.name.lower() == "readme":
        return _load_catalogue(path / "ReadMe" if path.is_dir() else path, source, groups)
    if is_hdf5(path):
        return list(read_hdf5(path, source, groups))
    if is_npz(path):
        return read_npz(path, source, groups)
    if is_npy(path):
        _refuse_groups(source, groups)
        return [from_array(np.load(path, mmap_mode="r", allow_pickle=False), source)]
    content = _content(path, source)
    if content.startswith(b"SIMPLE  ="):
        return read_fits(content, source, groups)
    if re.match(rb"\W*<", content[:100]) and b"VOTABLE" in content[:10_000]:
        return read_votable(content, source, groups)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{source} is a spreadsheet or an archive; save the table as CSV, ECSV, FITS, HDF5, npy or npz"
        )
    _refuse_groups(source, groups)
    return [_load_text(content, path, source)]


def _load_text(content: bytes, path: Path, source: str) -> RawTable:
    """Return the table in a text file: ECSV, CDS, IPAC, IRAF, or plain columns."""
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_ROWS + _SPARE_LINES:
        check_size(source, MAX_ROWS + 1)
    text, notes = decode(content, source)
    head, readme = text[:20_000], path.with_name("ReadMe")
    if not head.strip() and not text.strip():
        raise InputError(f"{source} is empty")
    if re.match(r"\s*# %ECSV", head):
        raw = read_ascii(text.lstrip(), source, "ecsv")
    elif CDS_DESCRIPTION.search(head):
        raw = read_ascii(text, source, "cds")
    elif re.match(r"(?:\\.*\n|\n)*\|.*\|\n\|\s*(?:d|double|float|real|int|long|char)\s*\|", head):
        raw = read_ascii(text, source, "ipac")
    elif is_iraf(head):
        raw = read_iraf(text, source)
    elif path in described_files(readme):
        raw = read_ascii(text, source, "cds", readme, path.name)
    else:
        raw = read_text(text, source)
    return raw.noting(*notes)


def _load_catalogue(readme: Path, source: str, groups: list[str]) -> list[RawTable]:
    """Return the tables that a CDS ReadMe describes, or those of them that `groups` names."""
    files = {path.name: path for path in described_files(readme)}
    if not files:
        raise InputError(f"{source} is not a table, nor a CDS ReadMe with its tables beside it; name the table's file")
    raws = []
    for name in choose(list(files), groups, source):
        label = source if len(files) == 1 else f"{source}:{name}"
        raws.append(replace(_load_text(_content(files[name], label), files[name], label), group=name))
    return raws


def _content(path: Path, source: str) -> bytes:
    """Return a file's bytes, unpacked if it is gzipped. Reading stops at the limit on a table's size."""
    check_bytes(source, path.stat().st_size)
    content = bytearray()
    with open_bytes(path) as file:
        while chunk := file.read(2**20):
            content += chunk
            check_bytes(source, len(content))
    return bytes(content)


def _refuse_groups(source: str, groups: list[str]) -> None:
    if groups:
        raise InputError(f"{source} has no groups; leave out --group, or pick rows with --select")
