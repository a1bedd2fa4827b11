"""Fit the populations of a system in the one potential that all its parts make."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qpfit.api.law_population import LawPopulation
from qpfit.api.parts import about_part
from qpfit.api.populations import ReadPopulation
from qpfit.fitting.outcome import Outcome
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.options import wants_fit
from qpfit.profiles.external import Host
from qpfit.profiles.mass import DensityErrors, MassCurve
from qpfit.profiles.well import log_sum

if TYPE_CHECKING:
    from qpfit.fitting.posterior.agreement import PotentialAgreement

SETTLED = 1e-3  # in ln M, between the potential in which a population was fitted and the one that the parts make
MOST_ROUNDS = 3  # in which each measured population may be fitted, when they take turns
BULK = np.linspace(-3, 2, 21)  # the ln r at which that is judged, from the population's typical radius


class OnePotential:
    """The fit of a system's populations in the potential that all its parts make.

    A measured density depends a little on the potential that it is fitted in, so such populations take turns. If
    anything that they share is free, they are fitted jointly instead. Laws come last, and change nothing.
    """

    def __init__(self, populations: dict[str, ReadPopulation], hosts: dict[str, list[Host]]) -> None:
        """Hold the populations, and `hosts` for every part; a population's entry there starts empty."""
        self.populations, self.hosts = populations, dict(hosts)
        self.measured = {name: own for name, own in populations.items() if not isinstance(own, LawPopulation)}
        self.agreement: PotentialAgreement | None = None
        for name, population in populations.items():
            if isinstance(population, LawPopulation):
                self._set_gravity(name, population.law.mass, None)

    @property
    def shares_parameters(self) -> bool:
        """Whether any mass or the distance is free."""
        options = [own.options for own in self.measured.values()]
        is_free = any(own.fits_mass_scale or wants_fit(own.distance) for own in options)
        return is_free or any(host.free for own in self.hosts.values() for host in own)

    def others(self, name: str) -> list[Host]:
        """Return the masses among which a population is fitted."""
        return [host for other, own in self.hosts.items() if other != name for host in own]

    def fit(self) -> dict[str, Outcome]:
        """Fit the measured populations and then the laws, and return each one's outcome by name."""
        outcomes = self._jointly() if len(self.measured) > 1 and self.shares_parameters else self._in_turns()
        for name in (name for name in self.populations if name not in self.measured):
            with about_part(name):
                outcomes[name] = self.populations[name].fit_in(self.others(name))
        return {name: outcomes[name] for name in self.populations}

    def _jointly(self) -> dict[str, Outcome]:
        """Fit the measured populations in one posterior, and keep the masses found."""
        from qpfit.api.joint_fit import JointFit  # it loads Astropy

        outcomes, self.agreement = JointFit(self.measured, self.hosts).fit()
        for name, outcome in outcomes.items():
            self._take(name, outcome)
        return outcomes

    def _in_turns(self) -> dict[str, Outcome]:
        """Fit each measured population among the others, and again while its potential is off by more than SETTLED."""
        if len(self.measured) > 1:
            self._settle_roughly()
        outcomes: dict[str, Outcome] = {}
        for name in list(self.measured) * (MOST_ROUNDS if len(self.measured) > 1 else 1):
            if name not in outcomes or self.mismatch(name, outcomes[name].fit.core) > SETTLED:
                with about_part(name):
                    outcomes[name] = self.measured[name].fit_in(self.others(name))
                self._take(name, outcomes[name])
        return outcomes

    def mismatch(self, name: str, model: Equilibrium) -> float:
        """Return the largest error of ln M in a population's potential."""
        log_r: Array = model.centre + BULK
        made = log_sum([host.mass for own in self.hosts.values() for host in own], log_r)
        return float(np.abs(model.well.log_mass(log_r) - made).max())

    def _settle_roughly(self) -> None:
        """Bring the populations' masses into rough agreement by the searches alone.

        Those cost far less than the verdicts and the bands.
        """
        from qpfit.fitting.search.full_model import FullModel  # laws do without the search

        found: dict[str, Equilibrium] = {}
        for name in [name for name, own in self.measured.items() if own.options.self_gravity] * MOST_ROUNDS:
            if name not in found or self.mismatch(name, found[name]) > SETTLED:
                with about_part(name):
                    full = FullModel(self.measured[name].solve_in(self.others(name)).fit)
                found[name] = full.equilibrium()
                self._set_gravity(name, full.mass, full.fit.density_errors())

    def _take(self, name: str, outcome: Outcome) -> None:
        """Keep what a population's fit found of its own mass, and of any that were free."""
        assumed = outcome.assumptions
        self._set_gravity(name, assumed.gravitating(outcome.fit.core.mass), outcome.density_errors)
        for host, mass, text in zip(assumed.hosts, assumed.external, assumed.external_names, strict=True):
            if host.free:
                self.hosts[host.part] = [replace(host, mass=mass, name=text, law=None, free=(), is_halo=False)]

    def _set_gravity(self, name: str, mass: MassCurve, errors: DensityErrors | None) -> None:
        """Record a population's mass as an external one for the others, unless it is a massless tracer."""
        population = self.populations[name]
        kind, softening = population.assumptions.kind, population.assumptions.softening
        if population.assumptions.self_gravity:
            counted = None if isinstance(population, LawPopulation) else population.facts.counted
            host = Host(mass, population.units is not None, name, None, kind, softening, errors, name, counted=counted)
            self.hosts[name] = [host]
