"""Warnings on how the tables were read, whatever the fit."""

from collections.abc import Iterator

from astropy.table import Table

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.problem import FitProblem
from qpfit.measurements.photometry import Band
from qpfit.measurements.series import OF_THE_TRACER
from qpfit.measurements.unit_system import UnitSystem
from qpfit.wording import listing

MOST_NAMED = 40  # the most unused columns of one table that the warning names


def check_tables_read(tables: list[Table], system: UnitSystem) -> Iterator[Finding]:
    """Name all the unused columns in one warning, and any band in which the Sun's magnitude is unknown."""
    unused = [
        f"{listing(map(repr, table.meta['unused']), MOST_NAMED)} in {table.meta['source']}"
        for table in tables
        if table.meta.get("unused")
    ]
    if unused:
        yield Finding(What.NOT_USED, Severity.WARNING, details={"names": "; ".join(unused)})
    for table in tables if system.units and system.solar_magnitude is None else ():
        if (band := Band(*table.meta.get("passband", ()))).is_unknown:
            details = {"band": band.name, "source": str(table.meta["source"])}
            yield Finding(What.UNKNOWN_BAND, Severity.WARNING, details=details)


def check_curve_is_own(problem: FitProblem) -> Iterator[Finding]:
    """Warn if a rotation curve gave the density, and other masses were added to it.

    An observed rotation curve is that of all the mass already.
    """
    roles = {series.role: series for series in problem.measured.series}
    is_source = "v_circ" in roles and roles.keys().isdisjoint(OF_THE_TRACER)
    if is_source and problem.parameters.assumptions.hosts:
        yield Finding(What.CURVE_IS_OWN, Severity.WARNING, details={"source": roles["v_circ"].source})
