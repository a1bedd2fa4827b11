"""What both readers ask of a file: its type, its HDF5 attributes, and whether it is damaged."""

import gzip
import io
import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from qpfit.errors import InputError
from qpfit.wording import shorten

HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # a block of the user's may come first
MOST_ARRAYS, LONGEST_ENTRY = 2000, 1000  # of an npz archive; the second in bytes of its directory
ALWAYS_UNPACKED, GROWTH = 500_000_000, 20  # an npz may unpack to these bytes, or this ratio; particles hardly compress


def is_hdf5(path: Path) -> bool:
    """Return whether the file has HDF5's signature, at its start or after a user block."""
    start = _start(path)
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in HDF5_OFFSETS)


def is_npy(path: Path) -> bool:
    """Return whether the file starts with the signature of a NumPy array."""
    return _start(path).startswith(b"\x93NUMPY")


def is_npz(path: Path) -> bool:
    """Return whether the file is a zip archive of NumPy arrays. An archive beyond the limits is refused."""
    if not _start(path).startswith(b"PK\x03\x04"):
        return False
    count, directory = _zip_directory(path)
    if count > MOST_ARRAYS or directory > MOST_ARRAYS * LONGEST_ENTRY:
        raise InputError(f"{path} is an archive of more than {MOST_ARRAYS:,} arrays or files, which is the limit")
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if (unpacked := sum(member.file_size for member in members)) > max(ALWAYS_UNPACKED, GROWTH * path.stat().st_size):
        raise InputError(
            f"{path} would unpack to {unpacked / 1e6:,.0f} MB; the limit is {ALWAYS_UNPACKED / 1e6:.0f} MB, or for "
            f"particles {GROWTH} times the archive's size if that is more"
        )
    return all(member.filename.endswith(".npy") for member in members)


def _zip_directory(path: Path) -> tuple[int, int]:
    """Return the number of entries and the size in bytes of a zip archive's directory.

    They come from the archive's last record; `zipfile` would first parse every entry.
    """
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16 - 22, 0))  # the record, and the longest comment
        record = file.read().rpartition(b"PK\x05\x06")
    return struct.unpack_from("<HI", record[2], 6) if record[1] and len(record[2]) >= 18 else (0, 0)


def check_written(dataset: h5py.Dataset) -> None:
    """Refuse a dataset of which a part was never written, or lies in a missing file.

    HDF5 would fill in zeros for that part, without an error.
    """
    if dataset.is_virtual:
        folder = Path(dataset.file.filename).parent
        for source in dataset.virtual_sources():
            if source.file_name != "." and not (folder / source.file_name).is_file():
                raise InputError(f"the snapshot's piece {folder / source.file_name} is missing")
        return
    if dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        complete = dataset.id.get_num_chunks() >= needed
    else:
        complete = dataset.id.get_storage_size() >= dataset.nbytes
    if not complete:
        raise InputError(f"{dataset.file.filename} is incomplete: {dataset.name} was not written in full")


def attribute_words(node: h5py.HLObject, keys: tuple[str, ...]) -> list[str]:
    """Return as text the items of the first HDF5 attribute whose name, in lower case, is among `keys`."""
    for key in node.attrs:
        if key.lower() in keys:
            items = np.ravel(node.attrs[key]).tolist()
            return [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]
    return []


def dataset_unit(dataset: h5py.Dataset) -> str | None:
    """Return the unit that a dataset's attributes state, or None."""
    return " ".join(attribute_words(dataset, ("unit", "units", "bunit"))) or None


def open_bytes(path: Path) -> gzip.GzipFile | io.BufferedReader:
    """Open a file to read its bytes, unpacking it if it is gzipped."""
    return gzip.open(path) if _start(path).startswith(b"\x1f\x8b") else path.open("rb")


@contextmanager
def reporting_damage(source: str, content: str) -> Iterator[None]:
    """Turn any exception in the block into an `InputError` that names the source and its expected `content`.

    The libraries raise nearly every kind of exception on a damaged file.
    """
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source}: no such file") from None
    except Exception as error:
        reason = shorten(str(error) or type(error).__name__, 200)
        raise InputError(f"{source} cannot be read as {content} ({reason}); check it or save it again") from error


def _start(path: Path) -> bytes:
    """Return enough of a file's first bytes to recognise its type; none for a folder or a pipe."""
    if path.exists() and not path.is_file():  # a folder, or a pipe, which can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(HDF5_OFFSETS[-1] + 8)
