"""The columns of aligned text, in which spaces alone do not separate the cells."""

import re
from itertools import groupby

import numpy as np

from qpfit.io.number_spelling import is_number
from qpfit.io.tokeniser import holds_several_numbers, sample

_MAX_FIXED_WIDTH = 1000


def fixed_width_fields(lines: list[str]) -> list[list[str]] | None:
    """The columns of aligned lines, in which names may hold spaces and inner cells may be blank."""
    lines = [line if line.isascii() else re.sub(r"\s", " ", line) for line in lines]
    width = max(map(len, lines))
    if width > _MAX_FIXED_WIDTH:
        return None
    used = np.zeros(width, dtype=bool)
    for start in range(0, len(lines), 10_000):
        codes = np.array(lines[start : start + 10_000], dtype=f"U{width}").view(np.uint32).reshape(-1, width)
        used |= (codes > ord(" ")).any(axis=0)
    spans = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist()
    if len(spans) > 3 and _continues_name(lines, spans[0], spans[1]):
        spans[:2] = [[spans[0][0], spans[1][1]]]
    columns = [[line[start:end].strip() for line in lines] for start, end in spans]
    spaced = {cell for column in columns for cell in column if " " in cell or "\t" in cell}
    if any(holds_several_numbers(cell) or any("." in w and is_number(w) for w in cell.split()) for cell in spaced):
        return None
    # A blank at the end of a line cannot be told from a line that was cut short.
    return columns if len(columns) > 1 and all(columns[-1]) and all(columns[0]) else None


def _continues_name(lines: list[str], first: list[int], second: list[int]) -> bool:
    """Whether the second field is the 104 of NGC 104: left-aligned, one space on, and the same for rows on end."""
    if second[0] - first[1] != 1 or any(is_number(line[first[0] : first[1]].strip()) for line in sample(lines)):
        return False
    cells = [line[second[0] : second[1]].rstrip() for line in lines]
    runs = sum(1 for _ in groupby(cells))
    return 2 * runs <= len(cells) and not any("." in cell or cell.startswith(" ") for cell in cells)
