"""Cells of text to columns of numbers."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qpfit.errors import InputError
from qpfit.io.number_spelling import PLAIN_NUMBER, doubtful_comma_error, has_doubtful_comma, respell
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import UnitLike
from qpfit.wording import shorten

SIGNS = {"", "+", "-", "−", "–"}


def make_column(
    name: str, cells: Sequence[str], unit: UnitLike | None = None, decimal_comma: bool = False
) -> RawColumn:
    """Return a column of numbers if every cell is one or is blank, else of text."""
    if not decimal_comma and (values := _plain_numbers(cells)) is not None:
        return RawColumn(name, values, np.zeros(len(cells), dtype=bool), unit)
    if (signs := {cell.strip() for cell in cells}) <= SIGNS and signs & {"-", "−", "–"}:
        # A dash is an empty cell, unless a reader knows that this column holds the sign of a declination.
        marks = np.array([cell.strip() for cell in cells], dtype=object)
        return RawColumn(name, marks, marks != "+", unit)
    spelled = {cell: respell(cell, decimal_comma) for cell in set(cells)}
    texts = [spelled[cell] for cell in cells]
    empty = np.array([not text for text in texts], dtype=bool)
    values = _plain_numbers([text or "0" for text in texts])
    if values is None:
        values = np.array(texts, dtype=object)
    elif empty.any():
        values = np.where(empty, np.nan, values)
    return RawColumn(name, values, empty, unit)


def numbers(raw: RawTable, index: int) -> np.ndarray:
    """Return a column as floats, with NaN in empty cells; a cell that is not a number is refused."""
    column = raw.columns[index]
    for row, cell in enumerate(column.values if column.is_text else ()):
        if not column.empty[row] and (len(cell) > 100 or not PLAIN_NUMBER.fullmatch(cell)):
            if has_doubtful_comma(cell):
                raise doubtful_comma_error(cell, raw.where(row))
            raise InputError(
                f"{raw.where(row)}: {shorten(cell)!r} in {raw.label(index)} cannot be read as a number; "
                "correct the cell, or choose another column with --columns ROLE=COLUMN"
            )
    return np.where(column.empty, np.nan, column.values).astype(float)


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Return the cells as integers if they can be, else as floats; or None if any is no plain number."""
    if "_" in "".join(cells):  # Python would read 1_2 as 12
        return None
    # Ids can be too long for a float, and an integer would lose the sign of −00 degrees.
    for kind in (int, float) if {"-0", "-00"}.isdisjoint(cells) else (float,):
        with suppress(ValueError, OverflowError):
            return np.array([kind(cell) for cell in cells], dtype=kind)
    return None
