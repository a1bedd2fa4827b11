"""Read a list of stars."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from qpfit.aliases import Scalar, Values
from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits, Groups, Selection, TableSource
from qpfit.io.tables.catalogue_cells import (
    degrees_of,
    holds_flags,
    is_sexagesimal,
    marked,
    memberships_of,
    with_angles_joined,
    with_errors_apart,
)
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.epochs import joined, star_numbers
from qpfit.io.tables.missing_values import looks_like_marker
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.reader import read_raw
from qpfit.io.tables.star_columns import (
    VELOCITIES,
    assign,
    check_roles,
    unit_of_role,
    with_constant_errors,
    with_two_sided_errors,
)
from qpfit.io.tables.unused import ignored_note, unused_in_star_list
from qpfit.measurements.stars.sky import SharedCenter, centred, find_center, given_center
from qpfit.numerics.arrays import Array, Mask
from qpfit.units import LIGHT, has_unit

WIDEST = 20.0  # degrees from the centre, within which most stars of one system lie
# Stars belong to another field beyond a gap in radius that spans OTHER_FIELD degrees, if the first is over APART times
# as far away as the last star before the gap, and more than FEWEST_IN_FIELD stars lie inside.
OTHER_FIELD, APART, FEWEST_IN_FIELD = 3.0, 8.0, 4


def read_stars(
    source: TableSource,
    columns: Columns | None = None,
    units: ColumnUnits | None = None,
    *,
    center: Literal["auto"] | Values = "auto",
    select: Selection = None,
    group: Groups = None,
) -> Table:
    """Read one row for each star, for `fit` or `Likelihood`. A list without velocities is photometry.

    Args:
        source, columns, units, select, group: As in `read_table`. The roles are ra and dec, x (east) and y (north), or
            radius; v_los or redshift; pm_ra (with cos Dec) and pm_dec, or v_pmr and v_pmt; an _error for each of these,
            which may be one number for all stars, or an _error_low and _error_high;
            membership; variable; and id, which joins the epochs of a star.
        center: RA and Dec in degrees or a `SkyCoord`, or x and y. With "auto" it is found from RA and Dec, or is x = y
            = 0.

    The table always has a `radius`. NaN means that a star lacks that velocity, and `meta["notes"]` reports every guess
    and dropped row. `variable`, if it is there, marks the stars whose v_los was left out because it varies.

    >>> qpfit.read_stars("data/mock_dwarf_velocities.csv")["v_los"].unit
    Unit("km / s")
    """
    is_auto = isinstance(center, str) and center == "auto"
    if isinstance(source, Table) and source.meta.get("stars") and not (columns or units or select):
        return source if is_auto else _placed(source, center)
    columns, units = columns or {}, units or {}
    check_roles(columns, units)
    raw, chosen = _columns_by_role(read_raw(_with_whole_columns(source), select=select, group=group), columns)
    used = {*chosen.values(), *raw.selected, *raw.consumed}
    ignored = [index for index in range(len(raw.names)) if index not in used]
    notes, origins = [*raw.notes, *ignored_note(raw, ignored)], {role: raw.label(i) for role, i in chosen.items()}
    meta = {"stars": True, "source": raw.source, "notes": notes, "columns": origins, "center_given": False}
    if unused := unused_in_star_list(raw, ignored, [*chosen, *columns]):
        meta["unused"] = unused

    values, found = _numbers_and_units(raw, chosen, units, notes)
    if "redshift" in chosen:
        origins |= {f"v_los{end}": origins.pop(f"redshift{end}") for end in ("", "_error")}
    for role in (role for role in VELOCITIES if role in found):
        _blank_missing_velocities(raw, role, values[role], values[f"{role}_error"], notes)
    if not found.keys().isdisjoint(VELOCITIES):
        places = np.array([values[role] for role in ("ra", "dec", "x", "y", "radius") if role in values])
        stars = star_numbers(raw, _in_a_plane(places, found), values.get("id"), "id" in columns, notes)
        raw, values = joined(raw, values, stars, notes)
    if (
        "variable" in chosen
        and "v_los" in values
        and (left_out := values["variable"] & np.isfinite(values["v_los"])).any()
    ):
        values["v_los"][left_out] = values["v_los_error"][left_out] = np.nan
        notes.append(f"The v_los of {left_out.sum()} stars that {origins['variable']} marks as variable was left out.")
    kept = _usable_rows(raw, values, notes)
    table = Table([Column(column[kept], name=role, unit=found.get(role)) for role, column in values.items()], meta=meta)
    return _placed(table, None if is_auto else center)


def _with_whole_columns(source: TableSource) -> TableSource:
    """Return a dict of columns with any error that is one number repeated for every star; other sources as they are."""
    if not isinstance(source, Mapping):
        return source
    count = max(map(np.size, source.values()), default=0)
    return {
        name: np.ones(count) * value if np.isscalar(getattr(value, "value", value)) and "err" in str(name) else value
        for name, value in source.items()
    }


def _columns_by_role(raw: RawTable, columns: Columns) -> tuple[RawTable, dict[str, int]]:
    """Return the table with its errors and angles each in one column, and the column of each role."""
    raw, given = with_constant_errors(*with_two_sided_errors(with_errors_apart(raw), columns))
    split = {role: text for role in ("ra", "dec") if ":" in (text := str(given.get(role))) and text not in raw.names}
    raw, angles = with_angles_joined(raw, split)
    return raw, assign(raw, angles | {role: column for role, column in given.items() if role not in split})


def _numbers_and_units(
    raw: RawTable, chosen: dict[str, int], units: ColumnUnits, notes: list[str]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the values and the unit of each role, with any redshift turned into v_los."""
    values: dict[str, Array] = {}
    found: dict[str, Any] = {}
    for role, index in chosen.items():
        column = raw.columns[index]
        if role == "id":
            labels = [f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else cell for cell in column.values]
            values[role] = np.where(column.empty | (column.values != column.values), "", np.array(labels, str))
        elif role in ("ra", "dec") and is_sexagesimal(column):
            in_hours = role == "ra" and not str(units.get(role)).startswith("deg")
            values[role], found[role] = degrees_of(raw, index, in_hours), u.deg
        elif role == "variable":
            values[role] = marked(column)
        elif role == "membership" and holds_flags(column):
            values[role], found[role] = memberships_of(raw, index, notes), None
        else:
            values[role], found[role] = numbers(raw, index), unit_of_role(raw, chosen, role, units)
    if "redshift" in values:
        values |= {f"v_los{end}": LIGHT * values.pop(f"redshift{end}") for end in ("", "_error")}
        found |= {"v_los": u.km / u.s, "v_los_error": u.km / u.s}
        notes.append("v_los is c times the redshift.")
    _settle_units(values, found, notes)
    return values, found


def _in_a_plane(places: Array, units: dict[str, Any]) -> Array:
    """Project RA and Dec, of shape (2, rows), roughly on a plane, for telling whether two rows lie at one place.

    Other kinds of position are returned as they are.
    """
    if "ra" not in units:
        return places
    ra, dec = places[0] * units["ra"].to(u.rad), places[1] * units["dec"].to(u.rad)
    return np.array([np.sin(ra - np.nanmax(ra, initial=0)) * np.cos(np.nanmax(dec, initial=-1.5)), dec])


def _settle_units(values: dict[str, Array], units: dict[str, Any], notes: list[str]) -> None:
    """Assume the usual units where the positions show that the list is physical, and put each pair in one unit."""
    if "ra" in units and units["ra"] is None:
        units["ra"], units["dec"] = u.deg, units["dec"] or u.deg
        is_small = np.nanmax(np.abs(values["ra"])) < 2 * np.pi and np.nanmax(np.abs(values["dec"])) < np.pi / 2
        notes.append(
            "RA and Dec were taken in degrees." + " If they are radians, give --units ra=rad." * bool(is_small)
        )
    is_physical = any(units.get(role) for role in ("ra", "x", "radius"))
    for role in VELOCITIES:
        if role in units and units[role] is None and is_physical:
            units[role] = units[f"{role}_error"] or (u.mas / u.yr if role.startswith("pm") else u.km / u.s)
            notes.append(f"{role} has no unit, so it was taken in {units[role]}.")
    for role, leader in [("y", "x"), ("pm_dec", "pm_ra"), *((f"{role}_error", role) for role in VELOCITIES)]:
        if role in units and units[role] is not None and units[role] != units[leader]:
            if units[leader] is None or not units[role].is_equivalent(units[leader]):
                raise InputError(
                    f"{role} is in {units[role]}, but {leader} is in {units[leader] or 'no unit'} (--units)"
                )
            values[role] *= units[role].to(units[leader])
        if role in units:
            units[role] = units[leader]
    if units.get("membership"):
        values["membership"], units["membership"] = values["membership"] * units["membership"].to(u.one), None


def _is_marker(values: Array, or_zero: bool = False) -> Mask:
    """Return the mask of numbers such as −999 that lie beyond all the others, or that too many rows share."""
    suspect = looks_like_marker(values) | (or_zero & (values == 0))
    others = values[~suspect & np.isfinite(values)]
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    return suspect & ((values < low) | (values > high) | _is_crowded(values))


def _is_crowded(values: Array) -> Mask:
    """Return the mask of values that far more rows hold than hold the distinct values on either side."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    return (counts > 2 * np.maximum(beside, 1))[place]


def _blank_missing_velocities(raw: RawTable, role: str, v: Array, error: Array, notes: list[str]) -> None:
    """Set the velocities `v` and their errors to NaN, in place, where either is blank or a marker."""
    with np.errstate(invalid="ignore"):
        is_placeholder = _is_marker(v, or_zero=True) | ((v == 0) & (error == 0))
        has_no_error = (looks_like_marker(error) & (error > 5 * np.nanmedian(error))) | (error < 0)
        has_no_error |= (error == 0) & (np.nanmedian(error[~is_placeholder]) > 0 if not is_placeholder.all() else True)
    missing = ~np.isfinite(v + error) | is_placeholder | has_no_error
    if missing.all():
        raise InputError(f"no star in {raw.source} has both a {role} and an error; check the columns (--columns)")
    if missing.any():
        notes.append(
            f"{raw.describe_rows(missing)} have no {role}: it or its error is blank, or a marker such as 0 or -999."
        )
    v[missing] = error[missing] = np.nan


def _usable_rows(raw: RawTable, values: dict[str, Array], notes: list[str]) -> Mask:
    """Return the mask of rows that lack no position or membership, and refuse values that are out of range."""
    dropped = np.zeros(len(raw), bool)
    for role in (role for role in ("ra", "dec", "x", "y", "radius", "membership") if role in values):
        column = values[role]
        missing = ~np.isfinite(column) | _is_marker(column)
        if (missing & ~dropped).any():
            notes.append(f"Dropped {raw.describe_rows(missing & ~dropped)} with no {role}, or a marker for none.")
        dropped |= missing
        low, high = {"radius": (0, np.inf), "membership": (0, 1)}.get(role, (-np.inf, np.inf))
        for row in np.flatnonzero(~missing & ((column < low) | (column > high + 1e-6))):
            hint = "; for percentages give --units membership=%, and choose among codes with --select" * bool(
                role == "membership" and column[row] > 1
            )
            rule = "a probability from 0 to 1" if role == "membership" else "at least 0"
            raise InputError(f"{raw.where(int(row))}: the {role} is {column[row]:g}, but must be {rule}{hint}")
    if dropped.all():
        raise InputError(f"too few stars: {raw.source} has no usable row")
    if "membership" in values:
        values["membership"] = np.minimum(values["membership"], 1)
        if not values["membership"][~dropped].any():
            raise InputError(f"too few stars: every membership in {raw.source} is 0")
    return ~dropped


def _placed(table: Table, center: Values | None) -> Table:
    """Return the stars with their offsets from the centre: the one given, one found from RA and Dec, or x = y = 0."""
    source = table.meta["source"]
    if "x" not in table.colnames and "ra" not in table.colnames:
        if center is not None:
            raise InputError(f"a center needs ra and dec, or x and y, but {source} has only radii")
        return table
    if "ra" in table.colnames and np.any(np.abs(table["dec"].quantity) > 90 * u.deg):
        raise InputError(f"a dec in {source} lies beyond the pole; check its column and its unit")
    taken = f"that of the part {center.owner!r}" if isinstance(center, SharedCenter) else ""
    if center is not None:
        table = centred(table, given_center(center, table), taken or "as given")
        table = _without_other_systems(table)
        table.meta["center_given"] = True
    elif "ra" in table.colnames:
        table = centred(table, find_center(table), "found from the stars")
    else:
        table = centred(table, np.zeros(2), "as none was given")
    middle, width = (np.hypot(*(f(np.array(table[axis])) for axis in "xy")) for f in (np.median, np.std))
    if middle > 1.5 * width or ("ra" in table.colnames and np.median(table["radius"]) > 60 * WIDEST):
        raise InputError(
            f"the stars in {source} do not lie around the centre that was taken{taken and ', ' + taken}: check the "
            "units of their positions, and the center (--center). If the file holds several systems, give one's "
            "center, or its rows (--select)"
        )
    return table


def _without_other_systems(table: Table) -> Table:
    """Return the stars without those beyond a wide gap in radius.

    One catalogue may hold several systems, far apart on the sky.
    """
    R = np.sort(table["radius"])
    gaps = np.flatnonzero((R[1:] > APART * R[:-1]) & (R[1:] > 60 * OTHER_FIELD) & (R[:-1] < 60 * OTHER_FIELD))
    if "ra" not in table.colnames or not len(gaps) or gaps[-1] < FEWEST_IN_FIELD:
        return table
    near = table[table["radius"] <= R[gaps[-1]]]
    note = f"Left out {len(table) - len(near)} stars of other fields, over {R[gaps[-1] + 1] / 60:.0f} degrees away."
    near.meta = table.meta | {"notes": [note, *table.meta["notes"]]}
    return near


def within(stars: Table, low: Scalar | None, high: Scalar | None) -> Table:
    """Return the stars whose radius lies from `low` to `high`. A plain limit is in the unit of the radii."""
    if low is None and high is None:
        return stars
    unit = stars["radius"].unit
    ends: list[Any] = [0.0 if low is None else low, np.inf if high is None else high]
    if any(has_unit(end) and not (unit and end.unit.is_equivalent(unit)) for end in ends):
        raise InputError(
            f"r_range does not convert to the radii of {stars.meta['source']}, which are in {unit or 'no unit'}"
        )
    first, last = (end.to_value(unit) if has_unit(end) else end for end in ends)
    cut = stars[(stars["radius"] >= first) & (stars["radius"] <= last)].copy()
    if not len(cut):
        raise InputError(f"too few stars: none in {stars.meta['source']} lies within r_range")
    cut.meta["notes"] = [*stars.meta["notes"], f"Left out {len(stars) - len(cut)} stars outside r_range."]
    cut.meta["hole"] = float(first)
    return cut
