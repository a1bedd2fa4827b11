"""Fit the populations of a system in the one potential that all its parts make."""

from dataclasses import replace

import numpy as np

from qpfit.api.law_population import LawPopulation
from qpfit.api.parts import about_part
from qpfit.api.populations import ReadPopulation
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.search.full_model import FullModel
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.profiles.external import Host
from qpfit.profiles.mass import DensityErrors, MassCurve
from qpfit.profiles.well import log_sum

SETTLED = 1e-3  # in ln M, between the potential in which a population was fitted and the one that the parts make
MOST_ROUNDS = 3
BULK = np.linspace(-3, 2, 21)  # the ln r at which that is judged, from the population's typical radius


class OnePotential:
    """A measured density depends a little on the potential that it is fitted in, so such populations take turns."""

    def __init__(self, populations: dict[str, ReadPopulation], hosts: dict[str, list[Host]], lead: str | None) -> None:
        """`hosts` has an entry for every part, which is empty for a population. `lead` fits any free masses."""
        self.populations, self.hosts, self.lead = populations, dict(hosts), lead
        self._free = {name: own for name, own in hosts.items() if any(host.free for host in own)}
        for name, population in populations.items():
            if isinstance(population, LawPopulation):
                self._set_gravity(name, population.law.mass, None)
        for name, (host,) in self._free.items():
            self.hosts[name] = [replace(host, law=None, free=(), is_halo=False)]

    def others(self, name: str) -> list[Host]:
        """Return the masses among which a population is fitted."""
        hosts = self.hosts | self._free if name == self.lead else self.hosts
        return [host for other, own in hosts.items() if other != name for host in own]

    def fit(self) -> dict[str, Outcome]:
        laws = [name for name, population in self.populations.items() if isinstance(population, LawPopulation)]
        measured = sorted((name for name in self.populations if name not in laws), key=lambda name: name != self.lead)
        if len(measured) > 1:
            self._settle_roughly(measured)
        outcomes: dict[str, Outcome] = {}
        for _ in range(MOST_ROUNDS):
            for name in measured:
                if name not in outcomes or self.mismatch(name, outcomes[name].fit.core) > SETTLED:
                    with about_part(name):
                        outcomes[name] = outcome = self.populations[name].fit_in(self.others(name))
                    own = outcome.assumptions.gravitating(outcome.fit.core.mass)
                    self._take(name, own, outcome.density_errors, outcome.assumptions)
        for name in laws:
            with about_part(name):
                outcomes[name] = self.populations[name].fit_in(self.others(name))
        return {name: outcomes[name] for name in self.populations}

    def mismatch(self, name: str, model: Equilibrium) -> float:
        """Return the largest error of ln M in a population's potential."""
        log_r: Array = model.centre + BULK
        made = log_sum([host.mass for own in self.hosts.values() for host in own], log_r)
        return float(np.abs(model.well.log_mass(log_r) - made).max())

    def _settle_roughly(self, measured: list[str]) -> None:
        """By the searches alone, which cost far less than the verdicts and the bands. Massless tracers come last."""
        heavy = [name for name in measured[::-1] if self.populations[name].options.self_gravity]
        found: dict[str, Equilibrium] = {}
        for name in heavy * MOST_ROUNDS:
            population = self.populations[name]
            if name not in found or self.mismatch(name, found[name]) > SETTLED:
                assert not isinstance(population, LawPopulation)
                with about_part(name):
                    full = FullModel(population.solve_in(self.others(name)).fit)
                found[name] = full.equilibrium()
                self._take(name, full.assumptions.gravitating(full.mass), full.fit.density_errors(), full.assumptions)

    def _take(self, name: str, own: MassCurve, errors: DensityErrors | None, assumed: Assumptions) -> None:
        """Keep what a population's fit found of its own mass, and of any that it frees."""
        self._set_gravity(name, own, errors)
        if name == self.lead:
            for host, mass, text in zip(assumed.hosts, assumed.external, assumed.external_names, strict=True):
                if host.part in self._free:
                    self.hosts[host.part] = [replace(self.hosts[host.part][0], mass=mass, name=text)]

    def _set_gravity(self, name: str, mass: MassCurve, errors: DensityErrors | None) -> None:
        population = self.populations[name]
        kind, softening = population.assumptions.kind, population.assumptions.softening
        if population.assumptions.self_gravity:
            self.hosts[name] = [Host(mass, population.units is not None, name, None, kind, softening, errors, name)]
