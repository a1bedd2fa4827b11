"""Fit masses and anisotropy in a density that was fitted first, and find their uncertainty."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError, SolverError
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.parameters import Kind, Parameters, Values
from qpfit.fitting.posterior.peaks import highest_peak, other_peaks
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.profile_likelihood import profile
from qpfit.fitting.posterior.sampler import gaussian_draws, sample
from qpfit.fitting.posterior.tracer import Tracer
from qpfit.fitting.priors import log_virial_mass
from qpfit.fitting.problem import Problem
from qpfit.fitting.search.best_fit import JointSearch, best_fit, refined
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.refits import with_density_for
from qpfit.fitting.uncertainty import ONE_SIGMA, Draw, Uncertainty
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.thinning import representative

FEWEST_EFFECTIVE, MOST_EFFECTIVE = 100, 2000
GAUSSIAN_DRAWS = 300
POOL = 1000  # more draws than are wanted, from which those are chosen
NO_WORSE = 6.0  # a larger rise of the rows' χ² shows that they are too precise for the posterior's coarser knots
FIRST_ERROR = 0.05  # of rows whose errors are only relative weights
NEUTRAL = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES} | {"mass_scale": 1.0}


class Masses:
    def __init__(self, problem: Problem) -> None:
        self.problem, parameters = problem, problem.parameters
        # The density is first fitted in its own gravity, and with any inner slope, so that no guess colours it.
        alone = replace(
            parameters.assumptions, external=(), external_laws=(), self_gravity=True, basis="spline", softening=None
        )
        own = tuple(parameter for parameter in parameters.free if parameter.kind is Kind.DENSITY_NUISANCE)
        neutral = replace(parameters, free=own, given=parameters.given | NEUTRAL, assumptions=alone, ratio_modes=None)
        self.tracer = Tracer(JointSearch(problem.structure, [], neutral, problem.span).density(expects_core=False))

    def posterior(self, parameters: Parameters, error_scales: Array) -> Posterior:
        """With a factor on the errors of each kinematic table, and without modes of the density."""
        problem = self.problem
        tables: list[Measurement] = [
            table.with_errors_times(scale) for table, scale in zip(problem.kinematics, error_scales, strict=True)
        ]
        dynamical = parameters.only(Kind.DYNAMICAL)
        covered = data_span(problem.dispersions) if problem.dispersions else problem.span
        log_pivot = float(np.clip(self.tracer.log_half_mass_radius, *covered))
        no_modes = np.zeros((self.tracer.modes.shape[1], 0))
        return Posterior(self.tracer, dynamical, tables + problem.others, log_pivot, no_modes)

    @cached_property
    def _best_start(self) -> tuple[Posterior, Array]:
        problem, light = self.problem, self.tracer.search.trial.light
        scales = [1.0 if t.series.stated_errors else max(FIRST_ERROR / t.relative_error, 1) for t in problem.kinematics]
        posterior = self.posterior(problem.parameters, np.array(scales))
        own_mass = float(np.interp(posterior.log_pivot, light.grid.mesh, light.log_mass))
        log_mass = log_virial_mass(problem.dispersions, posterior.log_pivot) if problem.dispersions else own_mass
        x = highest_peak(posterior, log_mass, log_mass - own_mass)
        if problem.others:  # the joint search takes only tables, so the density gives way to the others here
            wider = posterior.with_modes(x)
            x = wider.nearest_allowed(wider.descend(wider.padded(x)).x)[: len(x)]
        return posterior, x

    def best_fit(self) -> tuple[Search, bool]:
        """As `search.best_fit`, but at the posterior's highest peak."""
        problem = self.problem
        if not problem.needs_many_starts:
            fit, held_back = best_fit(problem.structure, problem.kinematics, problem.parameters, problem.span)
            return self.at_peak(fit), held_back
        posterior, x = self._best_start
        fit = self._density_at(problem.parameters, posterior.parameters.values(x))
        return fit if problem.others else self.at_peak(refined(fit, len(problem.structure))), False

    def _density_at(self, parameters: Parameters, values: Values) -> Search:
        """Any background must be its first guess, which sets the knots: every draw is on the tracer's mesh."""
        problem = self.problem
        return JointSearch(
            problem.structure, problem.kinematics, replace(parameters, given=values), problem.span
        ).as_given()

    def at_peak(self, joint: Search) -> Search:
        """A joint search's fit, moved to the nearest peak of the posterior. Its errors stay.

        That search smooths W, whose shape depends on β. Along a valley the data are too weak to outvote that.
        """
        posterior, peak = self._peak_near(joint)
        values = posterior.parameters.values(posterior.nearest_allowed(peak.x))
        try:
            fit = self._density_at(joint.objective.parameters, values)
            fit = replace(fit, tuning=replace(fit.tuning, scales=joint.tuning.scales), converged=joint.converged)
            fit = with_density_for(fit, fit.trial.x)
        except SolverError:
            return joint
        return fit if fit.data_chi2 < joint.data_chi2 + NO_WORSE else joint

    def _peak_near(self, fit: Search) -> tuple[Posterior, Minimum]:
        first = len(self.problem.structure)
        spreads = np.array([fit.spread_of(first + k) for k in range(len(self.problem.kinematics))])
        posterior = self.posterior(fit.objective.parameters, fit.tuning.scales[first:] * spreads)
        x = posterior.parameters.coordinates(fit.values)
        posterior = posterior.with_modes(x)
        return posterior, posterior.descend(posterior.padded(x), most=10)

    def uncertainty(self, fit: Search, count: int, rng: np.random.Generator, progress: bool) -> Uncertainty:
        """With `count` draws from the posterior, or without any from the profile likelihood."""
        posterior, peak = self._peak_near(fit)
        best = peak.linearised()
        names = posterior.parameters.names
        masses, shapes = map(posterior.parameters.places, (Kind.MASS, Kind.EXTERNAL & ~Kind.MASS))
        profiles = {names[k]: profile(posterior, best, k) for k in (masses if count else masses + shapes)}
        if count:
            return replace(self._sampled(posterior, best, count, rng, progress), profiles=profiles)
        valley = [x for sides in profiles.values() for side in sides for x in side.within(ONE_SIGMA)]
        drawn = gaussian_draws(posterior, best, GAUSSIAN_DRAWS if self.problem.others else 0, rng)
        return Uncertainty(
            [self._draw(posterior, x, _random_offset(posterior, x, rng)) for x in drawn],
            valley=[self._draw(posterior, x, posterior.offset(x)) for x in valley],
            profiles=profiles,
            method="profile likelihoods and the curvature",
        )

    def _draw(self, posterior: Posterior, x: Array, offset: Array) -> Draw:
        own_values, log_mass = self.tracer.moved(offset)
        draw = Draw(posterior.parameters.values(x) | own_values, log_mass)
        if not self.problem.unresolved:
            return draw
        predicted = self._best_dispersions.predict(posterior.trial(x, offset)[0].light, draw.values)[0]
        return replace(draw, dispersion=float(np.sqrt(np.mean(predicted**2))))

    @cached_property
    def _best_dispersions(self) -> Tabulated:
        tables = map(Tabulated, self.problem.dispersions)
        return min(tables, key=lambda table: table.relative_error * np.median(table.series.value))

    def _sampled(
        self, posterior: Posterior, best: Minimum, count: int, rng: np.random.Generator, progress: bool
    ) -> Uncertainty:
        wanted = int(np.clip(count, FEWEST_EFFECTIVE, MOST_EFFECTIVE))
        chain = sample(posterior, [best, *other_peaks(posterior, best, rng)], wanted, POOL + count, rng, progress)
        chosen = representative(np.array([_quoted(posterior, x) for x in chain.draws]), count)
        places = [(x, _random_offset(posterior, x, rng)) for x in chain.draws[chosen]]
        models = list(map(partial(_model_at, posterior), places))
        draws = [self._draw(posterior, *place) for place, model in zip(places, models, strict=True) if model]
        method = f"{len(draws)} posterior draws, of a chain worth {chain.effective:.0f} independent ones"
        return Uncertainty(draws, list(filter(None, models)), method=method, converged=chain.converged)


def _quoted(posterior: Posterior, x: Array) -> Array:
    """The parameters; and β and each external mass, inside, at and outside the pivot."""
    parameters, log_r = posterior.parameters, posterior.log_pivot + np.array([-1.0, 0, 1])
    values = parameters.values(x)
    masses = [mass(log_r) for i, mass in enumerate(parameters.light_external(values)) if i in posterior.masses]
    return np.concatenate([x, parameters.anisotropy(values).one_minus_beta(log_r), *masses])


def _random_offset(posterior: Posterior, x: Array, rng: np.random.Generator) -> Array:
    """Of the density: as at x in the modes that are parameters, and random in all others."""
    random = rng.standard_normal(len(posterior.modes))
    return posterior.offset(x) + random - posterior.modes @ (posterior.modes.T @ random)


def _model_at(posterior: Posterior, place: tuple[Array, Array]) -> Equilibrium | None:
    try:
        return posterior.trial(*place)[0].equilibrium()
    except InputError:
        return None  # the verdict says how many failed
