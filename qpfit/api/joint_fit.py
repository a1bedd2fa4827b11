"""Fit several measured populations in one posterior, with the masses and the distance that they share."""

from dataclasses import replace

import numpy as np

from qpfit.api.data_population import DataPopulation
from qpfit.api.parts import about_part
from qpfit.errors import InputError
from qpfit.fitting.distance import MOST_ROUNDS, first_distance
from qpfit.fitting.fit_tables import SolvedFit
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.parameters import ParameterValues
from qpfit.fitting.posterior.agreement import PotentialAgreement, agreement_of
from qpfit.fitting.posterior.draws import sampled_uncertainties
from qpfit.fitting.posterior.inference import Inference, best_values
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.solution import BestFit
from qpfit.measurements.series import Series
from qpfit.model.draw import generator
from qpfit.numerics.arrays import Array
from qpfit.options import wants_fit
from qpfit.profiles.external import Host

SAME_DISTANCE = 2e-3  # in its logarithm, between the best one and that at which the problems were posed
SAME_ERRORS = 0.15  # the relative change in a table's errors that calls for another search
MOST_SEARCHES = 4  # for the joint peak, each with the errors that the one before it found


class JointFit:
    """The fit of several measured populations in one posterior, for when they share a free mass or distance."""

    def __init__(self, populations: dict[str, DataPopulation], hosts: dict[str, list[Host]]) -> None:
        """Hold the populations, and `hosts` for every part of the system. The populations' own come later."""
        self.populations, self.hosts = populations, dict(hosts)
        self.error_scales: dict[str, Array] = {}  # of each population's kinematic tables, once a search has set them
        first = next(iter(populations.values()))
        self.options, self.kpc = first.options, first.unit_system.distance
        for name in (name for name, own in populations.items() if own.options.is_free):
            raise InputError(
                f'the part {name!r} has anisotropy="free", which a joint fit of masses cannot take; use "fit"'
            )

    def fit(self) -> tuple[dict[str, Outcome], PotentialAgreement | None]:
        """Return each population's outcome, and whether they ask for the same potential."""
        solved, options = self._solved(), self.options
        ends = [own.ended for own in solved.values()]
        agreement = agreement_of(ends)
        for _ in range(MOST_SEARCHES - 1):
            if all(np.allclose(end.error_scales, own.first_scales, rtol=SAME_ERRORS) for own, end in ends):
                break
            self.error_scales = {name: end.error_scales for name, (_, end) in zip(solved, ends, strict=True)}
            solved = self._solved()
            ends = [own.ended for own in solved.values()]
        sampled = sampled_uncertainties(ends, int(options.bands), generator(options.rng), options.progress)
        outcomes = {}
        for (name, population), share in zip(self.populations.items(), sampled, strict=True):
            with about_part(name):
                outcomes[name] = population.finish(solved[name], share)
        return outcomes, agreement

    def _solved(self) -> dict[str, SolvedFit]:
        """Find the joint peak, and return each population's solution among the others' final densities."""
        best = self._best_values()
        for name in self._heavy:  # the others must feel the density that it ends with
            full = FullModel(self._best_fit(name, best[name]).fit)
            self.hosts[name] = [replace(self.hosts[name][0], mass=full.mass.rescaled(1 / full.values["model_scale"]))]
        solved = {}
        for name, population in self.populations.items():
            with about_part(name):
                solved[name] = population.solved(self._best_fit(name, best[name]))
        return solved

    @property
    def _heavy(self) -> list[str]:
        """The names of the populations that have gravity."""
        return [name for name, own in self.populations.items() if own.options.self_gravity]

    def _speeds(self) -> list[Series]:
        """Return the velocity dispersions of all the populations; there must be some."""
        speeds = []
        for name, population in self.populations.items():
            with about_part(name):
                speeds += population.speeds(self.kpc)
        if not speeds:
            raise InputError("fitting a mass or the distance needs a population with velocities")
        return speeds

    def _inference(self, name: str) -> Inference:
        """Pose one population's problem among the masses of all the other parts."""
        others, speeds = [host for other, own in self.hosts.items() if other != name for host in own], self._speeds()
        with about_part(name):
            return Inference(self.populations[name].pose(others, self.kpc, speeds), self.error_scales.get(name))

    def _inferences(self) -> list[Inference]:
        """Return every population's problem, after setting the masses of those with gravity.

        Each density is fitted first and alone, so their sum gives the potential without iteration.
        """
        for name in self._heavy:
            inference, own = self._inference(name), self.populations[name].assumptions
            tracer, modes = inference.tracer, inference.problem.parameters.ratio_modes
            host = Host(tracer.mass, self.populations[name].units is not None, name, None, own.kind, own.softening)
            self.hosts[name] = [
                replace(host, errors=tracer.errors, part=name, is_fitted_jointly=True, ratio_modes=modes)
            ]
        return list(map(self._inference, self.populations))

    def _best_values(self) -> dict[str, ParameterValues]:
        """Return each population's parameters at the peak of the joint posterior.

        A fitted distance poses the problems again, until their best fit needs no stretch.
        """
        if not wants_fit(self.options.distance):
            return dict(zip(self.populations, best_values(self._inferences()), strict=True))
        self.kpc = first_distance(self._inferences()[0].problem, self._speeds())
        for rounds_left in reversed(range(MOST_ROUNDS)):
            best = best_values(self._inferences())
            if abs(np.log(best[0]["stretch"])) < SAME_DISTANCE or not rounds_left:
                break
            self.kpc = best[0]["distance"]
        return {name: values | {"distance": self.kpc} for name, values in zip(self.populations, best, strict=True)}

    def _best_fit(self, name: str, values: ParameterValues) -> BestFit:
        """Return one population's fit at these values of its parameters."""
        inference = self._inference(name)
        return BestFit(inference, inference.density_at(inference.problem.parameters, values))
