"""Split the input into objects, each with a name, a source and its options."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qpfit.api.job import fit_arguments, is_system, system_arguments
from qpfit.api.parts import Population, holds_parts
from qpfit.api.sources import READER_OPTIONS, StarFile
from qpfit.errors import InputError
from qpfit.io.file_types import is_hdf5
from qpfit.io.job_file import Job, read_job
from qpfit.io.snapshots.conventions import PIECE
from qpfit.io.tables import list_groups, read_tables, split_table
from qpfit.io.tables.row_per_object import INDEX, holds_row_per_object
from qpfit.options import ANISOTROPY_WORDS
from qpfit.profiles.external import Mass, is_fitted_halo


@dataclass(frozen=True, eq=False)
class ListedInput:
    """An input with its own way of being read."""

    source: Any
    reading: dict[str, Any] = field(default_factory=dict)
    stars: bool = False
    flags: Job | None = None  # the command's, which override a job key by key, in place of the batch's options

    def marked(self, source: Any) -> Any:
        """Return the source, wrapped as a `StarFile` if this input is a list of stars."""
        return StarFile(source) if self.stars else source


@dataclass(frozen=True)
class Sphere:
    """The part of a box that holds one halo. Lengths are in the box's own numbers, unless they are in kpc."""

    center: tuple[float, ...]
    radius: float
    center_in_kpc: bool
    radius_in_kpc: bool


@dataclass(frozen=True, eq=False)
class BatchItem:
    """One object of a batch: its name, and the source and options with which a worker fits it."""

    name: str
    source: Any
    options: dict[str, Any]
    group: str | None = None
    is_system: bool = False
    problem: str = ""  # why it cannot be fitted, if that is known already
    sphere: Sphere | None = None  # if its source is a box

    def with_paths(self, change: Callable[[Any], Any]) -> "BatchItem":
        """Return the item with `change` applied to every path that its source and its options name."""
        return replace(self, source=_with_paths(self.source, change), options=_options_with_paths(self.options, change))

    @property
    def stem(self) -> str:
        """Return a safe file name for the object, without an extension.

        A hash at its end keeps names distinct that would otherwise collide, even ignoring case.
        """
        safe = re.sub(
            r"[^A-Za-z0-9_+-][^A-Za-z0-9_+.-]*", lambda m: "." if m.group() == "." and m.start() else "_", self.name
        )[:80]
        if safe == self.name and safe == safe.lower() and not safe.startswith("-") and safe:
            return safe
        return f"{safe.lstrip('-')}-{hashlib.sha256(self.name.encode('utf-8', 'surrogatepass')).hexdigest()[:8]}"


def is_path(source: Any) -> bool:
    """Return whether the source names a file, as a string or a path object."""
    return isinstance(source, str | os.PathLike)


def _with_paths(source: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(source, list | tuple):
        return type(source)(_with_paths(part, change) for part in source) if type(source) in (list, tuple) else source
    if isinstance(source, StarFile) or (isinstance(source, Mass) and not is_fitted_halo(source)):
        return replace(source, source=_with_paths(source.source, change))
    if isinstance(source, Population):
        return Population(_with_paths(source.source, change), **_options_with_paths(source.options, change))
    if holds_parts(source):
        return {name: _with_paths(part, change) for name, part in source.items()}
    return change(source) if is_path(source) else source


def _options_with_paths(options: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    names = ["external"]
    if is_path(beta := options.get("anisotropy")) and beta not in ANISOTROPY_WORDS:
        names.append("anisotropy")
    changed = {name: _with_paths(options[name], change) for name in names if name in options}
    if "covariance" in options:
        changed["covariance"] = _matrices_with_paths(options["covariance"], change)
    return options | changed


def _matrices_with_paths(given: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(given, Mapping):
        return {role: _matrices_with_paths(matrix, change) for role, matrix in given.items()}
    if isinstance(given, list):
        return [_matrices_with_paths(own, change) for own in given]
    return change(given) if is_path(given) else given


def find_items(sources: Any, by: Any, options: dict[str, Any]) -> list[BatchItem]:
    """Return one item for each file, job, halo of an HDF5 file, entry of a mapping, or value of the column `by`."""
    if holds_parts(sources):
        raise InputError(
            "these are the parts of one system; fit_many takes a dict from each system's name to its parts"
        )
    if isinstance(sources, Mapping) and by is None:
        return [_item(str(name), ListedInput(source), options) for name, source in sources.items()]
    sources = sources if isinstance(sources, list | tuple) else [sources]
    inputs = [source if isinstance(source, ListedInput) else ListedInput(source) for source in sources]
    if by is None and inputs and all(map(_has_row_per_object, inputs)):
        if len(inputs) > 1:
            return [
                replace(item, name=f"{Path(listed.source).stem}:{item.name}")
                for listed in inputs
                for item in _by_column([listed], INDEX, options)
            ]
        by = INDEX
    if by is not None:
        return _by_column(inputs, by, options)
    inputs = _without_further_pieces(inputs)
    paths = {Path(listed.source) for listed in inputs if is_path(listed.source)}
    stems, names = Counter(path.stem for path in paths), Counter(path.name for path in paths)
    items = {}
    for i, listed in enumerate(inputs):
        if not is_path(listed.source):
            items[str(i)] = _item(str(i), listed, options)
            continue
        path, own = Path(listed.source), options | listed.reading
        name = path.stem if stems[path.stem] == 1 else path.name if names[path.name] == 1 else path.as_posix()
        whole = _whole_snapshot(listed)
        name = whole.stem if whole and sum(other.name.startswith(f"{whole.stem}.") for other in paths) == 1 else name
        groups = [] if own.get("group") or listed.stars or _is_job(path) else _separate_groups(path, own)
        for group in groups or [None]:
            label = name if group is None else group if len(inputs) == 1 else f"{name}:{group}"
            items[label] = replace(_item(label, replace(listed, source=str(path)), options), group=group)
    return list(items.values())


def _whole_snapshot(listed: ListedInput) -> Path | None:
    """Return the name without its number, such as snap_010.hdf5, if the file is one piece of a snapshot."""
    from qpfit.io.snapshots.gadget import is_one_piece

    if not is_path(listed.source) or not (match := re.fullmatch(PIECE, (path := Path(listed.source)).name)):
        return None
    return path.with_name(match[1] + (match[2] or ".gadget")[1:]) if is_one_piece(path) else None


def _without_further_pieces(inputs: list[ListedInput]) -> list[ListedInput]:
    """Return the inputs with only the first piece of each snapshot, since any piece stands for the whole."""
    first_of: dict[Any, ListedInput] = {}
    for place, listed in enumerate(inputs):
        first_of.setdefault(_whole_snapshot(listed) or place, listed)
    return list(first_of.values())


def _has_row_per_object(listed: ListedInput) -> bool:
    try:
        return is_path(listed.source) and is_hdf5(Path(listed.source)) and holds_row_per_object(Path(listed.source))
    except (OSError, InputError):
        return False  # its fit will say what is wrong


def _is_job(source: Any) -> bool:
    return is_path(source) and Path(source).suffix.lower() == ".toml"


def _item(name: str, listed: ListedInput, options: dict[str, Any]) -> BatchItem:
    """Return the item for one input. A job that cannot be read gives an item with a `problem`, and no error."""
    shared = options | listed.reading
    if not _is_job(listed.source):
        return BatchItem(name, listed.marked(listed.source), shared, is_system=holds_parts(listed.source))
    try:
        if given := [key for key in READER_OPTIONS if shared.get(key) is not None]:
            raise InputError(f"{given[0]} (--{given[0]}) cannot be given beside a job; put it in the job's tables")
        job = read_job(os.fspath(listed.source)) | (listed.flags or {})
        source, own = system_arguments(job) if is_system(job) else fit_arguments(job)
    except InputError as error:
        return BatchItem(name, listed.source, shared, problem=str(error))
    keywords = {key: shared[key] for key in shared if key not in READER_OPTIONS} if listed.flags is None else {}
    return BatchItem(name, source, own | keywords, is_system=is_system(job))


def _by_column(inputs: list[ListedInput], by: Any, options: dict[str, Any]) -> list[BatchItem]:
    """Return an item for each value of the column `by`, with its rows from all the catalogues."""
    grouped = defaultdict(list)
    for listed in inputs:
        if _is_job(listed.source):
            raise InputError(f"{listed.source} is a job, which describes one object; by (--by) is for catalogues")
        own = options | listed.reading
        for name, rows in split_table(listed.source, by, select=own.get("select"), group=own.get("group")):
            grouped[name].append(replace(listed, source=rows))
    items = []
    for name, parts in grouped.items():
        reading = {}
        for key in dict.fromkeys(key for part in parts for key in part.reading):
            values = [part.reading.get(key, options.get(key)) for part in parts]
            is_shared = key not in ("psf", "covariance") and values.count(values[0]) == len(values)
            reading[key] = values[0] if is_shared else values
        applied = {"select": None, "group": None}  # before the rows were grouped
        items.append(BatchItem(name, [part.marked(part.source) for part in parts], options | reading | applied))
    return items


def _separate_groups(path: Path, options: dict[str, Any]) -> list[Any]:
    """Return the groups of a file that holds several objects; none if its groups describe one object together."""
    from qpfit.io.snapshots import is_snapshot

    groups: list[str] = []
    try:
        groups = list_groups(path)
        if len(groups) > 1 and not is_snapshot(path):
            read_tables(path, options.get("columns"), options.get("units"), projected=options.get("projected"))
    except InputError:
        return groups
    return []
