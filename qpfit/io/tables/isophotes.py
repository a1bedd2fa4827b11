"""Tables of isophotes: circularised radii, and magnitudes from intensities and a zero point."""

import math
import re
from dataclasses import replace

import astropy.units as u
import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import SEMI_MAJOR
from qpfit.io.tables.column_units import MAG_PER_ARCSEC2, ColumnConversion
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.roles import ERRORS, RADII, ColumnChoice, is_none
from qpfit.io.tables.row_checks import TableRows, radius_unit
from qpfit.io.text_header import squeeze
from qpfit.io.unit_parser import UnitLike, parse_unit, without_column_number

SHAPE_NAMES = {
    "ellipticity": ("ellipticity", "ellip", "ell", "eps", "epsilon"),
    "axis_ratio": ("axisratio", "q", "b/a"),
}
MAG_PER_E_FOLD = 2.5 / math.log(10)


def circularise(raw: RawTable, chosen: dict[str, ColumnChoice], shapes: Columns) -> RawTable:
    """Turn semi-major axes a into a √(b/a), the radii of circles with the isophotes' areas."""
    is_major_axis = "radius" in chosen and chosen["radius"].meaning.qualifier == SEMI_MAJOR
    given = {role: raw.find(column) for role, column in shapes.items() if column is not None and not is_none(column)}
    if len(given) > 1:
        raise InputError("--columns: give ellipticity or axis_ratio, not both")
    if is_major_axis and not shapes:
        names = [squeeze(without_column_number(name)) for name in raw.names]
        given = {role: names.index(name) for role, known in SHAPE_NAMES.items() for name in known if name in names}
    if not given:
        advice = "The radii are semi-major axes; --columns ellipticity=COLUMN or axis_ratio=COLUMN circularises them."
        return raw.noting(advice) if is_major_axis else raw

    role, index = next(iter(given.items()))
    ratio = 1 - numbers(raw, index) if role == "ellipticity" else numbers(raw, index)
    impossible = (ratio <= 0) | (ratio > 1)
    if impossible.any():
        raise InputError(
            f"{raw.where(int(np.argmax(impossible)))}: {raw.label(index)} is no {role.replace('_', ' ')}, which lies "
            f"between 0 and 1; correct the row, or give --columns {role}=none"
        )
    columns = list(raw.columns)
    for key in (key for key in chosen if key in RADII):
        choice, axis = chosen[key], numbers(raw, chosen[key].index)
        if choice.meaning.log or parse_unit(columns[choice.index].unit or choice.meaning.unit or "").logarithmic:
            radius = axis + 0.5 * np.log(ratio) / (choice.meaning.log or math.log(10))
        else:
            radius = np.where(axis == 0, 0, axis * np.sqrt(ratio))
        columns[choice.index] = replace(columns[choice.index], values=radius, empty=np.isnan(radius))
    formula = "√(1 − ellipticity)" if role == "ellipticity" else "√(b/a)"
    return replace(raw, columns=tuple(columns), consumed=raw.consumed | {index}).noting(
        f"The radii were circularised: multiplied by {formula}, from {raw.label(index)} (--columns {role}=none keeps "
        "the semi-major axes). The model is spherical, and the galaxy is not."
    )


def to_magnitudes(rows: TableRows, zero_point: UnitLike) -> TableRows:
    """Return the rows with their intensities I as a surface brightness, μ = μ₁ − 2.5 log₁₀ I.

    μ₁ is the surface brightness of one unit of intensity.
    """
    readings, values = dict(rows.readings), dict(rows.values)
    if (
        "surface_density" not in values
        or readings["surface_density"].unit is not None
        or "surface_brightness" in values
    ):
        raise InputError(
            f"{rows.raw.source}: a zero point needs one column of intensities in plain numbers or per pixel; "
            "name it with --columns surface_density=COLUMN, or leave out zero_point"
        )
    level = _brightness_of_one(zero_point, rows)
    intensity = values.pop("surface_density")
    positive = intensity > 0
    values["surface_brightness"] = level - 2.5 * np.log10(intensity)
    readings["surface_brightness"] = ColumnConversion(readings.pop("surface_density").index, MAG_PER_ARCSEC2)
    # A lower intensity is a higher magnitude.
    for error, mirrored in zip(ERRORS, ("error", "error_high", "error_low"), strict=True):
        if f"surface_density_{error}" in values:
            values[f"surface_brightness_{mirrored}"] = (
                MAG_PER_E_FOLD * values.pop(f"surface_density_{error}") / intensity
            )
        if f"surface_density_{error}" in readings:
            readings[f"surface_brightness_{mirrored}"] = readings.pop(f"surface_density_{error}")
    rows.notes.append(f"The intensities I became {level:.6g} − 2.5 log10 I mag/arcsec2.")
    return TableRows(rows.raw, readings, values, rows.notes).drop(~positive, "whose intensity has no magnitude")


def _brightness_of_one(zero_point: UnitLike, rows: TableRows) -> float:
    """Return the surface brightness of one unit of intensity in mag/arcsec², from the zero point."""
    match = re.fullmatch(r"\s*([+-]?\d+\.?\d*)(.*)", str(zero_point))
    per = parse_unit(match[2].strip() or "mag").unit if match else None
    if match is None or per not in (u.mag, MAG_PER_ARCSEC2):
        raise InputError(
            f"--units zero_point: cannot read {zero_point!r}; give the magnitude of one unit in a pixel, such as 25.2, "
            "or the surface brightness of one unit, such as '21.3 mag/arcsec2'"
        )
    if per == MAG_PER_ARCSEC2:
        return float(match[1])
    pixel = radius_unit(rows.readings)
    in_pixels = any(reading.in_pixels for reading in rows.readings.values())
    if pixel is None or not pixel.is_equivalent(u.arcsec) or not (in_pixels or pixel.scale != 1):
        raise InputError(
            f"{rows.raw.source}: a zero point for one pixel needs the pixel's size; if the radii are in pixels, "
            "give it as in --units 'radius=0.05 arcsec', and if not, give the surface brightness of one unit, "
            "as in --units 'zero_point=21.3 mag/arcsec2'"
        )
    return float(match[1]) + 5 * math.log10(pixel.to(u.arcsec))
