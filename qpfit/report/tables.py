"""A fit's profiles and its F as Astropy tables, with bands from the refits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.fitting.judgement.intervals import one_sigma
from qpfit.measurements.comparison import Comparison
from qpfit.model.contents import Contents
from qpfit.model.display import display_range, energy_grid
from qpfit.model.model import PROFILES, PROJECTED, Model
from qpfit.numerics.threads import serial_blas
from qpfit.units import attach

if TYPE_CHECKING:
    from astropy.table import QTable

CIRCULARITIES = np.array([0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])


def band(refits: list[Model], name: str, *arguments: Values) -> tuple[Result, Result]:
    with serial_blas():
        values = [getattr(model, name)(*arguments) if arguments else getattr(model, name) for model in refits]
    low, high = one_sigma([np.asarray(value) for value in values])
    unit = getattr(values[0], "unit", 1)
    return low * unit, high * unit


def _add_bands(table: QTable, refits: list[Model], column: str, name: str, *arguments: Values) -> None:
    if refits:
        place = table.colnames.index(column) + 1
        table.add_columns(band(refits, name, *arguments), [place, place], [f"{column}_low", f"{column}_high"])
        table.meta["bands"] = f"_low and _high hold 68% of {len(refits)} draws"


def display_radii(contents: Contents, comparisons: list[Comparison]) -> Values:
    """Radii that cover the model and all of the data."""
    data = [c.radius[[0, -1]] * [0.9, 1.1] for c in comparisons if c.error is not None]
    ends = np.concatenate([display_range(contents), *data])
    return attach(np.geomspace(np.min(ends), np.max(ends), 121), dim.LENGTH, contents.units)


def profile_table(model: Model, refits: list[Model], r: Values) -> QTable:
    table = model.profiles(r)
    for name in PROFILES + PROJECTED:
        _add_bands(table, refits, name, name, table["radius"])
    return table


def df_table(contents: Contents, model: Model, refits: list[Model]) -> QTable:
    from astropy.table import QTable

    r, E, L_circular = (np.repeat(column, len(CIRCULARITIES)) for column in energy_grid(contents))
    circularity = np.resize(CIRCULARITIES, len(E))
    E, L = attach(E, dim.ENERGY, contents.units), attach(circularity * L_circular, dim.ANGULAR_MOMENTUM, contents.units)
    table = QTable({"E": E, "L": L, "circularity": circularity, "F": model.df(E, L)})
    low, high = contents.record.fitted_range or (0, np.inf)
    table["extrapolated"] = (r < low) | (r > high)
    table.meta["conventions"] = "E > 0 is bound; circularity = L/L_circ(E); F integrates over velocities to the density"
    _add_bands(table, refits, "F", "df", E, L)
    return table
