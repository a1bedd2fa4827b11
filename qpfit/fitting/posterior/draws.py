"""Draws from the posterior, as each population's uncertainty."""

from functools import partial

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.parameters import ParameterKind, ParameterValues
from qpfit.fitting.posterior.inference import Ended, peak_near, resolves
from qpfit.fitting.posterior.peaks import other_peaks
from qpfit.fitting.posterior.population import PopulationLikelihood
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.profile_likelihood import need_for_mass
from qpfit.fitting.posterior.sampler import sample
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.uncertainty import PosteriorDraw, Uncertainty
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.thinning import representative

FEWEST_EFFECTIVE, MOST_EFFECTIVE = 100, 2000  # limits on the independent draws that a sample for bands must be worth
# The independent and the kept draws without bands; they fix the ends of an interval to a tenth of its width.
QUICK_EFFECTIVE, QUICK_DRAWS = 60, 60
POOL = 600  # more draws than are wanted, from which those are chosen

Place = tuple[ParameterValues, Array]  # of one population in one draw: its values, and the offset of its density
REACH = 1.5  # standard deviations that the data and the priors would allow without F ≥ 0
DECISIVE = 4.0  # the χ² that F ≥ 0 must cost there; the data themselves ask REACH²
LONGEST = 1.0  # of that step, in the coordinate, beyond which the curvature is no guide


def sampled_uncertainties(ends: list[Ended], count: int, rng: np.random.Generator, progress: bool) -> list[Uncertainty]:
    """Return each population's share of the same `count` draws; for a count of 0, of a few from a short run."""
    posterior, peak = peak_near(ends)
    problems = [inference.problem for inference, _ in ends]
    if not problems[0].needs_many_starts and not resolves(posterior, peak, ends):
        return [Uncertainty()]
    best = peak.linearised()
    peaks = [best, *other_peaks(posterior, best, rng, is_quick=not count)]
    wanted = int(np.clip(count, FEWEST_EFFECTIVE, MOST_EFFECTIVE)) if count else QUICK_EFFECTIVE
    kept = count or QUICK_DRAWS
    found = sample(posterior, peaks, wanted, POOL + kept, rng, progress and bool(count), is_quick=not count)
    chosen = representative(np.array([_quoted(posterior, x) for x in found.draws]), kept)
    places = [
        [
            (values | own.parameters.random_host_errors(rng), own.random_offset(at, rng))
            for own, at, values in posterior.each(x)
        ]
        for x in found.draws[chosen]
    ]
    models: list[list[Equilibrium]] = []
    if count and problems[0].needs_many_starts:  # or else the joint search refits each density, on finer knots
        made = list(map(partial(_models_at, posterior), places))
        places, models = [place for place, own in zip(places, made, strict=True) if own], list(filter(None, made))
    worth = f"sample worth {found.effective:.0f} independent"
    method = f"{len(places)} posterior draws, of a {worth} ones" if count else f"a short {worth} draws"
    needs = {k: need_for_mass(posterior, best, k) for k in posterior.parameters.places(ParameterKind.EXTERNAL_MASS)}
    limited = limited_by_positivity(posterior, best)
    return [
        Uncertainty(
            _draws(own, problems[i], [place[i] for place in places]),
            [of_draw[i] for of_draw in models],
            {p.name: needs[k] for p, k in zip(own.parameters.free, posterior.places[i], strict=True) if k in needs},
            [p.public_name for p, k in zip(own.parameters.free, posterior.places[i], strict=True) if k in limited],
            method,
            found.converged,
            is_sampled=True,
        )
        for i, own in enumerate(posterior.populations)
    ]


def _draws(population: PopulationLikelihood, problem: FitProblem, places: list[Place]) -> list[PosteriorDraw]:
    """Return one population's draws, with the model's dispersion in each if the stars' own is unresolved."""
    dispersions = [np.nan] * len(places)
    if problem.unresolved:
        table = min(
            map(Tabulated, problem.dispersions), key=lambda own: own.relative_error * np.median(own.series.value)
        )
        predicted = (table.predict(population.trial(*place)[0].fast, place[0])[0] for place in places)
        dispersions = [float(np.sqrt(np.mean(rows**2))) for rows in predicted]
    return [
        PosteriorDraw(values, population.tracer.log_mass_at(offset), dispersion)
        for (values, offset), dispersion in zip(places, dispersions, strict=True)
    ]


def _quoted(posterior: Posterior, x: Array) -> Array:
    """Return the parameters; and each β and each external mass, inside, at and outside the pivot."""
    around, each = np.array([-1.0, 0, 1]), posterior.each(x)
    betas = [own.parameters.anisotropy(values).one_minus_beta(own.log_pivot + around) for own, _, values in each]
    masses = each[0][0].parameters.fast_external(each[0][2])
    return np.concatenate([x, *betas, *(masses[i](posterior.log_pivot + around) for i in posterior.masses)])


def _models_at(posterior: Posterior, places: list[Place]) -> list[Equilibrium]:
    """Return each population's full model in one draw, or none at all if any fails."""
    try:
        return [own.trial(*place)[0].equilibrium() for own, place in zip(posterior.populations, places, strict=True)]
    except InputError:
        return []  # the verdict says how many failed


def limited_by_positivity(posterior: Posterior, peak: Minimum) -> list[int]:
    """Return the places of the values of β and of the external masses' parameters that run into F ≥ 0."""
    parameters, best = posterior.parameters, posterior.nearest_allowed(peak.x)
    matrix = np.delete(peak.linearised().system[0], posterior.rows_of_positivity(best), axis=0)
    covariance = np.linalg.inv(matrix.T @ matrix + np.diag([p.prior.half_interval**-2 for p in parameters.free]))
    at_best, found = posterior.cost_of_positivity(best), []
    for k in parameters.places(ParameterKind.BETA | ParameterKind.EXTERNAL_SHAPE | ParameterKind.EXTERNAL_MASS):
        step = covariance[k] * min(REACH / np.sqrt(covariance[k, k]), LONGEST / covariance[k, k])
        for x in (posterior.nearest_allowed(peak.x + step), posterior.nearest_allowed(peak.x - step)):
            if (cost := posterior.cost_of_positivity(x) - at_best) > DECISIVE and 2 * cost > posterior.misfit(
                x
            ).chi2 - peak.chi2:
                found.append(k)
                break
    return found
