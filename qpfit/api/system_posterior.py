"""A system's posterior as a plain function."""

from dataclasses import replace
from typing import Any

from qpfit.api.gravity import read_hosts
from qpfit.api.law_population import LawPopulation
from qpfit.api.log_posterior import LogPosterior
from qpfit.api.result import NO_LOG_POSTERIOR
from qpfit.errors import InputError
from qpfit.model.model import Model, contents_of
from qpfit.model.system import System, parts_of, population_part, units_of
from qpfit.numerics.blas import serial_blas
from qpfit.options import FitOptions
from qpfit.report.system import ReportedSystem, masses_around
from qpfit.report.worded import report


class SystemLogPosterior(LogPosterior):
    """The log posterior of a system: its names are those of the system's estimates, and `model(x)` is a `System`."""

    def __init__(self, reported: ReportedSystem) -> None:
        ends = {name: fit.search_end for name, fit in reported.populations.items() if fit.search_end}
        if not ends:
            raise InputError(NO_LOG_POSTERIOR)
        super().__init__(list(ends.values()), "")
        self._system, self._varied = reported.system, list(ends)
        for name, places in zip(ends, self._posterior.places, strict=True):
            for k in places:
                self._names[k] = reported.name_in_system(name, self._free[k].public_name)

    def model(self, x: Any) -> System:  # type: ignore[override]
        """Return the system at x. A population without parameters keeps its density and its anisotropy."""
        return _with_models(self._system, dict(zip(self._varied, self._models(x), strict=True)))


def _with_models(system: System, models: dict[str, Model]) -> System:
    """Return the system with these populations, the masses that the first one feels, and the others fitted again."""
    parts = dict(parts_of(masses_around(system, *next(iter(models.items())))))
    parts |= {name: population_part(model) for name, model in models.items()}
    for name, old in system.populations.items():
        if name not in models:
            others = System({other: part for other, part in parts.items() if other != name}, units_of(system))
            parts[name] = population_part(_fitted_again(old, others))
    return System(parts, units_of(system))


def _fitted_again(model: Model, others: System) -> Model:
    """Return a model with the same density and anisotropy, in equilibrium among the masses of `others`."""
    contents = contents_of(model)
    core, record, units = contents.core, contents.record, contents.units
    options = FitOptions(
        anisotropy=model.beta if core.has_free_beta else model.anisotropy,
        self_gravity=record.self_gravity,
        kind=record.kind,
    )
    population = LawPopulation(replace(core.as_law(), name=record.source), units, options)
    population.assumptions = replace(population.assumptions, softening=core.well.softening)
    with serial_blas():
        return report(population.fit_in(read_hosts(others, units)), []).model
