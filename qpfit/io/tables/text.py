"""Delimited and aligned text to raw columns, keeping the line number of every row."""

import re
from collections import Counter
from dataclasses import replace
from itertools import groupby

import numpy as np

from qpfit.errors import InputError
from qpfit.io.number_spelling import PLAIN_NUMBER, has_doubtful_comma, is_blank, is_number, uses_decimal_comma
from qpfit.io.tables.cells import make_column
from qpfit.io.tables.column_names import role_of
from qpfit.io.tables.in_memory import holds_rows
from qpfit.io.tables.raw import RawColumn, RawTable, check_size
from qpfit.io.tables.star_columns import star_role_of
from qpfit.io.text_header import Header, find_header, names_columns
from qpfit.io.tokeniser import (
    find_data,
    find_delimiter,
    holds_several_numbers,
    sample,
    separate_comments,
    split_line,
    with_whole_rows,
    without_comment,
)
from qpfit.wording import listing, shorten

_BULK_ROWS = 2_000  # from here on NumPy's compiled parser is worth trying first
_MAX_FIXED_WIDTH = 1000  # characters in a line; longer ones are not tried as aligned columns


def read_text(text: str, source: str) -> RawTable:
    """Return the columns of a text table, after finding its delimiter, its data and its header."""
    whole_rows, joined = with_whole_rows(text.split("\n"))
    comments, numbers, lines = separate_comments(whole_rows)
    if not lines:
        raise InputError(f"{source} has no rows of data")
    delimiter = find_delimiter(lines)
    start, end = find_data(lines, delimiter)
    if start == end:
        if radii := _list_of_radii(source, comments, numbers, lines):
            return radii
        raise InputError(
            f"{source}, line {numbers[-1]}: {shorten(lines[-1])!r} is not a row of a table; "
            "at least two columns of numbers are needed, separated by commas, semicolons, tabs or spaces"
        )
    above = [*zip(numbers[:start], lines[:start], strict=True), *(c for c in comments if c[0] < numbers[start])]
    notes = [f"A quoted cell runs on to the next line (line {listing(joined)})."] if joined else []
    if end < len(lines):
        notes.append(f"The text below the data was skipped (line {listing(numbers[end:])}: {shorten(lines[end])!r}).")
    known = {line.strip() for _, line in above}
    for number, line in comments:
        if numbers[start] < number < numbers[end - 1] and line.strip() not in known and names_columns(line, role_of):
            raise InputError(
                f"{source}, line {number}: {shorten(line)!r} starts a second table; give each its own file"
            )
    titles = set(lines[:start])
    kept = [i for i in range(start, end) if lines[i] not in titles]
    if len(kept) < end - start:
        notes.append(f"{end - start - len(kept)} lines that repeat the header were skipped.")
    check_size(source, len(kept))
    body = [without_comment(lines[i]) for i in kept]
    rows = RawTable(source, (), np.array(numbers)[kept], "line", tuple(notes))
    if text.endswith(body[-1]):
        _check_last_number(rows, body, delimiter)
    return _read_in_bulk(rows, body, sorted(above), delimiter) or _read_cells(rows, body, sorted(above), delimiter)


def _list_of_radii(
    source: str, comments: list[tuple[int, str]], numbers: list[int], lines: list[str]
) -> RawTable | None:
    """Return a single column if its header calls it a radius, as in a list of stars."""
    start = int(not PLAIN_NUMBER.fullmatch(lines[0].strip()))
    cells = [line.strip() for line in lines[start:]]
    if not cells or not all(map(PLAIN_NUMBER.fullmatch, cells)):
        return None
    name = (lines[0] if start else comments[-1][1] if comments else "").strip("#%! \t\r")
    if _any_role_of(name) != "radius":
        return None
    check_size(source, len(cells))
    return RawTable(source, (make_column(name, cells),), np.array(numbers[start:]), "line", ())


def _check_last_number(rows: RawTable, body: list[str], delimiter: str | None) -> None:
    """Refuse a file without a final line break if it seems to be cut short.

    The sign of that is a last number that is shorter than its column's fixed format.
    """
    cells = [(split_line(line, delimiter) or [""])[-1].strip() for line in body[-20:]]
    tails = [cell.lstrip("+-").lstrip("0123456789") for cell in cells]  # from the decimal point on
    *others, last = (re.sub(r"\d", "0", tail).replace("+", "-") for tail in tails)
    fixed_format = len(others) >= 3 and len(set(others)) == 1 and len(others[0]) >= 5 and is_number(cells[0])
    if fixed_format and last != others[0] and others[0].startswith(last):
        raise InputError(
            f"{rows.where(-1)}: the file seems to be cut short at {cells[-1]!r}; "
            "complete the line or, if it is right, end it with a line break"
        )


def _read_in_bulk(
    rows: RawTable, body: list[str], above: list[tuple[int, str]], delimiter: str | None
) -> RawTable | None:
    """Return a long table of plain numbers from NumPy's parser, or None if it must be read cell by cell."""
    if len(body) < _BULK_ROWS:
        return None
    try:
        values = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    first = body[0].split(delimiter)
    long_ids = any(cell.strip().isdigit() and values[:, i].max() >= 2**53 for i, cell in enumerate(first))
    if long_ids or len(values) != len(body):
        return None
    check_size(rows.source, *values.shape)
    columns = [RawColumn("", column, np.zeros(len(body), dtype=bool)) for column in values.T]
    return _with_header(rows, columns, find_header(above, delimiter, len(columns), _any_role_of))


def _read_cells(rows: RawTable, body: list[str], above: list[tuple[int, str]], delimiter: str | None) -> RawTable:
    """Return the table, read cell by cell, which allows for text, blanks, decimal commas and a quantity to a line."""
    fields = _fields(rows, body, above, delimiter)
    header = find_header(above, delimiter, len(fields), _any_role_of)
    while len(fields) > 2 and not header.names and not "".join(fields[-1]).strip():  # delimiters at the ends of lines
        fields.pop()
        header = find_header(above, delimiter, len(fields), _any_role_of)
    try:
        decimal_comma = uses_decimal_comma([cell for field in fields for cell in field], delimiter, rows.source)
    except InputError:
        if header.positional or not header.names:
            raise
        return _with_header(rows, list(map(_column_among_doubtful_commas, fields)), header)
    if decimal_comma:
        rows = rows.noting("Commas in numbers were read as decimal marks.")
    if header.positional or not header.names:
        turned = _turn(rows, fields, above, header)
        if turned is not None:
            rows, fields, header = turned
    check_size(rows.source, len(rows), len(fields))
    return _with_header(rows, [make_column("", field, decimal_comma=decimal_comma) for field in fields], header)


def _column_among_doubtful_commas(cells: list[str]) -> RawColumn:
    """Return a column, as text if it has a number such as 1,234, so that it is refused only if it is used."""
    if not any(map(has_doubtful_comma, cells)):
        return make_column("", cells)
    texts = np.array([cell.strip() for cell in cells], dtype=object)
    return RawColumn("", texts, np.array(list(map(is_blank, cells))))


def _fields(rows: RawTable, body: list[str], above: list[tuple[int, str]], delimiter: str | None) -> list[list[str]]:
    """Return the cells of each column."""
    cells: list[str] = []
    widths = []
    for line in body:
        split = split_line(line, delimiter)
        cells += split
        widths.append(len(split))
    width = Counter(widths).most_common(1)[0][0]
    if delimiter == "\t" and len(set(widths)) > 1 and (completed := _with_continuations(body, widths)):
        return _fields(rows, completed, above, delimiter)
    ragged = next((row for row, count in enumerate(widths) if count != width), None)
    if delimiter is None:
        starts_with_name = not any(is_number(line.split()[0]) for line in sample(body))
        doubtful = ragged is not None or (starts_with_name and not find_header(above, None, width, _any_role_of).names)
        if doubtful and (aligned := fixed_width_fields(body)):
            return aligned
    if ragged is None:
        if body[-1].count('"') % 2 and not body[0].count('"') % 2:
            raise InputError(f"{rows.where(-1)}: a quotation mark is not closed; the file seems to be cut short")
        return [cells[i::width] for i in range(width)]
    if delimiter == "\t" and len({len(line.split()) for line in body}) == 1:  # tabs used only to align
        return _fields(rows, body, above, None)
    raise InputError(
        f"{rows.where(ragged)}: {shorten(body[ragged])!r} has {widths[ragged]} values where other rows have {width}; "
        "complete or remove the line"
    )


def _with_continuations(body: list[str], widths: list[int]) -> list[str] | None:
    """Return tab-separated lines with the short ones filled out, or None if those are no continuations.

    A journal ends every cell with a tab, and leaves out the last cells of a row that continues the one above.
    """
    full = max(widths)
    short = [line for line, width in zip(body, widths, strict=True) if width < full]
    if not (all(line.endswith("\t") for line in body) and all(line.startswith("\t") for line in short)):
        return None
    if any(line.startswith("\t") for line in body[:1]):
        return None
    return [line + "\t" * (full - width) for line, width in zip(body, widths, strict=True)]


def _turn(
    rows: RawTable, fields: list[list[str]], above: list[tuple[int, str]], header: Header
) -> tuple[RawTable, list[list[str]], Header] | None:
    """Swap rows and columns if each line holds one quantity, with or without its name in front."""
    if len(rows) > 50:
        return None
    labels = [cell.strip().rstrip(":=") for cell in fields[0]]
    labelled = not any(map(is_number, labels)) and any(role_of(label) == "radius" for label in labels)
    if labelled:
        fields, header = fields[1:], replace(header, names=tuple(labels), units=(), positional=False)
    else:
        first = make_column("", [field[0] for field in fields], decimal_comma="," in fields[0][0] + fields[-1][0])
        if first.is_text or not holds_rows(len(rows), first.values):
            return None
        header = find_header(above, None, len(rows), _any_role_of)
    rows = replace(rows, positions=np.arange(1, len(fields) + 1), position_word="value")
    rows = rows.noting(f"Each of the {len(labels)} lines was read as one column.")
    return rows, [list(line) for line in zip(*fields, strict=True)], header


def _any_role_of(name: str) -> str | None:
    """Return the role that a name has in a profile or else in a star list, or None."""
    return role_of(name) or star_role_of(name)


def _with_header(rows: RawTable, columns: list[RawColumn], header: Header) -> RawTable:
    names, units = header.names or [""] * len(columns), header.units or [None] * len(columns)
    named = tuple(replace(c, name=name, unit=unit) for c, name, unit in zip(columns, names, units, strict=True))
    return replace(rows, columns=named, positional=header.positional).noting(*header.notes)


def fixed_width_fields(lines: list[str]) -> list[list[str]] | None:
    """Return the columns of aligned lines, in which names may hold spaces and inner cells may be blank."""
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
    """Return whether the second field is the 104 of NGC 104.

    It is then left-aligned, one space on, and the same for rows on end.
    """
    if second[0] - first[1] != 1 or any(is_number(line[first[0] : first[1]].strip()) for line in sample(lines)):
        return False
    cells = [line[second[0] : second[1]].rstrip() for line in lines]
    runs = sum(1 for _ in groupby(cells))
    return 2 * runs <= len(cells) and not any("." in cell or cell.startswith(" ") for cell in cells)
