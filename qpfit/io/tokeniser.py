"""Split text into comments, rows and cells, for tables and for lists of particles."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

from qpfit.io.number_spelling import SEXAGESIMAL, is_blank, is_number, is_value

COMMENT = re.compile(r"""\s*"?(?:#(?![A-Z/0]{3,5}[!?]|N/A)|%|!|//)""")

_NO_CONTENT = re.compile(r"""[\s,;|&"`=+:_-]*|\s*\\hline\s*|"?sep=.\W*""")
_TRAILING_COMMENT = re.compile(r"\s#(?![A-Z/0]{3,5}[!?]|N/A)")
# A quoted cell that is still open at the end of its line, and the rest of it on a later line. In a cell, "" is a quote.
_OPEN_CELL = re.compile(r"""(?:^|[,;\t]) *"(?:[^"]|"")*+$""")
_CELL_END = re.compile(r"""(?:[^"]|"")*+" *(?:[,;\t]|$)""")
_LONE_QUOTE = re.compile(r"""(?:^|[,;\t]) *" *(?:[,;\t]|$)""")  # a ditto mark, or seconds of arc
_MOST_LINES_IN_ROW = 100  # over which the quoted cells of one row may run
_DELIMITERS = ("\t", ";", "|", "&", ",", None)
_SAMPLE_LINES = 24  # the fewest from which a long file's delimiter and layout are judged
_SAMPLE_CELLS = 200  # of each such line that are looked at


def separate_comments(lines: Iterable[str], first: int = 1) -> tuple[list[tuple[int, str]], list[int], list[str]]:
    """Separate the comments from the other lines that hold something.

    Returns the comments as (line number, text), and then the numbers and the texts of those other lines.
    """
    comments, numbers, content = [], [], []
    for number, line in enumerate(lines, first):
        if not line[:1].isdigit():
            if _NO_CONTENT.fullmatch(line):
                continue
            if COMMENT.match(line):
                comments.append((number, line))
                continue
        numbers.append(number)
        content.append(line.removesuffix("\\\\"))
    return comments, numbers, content


def with_whole_rows(lines: list[str]) -> tuple[list[str], list[int]]:
    """Return the lines, with each row that has line breaks in its quoted cells on its first; and those rows' numbers.

    The breaks become spaces. The row's other lines are left empty, so that every line keeps its number.
    """
    lines, joined = list(lines), []
    for first, line in enumerate(lines):
        if line.count('"') % 2 and not COMMENT.match(line):
            pieces = _pieces_of_row(lines[first : first + _MOST_LINES_IN_ROW])
            if len(pieces) > 1 and not (_LONE_QUOTE.search(line) and _holds_numbers(pieces[-1])):
                lines[first : first + len(pieces)] = [" ".join(pieces), *[""] * (len(pieces) - 1)]
                joined.append(first + 1)
    return lines, joined


def _pieces_of_row(lines: list[str]) -> list[str]:
    """Return the first lines, up to the one that closes every quoted cell; or none, if they are not valid CSV."""
    is_open, rest = False, lines[0]
    for count, line in enumerate(lines, 1):
        if is_open:
            if '"' not in line.replace('""', ""):
                continue
            if not (end := _CELL_END.match(line)):
                break
            rest = line[end.end() :]
        if not (is_open := bool(rest.count('"') % 2 and _OPEN_CELL.search(rest))):
            return lines[:count]
    return []


def _holds_numbers(line: str) -> bool:
    """Return whether a line has two numbers before any quote, as a row has and a quoted cell's end seldom has."""
    return sum(is_value(cell.strip()) for cell in re.split("[,;\t]", line.partition('"')[0])) >= 2


def without_comment(line: str) -> str:
    """Return the line without a trailing # comment. A # within quotes is kept."""
    for start in _TRAILING_COMMENT.finditer(line) if "#" in line else ():
        if not (_OPEN_CELL.search(line, 0, start.start()) and '"' in line[start.end() :]):
            return line[: start.start()]
    return line


def split_line(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells, keeping quoted ones whole. A delimiter of None stands for whitespace."""
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


def sample(lines: list[str]) -> list[str]:
    """Return a few dozen evenly spaced lines, or all if there are few."""
    return lines[:: max(1, len(lines) // _SAMPLE_LINES)]


def find_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter that turns most lines into numbers; None stands for whitespace."""
    lines = [line[:5000] for line in sample(lines)]
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [split_line(line, delimiter)[:_SAMPLE_CELLS] for line in lines if delimiter is None or delimiter in line]
        scores[delimiter] = sum(_is_split_well(cells, delimiter) for cells in rows)
    best = max(scores.values())
    if best == 0:
        return None
    return next(delimiter for delimiter, score in scores.items() if score > best / 2)


def _is_split_well(cells: list[str], delimiter: str | None) -> bool:
    """Return whether a split gave at least two values, and at tabs or commas no cell with several numbers."""
    if delimiter in ("\t", ",") and any(
        holds_several_numbers(cell) and not SEXAGESIMAL.fullmatch(cell.strip()) for cell in cells
    ):
        return False
    return sum(map(is_value, cells)) >= 2


def holds_several_numbers(cell: str) -> bool:
    """Return whether the cell is two or more numbers with spaces between them."""
    words = [word for word in cell.split(" ") if word]
    return len(words) > 1 and all(is_number(word) for word in words)


def _census(line: str, delimiter: str | None) -> tuple[int, int, int]:
    """Return the number of cells in a line, and how many of the first of them are numbers and words."""
    cells = split_line(line, delimiter)
    filled = [cell for cell in cells[:_SAMPLE_CELLS] if not is_blank(cell)]
    numeric = sum(map(is_value, filled))
    return len(cells), numeric, len(filled) - numeric


def find_data(lines: list[str], delimiter: str | None) -> tuple[int, int]:
    """Return the start and end of the lines that are data.

    A doubtful line counts as data, so that it is refused and not lost.
    """
    counts = [count for line in sample(lines) if (count := _census(line, delimiter))[1] >= 2]
    if not counts:
        return 0, 0
    width, _, words = Counter(reversed(counts)).most_common(1)[0][0]

    def is_typical(line: str) -> bool:
        cells, numeric, wordy = _census(line, delimiter)
        return cells == width and numeric >= 2 and wordy <= words

    def may_be_data(line: str) -> bool:
        cells, numeric, wordy = _census(line, delimiter)
        return numeric >= 1 and (wordy <= words or numeric > wordy or (cells == width and numeric >= wordy))

    start = next(i for i, line in enumerate(lines) if is_typical(line))
    while start and may_be_data(lines[start - 1]) and lines[start - 1].strip() != str(len(lines) - start):
        start -= 1
    end = len(lines)
    while not may_be_data(lines[end - 1]) and _is_prose(lines[end - 1], delimiter, words):
        end -= 1
    return start, end


def _is_prose(line: str, delimiter: str | None, words_in_data: int) -> bool:
    """Return whether a line below the data reads as a sentence or a footnote."""
    cells, numeric, wordy = _census(line, delimiter)
    is_one_sentence = cells == 1 and not numeric and delimiter == "\t"
    return bool(re.match(r"""[\s"'(*^†‡$]*[^\W\d]""", line)) and (wordy > words_in_data or is_one_sentence)
