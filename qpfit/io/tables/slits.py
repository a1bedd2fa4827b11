"""Kinematics along a slit: the mean velocity beside a dispersion, and radii on both sides of the centre."""

from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import interpret
from qpfit.io.tables.column_units import ColumnConversion
from qpfit.io.tables.missing_values import find_markers
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.roles import MEASURED

ALONG_SLITS = {"sigma_los", "v_rms", "v_rotation", "h4", "surface_density", "surface_brightness"}
FEWEST_ON_A_SIDE = 2  # rows on each side of the centre, for a table to count as a slit
WIDEST_LOGARITHM = 3.5  # plain radii that stay within this of zero may be logarithms
SYSTEMIC = 1.0  # a velocity that is this many dispersions even at the centre is no rotation


def fold_slit(raw: RawTable, readings: dict[str, ColumnConversion]) -> RawTable:
    """Return a slit's table with |R| for the radius, and the velocity about the systemic one.

    Any other table is returned as it is.
    """
    if "radius" not in readings or readings["radius"].log or "r_inner" in readings:
        return raw
    index = readings["radius"].index
    radius = numbers(raw, index)
    if not _is_slit(raw, readings, radius):
        return raw
    columns, notes = list(raw.columns), ["The radii lie on both sides of the centre, as along a slit, and were folded."]
    columns[index] = replace(columns[index], values=np.abs(radius))
    if "v_rotation" in readings:
        place = readings["v_rotation"].index
        velocity = numbers(raw, place)
        velocity[find_markers(velocity, radius, 0.0)] = np.nan
        systemic = _systemic(raw, radius, velocity)
        folded = (velocity - systemic) * np.where(radius < 0, -1, 1)
        columns[place] = replace(columns[place], values=folded, empty=np.isnan(folded))
        notes.append(f"The mean of the two sides, {systemic:.5g}, was taken from {raw.label(place)} as systemic.")
    return replace(raw, columns=tuple(columns)).noting(*notes)


def _is_slit(raw: RawTable, readings: dict[str, ColumnConversion], radius: np.ndarray) -> bool:
    """Return whether the negative radii are the other side of a slit, and not logarithms."""
    roles = {role for role in MEASURED if role in readings}
    if not roles <= ALONG_SLITS or min(np.sum(radius < 0), np.sum(radius > 0)) < FEWEST_ON_A_SIDE:
        return False
    column = raw.columns[readings["radius"].index]
    states_unit = bool(column.unit or interpret(column.name).unit)
    return states_unit or "v_rotation" in roles or np.nanmin(radius) < -WIDEST_LOGARITHM


def _systemic(raw: RawTable, radius: np.ndarray, velocity: np.ndarray) -> float:
    """Return the systemic velocity: the median, where both sides have rows, of the mean of the two."""
    usable = np.isfinite(radius + velocity)
    order = np.argsort(radius[usable])
    radius, velocity = radius[usable][order], velocity[usable][order]
    both = np.abs(radius) <= min(-radius.min(initial=0), radius.max(initial=0))
    if not both.any():
        raise InputError(
            f"{raw.source}: the velocities lie on one side of the centre, so they do not show the systemic one; "
            "cut the other side, or give --columns v_rotation=none"
        )
    return float(np.median(velocity[both] + np.interp(-radius[both], radius, velocity)) / 2)


def without_systemic(raw: RawTable, readings: dict[str, ColumnConversion]) -> dict[str, ColumnConversion]:
    """Return the conversions without a guessed mean velocity that still holds the systemic one.

    Such a velocity is refused if the user named it.
    """
    dispersion = readings.get("sigma_los") or readings.get("v_rms")
    if "v_rotation" not in readings or dispersion is None or "radius" not in readings or dispersion.log:
        return readings
    rotation = readings["v_rotation"]
    speed, sigma = (np.abs(numbers(raw, reading.index)) for reading in (rotation, dispersion))
    if rotation.unit is not None and dispersion.unit is not None:
        speed = speed * rotation.unit.to(dispersion.unit)
    ratios = (speed / (np.sqrt(sigma) if dispersion.root else sigma))[
        np.argsort(numbers(raw, readings["radius"].index))
    ]
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios) or ratios[0] < SYSTEMIC:
        return readings
    if not rotation.guessed:
        raise InputError(
            f"{raw.source}: {raw.label(rotation.index)} is {ratios[0]:.3g} times the dispersion even in the innermost "
            "row. Subtract the systemic velocity from it; if it is all rotation, a spherical model does not apply"
        )
    return {key: reading for key, reading in readings.items() if not key.startswith("v_rotation")}
