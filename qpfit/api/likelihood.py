"""The log-likelihood of tables and star lists under any model."""

from typing import Any

import numpy as np

from qpfit.aliases import RadialRange, Scalar
from qpfit.api.sources import READER_OPTIONS, Source, read_sources
from qpfit.cosmology import distance_for
from qpfit.errors import InputError
from qpfit.fitting.likelihood.columns import of_own_kinds
from qpfit.fitting.likelihood.stars import StarVelocities
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.io.tables import Columns, ColumnUnits, Covariance, Groups, Selection
from qpfit.measurements.background import background_level
from qpfit.measurements.gathered import StarOptions, gather, with_widths_marked
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import Series
from qpfit.measurements.unit_system import unit_system_of
from qpfit.model.model import Model, contents_of
from qpfit.options import PsfChoice
from qpfit.units import positive


class Likelihood:
    """Reads its tables once; calling it with a model gives ln L, as emcee and similar samplers need.

    The arguments are those of `fit`. Errors are as in a fit too: Gaussian in the value or its logarithm, split if they
    are asymmetric, Poisson for counts, and estimated from the scatter if there are none. Stated errors are kept.
    A star with a velocity adds ln p(v given R), with the systemic velocity and the foreground that its list shows.

    >>> r = np.geomspace(0.1, 10, 20)
    >>> table = {"radius": r, "density": model.density(r), "density_error": model.density(r) / 10}
    >>> likelihood = qpfit.Likelihood(table)
    >>> print(likelihood(model) > likelihood(qpfit.analytic.hernquist()))
    True
    """

    def __init__(
        self,
        source: Source,
        *,
        distance: Scalar | None = None,
        psf: PsfChoice = None,
        r_range: RadialRange = None,
        solar_magnitude: float | None = None,
        redshift: float | None = None,
        cosmology: Any = None,
        columns: Columns | list[Columns | None] | None = None,
        units: ColumnUnits | list[ColumnUnits | None] | None = None,
        projected: bool | list[bool | None] | None = None,
        select: Selection | list[Selection | None] | None = None,
        group: Groups | list[Groups | None] | None = None,
        covariance: Covariance | list[Covariance] = None,
    ) -> None:
        reading = dict(zip(READER_OPTIONS, (columns, units, projected, select, group, covariance), strict=True))
        if isinstance(distance, str):
            raise InputError(f"a likelihood needs the distance with its unit, not {distance!r}; only a fit can vary it")
        distance = distance_for(distance, redshift, cosmology)
        tables = [found.table for found in read_sources(source, reading | {"psf": psf}, r_range, distance)]
        self._system = unit_system_of(tables, distance, solar_magnitude, redshift)
        self._stars: list[StarVelocities] = []
        columns_read: list[Series] = []
        for table in tables:
            measured = gather([table], self._system, StarOptions(), needs_density=False)
            self._stars += map(StarVelocities, measured.stars)
            roles = {series.role for series in measured.series}
            # β with both dispersions, or M with ρ, would count the same particles twice.
            is_repeated = {"beta": {"sigma_r", "sigma_t"} <= roles, "mass": "density" in roles}
            is_repeated["pm_ratio"] = {"sigma_pmr", "sigma_pmt"} <= roles
            columns_read += [series for series in measured.series if not is_repeated.get(series.role)]
        columns_read = with_widths_marked(columns_read, [])
        noisy = [s if s.error is not None and s.stated_errors else with_noise(s)[0] for s in columns_read]
        rows = [Tabulated(series, index, is_robust=False) for index, series in enumerate(noisy)]
        self._tables = of_own_kinds(rows, [series for series in noisy if series.is_dispersion])
        self._constant = -sum(
            float(np.log(np.sqrt(np.pi / 2) * s.error.sum(axis=0)).sum()) for s in noisy if s.error is not None
        )
        self._constant -= sum(np.linalg.slogdet(s.correlation)[1] / 2 for s in noisy if s.correlation is not None)

    def chi2(self, model: Model, *, mass_scale: float = 1.0, background: Scalar | None = None) -> float:
        """χ² = Σ ((model − data)/error)², over all rows, and −2 ln p(v given R) of each star.

        `mass_scale` is the model's mass per unit of the density column; `background` is in that column's unit.
        A star's v counts in km/s if it has a unit.

        >>> likelihood = qpfit.Likelihood("data/mock_nfw_halo.csv")
        >>> print(likelihood.chi2(result.model) < likelihood.chi2(result.model, mass_scale=2))
        True
        """
        if not isinstance(model, Model):
            raise InputError(f"a likelihood needs a model, such as fit(...).model, not {type(model).__name__}")
        contents = contents_of(model)
        if (contents.units is None) != (self._system.units is None):
            raise InputError("the model and the tables must both have physical units, or neither")
        values = {"model_scale": positive(mass_scale, "mass_scale")}
        for table in self._tables if background is not None else ():
            if table.series.role == "surface_density":
                values[f"background{table.index}"] = background_level(table.series, background)
        return sum(measurement.misfit(contents.core, values).chi2 for measurement in (*self._tables, *self._stars))

    def __call__(self, model: Model, *, mass_scale: float = 1.0, background: Scalar | None = None) -> float:
        """ln L = −χ²/2 − Σ ln(√(2π) error), less half of ln of the determinant of any correlation."""
        return self._constant - self.chi2(model, mass_scale=mass_scale, background=background) / 2
