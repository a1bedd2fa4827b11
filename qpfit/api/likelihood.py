"""The log-likelihood of tables and star lists under any model."""

from functools import partial

import numpy as np

from qpfit.aliases import RadialRange, Scalar
from qpfit.api.sources import Source, read_sources
from qpfit.errors import InputError
from qpfit.fitting.dynamics.terms import StarTables
from qpfit.io.tables import Columns, ColumnUnits, Groups, Selection
from qpfit.measurements.background import background_level
from qpfit.measurements.gathered import gather
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import Series
from qpfit.measurements.unit_system import unit_system_of
from qpfit.model.model import Model, contents_of
from qpfit.model.projection import mean_field
from qpfit.options import SOLAR_MAGNITUDE
from qpfit.units import positive


class Likelihood:
    """Reads its tables once; calling it with a model gives ln L, as emcee and similar samplers need.

    The arguments are those of `fit`. Errors are as in a fit too: Gaussian in the value or its logarithm, split if they
    are asymmetric, Poisson for counts, and estimated from the scatter if there are none. Stated errors are kept.
    A star with a velocity adds ln p(v given R), with the systemic velocity and the foreground that its list shows.
    """

    def __init__(
        self,
        source: Source,
        *,
        distance: Scalar | None = None,
        psf: Scalar | None = None,
        r_range: RadialRange = None,
        solar_magnitude: float = SOLAR_MAGNITUDE,
        columns: Columns | list[Columns | None] | None = None,
        units: ColumnUnits | list[ColumnUnits | None] | None = None,
        projected: bool | list[bool | None] | None = None,
        select: Selection | list[Selection | None] | None = None,
        group: Groups | list[Groups | None] | None = None,
    ) -> None:
        reading = {"columns": columns, "units": units, "projected": projected, "select": select, "group": group}
        tables = [found.table for found in read_sources(source, reading, r_range, distance)]
        self._system = unit_system_of(tables, distance, solar_magnitude)
        self._series: list[Series] = []
        self._stars: list[StarTables] = []
        for table in tables:
            measured = gather([table], self._system, psf, needs_density=False)
            self._stars += map(StarTables, measured.stars)
            found = measured.series
            roles = {series.role for series in found}
            # β with both dispersions, or M with ρ, would count the same particles twice.
            is_repeated = {"beta": {"sigma_r", "sigma_t"} <= roles, "mass": "density" in roles}
            self._series += [series for series in found if not is_repeated.get(series.role)]
        self._series = [s if s.error is not None and s.stated_errors else with_noise(s)[0] for s in self._series]
        self._constant = -sum(
            float(np.log(np.sqrt(np.pi / 2) * s.error.sum(axis=0)).sum()) for s in self._series if s.error is not None
        )

    def chi2(self, model: Model, *, mass_scale: float = 1.0, background: Scalar | None = None) -> float:
        """χ² = Σ ((model − data)/error)², over all rows, and −2 ln p(v given R) of each star.

        `mass_scale` is the model's mass per unit of the density column; `background` is in that column's unit.
        A star's v counts in km/s if it has a unit.
        """
        if not isinstance(model, Model):
            raise InputError(f"a likelihood needs a model, such as fit(...).model, not {type(model).__name__}")
        contents = contents_of(model)
        if (contents.units is None) != (self._system.units is None):
            raise InputError("the model and the tables must both have physical units, or neither")
        total, scale = 0.0, positive(mass_scale, "mass_scale")
        for series in self._series:
            predicted = series.predict(partial(mean_field, contents.core))
            if not series.is_kinematic:
                level = background_level(series, background) if background is not None and series.is_projected else 0.0
                predicted = predicted / scale + level
            total += float(np.sum(series.residual(predicted)[0] ** 2))
        return total - 2 * sum(stars.of_model(contents.core) for stars in self._stars)

    def __call__(self, model: Model, *, mass_scale: float = 1.0, background: Scalar | None = None) -> float:
        """ln L = −χ²/2 − Σ ln(√(2π) error)."""
        return self._constant - self.chi2(model, mass_scale=mass_scale, background=background) / 2
