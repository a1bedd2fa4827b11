"""Numbers as people spell them in the cells of a text file."""

import re
from collections.abc import Sequence

from qpfit.errors import InputError

BLANKS = frozenset(
    {"", "-", "--", "---", "–", "—", "...", "…", "na", "n/a", "#n/a", "null", "none", "indef", "\\nodata", "cdots"}
)

PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_FORTRAN_WIDE = re.compile(r"^([+-]?\d?\.\d+)([+-]\d{3})$")  # Fortran drops the letter from 1.0E-100
_TIMES_TEN = re.compile(r"\s*[x×*]\s*10\^([+-]?\d+)$")
_DECIMAL_COMMA = re.compile(rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:\.\d{{3}})+),\d+{_EXPONENT}")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+")
_SPACE_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ \u00a0\u2009\u202f'’]\d{3})+(?:[.,]\d*)?")
_NUMBER = r"[+−–-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
WITH_ERROR = re.compile(rf"\$?\s*({_NUMBER})\s*\$?\s*(?:±|\+/?-|\+or-|\\pm)\s*\$?\s*({_NUMBER})\s*\$?")
SEXAGESIMAL = re.compile(
    r"""[+−–-]?\d{1,3}(?::[0-6]?\d(?::[0-6]?\d)?| [0-6]\d [0-6]\d|[hd°] ?\d\d?[m'′] ?\d\d?)(?:\.\d*)?[s"″]?"""
)


def _tidy(cell: str) -> str:
    """Return a number respelled as Python writes it, apart from its commas."""
    cell = cell.strip().strip("$").replace("−", "-").replace("–", "-")
    if _SPACE_GROUPS.fullmatch(cell):
        return re.sub(r"[\s'’]", "", cell)
    return _TIMES_TEN.sub(r"e\1", _FORTRAN_WIDE.sub(r"\1e\2", _FORTRAN.sub("e", cell)))


def is_blank(cell: str) -> bool:
    """Return whether the cell is empty, or holds a mark for no value such as "--" or "n/a"."""
    return cell.strip().lower() in BLANKS


def is_number(cell: str) -> bool:
    """Return whether the cell is a number by any convention."""
    if len(cell) > 100:
        return False
    if PLAIN_NUMBER.fullmatch(cell):
        return True
    cell = _tidy(cell)
    return any(form.fullmatch(cell) for form in (PLAIN_NUMBER, _DECIMAL_COMMA, _COMMA_GROUPS, _POINT_GROUPS))


def is_value(cell: str) -> bool:
    """Return whether the cell is a number, alone or with its error, or a sexagesimal angle."""
    return is_number(cell) or (len(cell) <= 100 and any(f.fullmatch(cell.strip()) for f in (WITH_ERROR, SEXAGESIMAL)))


def has_doubtful_comma(cell: str) -> bool:
    """Return whether the cell's comma could mark either decimals or thousands, as in 1,234."""
    return "," in cell and all(form.fullmatch(_tidy(cell[:100])) for form in (_DECIMAL_COMMA, _COMMA_GROUPS))


def uses_decimal_comma(cells: Sequence[str], delimiter: str | None, source: str) -> bool:
    """Return whether a comma is this file's decimal mark; 1,234 with nothing to settle it is refused."""
    with_comma = [_tidy(cell) for cell in cells if "," in cell and len(cell) <= 100]
    doubtful = None
    for cell in with_comma:
        decimal, grouped = _DECIMAL_COMMA.fullmatch(cell), _COMMA_GROUPS.fullmatch(cell)
        if decimal and grouped:
            doubtful = cell
        elif decimal or grouped:
            return bool(decimal)
    if doubtful is None:
        return False
    if delimiter == ";" and not any("." in cell and is_number(cell) for cell in cells):
        return True
    raise doubtful_comma_error(doubtful, source)


def doubtful_comma_error(cell: str, where: str) -> InputError:
    """Return the error for a number such as 1,234, with advice on how to save the table."""
    return InputError(
        f"{where}: the comma in {cell!r} may mark decimals or thousands; "
        "save the table with decimal points and without thousands separators"
    )


def respell(cell: str, decimal_comma: bool) -> str:
    """Return a number as Python writes it, "" for a blank, and any other cell as it is."""
    if is_blank(cell):
        return ""
    if len(cell) > 100:
        return cell.strip()
    number = _tidy(cell)
    if decimal_comma:
        if _DECIMAL_COMMA.fullmatch(number):
            return number.replace(".", "").replace(",", ".")
        if _POINT_GROUPS.fullmatch(number):
            return number.replace(".", "") if number.count(".") > 1 else f"{number} (among decimal commas)"
    elif _COMMA_GROUPS.fullmatch(number):
        return number.replace(",", "")
    return number if PLAIN_NUMBER.fullmatch(number) else cell.strip()


def to_number(cell: str, decimal_comma: bool) -> float | None:
    """Return the cell's number, or None if it is blank or text."""
    if not PLAIN_NUMBER.fullmatch(cell):
        cell = respell(cell, decimal_comma)
    return float(cell) if PLAIN_NUMBER.fullmatch(cell) else None
