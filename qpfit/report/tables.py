"""A fit's profiles and its F as Astropy tables, with bands from the refits."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from io import StringIO
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.fitting.judgement.intervals import Estimate, one_sigma
from qpfit.measurements.comparison import Comparison
from qpfit.model.contents import Contents
from qpfit.model.display import display_range, energy_grid
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.model import PROFILE_META, Model, contents_of, profiles_of, profiles_with_radii
from qpfit.numerics.arrays import Array
from qpfit.numerics.blas import serial_blas
from qpfit.numerics.processes import on_all_cores
from qpfit.thread_safety import one_at_a_time
from qpfit.units import attach

if TYPE_CHECKING:
    from astropy.table import QTable, Table

    from qpfit.measurements.stars.sample import StarSample

Drawn = TypeVar("Drawn")  # a model or a system

CIRCULARITIES = np.array([0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])  # the L/L_circ(E) of df.ecsv
# Bounds on the error of F, which is usually a hundred times less. The second serves curves and the edges of bands.
TABLE_TOLERANCE, PLOT_TOLERANCE = 1e-8, 1e-3


@dataclass(frozen=True, eq=False)
class TableColumns:
    """A table's contents. The figure reads them too, and so need not wait for Astropy."""

    values: dict[str, Any]
    meta: dict[str, str]

    def table(self) -> QTable:
        """Return the columns as an Astropy table."""
        from astropy.table import QTable

        return QTable(self.values, meta=dict(self.meta))

    def with_bands(self, refits: list[Drawn], evaluate: Callable[[Drawn], dict[str, Result]]) -> TableColumns:
        """Return the columns with the refits' 68% band, `_low` and `_high`, after each one that `evaluate` gives."""
        if not refits:
            return self
        drawn = on_all_cores(evaluate, refits)
        values = {}
        for name, column in self.values.items():
            values[name] = column
            if name in drawn[0]:
                values[f"{name}_low"], values[f"{name}_high"] = edges([found[name] for found in drawn])
        return TableColumns(values, self.meta | {"bands": f"_low and _high hold 68% of {len(refits)} draws"})


@one_at_a_time()
def ecsv(table: Table) -> str:
    """Return a table as the text of an ECSV file."""
    buffer = StringIO()
    table.write(buffer, format="ascii.ecsv")
    lines = buffer.getvalue().splitlines(keepends=True)
    head = next(number for number, line in enumerate(lines) if not line.startswith("#"))
    # Astropy does not quote a first cell that starts with #, and would read its row as a comment.
    return "".join(lines[:head] + [re.sub(r"^(#\S*)", r'"\1"', line) for line in lines[head:]])


def edges(values: list[Result]) -> tuple[Result, Result]:
    """Return the lower and the upper edge of the band that holds 68% of these values, with their unit."""
    low, high = one_sigma([np.asarray(value) for value in values])
    unit = getattr(values[0], "unit", 1)
    return low * unit, high * unit


def band(refits: list[Model], name: str, *arguments: Values, **keywords: Any) -> tuple[Result, Result]:
    """Return the edges of the 68% band of the method or property `name`, over the refits."""
    with serial_blas():
        found = [getattr(model, name) for model in refits]
        return edges([method(*arguments, **keywords) for method in found] if callable(found[0]) else found)


def display_radii(contents: Contents, comparisons: list[Comparison]) -> Values:
    """Radii that cover the model and all of the data."""
    data = [c.radius[[0, -1]] * [0.9, 1.1] for c in comparisons if c.error is not None]
    ends = np.concatenate([display_range(contents), *data])
    return attach(np.geomspace(np.min(ends), np.max(ends), 121), dim.LENGTH, contents.units)


def profile_columns(model: Model, refits: list[Model], r: Values) -> TableColumns:
    """Return the model's profiles at the radii r, with bands from any refits."""
    radii = np.atleast_1d(r)
    columns = TableColumns(profiles_with_radii(model, radii), dict(PROFILE_META))
    return columns.with_bands(refits, lambda refit: profiles_of(refit, radii))


@one_at_a_time()
def draws_table(estimates: dict[str, Estimate], count: int, method: str) -> Table:
    """Return a table with a column for each estimate that has `count` draws."""
    from astropy.table import Column, Table

    columns = [
        Column(
            e.draws,
            name,
            unit=None if e.unit.startswith(("10^", "dex")) else e.unit or None,
            description=e.at or None,
        )
        for name, e in estimates.items()
        if e.draws is not None and len(e.draws) == count
    ]
    return Table(columns, meta={"method": method})


@one_at_a_time()
def members_table(samples: list[StarSample], membership: list[Array]) -> Table:
    """Return the stars that have a velocity, as they were read, with their membership and their list's number."""
    from astropy.table import Table, vstack

    parts: list[Table] = []
    for number, (sample, probabilities) in enumerate(zip(samples, membership, strict=True), 1):
        part = Table(sample.table.columns)
        if "membership" in part.colnames:
            part.rename_column("membership", "given_membership")
        for column in list(part.itercols()) if parts else ():
            if column.name in parts[0].colnames and column.unit != parts[0][column.name].unit:
                part.rename_column(column.name, f"{column.name}_{number}")
        part["membership"], part["list"] = probabilities, number
        parts.append(part)
    table = vstack(parts, metadata_conflicts="silent")
    table.meta = {
        "lists": [sample.source for sample in samples],
        "note": "membership is the probability under the best fit",
    }
    return table


def df_columns(contents: Contents, refits: list[Model], caution: str) -> TableColumns:
    """Return F on a grid of energies and CIRCULARITIES, one row to a point, with bands from any refits."""
    r, E, L_circular = (np.repeat(column, len(CIRCULARITIES)) for column in energy_grid(contents))
    circularity, units = np.resize(CIRCULARITIES, len(E)), contents.units
    L, (low, high) = circularity * L_circular, contents.record.fitted_range or (0, np.inf)

    def df(core: Equilibrium, tolerance: float) -> Result:
        return attach(core.df(*core.locate(E), L, tolerance), dim.PHASE_DENSITY, units)

    values = {
        "E": attach(E, dim.ENERGY, units),
        "L": attach(L, dim.ANGULAR_MOMENTUM, units),
        "circularity": circularity,
        "F": df(contents.core, TABLE_TOLERANCE),
        "extrapolated": (r < low) | (r > high),
    }
    meta = {"conventions": "E > 0 is bound; circularity = L/L_circ(E); F integrates over velocities to the density"}
    columns = TableColumns(values, meta | ({"caution": caution} if caution else {}))
    return columns.with_bands(refits, lambda refit: {"F": df(contents_of(refit).core, PLOT_TOLERANCE)})
