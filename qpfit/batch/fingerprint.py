"""A digest of everything that decides an object's fit, by which a rerun knows what to keep."""

import hashlib
import re
import uuid
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.api.sources import StarFile
from qpfit.batch.items import Item, is_path
from qpfit.io.tables import RawTable, read_raw
from qpfit.profiles.external import as_list

LARGEST_HASHED = 200_000_000  # bytes; a larger file is recognised by its size and time


def fingerprint(item: Item) -> str:
    digest = hashlib.sha256()
    _feed(digest, [item.group, item.options])
    for value in item.options_with_files.values():
        for path in filter(is_path, as_list(value)):
            _feed_file(digest, Path(path))
    for source in item.source if isinstance(item.source, list | tuple) else [item.source]:
        if isinstance(source, StarFile):
            digest.update(b"stars")
            source = source.source
        if is_path(source):
            _feed_file(digest, Path(source))
        else:
            _feed(
                digest, read_raw(source) if hasattr(source, "columns") and not isinstance(source, RawTable) else source
            )
    return digest.hexdigest()


def _feed_file(digest: Any, path: Path) -> None:
    # A CDS ReadMe, a Tipsy parameter file and the other pieces of a snapshot all change what the file means.
    related = [path, path.parent / "ReadMe", path.with_suffix(".param"), Path(f"{path}.json")] if path.name else [path]
    if match := re.fullmatch(r"(.*\.)\d+(\.hdf5|\.h5|)", path.name):
        related += (
            sorted(p for p in path.parent.iterdir() if p.name.startswith(match[1])) if path.parent.is_dir() else []
        )
    related += sorted(path.iterdir()) if path.is_dir() else []
    for file in related:
        try:
            status = file.stat()
            if status.st_size > LARGEST_HASHED:
                digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
            else:
                with file.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
        except OSError:
            digest.update(b"absent")


def _feed(digest: Any, value: Any) -> None:
    digest.update(type(value).__name__.encode() + b"(")
    if isinstance(value, RawTable):
        _feed(digest, [value.columns, repr(value.meta)])  # not the line numbers, which move when other objects change
    elif is_dataclass(value):
        _feed(digest, [getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        _feed(digest, sorted(value.items(), key=lambda pair: str(pair[0])))
    elif isinstance(value, list | tuple):
        for part in value:
            _feed(digest, part)
    elif type(getattr(value, "dist", None)).__module__.startswith("scipy.stats._continuous"):  # a prior
        _feed(digest, [value.dist.name, value.args, value.kwds])
    elif type(value).__module__.startswith("astropy.cosmology"):
        digest.update(repr(value).encode())
    elif isinstance(value, np.ndarray):
        digest.update(repr((np.asarray(value).tolist(), str(getattr(value, "unit", "")))).encode())
    elif value is None or isinstance(value, str | int | float | np.generic) or hasattr(value, "physical_type"):
        digest.update(repr(value).encode())
    else:
        digest.update(uuid.uuid4().bytes)  # a function cannot be seen to be unchanged, so it is fitted again
    digest.update(b")")
