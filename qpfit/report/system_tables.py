"""A system's profiles by parts, and its populations' tables in one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qpfit.aliases import Result, Values
from qpfit.model.system import System, parts_of, units_of
from qpfit.report.system import ReportedSystem
from qpfit.report.tables import TableColumns, edges
from qpfit.thread_safety import one_at_a_time
from qpfit.units import LENGTH, attach, strip

if TYPE_CHECKING:
    from astropy.table import Table

QUANTITIES = ("circular_speed", "dynamical_mass", "density")
OF_POPULATIONS = ("sigma_r", "sigma_t", "beta", "surface_density", "sigma_los")


def display_radii(reported: ReportedSystem) -> Values:
    """Return radii that cover every population and its data."""
    units = units_of(reported.system)
    own = [strip(fit.profile_columns.values["radius"], LENGTH, units, "r") for fit in reported.populations.values()]
    return attach(np.geomspace(np.min(own), np.max(own), 161), LENGTH, units)


def _masses(r: Values, system: System) -> dict[str, Result]:
    """Return the QUANTITIES at the radii r, of the whole and, after its name, of each part with mass."""
    alone = {
        f"{name}_": System({name: part}, units_of(system)) for name, part in parts_of(system).items() if part.masses
    }
    return {
        prefix + name: getattr(own, name)(r) for prefix, own in ({"": system} | alone).items() for name in QUANTITIES
    }


def system_columns(reported: ReportedSystem, r: Values) -> TableColumns:
    """Return the masses of the whole and of each part, and each population's motions, with any bands."""
    r = np.atleast_1d(r)
    meta = {"conventions": "psi > 0; sigma_t has two components; a part's columns begin with its name"}
    columns = TableColumns({"radius": r} | _masses(r, reported.system), meta).with_bands(
        reported.draws, partial(_masses, r)
    )
    for name, fit in reported.populations.items():
        for quantity in OF_POPULATIONS:
            columns.values[f"{name}_{quantity}"] = getattr(fit.model, quantity)(r)
            if fit.refits:
                low, high = edges([getattr(model, quantity)(r) for model in fit.refits])
                columns.values.update({f"{name}_{quantity}_low": low, f"{name}_{quantity}_high": high})
    return columns


@one_at_a_time()
def stacked(tables: dict[str, Table]) -> Table:
    """Return the populations' tables as one, whose first column names the population."""
    from astropy.table import Table, vstack

    parts = [Table(table) for table in tables.values()]
    for name, part in zip(tables, parts, strict=True):
        part.add_column(name, 0, "population")
    return vstack(parts, metadata_conflicts="silent")
