"""Everything that a set of tables and star lists measures, in internal numbers."""

from dataclasses import dataclass, field

from astropy.table import Table

from qpfit.measurements.counted import outside_series
from qpfit.measurements.from_tables import series_of
from qpfit.measurements.series import Series
from qpfit.measurements.stars.counts import count_table, surveyed_radius
from qpfit.measurements.stars.sample import StarSample, sample_of
from qpfit.measurements.stars.sky import is_star_list, weights_of
from qpfit.measurements.unit_system import UnitSystem


@dataclass(frozen=True, eq=False)
class Measured:
    series: list[Series]
    stars: list[StarSample]
    has_raw_counts: bool = False  # the density comes from photometry without memberships, so it may hold a background
    outside: list[Series] = field(default_factory=list)  # the shells that a snapshot counts on either side of its bins


def gather(tables: list[Table], system: UnitSystem, needs_density: bool = True) -> Measured:
    series, outside = [], []
    for table in (table for table in tables if not is_star_list(table)):
        series += (own := series_of(table, system))
        for density in (found for found in own if found.role == "density" and "counted" in table.meta):
            outside += outside_series(density, table.meta["counted"])
    lists = [(table, sample_of(table, system)) for table in tables if is_star_list(table)]
    photometry, stars = [table for table, sample in lists if not sample], [sample for _, sample in lists if sample]
    for table in photometry:
        series += series_of(count_table(table, weights_of(table), surveyed_radius(table)), system)
    if needs_density and stars and all(found.is_kinematic for found in series):
        table, sample = max(((table, sample) for table, sample in lists if sample), key=lambda pair: len(pair[0]))
        weights = weights_of(table)
        weights[sample.rows] = sample.mixture.membership
        series += series_of(count_table(table, weights), system)
        system.notes.append(
            f"The tracer's density comes from the radii of the members in {sample.source}. Unless stars were chosen "
            "for spectra alike at every radius, that biases it and the mass: add a photometric list or a table."
        )
    return Measured(series, stars, any("membership" not in table.colnames for table in photometry), outside)
