"""A system's posterior as a plain function."""

from dataclasses import replace
from typing import Any

import numpy as np

from qpfit.api.gravity import read_hosts
from qpfit.api.law_population import LawPopulation
from qpfit.api.log_posterior import LogPosterior, checked_point
from qpfit.errors import InputError
from qpfit.model.model import Model, contents_of
from qpfit.model.system import System, parts_of, population_part, units_of
from qpfit.numerics.arrays import Array
from qpfit.numerics.blas import serial_blas
from qpfit.options import FitOptions
from qpfit.report.system import ReportedSystem, masses_around
from qpfit.report.worded import report


class SystemLogPosterior:
    """`LogPosterior` for a system: its names are those of the system's estimates, and `model(x)` is a `System`."""

    def __init__(self, reported: ReportedSystem) -> None:
        fits = {name: fit for name, fit in reported.populations.items() if fit.search_end}
        if not fits:
            raise InputError(
                "this result has no log_posterior; that needs a fit to data which varies a parameter, and not a free "
                "beta(r). It is not saved, so fit again after load_fit"
            )
        self._targets = {name: LogPosterior(*fit.search_end, name) for name, fit in fits.items() if fit.search_end}
        self._system, self._lead = reported.system, reported.lead
        self._renamed = {
            name: {own: reported.name_in_system(name, own) for own in target.names}
            for name, target in self._targets.items()
        }

    @property
    def names(self) -> list[str]:
        """The name of each coordinate."""
        return [name for renamed in self._renamed.values() for name in renamed.values()]

    @property
    def best(self) -> Array:
        """The coordinates of the best fit."""
        return np.concatenate([target.best for target in self._targets.values()])

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates."""
        low, high = np.hstack([target.bounds for target in self._targets.values()])
        return low, high

    def _split(self, x: Any) -> dict[str, Array]:
        ends = np.cumsum([len(renamed) for renamed in self._renamed.values()])
        return dict(zip(self._targets, np.split(checked_point(x, self.names), ends[:-1]), strict=True))

    def __call__(self, x: Any) -> float:
        """Return ln of the posterior's density in x, which is −∞ outside the bounds or where there is no model."""
        return sum(self._targets[name](own) for name, own in self._split(x).items())

    def values(self, x: Any) -> dict[str, float]:
        """Return the parameters at x, by the names and in the units of `result.estimates`."""
        return {
            self._renamed[name][key]: value
            for name, own in self._split(x).items()
            for key, value in self._targets[name].values(own).items()
        }

    def model(self, x: Any) -> System:
        """Return the system at x. A population without parameters keeps its density and its anisotropy."""
        models = {name: self._targets[name].model(own) for name, own in self._split(x).items()}
        return with_models(self._system, self._lead, models)

    def __repr__(self) -> str:
        return f"<qpfit log posterior of {', '.join(self.names)}>"


def with_models(system: System, lead: str | None, models: dict[str, Model]) -> System:
    """Return the system with these populations, the masses that the lead one feels, and the others fitted again."""
    parts = dict(parts_of(masses_around(system, lead, models[lead]) if lead and lead in models else system))
    parts |= {name: population_part(model) for name, model in models.items()}
    for name, old in system.populations.items():
        if name not in models:
            others = System({other: part for other, part in parts.items() if other != name}, units_of(system))
            parts[name] = population_part(_fitted_again(old, others))
    return System(parts, units_of(system))


def _fitted_again(model: Model, others: System) -> Model:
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
