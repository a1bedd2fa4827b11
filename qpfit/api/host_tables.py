"""A table of density, enclosed mass, potential or circular speed as an external mass."""

import re
from typing import Any

import numpy as np
import scipy
from astropy import units as u

from qpfit.errors import InputError
from qpfit.io.tables import RawTable, read_raw, read_table
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import Meaning, interpret
from qpfit.io.unit_parser import parse_unit
from qpfit.measurements.from_tables import series_of
from qpfit.measurements.unit_system import unit_system_of
from qpfit.numerics.arrays import Array
from qpfit.options import SOLAR_MAGNITUDE
from qpfit.profiles.external import Host
from qpfit.profiles.tabulated import from_densities, from_masses
from qpfit.units import LENGTH, Units, show

FEWEST_ROWS = 6
NAMES = {
    "circular speed": r"v_?c(?:irc(?:ular)?)?|v_?rot|circular[ _]?(?:speed|velocity)",
    "potential": r"potential|pot|phi|psi|Φ|ψ",
}
UNITS = {"radius": u.kpc, "circular speed": u.km / u.s, "potential": (u.km / u.s) ** 2}


def read_host(source: Any) -> Host:
    """Of several columns, the first of circular speed, mass, density and potential is used."""
    raw = read_raw(source)
    if speed := _find(raw, "circular speed"):
        return _from_gravity(raw, "circular speed", speed)
    has_mass = any(interpret(name).role in ("mass", "density") for name in raw.names)
    if not has_mass and (potential := _find(raw, "potential")):
        return _from_gravity(raw, "potential", potential)
    if raw.positional:
        raise InputError(
            f"the external table {raw.source} needs a header that names its columns: radius, and density, mass, "
            "potential or v_circ"
        )
    return _from_matter(raw)


def _from_matter(raw: RawTable) -> Host:
    table = read_table(raw)
    system = unit_system_of([table], None, SOLAR_MAGNITUDE)
    role = next((role for role in ("mass", "density") if role in table.colnames), None)
    if role is None or system.angular:
        raise InputError(
            f"the external table {raw.source} needs radii that are lengths, and a density, mass, potential or v_circ; "
            "for any other profile, fit it first and give its model"
        )
    kept = [name for name in table.colnames if name.startswith(("radius", "r_", role))]
    series = series_of(table[kept], system)[0]
    if system.units is not None and series.amount != "Msun":
        raise InputError(f"the radii of the external table {raw.source} have a unit, so its {role} needs one of mass")
    series = series.take(series.value > 0)
    radius = series.edges[1] if role == "mass" and series.edges is not None else series.radius
    weights = np.ones(len(series)) if series.error is None else series.value / series.error.mean(axis=0)
    return _host(raw, role, np.log(radius), np.log(series.value), weights, system.units)


def _find(raw: RawTable, quantity: str) -> tuple[int, Meaning] | None:
    """The column, and what the rest of its name says: a unit, a logarithm or a square."""
    for index, name in enumerate(raw.names):
        # The tables' own parser reads the rest, once the quantity is renamed to one that it knows.
        renamed, count = re.subn(rf"(?i)(?<![a-z])({NAMES[quantity]})(?![a-z])", "sigma_los", name)
        meaning = interpret(renamed)
        if count and meaning.role == "sigma_los" and not (meaning.qualifier or meaning.error):
            return index, meaning
    return None


def _values(raw: RawTable, quantity: str, index: int, meaning: Meaning) -> tuple[Array, bool]:
    """In kpc and km/s if the column has a unit, and whether it has."""
    stated = parse_unit(raw.columns[index].unit or meaning.unit or "")
    wanted, values = UNITS[quantity] ** (2 if meaning.squared else 1), numbers(raw, index)
    if not stated.understood or (stated.unit is not None and not stated.unit.is_equivalent(wanted)):
        raise InputError(f"{raw.source}: the {quantity} is in {stated.text}, which is not a unit such as {wanted}")
    if meaning.log or stated.logarithmic:
        values = np.exp(values * (meaning.log or np.log(10)))
    values = values * (1.0 if stated.unit is None else stated.unit.to(wanted))
    return np.sqrt(np.maximum(values, 0)) if meaning.squared else values, stated.unit is not None


def _from_gravity(raw: RawTable, quantity: str, column: tuple[int, Meaning]) -> Host:
    radii = [(i, m) for i, m in enumerate(map(interpret, raw.names)) if m.role == "radius" and not m.error]
    if len(radii) != 1:
        raise InputError(f"the external table {raw.source} needs one column of radii; {raw.describe_columns()}")
    (radius, physical), (values, has_unit) = _values(raw, "radius", *radii[0]), _values(raw, quantity, *column)
    if physical != has_unit:
        raise InputError(
            f"{raw.source}: give units to both the radius and the {quantity}, as in 'r [kpc]', or to neither"
        )
    rows = np.flatnonzero((radius > 0) & np.isfinite(radius) & np.isfinite(values))
    rows = rows[np.argsort(radius[rows])]
    log_r, values = np.log(radius[rows]), values[rows]
    _check_rows(raw, log_r)
    if quantity == "potential":  # of either sign, and with any zero
        values = scipy.interpolate.make_interp_spline(log_r, values, k=5)(log_r, 1) * np.sign(values[-1] - values[0])
    if np.any(values <= 0):
        fault = "must be positive" if quantity != "potential" else "must change smoothly and in one direction"
        raise InputError(f"{raw.where(rows[np.argmax(values <= 0)])}: the {quantity} {fault}; leave out such rows")
    log_mass = log_r + np.log(values) * (1 if quantity == "potential" else 2)
    return _host(raw, quantity, log_r, log_mass, np.ones(len(rows)), Units() if physical else None)


def _check_rows(raw: RawTable, log_r: Array) -> None:
    if len(log_r) < FEWEST_ROWS or np.any(np.diff(log_r) <= 0):
        raise InputError(f"the external table {raw.source} needs at least {FEWEST_ROWS} rows, each at its own radius")


def _host(raw: RawTable, quantity: str, log_r: Array, logs: Array, weights: Array, units: Units | None) -> Host:
    _check_rows(raw, log_r)
    mass = (from_densities if quantity == "density" else from_masses)(log_r, logs, weights)
    first, last = (show(np.exp(end), LENGTH, units) for end in log_r[[0, -1]])
    return Host(mass, units is not None, f"{quantity} in {raw.source}, extrapolated outside r = {first} to {last}")
