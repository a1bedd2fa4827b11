"""HDF5 groups in which each row of a two-dimensional dataset is the profile of one object; or each column."""

from collections import Counter
from pathlib import Path

import h5py
import numpy as np

from qpfit.io.file_types import dataset_unit
from qpfit.io.tables.column_names import COVARIANCE_WORD, interpret
from qpfit.io.tables.in_memory import from_columns
from qpfit.io.tables.raw import RawTable, check_size
from qpfit.io.tables.roles import MEASURED
from qpfit.wording import listing

INDEX = "halo_index"  # the column that numbers the objects, from 0
FEWEST_BINS, MOST_GROUPS = 5, 20  # radii that make a profile; top-level members that are searched for one


def profile_shape(group: h5py.Group) -> tuple[int, int] | None:
    """Return the numbers of objects and of bins, or None if the group has no row for each object.

    It needs radii, and some other dataset with such rows.
    """
    shapes = {name: node.shape for name, node in _numeric(group).items() if not COVARIANCE_WORD.search(name)}
    rows = Counter(shape for name, shape in shapes.items() if len(shape) == 2 and not _is_edges(name))
    for objects, bins in sorted(rows, key=lambda shape: (-rows[shape], shape[1])):
        bins -= (objects, bins - 1) in rows or any(_is_edges(n) and s[-1] == bins for n, s in shapes.items())
        radii = [name for name, shape in shapes.items() if _is_radius(name) and _along_bins(shape, objects, bins)]
        others = [name for name, shape in shapes.items() if shape[:-1] == (objects,) and name not in radii]
        others = [name for name in others if _along_bins(shapes[name], objects, bins)]
        if all(len(shapes[name]) == 1 for name in radii):  # this may be one profile, with its covariance or its draws
            is_single = any(interpret(name).role in MEASURED and shape == (bins,) for name, shape in shapes.items())
            others = [name for name in others if interpret(name).role in MEASURED and not is_single]
        if bins >= FEWEST_BINS and radii and others:
            return objects, bins
    return None


def holds_row_per_object(path: Path) -> bool:
    """Return whether the top of an HDF5 file, or one of its first groups, has a row for each object."""
    with h5py.File(path, "r") as file:
        groups = [file, *(node for name in list(file)[:MOST_GROUPS] if isinstance(node := file.get(name), h5py.Group))]
        return any(map(profile_shape, groups))


def read_row_per_object(group: h5py.Group, source: str, objects: int, bins: int) -> RawTable:
    """Return the profiles of all the objects as one long table, with a column that numbers them.

    A dataset with a value at each edge gives that at the outer one, as an enclosed mass needs.
    """
    datasets = _numeric(group)
    check_size(source, objects * bins, len(datasets))
    entries, left_out = [(INDEX, np.repeat(np.arange(objects), bins), None)], []
    for name, node in datasets.items():
        unit = dataset_unit(node)
        if COVARIANCE_WORD.search(name) and node.ndim > 1:  # only one that all the objects share can be used
            entries.append((name, node[()] if node.shape == (bins, bins) else np.empty((0, 0, 0)), unit))  # type: ignore[arg-type]
        elif node.shape == (objects,) and node.dtype.kind in "iu" and not interpret(name).known:
            entries.append((name, np.repeat(node[()], bins), None))  # a label, by which to select
        elif not _along_bins(node.shape, objects, bins) or (node.shape == (objects,) and not _is_radius(name)):
            left_out.append(repr(name))
        else:
            values = np.broadcast_to(node[()], (objects, node.shape[-1]))
            parts = [(name, values[:, -bins:])]
            if _is_edges(name) and values.shape[1] > bins:
                before, _, after = name.lower().partition("edges")
                prefix = "log_" * ("log" in before)
                parts = [(f"{prefix}r_inner{after}", values[:, :-1]), (f"{prefix}r_outer{after}", values[:, 1:])]
            entries += [(own, part.ravel(), unit) for own, part in parts]  # type: ignore[misc]
    notes = [f"Its datasets hold {objects} profiles, and {INDEX} numbers them from 0."]
    notes += [f"Ignored, as they are not profiles: {listing(left_out)}."] if left_out else []
    return from_columns(entries, source).noting(*notes)


class _Transposed:
    """A two-dimensional dataset with its axes swapped, which can only be read whole."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset, self.shape, self.ndim, self.attrs = dataset, dataset.shape[::-1], 2, dataset.attrs

    def __getitem__(self, everything: tuple[()]) -> np.ndarray:
        return self.dataset[()].T


def _numeric(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """Return the datasets of numbers, turned if need be so that the radius runs along their last axis."""
    nodes = {name: group.get(name) for name in group}
    found = {n: d for n, d in nodes.items() if isinstance(d, h5py.Dataset) and d.shape and d.dtype.kind in "fiu"}
    return {n: _Transposed(d) if d.ndim == 2 else d for n, d in found.items()} if _runs_down(found) else found


def _runs_down(datasets: dict[str, h5py.Dataset]) -> bool:
    """Return whether the radii follow the first axis of the profiles, and not the second."""
    profiles = [own.shape for name, own in datasets.items() if own.ndim == 2 and interpret(name).role in MEASURED]
    radii = [own for name, own in datasets.items() if _is_radius(name) and own.ndim <= 2]
    if not (profiles and radii):
        return False
    if lists := [len(own) for own in radii if own.ndim == 1 and _rises(own[: 2 * FEWEST_BINS])]:
        down, across = (any(length - size in (0, 1) for length in lists) for size in profiles[0])
        return down and not across
    return radii[0].ndim == 2 and _rises(radii[0][:100, 0]) and not _rises(radii[0][0, :100])


def _rises(values: np.ndarray) -> bool:
    return len(values) >= FEWEST_BINS and bool(np.all(np.diff(values) > 0))


def _along_bins(shape: tuple[int, ...], objects: int, bins: int) -> bool:
    """Return whether a shape has a value for each bin or edge, shared or for each object."""
    return shape[:-1] in ((), (objects,)) and shape[-1] in (bins, bins + 1)


def _is_edges(name: str) -> bool:
    return "edges" in name.lower()


def _is_radius(name: str) -> bool:
    return _is_edges(name) or interpret(name).role in ("radius", "r_outer") or name.lower().startswith("r_")
