"""A multi-Gaussian expansion, whose rows are coefficients: it is summed into a table of surface density."""

import re
from dataclasses import replace

import astropy.units as u
import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import LN10, interpret
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import UnitLike, parse_unit

NAMES = {
    "gaussian_peak": r"i_?0?|surf(?:ace)?(?:_?(?:lum|pot|density|brightness|pc))?|intensity|peak",
    "gaussian_total": r"total(?:_?(?:counts|flux|light|lum(?:inosity)?))?|lum(?:inosity)?|l_?tot(?:al)?|flux",
    "gaussian_sigma": r"sigma(?:_?(?:lum|pot|obs))?|sig|σ",
    "axis_ratio": r"q(?:_?obs)?(?:_?(?:lum|pot))?'?|axis_?ratio",
}
SIZES = {"gaussian_peak", "gaussian_total"}  # either says how bright a Gaussian is
_LOGARITHM = re.compile(r"^(log_?10|log|lg|ln)[ _]?", re.IGNORECASE)
MOST_GAUSSIANS = 60  # rows; a longer table is an expansion only if the user says so
INNERMOST, OUTERMOST = 0.5, 3.0  # in σ of the narrowest and widest Gaussian: beyond, the sum is not the galaxy
ROWS_PER_E_FOLD = 10  # in radius, of the table that the sum is sampled into
ACCURACY = 0.02  # an expansion states no errors, and follows its image to about this
_COLUMNS = "--columns gaussian_peak=0,gaussian_sigma=1,axis_ratio=2, with gaussian_total for a total light"


def sum_gaussians(raw: RawTable, columns: Columns, units: ColumnUnits) -> tuple[RawTable, Columns, ColumnUnits]:
    """Sum a multi-Gaussian expansion into a surface density; any other table is returned as it is.

    Returns the table, the columns that are left to assign, and the units.
    """
    prefixes = {_LOGARITHM.sub("", role): _base(role) for role in columns}
    found = _coefficient_columns(raw, {_LOGARITHM.sub("", role): column for role, column in columns.items()})
    if not found:
        return raw, columns, units
    units, linear = dict(units), {}
    (size,) = SIZES & set(found)
    units_of_size = "surface_density" if size == "gaussian_peak" else size
    for role, summed_as in ((size, units_of_size), ("gaussian_sigma", "radius")):
        own, given = (parse_unit(unit or "") for unit in (_unit(raw, found[role], role), units.get(summed_as)))
        base = (
            prefixes.get(role)
            or _base_of_column(raw.names[found[role]], role)
            or LN10 * (own.logarithmic or given.logarithmic)
        )
        values = numbers(raw, found[role])
        linear[role] = np.exp(base * values) if base else values, own.unit if own.logarithmic else own.text or None
        units |= {summed_as: given.unit} if given.logarithmic else {}
        if base:
            raw = raw.noting(f"The {raw.label(found[role])} was read as a logarithm.")
    (peak, brightness), (sigma, length) = linear.values()
    q = numbers(raw, found["axis_ratio"]) if "axis_ratio" in found else np.ones(len(raw))
    if (wrong := ~(np.isfinite(peak * sigma) & (peak > 0) & (sigma > 0) & (q > 0) & (q <= 1))).any():
        raise InputError(
            f"{raw.where(int(np.argmax(wrong)))}: a Gaussian needs a positive peak or total, a positive sigma, and an "
            "axis ratio above 0 and at most 1"
        )
    width = sigma * np.sqrt(q)
    if size == "gaussian_total":
        peak, brightness = peak / (2 * np.pi * width**2), _per_area(raw, brightness, length, units)
        units.pop(size, None)
        raw = raw.noting(f"The {raw.label(found[size])} is each Gaussian's total light, 2π σ² q times its peak.")
    first, last = INNERMOST * width.min(), OUTERMOST * width.max()
    radius = np.geomspace(first, last, max(int(ROWS_PER_E_FOLD * np.log(last / first)), 12))
    surface = np.exp(-((radius[:, None] / width) ** 2) / 2) @ peak
    made = {"radius": (radius, length), "surface_density": (surface, brightness)}
    made["surface_density_error"] = ACCURACY * surface, brightness
    summed = tuple(RawColumn(name, values, np.zeros(len(radius), bool), unit) for name, (values, unit) in made.items())
    note = (
        f"This is a multi-Gaussian expansion, and it was made spherical: each of its {len(raw)} Gaussians got the "
        f"width σ√q, which keeps its peak and its light. The sum is fitted from {first:.3g} to {last:.3g}, with "
        f"nominal errors of {ACCURACY:.0%}."
    )
    if length is None and brightness is None and not units and size == "gaussian_peak":
        note += " The table states no units: the usual ones are --units radius=arcsec,surface_density=Lsun/pc2."
    table = replace(raw, columns=summed, positions=np.arange(1, len(radius) + 1), position_word="sampled row")
    table = replace(table, positional=False, matrices=(), selected=frozenset(), meta=raw.meta | {"deconvolved": True})
    return table.noting(note), {}, units


def _per_area(raw: RawTable, total: UnitLike | None, length: UnitLike | None, units: ColumnUnits) -> UnitLike | None:
    """Return the unit of the peaks that follow from totals. Counts in a detector stay plain numbers."""
    if units.get("surface_density") is not None:
        raise InputError(f"{raw.source} has totals, so give their unit, as in --units gaussian_total=Lsun")
    amount, side = (
        parse_unit(unit or "").unit for unit in (units.get("gaussian_total") or total, units.get("radius") or length)
    )
    if amount is None or not amount.is_equivalent((u.Lsun, u.Msun)):
        return None
    side = side * u.pix if side is not None and (side * u.pix).is_equivalent((u.m, u.rad)) else side
    if side is None or not side.is_equivalent((u.m, u.rad)):
        raise InputError(f"{raw.source}: the totals are in {amount}, so give the widths' unit with --units radius=UNIT")
    return amount / side**2


def expansion_hint(raw: RawTable) -> str:
    """Return advice for the message about a table without a radius, if it may be an expansion; else ""."""
    return f". If it is a multi-Gaussian expansion, give {_COLUMNS}" if "axis_ratio" in _by_name(raw) else ""


def _base_of_column(name: str, role: str) -> float:
    """Return the natural logarithm of the base if a coefficient's name marks a logarithm, or 0."""
    match = _match(name, role)
    return _base(name) or (interpret("radius" + match[2]).log if match else 0.0)


def _base(name: str) -> float:
    """Return the natural logarithm of the base that the name starts with, or 0."""
    match = _LOGARITHM.match(name.strip())
    return 0.0 if match is None else 1.0 if match[1].lower() == "ln" else LN10


def _coefficient_columns(raw: RawTable, columns: Columns) -> dict[str, int]:
    """Return the column of each coefficient of an expansion, or nothing if the table is not one."""
    if {*SIZES, "gaussian_sigma"} & set(columns):
        given = {role: raw.find(column) for role, column in columns.items() if role in NAMES and column is not None}
        if len(SIZES & set(given)) != 1 or "gaussian_sigma" not in given or len(given) < len(columns):
            raise InputError(f"--columns: a multi-Gaussian expansion takes these roles and no others: {_COLUMNS}")
        if (peak := given.get("gaussian_peak")) is not None and raw.names[peak].lower().startswith("total"):
            raise InputError(f"{raw.source}: {raw.label(peak)} is no peak; give it the role gaussian_total")
        return {role: index for role, index in _by_name(raw).items() if role not in SIZES} | given
    if columns or not 0 < len(raw) <= MOST_GAUSSIANS or any(interpret(name).role == "radius" for name in raw.names):
        return {}
    if raw.positional and _looks_like_coefficients(raw):
        raise InputError(
            f"{raw.source} has no header, and looks like a multi-Gaussian expansion. If it is one, give {_COLUMNS}; "
            "if it is a profile, give --columns radius=0,density=1"
        )
    named = _by_name(raw)
    if "gaussian_peak" in named:
        named.pop("gaussian_total", None)
    return named if len(named) == len(NAMES) - 1 and SIZES & set(named) else {}


def _match(name: str, role: str) -> re.Match[str] | None:
    """Match a column's name to the spellings of a role. The second group is whatever follows, such as a unit."""
    stem = _LOGARITHM.sub("", re.sub(r"(?i)^(log10|log|lg|ln)\((.*?)\)", r"\1 \2", name.strip()))
    return re.fullmatch(rf"({NAMES[role]})([\s_\[(].*|)", stem, re.IGNORECASE)


def _by_name(raw: RawTable) -> dict[str, int]:
    """Return the first column whose name suits each coefficient."""
    return {role: i for role in NAMES for i, name in reversed(list(enumerate(raw.names))) if _match(name, role)}


def _unit(raw: RawTable, index: int, role: str) -> UnitLike | None:
    column = raw.columns[index]
    match = _match(column.name, role)
    return column.unit or interpret("radius" + match[2] if match else column.name).unit


def _looks_like_coefficients(raw: RawTable) -> bool:
    """Return whether unnamed columns look like falling peaks, rising widths and axis ratios."""
    if len(raw) < 3 or len(raw.columns) not in (3, 4) or any(column.is_text for column in raw.columns):
        return False
    peak, sigma, q = (column.values for column in raw.columns[:3])
    return bool(
        peak[0] > peak[-1] > 0 and np.all(np.diff(sigma) >= 0) and sigma[0] > 0 and np.all((q > 0.1) & (q <= 1))
    )
