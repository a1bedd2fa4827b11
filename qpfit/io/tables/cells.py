"""Cells of text to columns of numbers."""

import re
from collections.abc import Sequence

import numpy as np

from qpfit.errors import InputError
from qpfit.io.number_spelling import PLAIN_NUMBER, respell
from qpfit.io.quoting import shorten
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import UnitLike

_INTEGER = re.compile(r"[+-]?\d{1,19}")


def make_column(
    name: str, cells: Sequence[str], unit: UnitLike | None = None, decimal_comma: bool = False
) -> RawColumn:
    """A column of numbers if every cell is one or is blank, else of text."""
    if not decimal_comma and (values := _plain_numbers(cells)) is not None:
        return RawColumn(name, values, np.zeros(len(cells), dtype=bool), unit)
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
    """A column as floats, with NaN in empty cells; a cell that is not a number is refused."""
    column = raw.columns[index]
    values = np.full(len(raw), np.nan)
    filled = np.flatnonzero(~column.empty)
    if column.is_text:
        for row in filled.tolist():
            cell = column.values[row]
            if len(cell) > 100 or not PLAIN_NUMBER.fullmatch(cell):
                raise InputError(
                    f"{raw.where(row)}: {shorten(cell)!r} in {raw.label(index)} cannot be read as a number; "
                    "correct the cell, or choose another column with --columns ROLE=COLUMN"
                )
    values[filled] = column.values[filled].astype(float)
    return values


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    if "_" in "".join(cells):  # Python would read 1_2 as 12
        return None
    try:
        if cells and _INTEGER.fullmatch(cells[0].strip()):
            return np.array([int(cell) for cell in cells], dtype=np.int64)  # ids can be too long for a float
    except (ValueError, OverflowError):
        pass
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:
        return None
