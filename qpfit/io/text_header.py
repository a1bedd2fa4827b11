"""Find the names and units of the columns in the lines above the data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

from qpfit.errors import InputError
from qpfit.io.number_spelling import is_blank, is_number
from qpfit.io.tokeniser import COMMENT, split_line
from qpfit.io.unit_parser import mentions_unit, parse_unit, without_column_number
from qpfit.wording import listing, shorten

_MARKER = re.compile(r"^\s*(?:[#%!]+|//) *")
_LEAD_IN = re.compile(r"^\s*(?:columns?|cols|fields|format|units?)\s*[:=]\s*", re.IGNORECASE)
_NUMBERING = re.compile(r"^(?:\(\d+\)|\[\d+\]|\d+[:.)])\s*(?=\D)")
_COLUMN_NUMBERS = re.compile(r"[#%!\s]*(?:[(\[]\d{1,3}[)\]][\s,;|&]*)+")
_NUMBERED_LINE = re.compile(r"(?:col(?:umn)?\.?\s*)?[(\[]?(\d{1,4})[)\]]?\s*[:.=-]?\s+(\S.*)", re.IGNORECASE)
_PROSE = re.compile(
    r"=|[\d.e+-]*\d[,;]?|vs\.?|versus|against|of|the|and|for|from|with|profiles?|.*[a-z]:", re.IGNORECASE
)
_OTHER_PROFILE = re.compile(
    r"(?:mass|dispersion|anisotropy|brightness) profile|(?:enclosed|cumulative) mass|log\w*\W*(?:rho|density)",
    re.IGNORECASE,
)
_SEXAGESIMAL = re.compile(r"\W*(?:[hd]+[: ]m+[: ]s[s.]*|J2000(?:\.0)?)\W*")  # in a row of units
_FIRST_OF_TWO = {"log", "log10", "ln", "surface", "number", "enclosed", "velocity", "projected"}
_WORD = re.compile(r""""[^"]*"|(?:\[[^\]]{0,80}\]|\([^)]{0,80}\)|\S)+""")

RoleOf = Callable[[str], str | None]  # the role of a name that the reader knows


@dataclass(frozen=True)
class Header:
    """The names and units of a text table's columns, with notes on the lines that were not used.

    `positional` means that there is no sure header, so that roles may be guessed from the order of the columns.
    """

    names: tuple[str, ...] = ()
    units: tuple[str | None, ...] = ()
    positional: bool = True
    notes: tuple[str, ...] = ()


def find_header(preamble: list[tuple[int, str]], delimiter: str | None, width: int, role_of: RoleOf) -> Header:
    """Return the header of data with `width` columns, chosen among the numbered lines above them."""
    # A row of (1) (2) (3) gives neither names nor units.
    lines = {number: line for number, line in preamble[-500:] if not _COLUMN_NUMBERS.fullmatch(line)}
    fitting = {number: cells for number, line in lines.items() if (cells := _cells(line, delimiter, width, role_of))}
    unit_rows = [number for number, cells in fitting.items() if _is_unit_row(cells, role_of)]
    candidates = [number for number in fitting if number not in unit_rows]
    uncommented = [number for number in lines if not COMMENT.match(lines[number]) and number not in unit_rows]

    def merit(number: int) -> tuple[bool, int, int]:
        known = _count_known(fitting[number], role_of)
        return number in uncommented[-1:] and known > 0, known, number

    chosen = max(candidates, key=merit, default=None)
    names = fitting[chosen] if chosen is not None else []
    sure = chosen in uncommented[-1:] or _count_known(names, role_of) > 0
    listed = _numbered_names(lines, width)
    if listed and _count_known(listed, role_of) >= _count_known(names, role_of) and chosen not in uncommented:
        names, sure, chosen = listed, True, None

    notes = []
    units_at = unit_rows[-1] if unit_rows else None
    if units_at is None and chosen is not None:
        # A row under the names that is only partly readable is still their units.
        below = [n for n in candidates if n > chosen and (n in uncommented or fitting[n][0].startswith(("[", "(")))]
        units_at = next((n for n in below if _is_unit_row(fitting[n], role_of, all_of_them=False)), None)
    for number, line in lines.items():
        if number in (chosen, units_at):
            continue
        if not sure and (names_columns(line, role_of) or _OTHER_PROFILE.search(line)):
            notes.append(f"Line {number} ({shorten(line)!r}) speaks of the columns but is no list of {width} names.")
            return Header(positional=False, notes=tuple(notes))
        if not COMMENT.match(line):
            notes.append(f"Line {number} ({shorten(line)!r}) was skipped as a title.")
        elif mentions_unit(re.findall(r"[a-z]+", line.lower())):
            notes.append(f"Units in the comment on line {number} ({shorten(line)!r}) were not applied; see --units.")
    unit_cells = [without_column_number(cell) for cell in fitting[units_at]] if units_at is not None else []
    units = [None if is_blank(cell) else _unwrap(cell) for cell in unit_cells]
    return Header(tuple(names), tuple(units), not sure, tuple(notes[-10:]))


def _count_known(names: list[str], role_of: RoleOf) -> int:
    return sum(role_of(name) is not None for name in names)


def _cells(line: str, delimiter: str | None, width: int, role_of: RoleOf) -> list[str] | None:
    """Return the line as `width` names, if some way of splitting it gives that many."""
    if len(line) > 100_000:
        return None
    commented = bool(_MARKER.match(line))
    text = _LEAD_IN.sub("", _MARKER.sub("", line))
    ways = [split_line(text, delimiter)] if delimiter else []
    if delimiter and commented:
        ways.append(split_line(text.lstrip(), delimiter))
        ways.append(split_line(line, delimiter))  # "#" can itself name a column of row numbers
    if delimiter in (None, "\t") or commented:
        words = [word.strip('"').rstrip(",;") for word in _WORD.findall(text)]
        joined = _join_units([word for word in words if word and not re.fullmatch(r"\(\d+\)|\d+[:.)]|\|", word)])
        if not commented or _is_unit_row(joined, role_of) or not any(map(_PROSE.fullmatch, joined)):
            ways.append(_join_phrases(joined))
            ways.append(joined)
        ways += [re.split(r"\s{2,}|\t", text.strip()), *(text.split(mark) for mark in ",;|")]
        if _is_unit_row(words, role_of):
            ways.append(words)
    for cells in ways:
        cells = [_NUMBERING.sub("", cell.strip()) for cell in cells]
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) == width and sum(map(bool, cells)) > (0 if _is_unit_row(cells, role_of) else 1):
            cells[0] = _MARKER.sub("", cells[0]) or cells[0]
            if not all(is_number(cell) for cell in cells):
                return cells
    return None


def _join_units(words: list[str]) -> list[str]:
    """Join each unit in brackets, or after a slash, to the word before it."""
    joined: list[str] = []
    for word in words:
        if joined and (word[0] in "[(/" or joined[-1].endswith("/")):
            joined[-1] += " " + word
        else:
            joined.append(word)
    return joined


def _join_phrases(words: list[str]) -> list[str]:
    """Join the words of names such as "log rho" and "surface density"."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1].lower().rpartition(" ")[2] in _FIRST_OF_TWO:
            joined[-1] += " " + word
        else:
            joined.append(word)
    return joined


def _unwrap(cell: str) -> str:
    """Return the cell without the brackets around it."""
    return cell[1:-1] if cell[0] + cell[-1] in ("()", "[]") else cell


def _is_unit_row(cells: list[str], role_of: RoleOf, all_of_them: bool = True) -> bool:
    """Return whether the filled cells are all plausible units; or, without `all_of_them`, whether any is a unit."""
    filled = ["deg" if _SEXAGESIMAL.fullmatch(cell) else cell for cell in cells if not is_blank(cell)]
    stated = [parse_unit(_unwrap(cell)) for cell in filled]
    if not all_of_them:
        return any(unit.unit is not None for unit in stated)
    if any(cell[0] not in "[(" and role_of(cell) == "radius" for cell in filled):
        return False
    plausible = [unit.understood or mentions_unit(re.findall(r"^\W*([a-z]+)", unit.text.lower())) for unit in stated]
    return bool(filled) and all(plausible) and not all(is_number(cell) for cell in filled)


def _numbered_names(lines: dict[int, str], width: int) -> list[str]:
    """Return the names that are given one to a line, as in '# column 1: radius [kpc]'."""
    matches = [match for line in lines.values() if (match := _NUMBERED_LINE.fullmatch(_MARKER.sub("", line).strip()))]
    if [int(match[1]) for match in matches] in (list(range(width)), list(range(1, width + 1))):
        return [match[2] for match in matches]
    return []


def names_columns(line: str, role_of: RoleOf) -> bool:
    """Return whether a line consists mostly of the names of quantities."""
    words = _join_units(_WORD.findall(re.sub(r"[,;|\"]", " ", _MARKER.sub("", line[:1000]))))
    known = _count_known(words, role_of)
    return known >= 2 and known >= 0.5 * len(words)


def find_column(names: Sequence[str], key: object, source: str) -> int | None:
    """Return the index of the column with this name or number, or None if there is none."""
    if isinstance(key, str):
        for simplify in (str.strip, squeeze, lambda name: squeeze(re.split(r"[\[(]", name)[0])):
            found = [i for i, name in enumerate(names) if name and simplify(name) == simplify(key)]
            if len(found) > 1:
                raise InputError(f"{source}: columns {listing(found)} all match {key!r}; give the number")
            if found:
                return found[0]
        if re.fullmatch(r"[0-9]{1,9}", key.strip()):
            key = int(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(names):
        return int(key)
    return None


def squeeze(text: str) -> str:
    """Return the text in the form in which names are compared: no case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", text).casefold()
