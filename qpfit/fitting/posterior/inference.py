"""The peak of a fit's posterior, and the uncertainty about it."""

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
from qpfit.fitting.posterior.positivity import limited_by_positivity
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.profile_likelihood import need_for_mass
from qpfit.fitting.posterior.sampler import sample
from qpfit.fitting.posterior.tracer import Tracer
from qpfit.fitting.priors import log_virial_mass
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.best_fit import JointSearch, refined
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.refits import with_density_for
from qpfit.fitting.uncertainty import PosteriorDraw, SearchEnd, Uncertainty
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.thinning import representative

FEWEST_EFFECTIVE, MOST_EFFECTIVE = 100, 2000
QUICK_EFFECTIVE, QUICK_DRAWS = 60, 60  # without bands; they fix the ends of an interval to a tenth of its width
POOL = 600  # more draws than are wanted, from which those are chosen
NO_WORSE = 6.0  # a larger rise of the rows' χ² shows that they are too precise for the posterior's coarser knots
AT_WALL = 1.0  # the χ² of the closest F ≥ 0, which is below 0.1 where nothing is in the way
FIRST_ERROR = 0.05  # of rows whose errors are only relative weights
NEUTRAL = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES} | {"mass_scale": 1.0}


class Inference:
    """Makes the posterior of a problem, and applies the algorithms that its shape calls for."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem

    @cached_property
    def tracer(self) -> Tracer:
        """The density, fitted in its own gravity and with any inner slope, so that no guess colours it."""
        problem, parameters = self.problem, self.problem.parameters
        alone = replace(parameters.assumptions, self_gravity=True, basis="spline", softening=None)
        alone = replace(alone, external=(), external_laws=(), hosts=())
        own = tuple(parameter for parameter in parameters.free if parameter.kind is Kind.DENSITY_NUISANCE)
        neutral = replace(parameters, free=own, given=parameters.given | NEUTRAL, assumptions=alone, ratio_modes=None)
        return Tracer(JointSearch(problem.structure, [], neutral, problem.span).density(expects_core=False))

    def _posterior(self, parameters: Parameters, error_scales: Array) -> Posterior:
        """Return it with a factor on the errors of each kinematic table, and as yet without modes of the density."""
        problem = self.problem
        tables: list[Measurement] = [
            table.with_errors_times(scale) for table, scale in zip(problem.kinematics, error_scales, strict=True)
        ]
        covered = data_span(problem.dispersions) if problem.dispersions else problem.span
        log_pivot = float(np.clip(self.tracer.log_half_mass_radius, *covered))
        no_modes = np.zeros((self.tracer.modes.shape[1], 0))
        return Posterior(self.tracer, parameters, tables + problem.others, log_pivot, no_modes)

    def peak_near(self, end: SearchEnd) -> tuple[Posterior, Minimum]:
        """Return the posterior of a finished search, and its nearest peak."""
        posterior = self._posterior(end.parameters, end.error_scales).with_modes(end.x)
        return posterior, posterior.descend(posterior.padded(end.x), most=10)

    def resolves(self, posterior: Posterior, peak: Minimum, end: SearchEnd) -> bool:
        """Whether the posterior's coarser knots and few modes of the density serve for data as precise as these."""
        x = posterior.nearest_allowed(peak.x)
        fits_as_well = peak.chi2 - posterior.cost_of_positivity(x) < end.kinematic_chi2 + NO_WORSE
        return bool(self.problem.others) or (fits_as_well and not posterior.lacks_modes)

    def needs_negative_df(self, fit: Search) -> bool:
        """Whether no F ≥ 0 gives the density, within its errors, at this fit's parameters."""
        end = SearchEnd.of(fit)
        return self._posterior(end.parameters, end.error_scales).cost_of_positivity(end.x) > AT_WALL

    def best_fit(self) -> Search:
        """Return the fit at the highest of the peaks that several starts reach."""
        problem, fast = self.problem, self.tracer.fast
        scales = [1.0 if t.series.stated_errors else max(FIRST_ERROR / t.relative_error, 1) for t in problem.kinematics]
        held = replace(problem.parameters, given=problem.parameters.given | self.tracer.nuisance_values)
        posterior = self._posterior(held.only(Kind.DYNAMICAL), np.array(scales))
        own_mass = float(np.interp(posterior.log_pivot, fast.grid.mesh, fast.log_mass))
        log_mass = log_virial_mass(problem.dispersions, posterior.log_pivot) if problem.dispersions else own_mass
        x = highest_peak(posterior, log_mass, log_mass - own_mass)
        if problem.others:  # the joint search takes only tables, so the density gives way to the others here
            wider = posterior.with_modes(x)
            x = wider.nearest_allowed(wider.descend(wider.padded(x)).x)[: len(x)]
        fit = self._density_at(problem.parameters, posterior.parameters.values(x))
        return fit if problem.others else self.at_peak(refined(fit, len(problem.structure)))

    def _density_at(self, parameters: Parameters, values: Values) -> Search:
        """Any background starts at its first guess, which sets the knots: every draw is on the tracer's mesh."""
        problem = self.problem
        given = values | {name: problem.parameters.given[name] for name in self.tracer.nuisance_values}
        return JointSearch(
            problem.structure, problem.kinematics, replace(parameters, given=given), problem.span
        ).as_given()

    def at_peak(self, joint: Search) -> Search:
        """Return a joint search's fit, moved to the nearest peak of the posterior. Its errors stay.

        The joint search cannot tell where F ≥ 0 ends from where the smoothing resists, as the posterior's QP can.
        """
        posterior, peak = self.peak_near(SearchEnd.of(joint))
        values = posterior.parameters.values(posterior.nearest_allowed(peak.x))
        try:
            fit = self._density_at(joint.objective.parameters, values)
            fit = replace(fit, tuning=replace(fit.tuning, scales=joint.tuning.scales), converged=joint.converged)
            fit = replace(with_density_for(fit, fit.trial.x), at_wall=joint.at_wall)
        except SolverError:
            return joint
        return fit if fit.data_chi2 < joint.data_chi2 + NO_WORSE else joint

    def uncertainty(self, fit: Search, count: int, rng: np.random.Generator, progress: bool) -> Uncertainty:
        """Return `count` draws from the posterior; for a count of 0, a few from a short run."""
        posterior, peak = self.peak_near(end := SearchEnd.of(fit))
        if not self.problem.needs_many_starts and not self.resolves(posterior, peak, end):
            return Uncertainty()
        best, parameters = peak.linearised(), posterior.parameters
        peaks = [best, *other_peaks(posterior, best, rng, is_quick=not count)]
        wanted = int(np.clip(count, FEWEST_EFFECTIVE, MOST_EFFECTIVE)) if count else QUICK_EFFECTIVE
        kept = count or QUICK_DRAWS
        found = sample(posterior, peaks, wanted, POOL + kept, rng, progress and bool(count), is_quick=not count)
        chosen = representative(np.array([_quoted(posterior, x) for x in found.draws]), kept)
        places = [
            (parameters.values(x) | parameters.random_host_errors(rng), posterior.random_offset(x, rng))
            for x in found.draws[chosen]
        ]
        models = []
        if count and self.problem.needs_many_starts:  # or else the joint search refits each density, on finer knots
            made = list(map(partial(_model_at, posterior), places))
            places = [place for place, model in zip(places, made, strict=True) if model]
            models = list(filter(None, made))
        sample_text = f"sample worth {found.effective:.0f} independent"
        return Uncertainty(
            [self._draw(posterior, *place) for place in places],
            models,
            {parameters.names[k]: need_for_mass(posterior, best, k) for k in parameters.places(Kind.EXTERNAL_MASS)},
            limited_by_positivity(posterior, best),
            f"{len(places)} posterior draws, of a {sample_text} ones" if count else f"a short {sample_text} draws",
            found.converged,
            is_sampled=True,
        )

    def _draw(self, posterior: Posterior, values: Values, offset: Array) -> PosteriorDraw:
        draw = PosteriorDraw(values, self.tracer.log_mass_at(offset))
        if not self.problem.unresolved:
            return draw
        trial = self.tracer.closest(posterior.parameters, values, offset)[0]
        predicted = self._best_dispersions.predict(trial.fast, values)[0]
        return replace(draw, dispersion=float(np.sqrt(np.mean(predicted**2))))

    @cached_property
    def _best_dispersions(self) -> Tabulated:
        tables = map(Tabulated, self.problem.dispersions)
        return min(tables, key=lambda table: table.relative_error * np.median(table.series.value))


def _quoted(posterior: Posterior, x: Array) -> Array:
    """Return the parameters; and β and each external mass, inside, at and outside the pivot."""
    parameters, log_r = posterior.parameters, posterior.log_pivot + np.array([-1.0, 0, 1])
    values = parameters.values(x)
    masses = [mass(log_r) for i, mass in enumerate(parameters.fast_external(values)) if i in posterior.masses]
    return np.concatenate([x, parameters.anisotropy(values).one_minus_beta(log_r), *masses])


def _model_at(posterior: Posterior, place: tuple[Values, Array]) -> Equilibrium | None:
    try:
        return posterior.tracer.closest(posterior.parameters, *place)[0].equilibrium()
    except InputError:
        return None  # the verdict says how many failed
