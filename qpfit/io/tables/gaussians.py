"""A multi-Gaussian expansion, whose rows are coefficients: it is summed into a table of surface density."""

import re
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import interpret
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import UnitLike

NAMES = {
    "gaussian_peak": r"i_?0?|surf(?:ace)?(?:_?(?:lum|pot|density|brightness))?|intensity|peak",
    "gaussian_sigma": r"sigma(?:_?(?:lum|pot|obs))?|sig|σ",
    "axis_ratio": r"q(?:_?obs)?(?:_?(?:lum|pot))?'?|axis_?ratio",
}
MOST_GAUSSIANS = 60
INNERMOST, OUTERMOST = 0.5, 3.0  # in σ of the narrowest and widest Gaussian: beyond, the sum is not the galaxy
ROWS_PER_E_FOLD = 10
ACCURACY = 0.02  # an expansion states no errors, and follows its image to about this
_COLUMNS = "--columns gaussian_peak=0,gaussian_sigma=1,axis_ratio=2"


def sum_gaussians(raw: RawTable, columns: Columns) -> tuple[RawTable, Columns]:
    """The table and the columns that are left to assign. Any other table is returned as it is."""
    found = _coefficient_columns(raw, columns)
    if not found:
        return raw, columns
    peak, sigma = numbers(raw, found["gaussian_peak"]), numbers(raw, found["gaussian_sigma"])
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
    length, brightness = (_unit(raw, found[role], role) for role in ("gaussian_sigma", "gaussian_peak"))
    made = {"radius": (radius, length), "surface_density": (surface, brightness)}
    made["surface_density_error"] = ACCURACY * surface, brightness
    summed = tuple(RawColumn(name, values, np.zeros(len(radius), bool), unit) for name, (values, unit) in made.items())
    note = (
        f"This is a multi-Gaussian expansion, and it was made spherical: each of its {len(raw)} Gaussians got the "
        f"width σ√q, which keeps its peak and its light. The sum is fitted from {first:.3g} to {last:.3g}, with "
        f"nominal errors of {ACCURACY:.0%}."
    )
    if length is None and brightness is None:
        note += " The table states no units: the usual ones are --units radius=arcsec,surface_density=Lsun/pc2."
    table = replace(raw, columns=summed, positions=np.arange(1, len(radius) + 1), position_word="sampled row")
    return replace(table, positional=False, selected=frozenset()).noting(note), {}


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
    return re.fullmatch(rf"({NAMES[role]})([\s_\[(].*|)", name.strip(), re.IGNORECASE)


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
