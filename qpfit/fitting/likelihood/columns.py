"""Choose the kind of measurement for each series of a table."""

from dataclasses import fields

from qpfit.errors import InputError
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.likelihood.total_mass import TotalMass
from qpfit.measurements.series import OF_ALL_MASS, Series


def of_own_kinds(tables: list[Tabulated], speeds: list[Series]) -> list[Tabulated]:
    """Return the tables, each of the class that its rows need. `speeds` are all the dispersions of the population."""
    lines = [table.series for table in tables if table.series.is_gauss_hermite]
    if lines:
        from qpfit.fitting.likelihood.gauss_hermite import BinProfiles, GaussHermite  # it loads Numba

        if not speeds:
            raise InputError(f"{lines[0].name} needs the dispersions too; give them as sigma_los or v_rms")
        profiles = BinProfiles(lines, speeds)

    def of_own_kind(table: Tabulated) -> Tabulated:
        given = {field.name: getattr(table, field.name) for field in fields(table) if field.init}
        if table.series.is_gauss_hermite:
            return GaussHermite(**given, profiles=profiles, place=lines.index(table.series))
        return TotalMass(**given) if table.series.role in OF_ALL_MASS else table

    return list(map(of_own_kind, tables))
