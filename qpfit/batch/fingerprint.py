"""A digest of everything that decides an object's fit, by which a rerun knows what to keep.

Only kinds of value whose whole state is known here are digested. Any other makes the fingerprint unique, so that the
object is fitted again.
"""

import hashlib
import os
import sys
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import scipy
from astropy import units as u
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.masked import Masked

from qpfit.api.sources import StarFile
from qpfit.batch.items import BatchItem, is_path
from qpfit.io.companions import files_behind
from qpfit.io.tables import RawTable
from qpfit.profiles.external import as_list

LARGEST_HASHED = 200_000_000  # bytes; a larger file is recognised by its size and time
PLAIN_ARRAYS = (np.ndarray, np.memmap, np.recarray)


class UnknownStateError(Exception):
    """A value cannot be seen to be unchanged, as a function cannot."""


def fingerprints(items: list[BatchItem]) -> list[str]:
    """Return the fingerprint of each item. A file that many of them share is read once."""
    of_file = cache(_file_digest)
    of_path = cache(lambda path: list(map(of_file, files_behind(path))))
    return [_fingerprint(item, of_path) for item in items]


def _fingerprint(item: BatchItem, of_path: Callable[[Path], list[bytes]]) -> str:
    """Return the digest of one item's data, files and options, or a random one if any cannot be digested."""
    files: list[list[bytes]] = []

    def digested(path: Any) -> Any:
        files.append(of_path(Path(path)))
        return path

    item.with_paths(digested)
    # A source's path is left out, so that a catalogue can be moved together with its results.
    sources = [
        (type(source) is StarFile, source.source if isinstance(source, StarFile) else source)
        for source in as_list(item.source)
    ]
    contents = [(is_stars, None if is_path(source) else source) for is_stars, source in sources]
    digest = hashlib.sha256()
    try:
        _feed(digest, [item.group, item.is_system, item.sphere, sorted(item.options.items()), contents, files])
    except (UnknownStateError, RecursionError):
        return uuid.uuid4().hex
    return digest.hexdigest()


def _file_digest(path: Path) -> bytes:
    """Return the hash of a file's content, or the size and time of a very large file."""
    try:
        if not path.is_file():  # a pipe can be read only once, and never holds the same for sure
            return uuid.uuid4().bytes if path.exists() and not path.is_dir() else b"absent"
        if (status := path.stat()).st_size > LARGEST_HASHED:
            return f"{status.st_size} {status.st_mtime_ns}".encode()
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except OSError:
        return b"absent"


def _feed(digest: Any, value: Any) -> None:
    """Add a value's type and whole state to the digest, recursively."""
    digest.update(f"{type(value).__name__}(".encode())
    if isinstance(state := _state_of(value), bytes):
        digest.update(b"%d:" % len(state) + state)
    else:
        for part in state:
            _feed(digest, part)
    digest.update(b")")


def _state_of(value: Any) -> bytes | list[Any]:
    """Return all that a value holds: as bytes, or as a list of simpler values."""
    package = type(value).__module__.partition(".")[0]
    if isinstance(value, np.ndarray | np.generic):
        return _array_state(value)
    if type(value) is bytes:
        return value
    if value is None or type(value) in (bool, int, float, str, range):
        return ascii(value).encode()
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is frozenset:
        return sorted(value, key=repr)
    if type(value) in (dict, OrderedDict):
        return list(value.items())  # in order, since columns may be chosen by number
    if isinstance(value, PurePath):
        return os.fsencode(value)
    if isinstance(value, RawTable):  # its line numbers move when other objects of a catalogue change
        value = replace(value, source="", positions=np.empty(0), notes=())
    if package == "qpfit" and is_dataclass(value):  # a user's subclass brings code of its own
        return [getattr(value, field.name) for field in fields(value)]
    if package == "astropy":
        return _astropy_state(value)
    if package == "pandas" and isinstance(value, sys.modules["pandas"].DataFrame | sys.modules["pandas"].Series):
        return _frame_state(value)
    if _is_named_distribution(getattr(value, "dist", None)):
        return [value.dist.name, value.args, value.kwds]
    raise UnknownStateError


def _array_state(array: Any) -> list[Any]:
    """Return all that an array holds, with any name, unit and mask."""
    if type(array) in (Column, MaskedColumn):
        return [array.name, array.unit, array.data]
    if type(array) is np.ma.MaskedArray:
        return [array.data, np.ma.getmaskarray(array)]
    if isinstance(array, Masked):
        return [array.unmasked, array.mask]
    if isinstance(array, u.Quantity):
        return [array.unit, np.asarray(array)]
    if not (type(array) in PLAIN_ARRAYS or isinstance(array, np.generic)):
        raise UnknownStateError  # such as pynbody's, which have units of their own
    if array.dtype.names:  # field by field, since the bytes between them are arbitrary
        return [(name, array[name]) for name in array.dtype.names]
    is_text = array.dtype.kind in "OT"  # the bytes are then addresses
    content = array.ravel().tolist() if is_text else hashlib.sha256(array.tobytes()).digest()
    return [array.dtype.str, array.shape, content]


def _astropy_state(value: Any) -> list[Any]:
    """Return all that an Astropy table, unit or cosmology holds."""
    if isinstance(value, Table):
        return [list(value.columns.items()), dict(value.meta)]
    if isinstance(value, u.UnitBase):  # a user may define a unit again under the same name
        return [str(value), float(value.decompose().scale), [str(base) for base in value.decompose().bases]]
    if isinstance(value, u.FunctionUnitBase):
        return [str(value), value.physical_unit]
    if type(value).__module__.startswith("astropy.cosmology"):
        return [value.name, dict(value.parameters)]
    raise UnknownStateError


def _frame_state(frame: Any) -> list[Any]:
    """Return the name, type and cells of each column of a pandas frame or series. Empty cells count as None."""
    frame = frame.reset_index(allow_duplicates=True)
    return [(name, str(cells.dtype), cells.to_numpy(object, na_value=None)) for name, cells in frame.items()]


def _is_named_distribution(distribution: Any) -> bool:
    """Return whether this is one of SciPy's own families, which its name and arguments fix. A histogram is not."""
    if not type(distribution).__module__.startswith("scipy.stats"):
        return False
    family: Any = getattr(scipy.stats, str(distribution.name), None)
    return type(family) is type(distribution) and (family.a, family.b) == (distribution.a, distribution.b)
