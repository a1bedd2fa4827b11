"""Tables, dictionaries, data frames and arrays to raw columns."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.number_spelling import uses_decimal_comma
from qpfit.io.tables.cells import make_column
from qpfit.io.tables.column_names import COVARIANCE_WORD, role_of, split_unit
from qpfit.io.tables.raw import RawColumn, RawTable, check_size
from qpfit.io.tables.roles import RADII
from qpfit.io.unit_parser import UnitLike
from qpfit.wording import listing


def from_object(source: object) -> RawTable:
    """Return the raw columns of an Astropy table, a dict, a data frame or an array."""
    if isinstance(source, Table):
        return from_table(source, "the table")
    if isinstance(source, Mapping):
        return from_columns([(str(name), values, None) for name, values in source.items()], "the table")
    if hasattr(source, "columns") and hasattr(source, "__getitem__"):
        index = getattr(source, "index", None)
        if role_of(str(getattr(index, "name", ""))) in RADII and not any(
            role_of(str(n)) in RADII for n in source.columns
        ):
            source = source.reset_index()  # type: ignore[attr-defined]
        return from_columns([(str(name), _series(source[name]), None) for name in source.columns], "the table")
    if isinstance(source, np.ndarray):
        return from_array(source, "the array")
    raise InputError(
        f"cannot read a table from a {type(source).__name__}; give a path, an Astropy table, a dict of columns, "
        "a data frame, or a structured or two-dimensional array"
    )


def from_table(table: Table, source: str, keep_meta: bool = True) -> RawTable:
    """Return the raw columns of an Astropy table, with a copy of its metadata if `keep_meta`."""
    raw = from_columns([(name, table[name], None) for name in table.colnames], source)
    if keep_meta:
        raw = replace(raw, meta=copy.deepcopy(dict(table.meta)))
    if not (raw.was_read_before or "counted" in table.meta):
        return raw
    # In the output of this reader, or of `profile_particles`, NaN stands for an empty cell.
    columns = [c if c.is_text else replace(c, empty=c.empty | np.isnan(c.values)) for c in raw.columns]
    return replace(raw, columns=tuple(columns))


def from_array(array: np.ndarray, source: str) -> RawTable:
    """Return the raw columns of a structured or two-dimensional array, transposed if each row is a quantity."""
    if array.dtype.names:
        check_size(source, array.size)
        return from_columns([(name, array[name], None) for name in array.dtype.names], source)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{source} has shape {array.shape}; a table needs rows and at least two columns")
    check_size(source, max(array.shape), min(array.shape))
    turned = array.dtype.kind in "fiu" and holds_rows(len(array), np.asarray(array[0]))
    check_size(source, *(array.T if turned else array).shape)
    raw = from_columns([("", values, None) for values in (array if turned else array.T)], source)
    return raw.noting(f"Each of the {len(array)} rows was read as one column.") if turned else raw


def holds_rows(count: int, first: np.ndarray) -> bool:
    """Return whether `count` unnamed rows, of which this is the first, are each a quantity and not a bin."""
    if count < 2 or len(first) <= max(count, 4):
        return False
    in_order = bool(np.all(first[1:] > first[:-1]) or np.all(first[1:] < first[:-1]))
    return (in_order and count <= 50) or (count <= 8 and len(first) >= max(10, 3 * count))


def from_columns(entries: Sequence[tuple[str, Any, UnitLike | None]], source: str) -> RawTable:
    """Return a table from (name, values, unit) triples.

    Entries that are not one value per row are left out with a note, unless they may be covariances or bin edges.
    """
    columns, matrices, left_out = [], [], []
    for name, values, unit in entries:
        if (matrix := _matrix(name, values, unit)) is not None:
            matrices.append(matrix)
        elif (column := _column(name, values, unit, source)) is None:
            left_out.append(repr(name))
        else:
            columns.append(column)
    if not columns:
        raise InputError(f"{source} has no columns with one value per row")
    length = min(len(column.values) for column in columns)
    has_radius = any(role_of(c.name) in RADII and len(c.values) == length for c in columns)
    edges = [c for c in columns if len(c.values) == length + 1 and lists_edges(c.name, c.values, has_radius)]
    columns = [part for column in columns for part in (_split_edges(column) if column in edges else [column])]
    if any(len(column.values) != length for column in columns):
        lengths = listing([f"{column.name} has {len(column.values)}" for column in columns])
        raise InputError(f"{source}: the columns must have the same number of rows, but {lengths}")
    check_size(source, length, len(columns))
    notes = (f"Ignored, as they are not one value per row: {listing(left_out)}.",) if left_out else ()
    unnamed = all(
        column.name in ("", str(i), f"col{i}", f"col{i + 1}", f"f{i}", f"arr_{i}") for i, column in enumerate(columns)
    )
    raw = RawTable(source, tuple(columns), np.arange(1, length + 1), notes=notes, positional=unnamed)
    return replace(raw, matrices=tuple(matrices), edges_name=edges[0].name if edges else "")


def lists_edges(name: str, values: Any, has_radius: bool) -> bool:
    """Return whether an array with one value more than the others holds the edges of their bins."""
    if "edges" in name.lower():
        return True
    is_candidate = not has_radius and role_of(name) is None and values.dtype.kind in "fiu" and len(values) > 2
    return is_candidate and bool(np.all(np.diff(np.ravel(values).astype(float)) > 0))


def may_be_covariance(name: str, shape: tuple[int, ...]) -> bool:
    """Return whether an array's shape, or its name, suggests a covariance matrix."""
    is_square = len(shape) == 2 and shape[0] == shape[1] > 3  # three rows of three are more often vectors
    return is_square or (len(shape) >= 2 and COVARIANCE_WORD.search(name) is not None)


def _matrix(name: str, values: Any, unit: UnitLike | None) -> RawColumn | None:
    """Return the entry as a matrix of floats if it may be a covariance, or None."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], u.Quantity):
        values = u.Quantity(values)
    array = np.ma.asarray(getattr(values, "value", values))
    if array.dtype.kind not in "fiu" or not may_be_covariance(name, array.shape):
        return None
    unit = getattr(values, "unit", None) if unit is None else unit
    return RawColumn(name, np.asarray(np.ma.filled(array.astype(float), np.nan)), np.empty(0, bool), unit)


def _split_edges(column: RawColumn) -> list[RawColumn]:
    """Return the columns r_inner and r_outer, from a list of the n + 1 edges of n bins."""
    before, found, after = column.name.lower().partition("edges")
    if not found and (unit := split_unit(column.name)[1]):
        after = f" [{unit}]"
    prefix = "log_" if "log" in before else ""
    return [
        RawColumn(prefix + name + after, column.values[part], column.empty[part], column.unit)
        for name, part in (("r_inner", slice(-1)), ("r_outer", slice(1, None)))
    ]


def _series(series: Any) -> Any:
    """Return a frame's column with its empty cells masked. A frame marks them with NaN or its own null."""
    if hasattr(series, "isna"):
        return np.ma.array(np.asarray(series), mask=np.asarray(series.isna()))
    return series


def _column(name: str, values: Any, unit: UnitLike | None, source: str) -> RawColumn | None:
    """Return the entry as a column, or None if it is not one value per row."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], u.Quantity):
        values = u.Quantity(values)
    unit = getattr(values, "unit", None) if unit is None else unit
    data = np.asarray(getattr(values, "unmasked", values))
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim != 1 or data.dtype.names:
        return None
    check_size(source, len(data))
    mask = getattr(values, "mask", False)
    empty = np.array(np.broadcast_to(False if callable(mask) else np.ravel(mask), data.shape), dtype=bool)
    if data.dtype.kind in "iu":
        return RawColumn(name, np.array(data), empty, unit)
    if data.dtype.kind in "fb":
        with np.errstate(all="ignore"):
            return RawColumn(name, data.astype(float), empty, unit)
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in data.tolist()]
    cells = ["" if blank else cell for cell, blank in zip(cells, empty, strict=True)]
    return make_column(name, cells, unit, uses_decimal_comma(cells, None, source))
