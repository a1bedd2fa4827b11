"""Stream a text list of particles: its header, and its rows in batches."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.file_types import open_bytes
from qpfit.io.number_spelling import to_number, uses_decimal_comma
from qpfit.io.snapshots.list_columns import POSITION, names_profile, split_name
from qpfit.io.tables.column_names import role_of as table_role_of
from qpfit.io.text_decoding import find_encoding
from qpfit.io.text_header import find_column, find_header
from qpfit.io.tokeniser import find_delimiter, sample, separate_comments, split_line, without_comment
from qpfit.thread_safety import ignoring_warnings

HEAD_CHARACTERS = 2**20  # read from the start of a file to find its layout
HEAD_ROWS = 2000  # the most from which the layout is judged
BATCH_LINES = 2**16  # parsed at once, which bounds the memory


@dataclass(frozen=True)
class TextHead:
    """The start of a file. `sample` holds its first rows, with NaN for text; the `preamble` comes before them."""

    delimiter: str | None
    decimal_comma: bool
    preamble: list[str]
    names: list[str]
    column_units: list[str | None]
    sample: np.ndarray
    estimated_rows: int
    names_profile: bool


def read_head(path: Path, wanted_names: Sequence[str] = ()) -> TextHead | None:
    """Return the layout and first rows of a text file, or None if it does not start as a table of numbers does."""
    with _open_text(path) as file:
        text = file.read(HEAD_CHARACTERS)
    lines = text.split("\n")[: -1 if len(text) == HEAD_CHARACTERS else None]
    comments, numbers, content = separate_comments(lines)
    if "\0" in text or not content:
        return None
    content = content[:HEAD_ROWS]
    delimiter = find_delimiter(content)
    delimiter = None if delimiter == "\t" else delimiter  # no cell is empty, so tabs may also align
    cells = [cell for line in sample(content) for cell in _cells(line, delimiter)]
    decimal_comma = uses_decimal_comma(cells, delimiter, str(path))
    rows = [[to_number(cell, decimal_comma) for cell in _cells(line, delimiter)] for line in content]
    typical = rows[len(rows) // 2]
    # Titles, names and a count of the particles may come first.
    first = next((index for index, row in enumerate(rows) if _is_particle(row, typical)), None)
    if first is None or len(typical) - typical.count(None) < 3:
        return None

    def role_of(name: str) -> str | None:
        is_wanted = any(find_column([name], wanted, str(path)) == 0 for wanted in wanted_names)
        return "known" if is_wanted or split_name(name)[0] in POSITION else None

    above = [*zip(numbers[:first], content, strict=False), *(c for c in comments if c[0] < numbers[first])]
    header = find_header(sorted(above), delimiter, len(typical), role_of)
    as_table = find_header(sorted(above), delimiter, len(typical), table_role_of)
    only_numbered = all(re.fullmatch(r"(col|c|v)?_?\d*", name, re.IGNORECASE) for name in header.names)
    names = [] if header.positional or (only_numbered and not wanted_names) else list(header.names)
    preamble = lines[: numbers[first] - 1]
    units = _ecsv_units(preamble) if text.startswith("# %ECSV") else list(header.units)
    values = np.array([row for row in rows[first:] if len(row) == len(typical)], dtype=float)
    estimate = path.stat().st_size // (len(content[len(rows) // 2]) + 1)
    return TextHead(delimiter, decimal_comma, preamble, names, units, values, estimate, names_profile(as_table.names))


def read_batches(path: Path, head: TextHead) -> Iterator[np.ndarray]:
    """Yield all rows, in arrays of shape (rows, columns), with NaN in the columns of text."""
    done = len(head.preamble)
    with _open_text(path) as file:
        lines = islice(file, done, None)
        while batch := list(islice(lines, BATCH_LINES)):
            yield _parse(batch, done + 1, head, path)
            done += len(batch)


def _parse(batch: list[str], first_line: int, head: TextHead, path: Path) -> np.ndarray:
    """Return a batch of lines as numbers, of shape (rows, columns).

    It uses NumPy's compiled parser if it can; else it goes cell by cell, which also finds the line at fault.
    """
    width = head.sample.shape[1]
    words: dict = {i: lambda _: np.nan for i in range(width) if np.isnan(head.sample[:, i]).all()}
    respelling = str.maketrans("Dd,", "ee." if head.decimal_comma else "ee,")

    def respelled() -> Iterator[str]:
        for line in separate_comments(batch)[2]:
            yield _trim(line, head.delimiter).translate(respelling)

    for lines in (batch, respelled()):
        with suppress(ValueError), ignoring_warnings():  # it warns of a batch of comments
            values = np.loadtxt(
                lines, delimiter=head.delimiter, comments=None, ndmin=2, converters=words, quotechar='"'
            )
            if values.shape[1] == width:
                return values
    rows = []
    for number, line in zip(*separate_comments(batch, first_line)[1:], strict=True):
        rows.append([to_number(cell, head.decimal_comma) for cell in _cells(line, head.delimiter)])
        if len(rows[-1]) != width or any(value is None and i not in words for i, value in enumerate(rows[-1])):
            raise InputError(f"{path}: line {number} is not a row of {width} numbers: {line.strip()[:80]!r}")
    return np.array(rows, dtype=float).reshape(-1, width)


def _open_text(path: Path) -> io.TextIOWrapper:
    with open_bytes(path) as file:
        encoding = find_encoding(file.read(2000))
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig" if encoding == "utf-8" else encoding, errors="replace")


def _trim(line: str, delimiter: str | None) -> str:
    """Return the line without a trailing comment or delimiter."""
    return without_comment(line.replace("#", " #")).rstrip().removesuffix(delimiter or "")


def _cells(line: str, delimiter: str | None) -> list[str]:
    return split_line(_trim(line, delimiter), delimiter)


def _is_particle(row: list[float | None], typical: list[float | None]) -> bool:
    """Return whether a row is data like the `typical` one, and not a title, a header or the columns' numbers."""
    words = row.count(None)
    counts_columns = row in (list(range(len(row))), [None, *range(len(row) - 1)])  # as pandas writes
    return len(row) - words >= 3 and not counts_columns and (words <= typical.count(None) or len(row) == len(typical))


def _ecsv_units(preamble: list[str]) -> list[str | None]:
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml([line[2:] for line in preamble[1:] if line.startswith("#")])
    return [column.get("unit") for column in header["datatype"]]
