"""A host's table of density or enclosed mass. It is fitted first and alone, since no other data see its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import ParameterValues
from qpfit.fitting.priors import background_parameter
from qpfit.fitting.search.host_density import continued_mass, fit_host_density, is_rippled
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import Series
from qpfit.measurements.structure import shells_from_mass
from qpfit.model.dark_matter import density_of
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import DensityErrors, MassCurve

KEPLERIAN = 1e-9  # a mass that varies by less than this is a point
RIPPLES = (0.02, 0.06)  # relative errors that are tried in turn, for rows whose ripples would decide the continuation
FAR_CLOSER = 0.1  # a point mass that cuts the misfit to this share is kept, even if some misfit remains
UNCOVERED = 0.1  # the share of the model's mass, on one side of the rows, that deserves a warning


@dataclass(frozen=True, eq=False)
class HostRows(Measurement):
    """A host's table, with the smooth M(r) that was fitted to it and the errors of that fit."""

    series: Series  # as it was fitted
    mass: MassCurve
    covered: tuple[float, float]  # the radii of its first and last row
    remarks: tuple[Finding, ...] = ()  # from reading and fitting it
    errors: DensityErrors | None = None

    @classmethod
    def fitted(cls, rows: Series) -> "HostRows":
        """Return the host that fits these rows of density or enclosed mass.

        Ripples count as noise. A point mass is added only if no density alone meets an enclosed mass.
        """
        outer = rows.radius if rows.edges is None else rows.edges[1]
        covered = float(rows.radius[0]), float(outer[-1])
        if rows.role == "mass" and rows.value.min() > 0 and np.ptp(np.log(rows.value)) < KEPLERIAN:
            return cls(with_noise(rows)[0], MassCurve.point(float(rows.value[0])), covered)
        shells = shells_from_mass(rows) if rows.role == "mass" else None
        if shells and shells.count_unit is not None:  # other shells' errors would not hold their sum to the rows
            series = with_noise(shells)[0]
        else:
            series = with_noise(rows.take(rows.value > 0) if rows.error is None else rows)[0]
        found, rippled = cls._searched(series, covered)
        for floor in RIPPLES if rippled else ():
            smooth, rippled = cls._searched(_with_least_error(rows, floor), covered)
            found = replace(smooth, series=with_noise(rows)[0] if rows.value.min() > 0 else found.series)
            if not rippled:
                break
        if rows.role == "mass" and _levels_off_inwards(rows) and found._rows().worst_miss():
            with_point, rippled = cls._searched(with_noise(rows)[0], covered, 0.9 * float(rows.value[0]))
            is_far_closer = with_point._offset_from(rows) < FAR_CLOSER * found._offset_from(rows)
            return with_point if is_far_closer or not (rippled or with_point._rows().worst_miss()) else found
        return found

    @classmethod
    def _searched(
        cls, series: Series, covered: tuple[float, float], central_mass: float = 0.0
    ) -> tuple["HostRows", bool]:
        """Return the host from one search through the series, and whether its density is rippled."""
        point = background_parameter(0, series.take(slice(3)), central_mass)
        point = replace(point, prior=replace(point.prior, low=0.0))
        table, filled = Tabulated.of(series, 0, (point,) * bool(central_mass)), np.log(series.radius[series.value > 0])
        fit = fit_host_density(table, (filled[0], max(filled[-1], filled[0] + 0.4)), central_mass)
        judged = table.as_judged(fit.tuning.scales[0]).series
        details: dict[str, float | str] = {"source": series.source, "mass": fit.values["background0"]}
        remarks = (Finding(What.HOST_POINT_MASS, Severity.WARNING, details=details),) * bool(details["mass"])
        mass = continued_mass(fit, float(np.log(covered[1])))
        return cls(judged, mass, covered, remarks, fit.density_errors()), is_rippled(fit)

    def _offset_from(self, masses: Series) -> float:
        """Return the rms of ln(row/model), for rows of enclosed mass."""
        return float(np.sqrt(np.mean((np.log(masses.value) - self.mass(np.log(masses.radius))) ** 2)))

    def _rows(self) -> Residuals:
        def field(name: str, log_r: Array) -> Array:
            return np.exp(self.mass(log_r)) if name == "mass" else density_of([self.mass], log_r)

        return Residuals(self.series, self.series.predict(field))

    def misfit(self, model: Equilibrium, values: ParameterValues) -> Misfit:
        """Return the χ² of the host's rows, which is the same for every model in this host."""
        return Misfit.of_residuals(self.series.noise.whiten(self._rows().predicted))

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return the host's rows beside its own fitted mass, whatever the model."""
        return [self._rows()]

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterator[Finding]:
        """Yield the remarks from fitting the host, and a warning if much of the model lies outside its rows."""
        yield from self.remarks
        whole = model.mass.total if model.mass.total < np.inf else np.exp(model.mass.at(model.mesh[-1]))
        first, last = np.exp(model.mass(np.log(self.covered))) / whole
        if max(first, 1 - last) > UNCOVERED:
            details: dict[str, float | str] = {
                "source": self.series.source,
                "inner_share": first,
                "outer_share": 1 - last,
            }
            yield Finding(What.HOST_CONTINUED, Severity.WARNING, where=(self.covered,), details=details)


def _with_least_error(rows: Series, share: float) -> Series:
    """Return the positive rows, with this share of each value added to its error."""
    rows = rows if rows.value.min() > 0 else rows.take(rows.value > 0)
    rows = replace(rows, error=np.zeros((2, len(rows))) if rows.error is None else rows.error, stated_errors=True)
    return rows.with_added_error(share * rows.value)


def _levels_off_inwards(mass: Series) -> bool:
    """Return whether an enclosed mass levels off inwards, as around a point mass, where v_c falls outwards."""
    if mass.value.min() <= 0:
        return False
    log_r = np.log(mass.radius)
    places = log_r[0] + min(0.5, np.ptp(log_r) / 3) * np.arange(4)
    first, _, later = np.diff(np.interp(places, log_r, np.log(mass.value))) / np.diff(places)
    return bool(first < np.clip(later, 0.3, 1))
