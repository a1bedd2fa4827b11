"""The public calls, and the table that they return."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Column, Table

from qpfit.aliases import RadialRange
from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits, Covariance, Groups, Selection, TableSource
from qpfit.io.tables.bands import band_named
from qpfit.io.tables.column_units import ASSUMED_VOLUME, ColumnConversion, settle_units
from qpfit.io.tables.covariances import ENDING, covariances_of, with_given_matrices, with_variances
from qpfit.io.tables.gaussians import sum_gaussians
from qpfit.io.tables.isophotes import SHAPE_NAMES, circularise, to_magnitudes
from qpfit.io.tables.lengths import of_one_length
from qpfit.io.tables.raw import NoProfileError, RawTable
from qpfit.io.tables.recognition import group_names, load
from qpfit.io.tables.roles import DENSITIES, ERRORS, ROLES, assign_roles, is_none
from qpfit.io.tables.row_checks import TableRows, check_rows, cut_to_range, load_radii, radius_unit
from qpfit.io.tables.selection import apply_select, check_one_object, split
from qpfit.io.tables.shells import with_named_edges, with_shell_edges
from qpfit.io.tables.slits import fold_slit, without_systemic
from qpfit.io.tables.unused import (
    IGNORE,
    ignored_note,
    ignores_rest,
    names_dispersions,
    unused_in_profile,
    without_ignored,
)
from qpfit.io.unit_parser import UnitLike
from qpfit.wording import listing

_KEYS = [role + ending for role in ROLES for ending in ("", *(f"_{error}" for error in ERRORS))]


def read_table(
    source: TableSource,
    columns: Columns | None = None,
    units: ColumnUnits | None = None,
    *,
    projected: bool | None = None,
    select: Selection = None,
    group: Groups = None,
    r_range: RadialRange = None,
    covariance: Covariance = None,
) -> Table:
    """Read a profile into float columns that are named by role and sorted by radius.

    Args:
        source: A path, an Astropy table, a dict of columns of shape (n,), a data frame, or a structured or (n, k)
            array.
        columns: {role: name or number from 0}, overriding guesses; None switches a role off.
        units: {role: unit}, for columns whose unit the source does not state. For radii in pixels it is the pixel's
            size, and the key "zero_point" turns intensities into magnitudes.
        projected: Whether a column called "density" is a surface density.
        select: {column: value or values}, or one value of the first column of names.
        group: The HDF5 group, FITS extension or VOTable table.
        r_range: (r_min, r_max), as quantities or in the radius column's unit; either may be None.
        covariance: A matrix (n, n) or its path, in place of the errors of the table's only quantity; or a dict of them
            by role. The source may also hold one, named such as `sigma_los_covariance`.

    The columns keep their units, and NaN means that a row has no value for that role. `meta["notes"]` reports every
    guess and dropped row, `meta["columns"]` where each role came from, `meta["logarithmic"]` the roles that were
    logarithms, and `meta["empty_radii"]` the radii of the zero densities that were dropped.

    >>> qpfit.read_table("data/mock_cluster_counts.csv")["radius"].unit
    Unit("arcmin")
    """
    tables = _read(source, columns, units, projected, select, group, r_range, covariance)
    if len(tables) > 1:
        raise _several(source, list(tables))
    return next(iter(tables.values()))


def read_tables(
    source: TableSource,
    columns: Columns | None = None,
    units: ColumnUnits | None = None,
    *,
    projected: bool | None = None,
    select: Selection = None,
    group: Groups = None,
    r_range: RadialRange = None,
    covariance: Covariance = None,
) -> list[Table]:
    """Like `read_table`, for a file whose groups hold different measurements of one object.

    >>> len(qpfit.read_tables("data/mock_cluster_dispersions.csv"))
    1
    """
    return list(_read(source, columns, units, projected, select, group, r_range, covariance).values())


def read_raw(source: TableSource, *, select: Selection = None, group: Groups = None) -> RawTable:
    """Return the columns of a source before roles are assigned or values checked.

    The result has `len()`, `names` ("" for a column without one) and `columns`, each with `name`, `values` (numbers, or
    str objects if `is_text`), the mask `empty` and `unit`. It can be pickled, and passed to `read_table`.
    """
    raws = load(source, group)
    if len(raws) > 1:
        raise _several(source, [raw.group for raw in raws])
    return apply_select(raws[0], select)


def split_table(
    source: TableSource, by: str | int, *, select: Selection = None, group: Groups = None
) -> Iterator[tuple[str, RawTable]]:
    """Yield (name, raw table) for each value of the column `by`, in order of first appearance.

    Each table has all the columns.
    """
    return split(read_raw(source, select=select, group=group), by)


def _several(source: TableSource, groups: list[str]) -> InputError:
    """Return the error for a source with several tables where one is needed."""
    return InputError(f"{source} holds {len(groups)} tables ({listing(groups, 8)}); choose one with --group NAME")


def _read(
    source: TableSource,
    columns: Columns | None,
    units: ColumnUnits | None,
    projected: bool | None,
    select: Selection,
    group: Groups,
    r_range: RadialRange,
    covariance: Covariance,
) -> dict[str, Table]:
    """Return each profile of the source by its group's name.

    A group with nothing to fit is skipped, unless the user named it or no other is left.
    """
    for name, option in (("columns", columns), ("units", units)):
        if option is not None and not isinstance(option, Mapping):
            raise InputError(f"{name} must be a dict with roles as its keys, not {option!r}")
    columns, units = dict(columns or {}), dict(units or {})
    zero_point = units.pop("zero_point", None)
    if zero_point is not None and projected is None:
        projected = True
    raws = load(source, group)
    if covariance is not None and len(raws) > 1:
        raise InputError(f"{source} holds several tables; choose the one that the covariance is for with --group NAME")
    plans, tables, skipped = [], {}, {}
    with np.errstate(all="ignore"):  # whatever is not finite is refused by name afterwards
        for raw in raws:
            try:
                plans.append(_plan(raw, columns, units, projected, select, covariance))
            except NoProfileError as error:
                skipped[raw.group] = error
        if group is None:
            _refuse_rival_densities(source, plans)
        for raw, readings in plans:
            try:
                tables[raw.group] = _build(raw, readings, columns, r_range, zero_point)
            except NoProfileError as error:
                skipped = {raw.group: error} | skipped
    named = [name.strip("/") for name in group_names(group)]
    for name, reason in skipped.items():
        if not tables or name in named:
            raise InputError(str(reason))
    if skipped:
        note = f"Skipped {len(skipped)} groups with nothing to fit: {listing(skipped)}; --group NAME gives the reason."
        meta = next(iter(tables.values())).meta
        meta["notes"].append(note)
        if measured_groups := [raw.group for raw in raws if raw.group in skipped and names_dispersions(raw)]:
            meta["unused"] = meta.get("unused", []) + measured_groups
    return tables


def _plan(
    raw: RawTable, columns: Columns, units: ColumnUnits, projected: bool | None, select: Selection, given: Covariance
) -> tuple[RawTable, dict[str, ColumnConversion]]:
    """Return the chosen rows, and how to read each column that has a role."""
    matrices = {role: name for role, name in columns.items() if str(role).endswith(ENDING)}
    raw, owners = with_given_matrices(raw, given, matrices)
    roles: Columns = {role: name for role, name in columns.items() if role not in (*matrices, IGNORE)}
    raw, ignored = without_ignored(apply_select(raw, select), columns.get(IGNORE))
    raw, roles = with_named_edges(raw, roles)
    raw, roles, units = sum_gaussians(raw, roles, units)
    if owners and raw.meta.get("deconvolved"):
        raise InputError(f"{raw.source} is a multi-Gaussian expansion, which takes no covariance")
    shapes = {role: column for role, column in roles.items() if role in SHAPE_NAMES}
    chosen, role_notes = assign_roles(raw, {role: roles[role] for role in roles if role not in shapes}, units)
    for key in (key for key, choice in chosen.items() if choice.index in ignored and not raw.meta.get("deconvolved")):
        raise InputError(f"{raw.source}: column {chosen[key].index} is read as {key}; to ignore it, give {key}=none")
    raw = of_one_length(raw, (choice.index for choice in chosen.values()))
    raw, chosen = with_variances(circularise(raw.noting(*role_notes), chosen, shapes), chosen, owners)
    readings, unit_notes = settle_units(raw, chosen, units, projected)
    return raw.noting(*unit_notes), readings


def _refuse_rival_densities(source: TableSource, plans: list[tuple[RawTable, dict[str, ColumnConversion]]]) -> None:
    """Refuse a file in which several groups have the same kind of density, or a mass."""
    for role in (*DENSITIES, "mass"):
        groups = [raw.group for raw, readings in plans if role in readings]
        if len(groups) > 1:
            raise InputError(
                f"{source} has a {role} in each of {len(groups)} groups ({listing(groups, 4)}); "
                "choose one with --group NAME, or fit them all with qpfit batch"
            )


def _build(
    raw: RawTable,
    readings: dict[str, ColumnConversion],
    named: Columns,
    r_range: RadialRange,
    zero_point: UnitLike | None,
) -> Table:
    """Return the finished table of one profile, with its rows converted, checked and sorted."""
    raw, readings = with_shell_edges(raw, readings, list(named))
    as_given, raw = raw, fold_slit(raw, readings)
    readings = without_systemic(raw, readings)
    used = {reading.index for reading in readings.values()} | raw.consumed
    rows = load_radii(raw, readings)
    signed = rows if raw is as_given else load_radii(as_given, readings)
    notes = [*raw.notes, *check_one_object(raw, used, signed.values["radius"])]
    ignored = [index for index in range(len(raw.names)) if index not in used | raw.selected]
    notes += ignored_note(raw, ignored)
    rows, empty_radii = check_rows(cut_to_range(rows, r_range))
    if zero_point is not None:
        rows = to_magnitudes(rows, zero_point)

    units = {key: reading.unit for key, reading in rows.readings.items()} | {"radius": radius_unit(readings)}
    units.setdefault("sigma_t", units.get("sigma_theta"))
    keys = [key for key in _KEYS if key in rows.values]
    table = Table([Column(rows.values[key], name=key, unit=units[key.split("_error")[0]]) for key in keys], copy=False)
    table.meta = _meta(rows, keys, notes + rows.notes, empty_radii)
    for role, matrix in covariances_of(rows).items():
        table[role + ENDING] = Column(matrix, unit=None if (unit := units[role]) is None else unit**2)
        table.meta["columns"][role + ENDING] = "the matrix"
    if not raw.was_read_before:
        light = rows.readings.get("surface_brightness")
        table.meta.pop("passband", None)
        table.meta |= {"passband": band} if light and (band := band_named(raw.columns[light.index])) else {}
    unheeded = [] if ignores_rest(named.get(IGNORE)) else ignored
    if unused := unused_in_profile(raw, unheeded, readings, [role for role in named if is_none(named[role])]):
        table.meta["unused"] = unused
    return table


def _meta(rows: TableRows, keys: list[str], notes: list[str], empty_radii: list[float]) -> dict[str, Any]:
    """Return the table's metadata. One that was read before keeps its first source, origins and notes."""
    raw, readings = rows.raw, rows.readings
    origins = {key: raw.label(reading.index) for key, reading in readings.items()}
    if "sigma_theta" in origins:
        origins["sigma_t"] = f"{origins['sigma_theta']} and {origins['sigma_phi']}"
    if "radius" not in origins:
        origins["radius"] = f"{origins['r_inner']} and {origins['r_outer']}"
    meta = copy.deepcopy(raw.meta)
    source, logarithmic = raw.source, [key for key in keys if key in readings and readings[key].log]
    earlier = [str(note) for note in meta["notes"]] if isinstance(meta.get("notes"), list) else []
    if raw.was_read_before:
        before = {key: raw.names[reading.index] for key, reading in readings.items()}
        source = meta["source"]
        origins = {key: meta["columns"][name] for key, name in before.items() if name in meta["columns"]}
        logarithmic = [key for key in keys if key in logarithmic or before.get(key) in meta["logarithmic"]]
        empty_radii = sorted([*meta.get("empty_radii", []), *empty_radii])
        if "density" not in keys or readings["density"].unit is not None:
            earlier = [note for note in earlier if note != ASSUMED_VOLUME]
    return meta | {
        "source": source,
        "notes": list(dict.fromkeys(earlier + notes)),
        "columns": {key: origins[key] for key in keys if key in origins},
        "logarithmic": logarithmic,
        "empty_radii": empty_radii,
    }
