"""The cells of star catalogues that are not plain numbers: values with errors, sexagesimal angles, and letters."""

import re
from dataclasses import replace

import numpy as np
from astropy import units as u

from qpfit.errors import InputError
from qpfit.io.number_spelling import SEXAGESIMAL, WITH_ERROR
from qpfit.io.tables.cells import make_column, numbers
from qpfit.io.tables.column_names import split_unit
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.numerics.arrays import Array, Mask
from qpfit.thread_safety import ignoring_warnings, one_at_a_time
from qpfit.wording import listing, shorten

MEMBER = re.compile(r"m|y|t|yes|true|mem|member|\*")
NO_MEMBER = re.compile(r"n|f|nm|no|false|(non|not)[- ]?(a )?mem(ber)?|field|fg|foreground")
UNSURE = 0.5  # the probability of membership for a flag that says neither yes nor no
# The names of an angle's parts, in lower case and without separators.
PARTS = {
    "ra": ("rah(r|ours?)?", "ram(in)?", "ras(ec)?"),
    "dec": ("dec?d(eg)?", "dec?m(in)?", "dec?s(ec)?"),
}
SIGN = re.compile(r"dec?(-|_?sign|_?sgn)", re.IGNORECASE)


def with_errors_apart(raw: RawTable) -> RawTable:
    """Return the table with cells such as 17.4 ± 1.1 split.

    Their column keeps the values, and the errors become a last column e_NAME.
    """
    columns = list(raw.columns)
    for index, column in enumerate(raw.columns):
        matches = [WITH_ERROR.fullmatch(cell) for cell in column.values] if column.is_text else []
        if any(matches):
            pairs = zip(matches, column.values, strict=True)
            values, errors = zip(*(match.groups() if match else (cell, "") for match, cell in pairs), strict=True)
            columns[index] = make_column(column.name, values, column.unit)
            columns.append(make_column(column.name and f"e_{column.name}", errors, column.unit))
    return replace(raw, columns=tuple(columns))


def with_angles_joined(raw: RawTable, named: dict[str, str]) -> tuple[RawTable, dict[str, int]]:
    """Join any RA and Dec that are split over columns into last columns in degrees, and return their places too.

    `named` has any that the user gave as "HOURS:MINUTES:SECONDS"; a fourth column in front holds the sign.
    """
    plain, places = [re.sub(r"[\W_]", "", split_unit(name)[0].lower()) for name in raw.names], {}
    for role, patterns in PARTS.items():
        if role in named:
            parts = [raw.find(part) for part in named[role].split(":")]
        else:
            signs = [i for i, name in enumerate(raw.names) if role == "dec" and SIGN.fullmatch(name.strip())]
            found = [[i for i, name in enumerate(plain) if re.fullmatch(pattern, name)] for pattern in patterns]
            if not all(len(indices) == 1 for indices in found):
                continue
            parts = signs[:1] + [indices[0] for indices in found]
        degrees = _joined(raw, parts) * (15 if role == "ra" else 1)
        joined = RawColumn(" ".join(raw.names[i] or str(i) for i in parts), degrees, np.isnan(degrees), u.deg)
        places[role] = len(raw.columns)
        raw = replace(raw, columns=(*raw.columns, joined), consumed=raw.consumed | set(parts))
    return raw, places


def _joined(raw: RawTable, parts: list[int]) -> Array:
    """Return degrees or hours from the columns of whole units, minutes and seconds, after any column of signs."""
    if len(parts) not in (3, 4):
        raise InputError("an angle is split over three columns, or four with its sign first, as in ra=1:2:3")
    whole, minutes, seconds = (numbers(raw, index) for index in parts[-3:])
    for row in np.flatnonzero((np.minimum(minutes, seconds) < 0) | (np.maximum(minutes, seconds) > 60)):
        raise InputError(f"{raw.where(int(row))}: minutes and seconds must lie from 0 to 60; check the columns")
    is_negative = np.signbit(whole)
    if len(parts) == 4:
        is_negative |= np.array([cell in ("-", "−", "–") for cell in raw.columns[parts[0]].values])
    return np.where(is_negative, -1, 1) * (np.abs(whole) + minutes / 60 + seconds / 3600)


def is_sexagesimal(column: RawColumn) -> bool:
    """Return whether any of the column's first cells is an angle such as 12:34:56."""
    return column.is_text and any(SEXAGESIMAL.fullmatch(cell) for cell in column.values[:100])


def degrees_of(raw: RawTable, index: int, in_hours: bool) -> Array:
    """Return a sexagesimal column in degrees, with NaN where it is empty."""
    from astropy.coordinates import Angle

    column, degrees = raw.columns[index], np.full(len(raw), np.nan)
    with one_at_a_time(), ignoring_warnings():  # of 60 seconds, which rounding makes
        for row in np.flatnonzero(~column.empty):
            cell = column.values[row].replace("−", "-").replace("–", "-")
            try:
                if not SEXAGESIMAL.fullmatch(cell):
                    raise ValueError(cell)
                degrees[row] = Angle(cell, u.hourangle if in_hours else u.deg).deg
            except ValueError as error:
                raise InputError(
                    f"{raw.where(int(row))}: {shorten(cell)!r} in {raw.label(index)} is no sexagesimal angle"
                ) from error
    return degrees


def marked(column: RawColumn) -> Mask:
    """Return the mask of the rows with a 1, or a flag such as Y."""
    if not column.is_text:
        return ~column.empty & (column.values == 1)
    return np.array([bool(MEMBER.fullmatch(cell.lower())) or cell == "1" for cell in column.values])


def holds_flags(column: RawColumn) -> bool:
    """Return whether the column has any word or letter for a member or a non-member, such as Y or N."""
    cells = column.values[~column.empty] if column.is_text else []
    return any(MEMBER.fullmatch(cell.lower()) or NO_MEMBER.fullmatch(cell.lower()) for cell in set(cells))


def memberships_of(raw: RawTable, index: int, notes: list[str]) -> Array:
    """Return each row's probability of membership, from a column of letters.

    A blank is a non-member if only members are marked, and a member in the reverse case.
    """
    column = raw.columns[index]
    cells = np.where(column.empty, "", column.values)
    chances = {
        cell: 1.0 if MEMBER.fullmatch(cell.lower()) else 0.0 if NO_MEMBER.fullmatch(cell.lower()) else UNSURE
        for cell in dict.fromkeys(cells)
        if cell
    }
    marked = set(chances.values()) - {UNSURE}
    groups = {value: [repr(cell) for cell in chances if chances[cell] == value] for value in (1.0, 0.0, UNSURE)}
    chances[""] = 1 - marked.pop() if len(marked) == 1 else np.nan
    groups.get(chances[""], []).extend(["a blank"] * ("" in cells))
    meanings = {1.0: "a member", 0.0: "no member", UNSURE: "an even chance"}
    read = "; ".join(f"{listing(flags)} as {meanings[value]}" for value, flags in groups.items() if flags)
    notes.append(f"In {raw.label(index)}, flags were read thus: {read}.")
    return np.array([chances[cell] for cell in cells])
