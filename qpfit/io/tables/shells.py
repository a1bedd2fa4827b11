"""Bins whose edges are not given as two columns: a list of edges, or the midpoints of equal shells."""

from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import split_unit
from qpfit.io.tables.column_units import ColumnConversion
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.tables.roles import RADII

FEWEST_ROWS, EVEN = 5, 0.02  # radii that show an even spacing; the share of a width by which printed radii may be off
FIRST_EDGE = 0.15  # widths from the centre; pynbody starts at the innermost particle


def with_named_edges(raw: RawTable, columns: Columns) -> tuple[RawTable, Columns]:
    """Return the table with any column of the role r_edges as r_inner and r_outer, and the roles that are left."""
    left = {role: name for role, name in columns.items() if role != "r_edges"}
    named = {role for role in (*RADII, "r_edges") if raw.edges_name and columns.get(role) == raw.edges_name}
    if named or columns.get("r_edges") is None:  # the loader has split a list that is one longer than the others
        return raw, {role: name for role, name in left.items() if role not in named}
    index = raw.find(columns["r_edges"])  # type: ignore[arg-type]
    edges, given = numbers(raw, index), raw.columns[index]
    if len(raw) < 2 or any(not c.empty[-1] and not c.is_text for c in raw.columns if c is not given):
        raise InputError(f"{raw.source}: as r_edges, {raw.label(index)} needs one value more than the other columns")
    raw, unit = raw.take(np.arange(len(raw) - 1)), given.unit or split_unit(given.name)[1]
    sides = {"r_inner": edges[:-1], "r_outer": edges[1:]}
    added = tuple(RawColumn(name, values, np.isnan(values), unit) for name, values in sides.items())
    left |= {"radius": None} | {name: len(raw.columns) + k for k, name in enumerate(sides)}
    return replace(raw, columns=raw.columns + added, consumed=raw.consumed | {index}), left


def with_shell_edges(
    raw: RawTable, readings: dict[str, ColumnConversion], named: list[str]
) -> tuple[RawTable, dict[str, ColumnConversion]]:
    """Return the table and its conversions with edges added, if its densities are those of equal shells.

    They are taken to be so if the first radius is half of the even spacing. In a cusp, a shell's mean is far from the
    density there.
    """
    has_edges = "r_inner" in readings or "r_inner" in named
    if (
        "density" not in readings
        or "radius" not in readings
        or readings["radius"].log
        or has_edges
        or raw.was_read_before
    ):
        return raw, readings
    reading = readings["radius"]
    radius = numbers(raw, reading.index)
    distinct = np.unique(radius[np.isfinite(radius)])
    if len(distinct) < FEWEST_ROWS:
        return raw, readings
    steps = np.round(np.diff(distinct) / np.median(np.diff(distinct)))  # empty shells may be missing
    width = np.ptp(distinct) / steps.sum()
    is_even = np.abs((distinct[1:] - distinct[0]) / width - np.cumsum(steps)).max() < EVEN and np.mean(steps == 1) > 0.7
    if not (is_even and -EVEN < distinct[0] / width - 0.5 < FIRST_EDGE):
        return raw, readings
    sides = {"r_inner": np.maximum(radius - width / 2, 0), "r_outer": radius + width / 2}
    columns = tuple(RawColumn(name, values, np.isnan(values)) for name, values in sides.items())
    added = {name: replace(reading, index=len(raw.columns) + k) for k, name in enumerate(sides)}
    note = (
        f"The radii are the midpoints of shells of width {width:.4g}, so each row was taken as the mean over its "
        "shell; for values at those radii, give --columns r_inner=none."
    )
    return replace(raw, columns=raw.columns + columns).noting(note), readings | added
