"""Find the columns that give a quantity's error as limits: rho_lo and rho_hi, or rho_16, rho_50 and rho_84."""

import re
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qpfit.io.tables.column_names import ColumnMeaning, interpret, is_capital
from qpfit.io.tables.raw import RawTable

# Each word, and the percentile that it stands for.
_PERCENTILES = {str(p): float(p) for p in (2.5, 5, 10, 16, 25, 50, 75, 84, 90, 95, 97.5)} | {"05": 5.0}
_PERCENTILES |= dict.fromkeys(("15.87", "15.9", "lo", "low", "lower"), 16.0)
_PERCENTILES |= dict.fromkeys(("84.13", "84.1", "hi", "high", "up", "upper"), 84.0)
_PERCENTILES |= dict.fromkeys(("med", "median"), 50.0)
_WORD = re.compile(
    rf"(?:[\s_]+[pq]?|(?<=[a-z])(?<!log)(?<!\de)(?=\d))({'|'.join(map(re.escape, _PERCENTILES))})(?:th|%)?"
    r"(?:[\s_]*(?:pct|percentile|bound|limit|lim))?(?![a-z\d.])",
    re.IGNORECASE,
)
_BRACKETED_SHARE = 0.7  # of the rows; the others may hold markers of missing values


class _Quantity(NamedTuple):
    """What the columns of one measurement have in common."""

    role: str | None
    qualifier: str
    log: float
    squared: bool
    capital: bool


def _quantity(meaning: ColumnMeaning, name: str) -> _Quantity:
    """Return the key by which a column is grouped with the others of its measurement. Σ and σ differ."""
    capital = meaning.role == "sigma" and is_capital(name)
    return _Quantity(meaning.role, meaning.qualifier, meaning.log, meaning.squared, capital)


def mark_bounds(
    raw: RawTable, meanings: list[ColumnMeaning], roles: tuple[str, ...], taken: set[int], notes: list[str]
) -> list[ColumnMeaning]:
    """Return the meanings, with the pair of limits nearest to ±1σ as errors, for those of these roles that have none.

    The user has given other roles to the columns that are `taken`.
    """
    families: dict[_Quantity, dict[float, int]] = {}
    stems: dict[int, ColumnMeaning] = {}  # what each name means without its percentile
    for index, name in enumerate(raw.names):
        for word in _WORD.finditer(name):
            stem = interpret(name[: word.start()] + name[word.end() :])
            if stem.role in roles and not stem.error and not meanings[index].error:
                stems[index] = stem
                families.setdefault(_quantity(stem, name), {})[_PERCENTILES[word[1].lower()]] = index

    marked = list(meanings)
    quantities = [_quantity(meaning, name) for meaning, name in zip(meanings, raw.names, strict=True)]
    for quantity, columns in families.items():
        pairs = [p for p in columns if p < 50 and 100 - p in columns and not {columns[p], columns[100 - p]} & taken]
        own = [i for i, other in enumerate(quantities) if other == quantity]
        value = next((i for i in own if not meanings[i].error), columns.get(50))
        has_error = any(meanings[i].error for i in own)
        if not pairs or value is None or has_error:
            continue
        percentile = min(pairs, key=lambda p: abs(p - 16))
        low, high = columns[percentile], columns[100 - percentile]
        if not _brackets(raw, low, value, high):
            role = quantity.role
            if role == "sigma":
                role = "surface_density" if quantity.capital else "sigma_los"
            notes.append(
                f"The {raw.label(low)} and {raw.label(high)} are no limits of {raw.label(value)}. If they are its "
                f"errors, give --columns {role}_error_low={low},{role}_error_high={high}."
            )
            continue
        if marked[value].role is None:
            marked[value] = stems[value]
        sigmas = 1.0 if percentile == 16 else NormalDist().inv_cdf(1 - percentile / 100)
        marked[low] = replace(marked[value], error="error_low", bound=sigmas)
        marked[high] = replace(marked[value], error="error_high", bound=sigmas)
    return marked


def _brackets(raw: RawTable, *indices: int) -> bool:
    """Return whether, in most rows, the second of three columns lies between the first and the third."""
    if any(raw.columns[index].is_text for index in indices):
        return False
    low, value, high = (np.where(raw.columns[i].empty, np.nan, raw.columns[i].values) for i in indices)
    filled = ~np.isnan([low, value, high]).any(axis=0)
    return bool(filled.any() and np.mean(((low <= value) & (value <= high))[filled]) >= _BRACKETED_SHARE)
