"""Pick one object's rows from a catalogue, and notice when that was forgotten."""

import difflib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.number_spelling import PLAIN_NUMBER, is_number
from qpfit.io.tables.aliases import Label, Selection
from qpfit.io.tables.raw import NoProfileError, RawColumn, RawTable
from qpfit.io.text_header import squeeze
from qpfit.wording import listing

_ID_NAME = re.compile(
    r"(sub)?(halo|cluster|object|obj|galaxy|gal|group|host|target|snap|snapshot|epoch|sim|run)?"
    r"(id|idx|index|name|no|nr|num|number)?"
)
_ORIGIN_NAME = re.compile(
    r"data(set)?|set|source|ref(erence)?|kind|type|band|filter|instrument|survey|method|flag|note|comment|quality"
)


def apply_select(raw: RawTable, select: Selection) -> RawTable:
    """Return the rows that `select` asks for, with a note of how many they are."""
    if select is None:
        return raw
    for key, wanted in select.items() if isinstance(select, Mapping) else [(None, select)]:
        index = _id_column(raw) if key is None else raw.find(key)
        values = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]
        labels, codes = _factorise(raw.columns[index])
        keys = [_key(label) for label in labels]
        matches = [_matching(str(value), labels, keys) for value in values]
        wanted_keys = set().union(*matches)
        missing = [str(value) for value, found in zip(values, matches, strict=True) if not found]
        if len(missing) == len(values):
            raise NoProfileError(
                f"{raw.source}: no row has {listing(map(repr, missing))} in {raw.label(index)}; "
                f"give --select a value such as {listing(_nearest(missing, labels))}, "
                "a prefix such as NGC*, or a range such as 0.2:0.5"
            )
        rows = np.array([key in wanted_keys for key in keys])[codes]
        chosen = [label for label, key in zip(labels, keys, strict=True) if key in wanted_keys]
        found = listing(chosen if len(chosen) <= len(values) else map(str, values))
        notes = [f"Selected the {rows.sum()} of {len(raw)} rows with {found} in {raw.label(index)}."]
        if missing:
            notes.append(f"None of them has {listing(missing)} there.")
        raw = replace(raw.take(rows), selected=raw.selected | {index}).noting(" ".join(notes))
    return raw


def _matching(wanted: str, labels: list[str], keys: list[Label]) -> set[Label]:
    """Return the keys that equal a value; or else those that a prefix such as For* or a range such as 0.2:0.5 holds."""
    if _key(wanted) in keys:
        return {_key(wanted)}
    if wanted.endswith("*"):
        return {key for label, key in zip(labels, keys, strict=True) if label.lower().startswith(wanted[:-1].lower())}
    ends = wanted.split(":")
    if len(ends) != 2 or not all(PLAIN_NUMBER.fullmatch(end) for end in ends if end):
        return set()
    low, high = float(ends[0] or "-inf"), float(ends[1] or "inf")
    numbers = {key: float(label) for label, key in zip(labels, keys, strict=True) if PLAIN_NUMBER.fullmatch(label)}
    # Two ranges that meet share no row. But 0.9:1 must hold the certain members.
    high = np.inf if high == max(numbers.values(), default=None) and ends[0] else high
    return {key for key, number in numbers.items() if low <= number < high}


def split(raw: RawTable, by: str | int) -> Iterator[tuple[str, RawTable]]:
    """Yield the name and the rows of each object, by its value in the column `by`."""
    index = raw.find(by)
    if raw.columns[index].empty.any():
        row = int(np.argmax(raw.columns[index].empty))
        raise InputError(f"{raw.where(row)}: {raw.label(index)} is empty, so the row belongs to no object; fill it in")
    labels, codes = _factorise(raw.columns[index])
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    raw = replace(raw, selected=raw.selected | {index})
    return (
        (label, replace(raw.take(rows), source=f"{raw.source}:{label}"))
        for label, rows in zip(labels, parts, strict=False)
    )


def check_one_object(raw: RawTable, used: set[int], radius: np.ndarray) -> list[str]:
    """Refuse a catalogue of several objects; note rows that are merely of several kinds."""
    notes = []
    texts = [i for i, column in enumerate(raw.columns) if _holds_words(column)]
    # A column of ids is the one to name, if others also differ from object to object.
    for index in dict.fromkeys([*label_columns(raw), *range(len(raw.columns))]):
        column = raw.columns[index]
        if index in used or (not column.is_text and 1.5 * len(np.unique(column.values)) > len(raw)):
            continue
        labels, codes = _factorise(column)
        if len(set(labels) - {""}) < 2 or 1.5 * len(labels) > len(raw):
            continue
        name = squeeze(column.name)
        if index in raw.selected or _ORIGIN_NAME.fullmatch(name):
            several = False
        elif name and _ID_NAME.fullmatch(name):
            several = True
        elif index in texts:
            several = index == texts[0] and not raw.selected - set(texts) and _ranges_overlap(codes, radius)
        else:
            in_blocks = np.count_nonzero(np.diff(codes)) == len(labels) - 1
            same_radii = len(np.unique(radius)) * len(labels) == len(raw)
            several = np.bincount(codes).min() >= 3 and (in_blocks or same_radii) and _ranges_overlap(codes, radius)
        if several:
            raise InputError(
                f"{raw.source} seems to hold {len(labels)} profiles, one for each value of {raw.label(index)} "
                f"({listing(labels, 4)}); choose with --select {column.name or index}=VALUE, "
                f"or use qpfit batch --by {column.name or index}"
            )
        if index in texts or index in raw.selected:
            notes.append(f"The rows mix {listing(sorted(labels))} in {raw.label(index)}; --select can separate them.")
    return notes


def _ranges_overlap(codes: np.ndarray, radius: np.ndarray) -> bool:
    """Return whether the ranges in radius of any two sets of rows overlap. `codes` numbers each row's set."""
    low, high = np.full(codes.max() + 1, np.inf), np.full(codes.max() + 1, -np.inf)
    np.fmin.at(low, codes, radius)
    np.fmax.at(high, codes, radius)
    order = np.argsort(low)
    return bool(np.any(low[order][1:] < high[order][:-1]))


def _holds_words(column: RawColumn) -> bool:
    """Return whether a column holds names, and not numbers with a damaged cell among them."""
    cells = column.values[~column.empty][:50] if column.is_text else []
    return 2 * sum(not is_number(cell) for cell in cells) > len(cells)


def is_label(column: RawColumn) -> bool:
    """Return whether the column names an object, or the origin or quality of a row."""
    name = squeeze(column.name)
    return _holds_words(column) or bool(name and (_ID_NAME.fullmatch(name) or _ORIGIN_NAME.fullmatch(name)))


def label_columns(raw: RawTable) -> list[int]:
    """Return the columns that name things and do not measure them."""
    return [i for i, c in enumerate(raw.columns) if _holds_words(c) or (c.name and _ID_NAME.fullmatch(squeeze(c.name)))]


def _id_column(raw: RawTable) -> int:
    if found := label_columns(raw):
        return found[0]
    raise NoProfileError(f"{raw.source} has no column of names; use --select COLUMN=VALUE ({raw.describe_columns()})")


def _is_single_precision(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values, equal_nan=True)


def _factorise(column: RawColumn) -> tuple[list[str], np.ndarray]:
    """Return the distinct values in order of appearance, and each row's place among them."""
    cells = column.values.tolist()
    if column.is_text:  # every kind of space is one space
        cells = [" ".join(cell.split()) for cell in cells]
    elif _is_single_precision(column.values):  # 19.9 would otherwise read 19.899999618
        cells = [cell if cell % 1 == 0 else float(str(np.float32(cell))) for cell in cells]
    for row in np.flatnonzero(column.empty | (column.values != column.values)):
        cells[row] = ""
    places: dict[Label, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=int)
    return [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in places], codes


def _key(label: str) -> Label:
    """Return the form in which labels are compared: a number, or text without case, spaces and underscores."""
    for number in (int, float) if "_" not in label else ():
        with suppress(ValueError):
            return number(label)
    return squeeze(label)


def _nearest(missing: list[str], labels: list[str]) -> list[str]:
    """Return up to five labels to suggest: those like the first missing value, or else the first."""
    known = {squeeze(label): label for label in labels[:20_000]}
    near = difflib.get_close_matches(squeeze(missing[0]), known, n=5, cutoff=0.5) if missing else []
    return [repr(known[key]) for key in near or list(known)[:5]]
