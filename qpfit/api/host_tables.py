"""A table of density, enclosed mass, potential or circular speed as an external mass."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.likelihood.host import HostRows
from qpfit.io.tables import RawColumn, RawTable, read_raw, read_table
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import COVARIANCE_WORD, ColumnMeaning, interpret, split_unit
from qpfit.io.tables.context_names import SPEED_ERROR
from qpfit.io.tables.roles import MEASURED, RADII
from qpfit.io.tables.unused import IGNORE, names_in
from qpfit.io.unit_parser import parse_unit
from qpfit.measurements import gravity
from qpfit.measurements.from_tables import series_of
from qpfit.measurements.series import Series
from qpfit.measurements.unit_system import unit_system_of
from qpfit.numerics.arrays import Array
from qpfit.options import HOST_ROLES
from qpfit.profiles.external import Host
from qpfit.profiles.matter import kind_named
from qpfit.units import LENGTH, Units, show
from qpfit.wording import listing

FEWEST_ROWS = 6  # in the table of an external mass
CONFLICT = 1.15  # another column whose enclosed mass differs by this factor describes something else
NAMES = {
    "circular speed": r"v_?c(?:irc(?:ular)?)?|circular[ _]?(?:speed|velocity)|v_?obs",
    "potential": r"potential|pot|phi|psi|Φ|ψ",
    "rotation speed": r"v_?rot",  # in a simulation's table it is the mean rotation, so it comes last
}
UNITS = {"radius": u.kpc, "potential": (u.km / u.s) ** 2} | dict.fromkeys(
    ("circular speed", "rotation speed"), u.km / u.s
)
LIKE_AN_ERROR = re.compile(r"(?i)err|unc|^e_|^(d|Δ|δ|delta_?)v|^(sig(ma)?|σ)(_?(v.*|minus|plus))?\b")
ORDER = ("circular speed", "mass", "density", "potential", "rotation speed")
ROLE = "external_mass"


@dataclass(frozen=True, eq=False)
class TabulatedHost(Host):
    """An external mass that was fitted to a table, whose rows it keeps for the verdict."""

    table: HostRows | None = None


def read_host(source: Any) -> Host:
    """Read a table as an external mass, by fitting a smooth density to it.

    Of several columns, the first in ORDER is fitted. A speed or a mass that contradicts it is named in a warning.
    """
    raw = read_raw(source)
    present = [quantity for quantity in ORDER if _has(raw, quantity)]
    if raw.positional or not (present or any(interpret(name).role in ("n", "surface_density") for name in raw.names)):
        raise InputError(
            f"the external table {raw.source} needs a header that names its columns: radius, and density, mass, "
            f"potential or v_circ; {raw.describe_columns()}. Or name them, as in Mass(path, columns=..., units=...) or "
            "--external PATH,radius=0,v_circ=1,radius_unit=kpc,v_circ_unit=km/s"
        )
    quantity, *others = present or ["density"]
    rows, units = _rows(raw, quantity)
    table = HostRows.fitted(rows)
    conflicts = (_conflict(raw, other, quantity, table) for other in others if other not in ("density", "potential"))
    first, last = (show(end, LENGTH, units) for end in table.covered)
    name = f"{quantity} in {raw.source}, extrapolated outside r = {first} to {last}"
    remarks = (*table.remarks, *filter(None, [*conflicts, _unused_errors(raw, quantity)]))
    return TabulatedHost(
        table.mass, units is not None, name, errors=table.errors, table=replace(table, remarks=remarks)
    )


def with_roles_as_names(source: Any, columns: Mapping[str, str | int], units: Mapping[str, Any]) -> RawTable:
    """Return a table with the user's columns named by their roles, and without the others that compete for them."""
    for role in (role for role in (*columns, *units) if role.removesuffix("_error") not in HOST_ROLES):
        raise InputError(f"{role!r} is no role of an external table; they are {', '.join(HOST_ROLES)}, and an _error")
    raw = read_raw(source)
    places = {role: raw.find(column) for role, column in columns.items()}
    names_quantity = bool(set(places) & set(HOST_ROLES[1:]))
    for index, meaning in enumerate(map(interpret, raw.names)):
        role = f"{meaning.role}{'_error' * bool(meaning.error)}"
        if index not in places.values() and (role == "radius" or not names_quantity):
            places.setdefault(role if meaning.role and role not in places else raw.names[index], index)

    def named(role: str, column: RawColumn) -> RawColumn:
        own = interpret(column.name)
        unit = units.get(role) or column.unit or own.unit or split_unit(column.name)[1]
        prefix = "" if not own.log or own.role is None else "ln_" if own.log == 1 else "log_"
        return replace(column, name=prefix + role, unit=unit)

    return replace(raw, columns=tuple(named(role, raw.columns[i]) for role, i in places.items()), positional=False)


def _unused_errors(raw: RawTable, quantity: str) -> Finding | None:
    """Return a warning if a speed or a potential has no errors, although a column's name looks like theirs."""
    names = [repr(name) for name in raw.names if LIKE_AN_ERROR.search(name)]
    if quantity not in NAMES or _error_columns(raw, quantity) or not names:
        return None
    wanted = f"{split_unit(raw.names[(_find(raw, quantity) or (0,))[0]])[0].strip()}_error"
    details = {"source": raw.source, "names": listing(names), "wanted": wanted}
    return Finding(What.HOST_COLUMNS, Severity.WARNING, details=details)


def _has(raw: RawTable, quantity: str) -> bool:
    """Return whether the table has a column of this quantity."""
    if quantity in NAMES:
        return _find(raw, quantity) is not None
    return any(meaning.role == quantity and not meaning.error for meaning in map(interpret, raw.names))


def _rows(raw: RawTable, quantity: str) -> tuple[Series, Units | None]:
    """Return one quantity of the table as a series of density or enclosed mass, and its units."""
    if quantity not in NAMES:
        rows, units = _of_matter(raw, quantity)
    elif any(COVARIANCE_WORD.search(matrix.name) for matrix in raw.matrices):
        rows, units = _of_correlated_speeds(raw, quantity)
    else:
        rows, units = _of_gravity(raw, quantity)
    _check_rows(raw, rows.radius[rows.value > 0])
    return rows, units


def _conflict(raw: RawTable, quantity: str, used: str, table: HostRows) -> Finding | None:
    """Return a warning if the mass from `quantity` and that from the column `used` differ by CONFLICT or more."""
    try:
        rows = _rows(raw, quantity)[0]
    except InputError:
        return None  # it is no description of a host
    ratio = float(np.median(rows.value / np.exp(table.mass(np.log(rows.radius)))))
    if 1 / CONFLICT < ratio < CONFLICT:
        return None
    details = {"column": quantity, "used": used, "source": raw.source}
    return Finding(What.HOST_CONFLICT, Severity.WARNING, ratio, details=details)


def _of_matter(raw: RawTable, role: str) -> tuple[Series, Units | None]:
    """Return a column of density or enclosed mass as a series, and its units."""
    table = read_table(raw)
    system = unit_system_of([table])
    role = next((name for name in (role, "mass", "density") if name in table.colnames), "")
    if not role or system.angular:
        raise InputError(
            f"the external table {raw.source} needs radii that are lengths, and a density, mass, potential or v_circ; "
            "for any other profile, fit it first and give its model"
        )
    kept = [name for name in table.colnames if name.startswith(("radius", "r_", "count", "weight", role))]
    series = series_of(table[kept], system)[0]
    if system.units is not None and series.amount != "Msun":
        raise InputError(f"the radii of the external table {raw.source} have a unit, so its {role} needs one of mass")
    if role == "mass" and series.edges is not None:
        series = replace(series, radius=series.edges[1], edges=None)
    return series, system.units


def _of_correlated_speeds(raw: RawTable, quantity: str) -> tuple[Series, Units | None]:
    """Return the enclosed mass that circular speeds with a covariance imply, and its units."""
    if quantity == "potential" or (column := _find(raw, quantity)) is None:
        raise InputError(f"the external table {raw.source} has a covariance, which a potential cannot take")
    table = read_table(raw, columns={"v_circ": column[0]})
    system = unit_system_of([table])
    if system.angular:
        raise InputError(f"the external table {raw.source} needs radii that are lengths")
    (speeds,) = series_of(table[[name for name in table.colnames if name.startswith(("radius", "v_circ"))]], system)
    return gravity.mass_from_speed(speeds), system.units


def _meanings(raw: RawTable, quantity: str) -> list[ColumnMeaning]:
    """Return what each column's name means, with `quantity` under the role "sigma_los".

    The tables' own parser reads each name, once the quantity is renamed to that one, which it knows.
    """
    meanings = []
    for name in raw.names:
        renamed, count = re.subn(rf"(?i)(?<![a-z])({NAMES[quantity]})(?![a-z])", "sigma_los", name)
        meaning = interpret(renamed)
        meanings.append(meaning if count or meaning.role is None else ColumnMeaning(qualifier="other"))
    return meanings


def _find(raw: RawTable, quantity: str) -> tuple[int, ColumnMeaning] | None:
    """Return the index of the quantity's column, and what else its name says: a unit, a logarithm or a square."""
    named = ((i, m) for i, m in enumerate(_meanings(raw, quantity)) if m.role == "sigma_los" and not m.qualifier)
    return next(((index, meaning) for index, meaning in named if not meaning.error), None)


def _error_columns(raw: RawTable, quantity: str) -> list[tuple[int, ColumnMeaning]]:
    """Return the index and the meaning of the quantity's error column, or of one for each side.

    Those that do not name the quantity must follow its column.
    """
    found: list[tuple[int, ColumnMeaning]] = []
    last = (_find(raw, quantity) or (-2,))[0]
    for index, (name, meaning) in enumerate(zip(raw.names, _meanings(raw, quantity), strict=True)):
        stem, unit = split_unit(name)
        if index == last + 1 and not found and "speed" in quantity and SPEED_ERROR.fullmatch(stem.strip()):
            meaning = ColumnMeaning(error="error", unit=unit)
        if meaning.error and not meaning.qualifier and (meaning.role == "sigma_los" or index == last + 1):
            found.append((index, meaning))
            last = index
    return [pair for pair in found if pair[1].error == "error"][:1] or found[:2]


def _values(raw: RawTable, quantity: str, index: int, meaning: ColumnMeaning) -> tuple[Array, bool]:
    """Return a column's values, in kpc and km/s if it has a unit; and whether it has one."""
    stated = parse_unit(raw.columns[index].unit or meaning.unit or "")
    wanted, values = UNITS[quantity] ** (2 if meaning.squared else 1), numbers(raw, index)
    if not stated.understood or (stated.unit is not None and not stated.unit.is_equivalent(wanted)):
        raise InputError(f"{raw.source}: the {quantity} is in {stated.text}, which is not a unit such as {wanted}")
    if meaning.log or stated.logarithmic:
        values = np.exp(values * (meaning.log or np.log(10)))
    values = values * (1.0 if stated.unit is None else stated.unit.to(wanted))
    return np.sqrt(np.maximum(values, 0)) if meaning.squared else values, stated.unit is not None


def _errors(raw: RawTable, quantity: str, column: tuple[int, ColumnMeaning], values: Array) -> Array | None:
    """Return how far each value moves when its column is moved by the error; None if there are no errors.

    An error without a unit shares that of the column.
    """
    if not (sides := _error_columns(raw, quantity)):
        return None
    (index, meaning), found = column, sides[0]
    sizes = np.mean([np.abs(numbers(raw, place)) for place, _ in sides], axis=0)
    if found[1].relative:
        return sizes * np.abs(values)
    own, stated = (parse_unit(raw.columns[i].unit or m.unit or "").unit for i, m in (found, column))
    if own is not None and stated is not None and own.is_equivalent(stated):
        sizes = sizes * own.to(stated)
    columns = list(raw.columns)
    columns[index] = replace(columns[index], values=numbers(raw, index) + sizes)
    return np.abs(_values(replace(raw, columns=tuple(columns)), quantity, index, meaning)[0] - values)


def _of_gravity(raw: RawTable, quantity: str) -> tuple[Series, Units | None]:
    """Return the enclosed mass that a column of circular speed or of potential implies, and its units."""
    radii = [(i, m) for i, m in enumerate(map(interpret, raw.names)) if m.role == "radius" and not m.error]
    if len(radii) != 1 or (column := _find(raw, quantity)) is None:
        raise InputError(f"the external table {raw.source} needs one column of radii; {raw.describe_columns()}")
    (radius, physical), (values, has_unit) = _values(raw, "radius", *radii[0]), _values(raw, quantity, *column)
    if physical != has_unit:
        raise InputError(
            f"{raw.source}: give units to both the radius and the {quantity}, as in 'r [kpc]', or to neither"
        )
    errors = _errors(raw, quantity, column, values)
    rows = np.flatnonzero((radius > 0) & np.isfinite(radius) & np.isfinite(values))
    rows = rows[np.argsort(radius[rows])]
    radius, values, errors = radius[rows], values[rows], None if errors is None else errors[rows]
    _check_rows(raw, radius)

    def refuse(row: Any, fault: str) -> InputError:
        return InputError(f"{raw.where(rows[row])}: the {quantity} {fault}; leave out such rows")

    if errors is not None and not np.all(errors > 0):
        raise refuse(np.argmin(errors > 0), "needs a positive error")
    units = Units() if physical else None
    if quantity != "potential":
        if np.any(values <= 0):
            raise refuse(np.argmax(values <= 0), "must be positive")
        speeds = Series("v_circ", raw.source, radius, values, None if errors is None else np.array([errors] * 2))
        return gravity.mass_from_speed(speeds), units
    errors = gravity.potential_errors(radius, values, numbers(raw, column[0])[rows]) if errors is None else errors
    if (row := gravity.first_reversal(values, errors)) is not None:
        raise refuse(row, "must change smoothly and in one direction")
    series = gravity.mass_from_potential(raw.source, radius, values, errors)
    if len(series) < FEWEST_ROWS - 1:
        raise InputError(f"the potential in {raw.source} changes too little beside its noise or its last digit")
    return series, units


def _check_rows(raw: RawTable, radius: Array) -> None:
    """Refuse radii that are too few, or that do not rise strictly."""
    if len(radius) < FEWEST_ROWS or np.any(np.diff(radius) <= 0):
        raise InputError(f"the external table {raw.source} needs at least {FEWEST_ROWS} rows, each at its own radius")


def without_host_columns(options: dict[str, Any]) -> tuple[dict[str, Any], list[str | int]]:
    """Return the reading options for the table's own quantities, and the columns that hold external masses."""
    names = names_in(options["columns"][ROLE])
    own = {name: {k: v for k, v in (options.get(name) or {}).items() if k != ROLE} for name in ("columns", "units")}
    ignored = own["columns"].get(IGNORE, [])
    if ignored != "*":  # the hosts' columns are used, although not by the table's reader
        own["columns"][IGNORE] = [*names, *names_in(ignored)]
    return options | own, names


def hosts_in(source: Any, options: dict[str, Any], names: list[str | int], own: Table) -> tuple[Host, ...]:
    """Return an external mass for each of the named columns of enclosed mass.

    Without a unit of their own they take that of the mass in the table `own`.
    """
    columns, units = (
        {k: v for k, v in (options.get(name) or {}).items() if k in RADII} for name in ("columns", "units")
    )
    unit = (options.get("units") or {}).get(ROLE) or _mass_unit(own)
    reading = {"select": options.get("select"), "group": options.get("group")}
    hosts = []
    for name in names:
        roles = dict.fromkeys(MEASURED) | columns | {"mass": name}
        table = read_table(source, roles, units | {"mass": unit}, **reading)
        table.meta["source"] = f"{table.meta['source']}, column {name!r}"
        hosts.append(replace(read_host(table), kind=kind_named(str(name))))
    own.meta["notes"].append(f"The enclosed mass in {', '.join(map(repr, names))} was added as external mass.")
    return tuple(hosts)


def _mass_unit(table: Table) -> Any:
    """Return the unit of mass that a table's mass or density column implies, if any."""
    if "mass" in table.colnames:
        return table["mass"].unit
    has_units = "density" in table.colnames and table["density"].unit and table["radius"].unit
    return table["density"].unit * table["radius"].unit ** 3 if has_units else None
