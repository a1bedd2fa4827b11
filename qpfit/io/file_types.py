"""Tell a file's type from its first bytes, and report a damaged one."""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qpfit.errors import InputError
from qpfit.io.quoting import shorten

HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # a block of the user's may come first


def is_hdf5(path: Path) -> bool:
    start = _start(path)
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in HDF5_OFFSETS)


def is_npy(path: Path) -> bool:
    return _start(path).startswith(b"\x93NUMPY")


def open_bytes(path: Path) -> gzip.GzipFile | io.BufferedReader:
    return gzip.open(path) if _start(path).startswith(b"\x1f\x8b") else path.open("rb")


@contextmanager
def reporting_damage(source: str, content: str) -> Iterator[None]:
    """The libraries raise nearly every kind of exception on a damaged file."""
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
    if path.exists() and not path.is_file():  # a folder, or a pipe, which can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(HDF5_OFFSETS[-1] + 8)
