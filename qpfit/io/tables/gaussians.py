"""A multi-Gaussian expansion, whose rows are coefficients: it is summed into a table of surface density."""

import re
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import LN10, interpret
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import UnitLike, parse_unit

NAMES = {
    "gaussian_peak": r"i_?0?|surf(?:ace)?(?:_?(?:lum|pot|density|brightness|pc))?|intensity|peak",
    "gaussian_sigma": r"sigma(?:_?(?:lum|pot|obs))?|sig|σ",
    "axis_ratio": r"q(?:_?obs)?(?:_?(?:lum|pot))?'?|axis_?ratio",
}
SUMMED_AS = {"gaussian_peak": "surface_density", "gaussian_sigma": "radius"}
_LOGARITHM = re.compile(r"^(log_?10|log|lg|ln)[ _]?", re.IGNORECASE)
MOST_GAUSSIANS = 60
INNERMOST, OUTERMOST = 0.5, 3.0  # in σ of the narrowest and widest Gaussian: beyond, the sum is not the galaxy
ROWS_PER_E_FOLD = 10
ACCURACY = 0.02  # an expansion states no errors, and follows its image to about this
_COLUMNS = "--columns gaussian_peak=0,gaussian_sigma=1,axis_ratio=2"


def sum_gaussians(raw: RawTable, columns: Columns, units: ColumnUnits) -> tuple[RawTable, Columns, ColumnUnits]:
    """The table, the columns that are left to assign, and the units. Any other table is returned as it is."""
    prefixes = {_LOGARITHM.sub("", role): _base(role) for role in columns}
    found = _coefficient_columns(raw, {_LOGARITHM.sub("", role): column for role, column in columns.items()})
    if not found:
        return raw, columns, units
    units, linear = dict(units), {}
    for role, summed_as in SUMMED_AS.items():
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
            f"{raw.where(int(np.argmax(wrong)))}: a Gaussian needs a positive peak and sigma, and an axis ratio "
            "above 0 and at most 1"
        )
    width = sigma * np.sqrt(q)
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
    if length is None and brightness is None and not units:
        note += " The table states no units: the usual ones are --units radius=arcsec,surface_density=Lsun/pc2."
    table = replace(raw, columns=summed, positions=np.arange(1, len(radius) + 1), position_word="sampled row")
    table = replace(table, positional=False, selected=frozenset(), meta=raw.meta | {"deconvolved": True})
    return table.noting(note), {}, units


def expansion_hint(raw: RawTable) -> str:
    """For a table without a radius."""
    return f". If it is a multi-Gaussian expansion, give {_COLUMNS}" if "axis_ratio" in _by_name(raw) else ""


def _base_of_column(name: str, role: str) -> float:
    match = _match(name, role)
    return _base(name) or (interpret("radius" + match[2]).log if match else 0.0)


def _base(name: str) -> float:
    """The natural logarithm of the base that the name starts with, or 0."""
    match = _LOGARITHM.match(name.strip())
    return 0.0 if match is None else 1.0 if match[1].lower() == "ln" else LN10


def _coefficient_columns(raw: RawTable, columns: Columns) -> dict[str, int]:
    if {"gaussian_peak", "gaussian_sigma"} & set(columns):
        given = {role: raw.find(column) for role, column in columns.items() if role in NAMES and column is not None}
        if not {"gaussian_peak", "gaussian_sigma"} <= set(given) or len(given) < len(columns):
            raise InputError(f"--columns: a multi-Gaussian expansion takes these roles and no others: {_COLUMNS}")
        return _by_name(raw) | given
    if columns or not 0 < len(raw) <= MOST_GAUSSIANS or any(interpret(name).role == "radius" for name in raw.names):
        return {}
    if raw.positional and _looks_like_coefficients(raw):
        raise InputError(
            f"{raw.source} has no header, and looks like a multi-Gaussian expansion. If it is one, give {_COLUMNS}; "
            "if it is a profile, give --columns radius=0,density=1"
        )
    named = _by_name(raw)
    return named if len(named) == len(NAMES) else {}


def _match(name: str, role: str) -> re.Match[str] | None:
    """The second group is whatever follows the name, such as a unit."""
    stem = _LOGARITHM.sub("", re.sub(r"(?i)^(log10|log|lg|ln)\((.*?)\)", r"\1 \2", name.strip()))
    return re.fullmatch(rf"({NAMES[role]})([\s_\[(].*|)", stem, re.IGNORECASE)


def _by_name(raw: RawTable) -> dict[str, int]:
    return {role: i for role in NAMES for i, name in reversed(list(enumerate(raw.names))) if _match(name, role)}


def _unit(raw: RawTable, index: int, role: str) -> UnitLike | None:
    column = raw.columns[index]
    match = _match(column.name, role)
    return column.unit or interpret("radius" + match[2] if match else column.name).unit


def _looks_like_coefficients(raw: RawTable) -> bool:
    if len(raw) < 3 or len(raw.columns) not in (3, 4) or any(column.is_text for column in raw.columns):
        return False
    peak, sigma, q = (column.values for column in raw.columns[:3])
    return bool(
        peak[0] > peak[-1] > 0 and np.all(np.diff(sigma) >= 0) and sigma[0] > 0 and np.all((q > 0.1) & (q <= 1))
    )
