"""Magnitudes that are named by their band alone, such as m_V or gmag. An enclosed mass can look just like them."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.column_names import ColumnMeaning, interpret, split_unit
from qpfit.io.tables.raw import RawColumn, RawTable

_BAND = r"(?:[UBVRIJHKYGugrizy]|Ks|[NF]UV|W[1-4]|[Ff]\d{3}[WMNwmn])"
_MAGNITUDE = re.compile(
    rf"(?<![A-Za-z])(?:(?:m|(?i:mag))[_ ]?{_BAND}|{_BAND}[_ ]?(?i:mag)|(?i:mag(?:nitude)?))(?![A-Za-z])"
)
_ALSO_A_MASS = re.compile(r"m[_ ]?[rRgGiH]")  # within r; of gas, or of hydrogen
_QUANTITY = re.compile(r"(?i)^(?:mu|μ|µ|sb|mag(?:nitude)?|m(?=[_ ]|[A-Z]$)|surface[ _]?brightness)|mag$")
_ANY_BAND = re.compile(
    r"[UBVRIJHK][cpjC]|(?i:[ubvrijhkygzl]|ks|[nf]uv|w[1-4]|[br]p|vis|nir|h(?:a|alpha)"
    r"|f\d{3,4}[a-z]{0,2}|(?:ch|irac|mips|wise)\d*|\d[.p]\d(?:um)?|\d+(?:um|nm))"
)
_SAME_BAND = {"RC": "R", "IC": "I", "KP": "K", "KS": "Ks"}
USUAL = 10.0, 35.0  # mag/arcsec²; within this range, a name such as m_r is a magnitude and not a mass
CLEAR_TREND = 0.7  # the least rank correlation with the radius, for magnitudes to be a surface brightness


def mark_magnitudes(
    raw: RawTable, meanings: list[ColumnMeaning], taken: Collection[int], notes: list[str]
) -> list[ColumnMeaning]:
    """Return the meanings, with magnitudes that grow fainter outwards marked as a surface brightness.

    It is for a table without any other density.
    """
    radius = next((i for i, m in enumerate(meanings) if m.role in ("radius", "r_outer") and not m.error), None)
    if radius is None or raw.columns[radius].is_text:
        return meanings
    marked = list(meanings)
    for index, column in enumerate(raw.columns):
        stem, unit = split_unit(column.name)
        match, unit = _MAGNITUDE.fullmatch(stem.strip()), str(column.unit or unit or "")
        if not match or index in taken or column.is_text or (unit and "mag" not in unit):
            continue
        values, radii = (np.asarray(c.values, float) for c in (column, raw.columns[radius]))
        filled = ~column.empty & np.isfinite(values + radii)
        if filled.sum() < 3 or (_ALSO_A_MASS.fullmatch(match[0]) and not unit and not _is_usual(values[filled])):
            continue
        if _trend(np.abs(radii[filled]), values[filled]) < CLEAR_TREND:
            if any(m.role and m.role.startswith(("sigma", "v_rms", "beta")) for m in meanings):
                continue  # such as the mean magnitude of each bin's stars
            raise InputError(
                f"{raw.source}: {raw.label(index)} looks like magnitudes, but does not grow fainter outwards as a "
                f"surface brightness does. If it is one, give --columns surface_brightness={index}; if each row is a "
                "star, use --stars; and magnitudes within apertures must first be turned into a profile"
            )
        notes.append(f"The {raw.label(index)} was read as magnitudes per area; --columns ROLE=COLUMN changes this.")
        for other, name in enumerate(raw.names):
            if (found := _MAGNITUDE.search(name)) and found[0] == match[0] and other not in taken:
                marked[other] = replace(interpret(name.replace(match[0], "mu", 1)), qualifier=match[0])
    return marked


def band_named(column: RawColumn) -> tuple[str, str] | None:
    """Return the band of a column of magnitudes, and any system that it states, such as ("Ks", "AB")."""
    stem = _QUANTITY.sub(" ", split_unit(column.name)[0])
    bands = [word for word in re.split(r"[\s_(),'-]+", stem) if _ANY_BAND.fullmatch(word)]
    if not bands:
        return None
    # Only where a small letter is a band of its own does the case count.
    band = bands[0] if bands[0] in "ugrizy" else _SAME_BAND.get(bands[0].upper(), bands[0].upper())
    band += "W" * bool(re.fullmatch(r"F\d{3}", band))
    system = re.search(r"(?<![A-Za-z])(AB|[Vv]ega|VEGA)(?:mag)?(?![A-Za-z])", f"{column.name} {column.unit or ''}")
    return band, "" if system is None else "AB" if system[1] == "AB" else "Vega"


def _is_usual(values: np.ndarray) -> bool:
    """Return whether the values lie where surface brightnesses do. The logarithms of masses stay below 15."""
    low, high = np.percentile(values, (10, 90))
    return bool(low > USUAL[0] and 15 < high < USUAL[1])


def _trend(radii: np.ndarray, values: np.ndarray) -> float:
    """Return the rank correlation of the values with the radii."""
    return float(np.nan_to_num(np.asarray(np.corrcoef(np.argsort(np.argsort([radii, values]))))[0, 1]))
