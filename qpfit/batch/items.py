"""Split the input into objects, each with a name and a fingerprint of everything that decides its fit."""

import hashlib
import os
import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables import RawTable, list_groups, read_raw, read_tables, split_table
from qpfit.profiles.external import as_list
from qpfit.version import __version__

LARGEST_HASHED = 200_000_000  # bytes; a larger file is recognised by its size and time


@dataclass(frozen=True, eq=False)
class Item:
    name: str
    source: Any
    group: str | None = None

    @property
    def stem(self) -> str:
        """A safe file name. The suffix keeps names distinct that would otherwise collide, even ignoring case."""
        safe = re.sub(
            r"[^A-Za-z0-9_+-][^A-Za-z0-9_+.-]*", lambda m: "." if m.group() == "." and m.start() else "_", self.name
        )[:80]
        if safe == self.name and safe == safe.lower() and not safe.startswith("-") and safe:
            return safe
        return f"{safe.lstrip('-')}-{hashlib.sha256(self.name.encode('utf-8', 'replace')).hexdigest()[:8]}"


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def find_items(sources: Any, by: Any, options: dict[str, Any]) -> list[Item]:
    """One item for each file, halo group of an HDF5 file, entry of a mapping, or value of the column `by`."""
    if by is not None:
        grouped = defaultdict(list)
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            for name, rows in split_table(source, by, select=options.get("select"), group=options.get("group")):
                grouped[name].append(rows)
        return [Item(name, tables) for name, tables in grouped.items()]
    if isinstance(sources, Mapping):
        return [Item(str(name), source) for name, source in sources.items()]
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    paths = [Path(source) for source in sources if _is_path(source)]
    stems, names = Counter(path.stem for path in set(paths)), Counter(path.name for path in set(paths))
    items = {}
    for i, source in enumerate(sources):
        if not _is_path(source):
            items[str(i)] = Item(str(i), source)
            continue
        path = Path(source)
        name = path.stem if stems[path.stem] == 1 else path.name if names[path.name] == 1 else path.as_posix()
        groups = [] if options.get("group") else _separate_groups(path, options)
        for group in groups or [None]:
            label = name if group is None else group if len(sources) == 1 else f"{name}:{group}"
            items[label] = Item(label, str(path), group)
    return list(items.values())


def _separate_groups(path: Path, options: dict[str, Any]) -> list[Any]:
    """The groups of a file that holds several objects; none if its groups describe one object together."""
    from qpfit.io.snapshots import is_snapshot

    groups: list[str] = []
    try:
        groups = list_groups(path)
        if len(groups) > 1 and not is_snapshot(path):
            read_tables(path, options.get("columns"), options.get("units"), projected=options.get("projected"))
    except InputError:
        return groups
    return []


def fingerprint(item: Item, options: Any) -> str:
    digest = hashlib.sha256(__version__.encode())
    _feed(digest, [item.group, options])
    for path in filter(_is_path, as_list(options.get("external"))):
        _feed_file(digest, Path(path))
    for source in item.source if isinstance(item.source, list | tuple) else [item.source]:
        if _is_path(source):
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
    elif isinstance(value, np.ndarray):
        digest.update(repr((np.asarray(value).tolist(), str(getattr(value, "unit", "")))).encode())
    elif value is None or isinstance(value, str | int | float | np.generic) or hasattr(value, "physical_type"):
        digest.update(repr(value).encode())
    else:
        digest.update(uuid.uuid4().bytes)  # a function cannot be seen to be unchanged, so it is fitted again
    digest.update(b")")
