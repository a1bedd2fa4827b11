"""Join the rows of a catalogue that are repeated measurements of one star."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from qpfit.errors import InputError
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.star_columns import VELOCITIES
from qpfit.numerics.arrays import Array, Mask
from qpfit.wording import listing

VARIES = 0.01  # the chance of a constant velocity below which a star is variable
SAME_PLACE = 0.02  # the distance between the epochs of one star, at most, in rms radii of the list
BEYOND_CHANCE = 10  # rows repeat a place this many times more often than rounding explains


def star_numbers(raw: RawTable, places: Array, ids: Array | None, is_given: bool, notes: list[str]) -> Array:
    """Return the number of each row's star, in the order of appearance.

    `places` is (axes, rows); `ids` are text, and `is_given` says that the user named their column.

    A row with neither a place nor a name continues the one above, as in a journal's table.
    """
    rows, has_place = np.arange(len(raw)), np.isfinite(places.sum(axis=0))
    by_id = rows if ids is None else _by_id(raw, places, ids, is_given, notes)
    links = csr_array(
        (np.ones(2 * len(raw)), (np.tile(rows, 2), np.append(by_id, _by_place(places, has_place)))),
        shape=(len(raw),) * 2,
    )
    return np.unique(_first_alike(connected_components(links, directed=False)[1]), return_inverse=True)[1]


def _by_id(raw: RawTable, places: Array, ids: Array, is_given: bool, notes: list[str]) -> Array:
    """Return for each row the first row with its id. Ids that join distant places are not used, or are refused."""
    rows, has_id = np.arange(len(raw)), ids != ""
    first = np.where(has_id, _first_alike(ids), rows)
    first = first[np.maximum.accumulate(np.where(has_id | np.isfinite(places).all(axis=0), rows, 0))]
    offsets = np.nan_to_num(np.linalg.norm(places - places[:, first], axis=0))
    spreads = [np.std(axis[np.isfinite(axis)]) if np.isfinite(axis).any() else 0.0 for axis in places]
    if not (apart := offsets > SAME_PLACE * np.linalg.norm(spreads)).any():
        return first
    where = f"{raw.describe_rows(apart)} have the id of a star that lies elsewhere"
    if is_given:
        raise InputError(f"{raw.source}: {where}; name another column, or none (--columns id=none)")
    notes.append(f"The ids were not used to join epochs, since {where}.")
    return rows


def _by_place(places: Array, has_place: Mask) -> Array:
    """Return for each row the first row at its place, unless rounding could have made the places alike."""
    rows = np.arange(len(has_place))
    if len(places) == 1:
        return rows
    first = np.where(has_place, _first_alike(places.T), rows)
    distinct = places[:, has_place & (first == rows)]
    shuffled = np.column_stack([distinct[0], np.roll(distinct[1], distinct.shape[1] // 3)])
    by_chance = len(shuffled) - len(np.unique(shuffled, axis=0))
    is_coarse = len(np.unique(distinct[0])) < distinct.shape[1] / 2
    return first if np.sum(first != rows) > BEYOND_CHANCE * by_chance and not is_coarse else rows


def _first_alike(values: Array) -> Array:
    """Return for each value the index of the first one that equals it."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True, axis=0)
    return first[inverse.ravel()]


def joined(
    raw: RawTable, values: dict[str, Array], stars: Array, notes: list[str]
) -> tuple[RawTable, dict[str, Array]]:
    """Return the table and its values with one row for each star.

    Its velocities are weighted means, and the rest is the first value that it has.
    """
    first = np.unique(stars, return_index=True)[1]
    if len(first) == len(stars):
        return raw, values
    found = {
        role: column[first] if role in ("id", "variable") else _first_value(column, stars)
        for role, column in values.items()
    }
    notes.append(f"The {len(stars)} rows are epochs of {len(first)} stars, whose velocities were averaged.")
    for role in (role for role in VELOCITIES if role in values):
        found[role], found[f"{role}_error"], chance = _mean(values[role], values[f"{role}_error"], stars)
        if role == "v_los":
            varies = chance < VARIES
            found["variable"] = varies | (np.bincount(stars, values["variable"]) > 0 if "variable" in values else False)
            found[role][varies] = found[f"{role}_error"][varies] = np.nan
            if varies.any():
                which = listing(found["id"][varies]) if "id" in found else raw.describe_rows(first[varies])
                notes.append(
                    f"The v_los of {varies.sum()} of the {np.isfinite(chance).sum()} stars with several epochs varies "
                    f"beyond its errors (p < {VARIES}), as a binary's does, and was left out: {which}."
                )
    return raw.take(first), found


def _first_value(column: Array, stars: Array) -> Array:
    """Return each star's first finite value in the column, or NaN."""
    found, has = np.full(stars.max() + 1, np.nan), np.flatnonzero(np.isfinite(column))
    numbers, first = np.unique(stars[has], return_index=True)
    found[numbers] = column[has[first]]
    return found


def _mean(v: Array, error: Array, stars: Array) -> tuple[Array, Array, Array]:
    """Return each star's weighted mean of the velocities `v`, its error, and the chance of its χ².

    One value in all of a star's rows is a copy, and counts once.
    """
    count, has = stars.max() + 1, np.flatnonzero(np.isfinite(v))
    distinct = has[np.unique(np.column_stack([stars, v, error])[has], axis=0, return_index=True)[1]]
    has = np.union1d(distinct, has[np.bincount(stars[distinct], minlength=count)[stars[has]] > 1])
    v, stars, weights = v[has], stars[has], np.maximum(error[has], 1e-9 * np.ptp(v[has]) + 1e-100) ** -2
    total, freedom = np.bincount(stars, weights, count), np.bincount(stars, minlength=count) - 1
    total = np.where(freedom >= 0, total, np.nan)
    mean = np.bincount(stars, weights * v, count) / total
    chi2 = np.bincount(stars, weights * (v - mean[stars]) ** 2, count)
    return mean, total**-0.5, np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), chi2), np.nan)
