"""The columns of a source before anything is known of their meaning."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.text_header import find_column
from qpfit.io.unit_parser import UnitLike
from qpfit.wording import listing, shorten

MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
MAX_BYTES = 500_000_000  # a million rows of twenty full-precision numbers


class TooLargeError(InputError):
    """The source is beyond the reader's limits; it may be a list of particles."""


class NoProfileError(InputError):
    """A table holds nothing to fit, so a file with other tables can do without it."""


@dataclass(frozen=True, eq=False)
class RawColumn:
    """One column: `values` holds floats or integers, or str objects if any cell is not a number."""

    name: str  # "" without a header
    values: np.ndarray
    empty: np.ndarray  # True where the cell has no value
    unit: UnitLike | None = None  # if the source states one apart from the name

    @property
    def is_text(self) -> bool:
        """Return whether the values are strings, because some cell is not a number."""
        return self.values.dtype == object


@dataclass(frozen=True, eq=False)
class RawTable:
    """Columns in the order of the source, and where each row came from."""

    source: str
    columns: tuple[RawColumn, ...]
    positions: np.ndarray  # the line or row of the source, counted from 1
    position_word: str = "row"
    notes: tuple[str, ...] = ()
    meta: dict[str, Any] = field(default_factory=dict)
    group: str = ""
    positional: bool = False  # no sure header, so the order of the columns may be used to guess their roles
    fixed_roles: dict[str, int] = field(default_factory=dict)  # of a format in which no others are to be guessed
    consumed: frozenset[int] = frozenset()  # columns that went into the values of others
    selected: frozenset[int] = frozenset()  # columns by which rows have been selected
    matrices: tuple[RawColumn, ...] = ()  # arrays that may be covariances of the rows
    edges_name: str = ""  # of a list of edges that became the columns r_inner and r_outer
    lengths: dict[int, int] = field(default_factory=dict)  # by column, if the shorter ones were filled with empty cells

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def names(self) -> list[str]:
        """Return the name of each column, with "" for one that has none."""
        return [column.name for column in self.columns]

    @property
    def was_read_before(self) -> bool:
        """Return whether this is the output of `read_table`."""
        kinds = {"source": str, "notes": list, "columns": dict, "logarithmic": list}
        return all(isinstance(self.meta.get(key), kind) for key, kind in kinds.items())

    def take(self, rows: np.ndarray) -> "RawTable":
        """Return the table with these rows only, given as a mask or as indices. Covariances are cut to match."""
        columns = tuple(replace(c, values=c.values[rows], empty=c.empty[rows]) for c in self.columns)
        matrices = tuple(
            replace(m, values=m.values[rows][:, rows]) if m.values.shape == (len(self), len(self)) else m
            for m in self.matrices
        )
        return replace(self, columns=columns, matrices=matrices, positions=self.positions[rows])

    def noting(self, *notes: str) -> "RawTable":
        """Return the table with these notes added."""
        return replace(self, notes=self.notes + notes)

    def label(self, index: int) -> str:
        """Return the words for a column in a message, such as "column 'rho'" or "column 2"."""
        name = self.columns[index].name
        if any(matrix.name == name for matrix in self.matrices):
            return f"the diagonal of {shorten(name)!r}"
        return f"column {shorten(name)!r}" if name else f"column {index}"

    def where(self, row: int) -> str:
        """Return the words for a row in a message, such as "halo.csv, line 7"."""
        return f"{self.source}, {self.position_word} {self.positions[row]}"

    def describe_rows(self, rows: np.ndarray) -> str:
        """Return words such as '3 rows (lines 4, 5, 9)', for a mask or an array of indices."""
        positions = np.sort(self.positions[rows])
        plural = "s" * (len(positions) != 1)
        return f"{len(positions)} row{plural} ({self.position_word}{plural} {listing(positions)})"

    def describe_columns(self) -> str:
        """Return a clause that lists the columns, for a message that asks the user to choose one."""
        if not any(self.names):
            return f"its columns are numbered 0 to {len(self.columns) - 1}"
        return "its columns are " + listing([f"{i}={shorten(name)}" for i, name in enumerate(self.names)], 20)

    def find(self, key: str | int) -> int:
        """Return the index of the column with this name or number."""
        if (index := find_column(self.names, key, self.source)) is not None:
            return index
        raise NoProfileError(f"{self.source} has no column {key!r}; {self.describe_columns()}")


def check_bytes(source: str, size: int) -> None:
    """Refuse a source of more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise TooLargeError(f"{source} is over {MAX_BYTES // 10**6} MB, the limit for a table; bin or split it")


def check_size(source: str, rows: int, columns: int = 1) -> None:
    """Refuse a table with too many rows, columns or cells."""
    if rows > MAX_ROWS:
        raise TooLargeError(f"{source} has more than {MAX_ROWS:,} rows, the limit for a table; bin or split it")
    if columns > MAX_COLUMNS or 8 * rows * columns > MAX_BYTES:
        raise TooLargeError(f"{source} has {columns:,} columns, too many for a table; keep only those to be fitted")
