"""Fit masses and anisotropy to kinematics without falling into a valley's nearest dip, and find their uncertainty."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting.dynamics.chain import explore, gaussian_draws
from qpfit.fitting.dynamics.landscape import Landscape
from qpfit.fitting.dynamics.minimise import Minimum
from qpfit.fitting.dynamics.profile_likelihood import profile
from qpfit.fitting.dynamics.terms import Binned, Kinematics, SingleStars
from qpfit.fitting.dynamics.tracer import Tracer
from qpfit.fitting.search.best_fit import Stages, best_fit
from qpfit.fitting.search.free_externals import log_virial_mass
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.light_twin import LightModel
from qpfit.fitting.search.objective import Term
from qpfit.fitting.search.problem import SearchProblem, needs_many_starts
from qpfit.fitting.uncertainty import ONE_SIGMA, Draw, Uncertainty
from qpfit.measurements.series import Series, data_span
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

FEWEST_EFFECTIVE, MOST_EFFECTIVE = 100, 2000
GAUSSIAN_DRAWS = 300
NEUTRAL = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES} | {"mass_scale": 1.0}


class Masses:
    """`structure` and `kinematics` are the problem's, merged if they are long."""

    def __init__(self, problem: SearchProblem, structure: list[Series], kinematics: list[Series]) -> None:
        self.problem, self.structure, self.kinematics = problem, structure, kinematics
        parameters = problem.parameters
        # The density is first fitted in its own gravity, and with any inner slope, so that no guess colours it.
        alone = replace(parameters.assumptions, external=(), external_laws=(), self_gravity=True, basis="spline")
        others = tuple(p for p in parameters.free if p.name not in parameters.dynamical)
        neutral = replace(parameters, free=others, given=parameters.given | NEUTRAL, assumptions=alone)
        self.tracer = Tracer(Stages(structure, [], neutral, problem.span).density(expects_core=False))
        self.stars = [SingleStars(sample, self.tracer.grid) for sample in problem.stars]
        self.speeds = [series for series in problem.kinematics + problem.star_bins if series.role != "beta"]

    def _landscape(self, scales: Array) -> Landscape:
        parameters, grid = self.problem.parameters, self.tracer.grid
        terms: list[Kinematics] = [
            Binned(Term(series, -1, grid), scale) for series, scale in zip(self.kinematics, scales, strict=True)
        ]
        dynamical = replace(parameters, free=tuple(p for p in parameters.free if p.name in parameters.dynamical))
        pivot = float(np.clip(self.tracer.log_half_mass_radius, *data_span(self.speeds)))
        no_modes = np.zeros((self.tracer.modes.shape[1], 0))
        return Landscape(self.tracer, dynamical, terms + list(self.stars), pivot, bool(self.stars), no_modes)

    @cached_property
    def _best_start(self) -> tuple[Landscape, Array]:
        """From guesses at the masses. Errors that are only relative weights start as 5%."""
        sizes = [np.median(s.error / (s.magnitude + 1e-300)) for s in self.kinematics if s.error is not None]
        stated = [series.stated_errors for series in self.kinematics]
        landscape = self._landscape(np.where(stated, 1.0, np.maximum(0.05 / np.array(sizes), 1)))
        log_mass = log_virial_mass(self.speeds, landscape.pivot)
        light = self.tracer.search.trial.light
        x = landscape.best(log_mass, log_mass - float(np.interp(landscape.pivot, light.grid.mesh, light.log_mass))).x
        if self.stars:  # the joint search cannot take single stars, so the density gives way to them here
            with_modes, padded = landscape.with_modes(x)
            x = with_modes.descend(padded).x[: len(x)]
        return landscape, x

    def best_fit(self) -> tuple[Search, bool]:
        """As `search.best_fit`, from the best of several starts."""
        problem, parameters = self.problem, self.problem.parameters
        if not needs_many_starts(problem):
            return best_fit(self.structure, self.kinematics, parameters, problem.span)
        landscape, x = self._best_start
        stages = Stages(self.structure, self.kinematics, replace(parameters, given=landscape.values(x)), problem.span)
        return stages.as_given() if self.stars else stages.refined(), False

    def uncertainty(self, fit: Search, count: int, rng: np.random.Generator, progress: bool) -> Uncertainty:
        """With `count` draws from the posterior, or without any from the profile likelihood."""
        first = len(self.structure)
        spreads = np.array([fit.spread_of(first + k) for k in range(len(self.kinematics))])
        landscape = self._landscape(fit.tuning.scales[first:] * spreads)
        x = self._best_start[1] if self.stars else landscape.parameters.coordinates(fit.values)
        landscape, x = landscape.with_modes(x)
        best = landscape.descend(x, most=10)
        names = landscape.parameters.names
        masses = [k for k, name in enumerate(names) if name.endswith("_mass") or name == "mass_scale"]
        stepped = masses if count else [k for k, name in enumerate(names) if name not in ANISOTROPY_NAMES]
        profiles = {names[k]: profile(landscape, best, k) for k in stepped}
        if count:
            return replace(self._posterior(landscape, best, count, rng, progress), profiles=profiles)
        floor = [x for sides in profiles.values() for side in sides for x in side.within(ONE_SIGMA)]
        pivoted = gaussian_draws(landscape, best, GAUSSIAN_DRAWS if self.stars else 0, rng)
        return Uncertainty(
            [self._draw(landscape, x, self._offset(landscape, x, rng)) for x in map(landscape.unpivoted, pivoted)],
            valley=[self._draw(landscape, x, landscape.offset(x)) for x in floor],
            profiles=profiles,
            method="profile likelihoods and the curvature",
        )

    def _offset(self, landscape: Landscape, x: Array, rng: np.random.Generator) -> Array:
        """Of the density: as at x in the modes that the kinematics feel, and random in all others."""
        random = rng.standard_normal(len(landscape.modes))
        return landscape.offset(x) + random - landscape.modes @ (landscape.modes.T @ random)

    def _draw(self, landscape: Landscape, x: Array, offset: Array) -> Draw:
        own, y = self.tracer.fine_state(offset)
        neutral, dynamical = self.tracer.search.objective.parameters, landscape.values(x)
        log_mass = LightModel(self.tracer.search.trial.light.environment, y).log_mass
        return Draw(dynamical | {name: neutral.values(own)[name] for name in neutral.names}, log_mass)

    def _posterior(
        self, landscape: Landscape, best: Minimum, count: int, rng: np.random.Generator, progress: bool
    ) -> Uncertainty:
        chain = explore(landscape, best, int(np.clip(count, FEWEST_EFFECTIVE, MOST_EFFECTIVE)), count, rng, progress)
        draws: list[Draw] = []
        models: list[Equilibrium] = []
        for x in chain.draws:
            offset, values = self._offset(landscape, x, rng), landscape.values(x)
            with suppress(InputError):  # the caller reports how many succeeded
                solved = self.tracer.solve(landscape.parameters.physics(values), offset)
                models.append(solved.equilibrium(landscape.parameters.assumed(values), values["mass_scale"]))
                draws.append(self._draw(landscape, x, offset))
        method = f"{len(draws)} posterior draws, of a chain worth {chain.effective:.0f} independent ones"
        return Uncertainty(draws, models, method=method, converged=chain.converged)
