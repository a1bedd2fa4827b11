"""IRAF's text tables, which define one column on each line: with `#c` in front, or as `tdump` writes them."""

import re
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.cells import make_column
from qpfit.io.tables.raw import RawTable, check_size

_TYPE = r"[rdisb]|ch\*\d+"
_DECLARED = re.compile(rf"#c\s+(\S+)(?:\s+(?:{_TYPE}))?(?:\s+(?:%\S+|\"\"))?(?:\s+(.*))?", re.IGNORECASE)
_DUMPED = re.compile(rf"(\w\S*)\s+(?:{_TYPE})\s+%\S+(?:\s+(.*))?", re.IGNORECASE)
_TYPED = re.compile(rf"(?:#c\s+\S+\s+(?:{_TYPE})(?:\s.*)?|{_DUMPED.pattern})", re.IGNORECASE)
_DATA = re.compile(r"[+-]?\.?\d|INDEF\b")


def is_iraf(head: str) -> bool:
    """Return whether the start of a text defines at least two columns as IRAF does."""
    return sum(bool(_TYPED.fullmatch(line.strip()[:200])) for line in head.splitlines()) >= 2


def read_iraf(text: str, source: str) -> RawTable:
    """Return the columns of an IRAF table, whose rows may run over several lines."""
    defined, cells = [], []
    line_of_cell: list[int] = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if _DATA.match(line):  # `tdump` wraps a long row over several lines
            cells += line.split()
            line_of_cell += [number] * (len(cells) - len(line_of_cell))
        elif not cells and (match := _DECLARED.fullmatch(line[:200]) or _DUMPED.fullmatch(line[:200])):
            defined.append((match[1], (match[2] or "").strip('" ') or None))
    width = len(defined)
    if not cells or not width or len(cells) % width:
        raise InputError(
            f"{source} defines {width} columns as IRAF does, but its {len(cells)} values do not fill whole rows"
        )
    check_size(source, len(cells) // width, width)
    columns = tuple(make_column(name, cells[i::width], unit) for i, (name, unit) in enumerate(defined))
    # `ellipse` writes an error of zero where an isophote has too few pixels for one.
    columns = tuple(replace(c, empty=c.empty | (c.values == 0)) if c.name.upper() == "INT_ERR" else c for c in columns)
    return RawTable(source, columns, np.array(line_of_cell[::width]), "line")
