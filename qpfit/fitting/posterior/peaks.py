"""The peaks of a posterior, from several starts, so that the nearest one does not decide."""

from itertools import product

import numpy as np

from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.posterior.population import PopulationLikelihood
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.priors import log_virial_mass
from qpfit.numerics.arrays import Array

ROUGH_STEPS, POLISHED = 5, 2  # steps from every start; and how many of the best are then followed to the end
LIGHTER, SCALE_SHIFT = -2.5, 0.8  # offsets of the starts, in the ln of an external mass and of its scale
DRAWN_STARTS, DRAWN_STEPS = 8, 8  # starts that are spread over the priors, and the optimiser's steps from each
QUICK_STEPS = 2  # the steps in a quick run, which reach the ridge of good fits but not its top
NEGLIGIBLE = 16.0  # a peak whose χ² is this much above the best holds no draws


def highest_peak(posterior: Posterior) -> Array:
    """Return the coordinates x of the highest peak, from starts at the masses that the dispersions suggest."""
    parameters = posterior.parameters
    middle, widths = np.transpose([(p.prior.mean, p.prior.width) for p in parameters.free])
    log_mass = _guessed_mass(posterior, posterior.log_pivot)
    for own, places in zip(posterior.populations, posterior.places, strict=True):
        for k in places[own.parameters.places(ParameterKind.MASS_SCALE)]:
            middle[k] = parameters.free[k].prior.start_near(guessed_log_scale(posterior, own) - 0.5)
        for k in places[own.parameters.places(ParameterKind.BETA)[:1]]:  # off β₀ = β∞, where r_a and δ have no effect
            middle[k] = parameters.free[k].prior.start_near(-0.1)
    is_scale = parameters.are(ParameterKind.EXTERNAL_SCALE)
    starts = []
    for lighter, shift in product((0.0, LIGHTER), (-1, 1)):
        z = middle + shift * np.minimum(widths / 2, SCALE_SHIFT) * is_scale
        z[list(posterior.masses.values())] = log_mass + lighter
        x = posterior.nearest_allowed(z)
        for k in posterior.masses.values():
            x[k] = parameters.free[k].prior.start_near(x[k])
        starts.append(x)
    rough = sorted((posterior.descend(x, ROUGH_STEPS) for x in np.unique(starts, axis=0)), key=lambda at: at.chi2)
    polished = [posterior.descend(posterior.original(at.x)) for at in rough[:POLISHED]]
    return posterior.nearest_allowed(min(polished, key=lambda at: at.chi2).x)


def guessed_log_scale(posterior: Posterior, population: PopulationLikelihood) -> float:
    """Return ln of the `mass_scale` at which a population alone would give about the dispersions."""
    return _guessed_mass(posterior, population.log_pivot) - population.tracer.log_mass_within(population.log_pivot)


def _guessed_mass(posterior: Posterior, log_r: float) -> float:
    """Return ln of all the mass within this radius; without dispersions, that of the first population."""
    speeds = [series for own in posterior.populations for data in own.measurements for series in data.dispersions]
    return log_virial_mass(speeds, log_r) if speeds else posterior.populations[0].tracer.log_mass_within(log_r)


def other_peaks(posterior: Posterior, best: Minimum, rng: np.random.Generator, is_quick: bool) -> list[Minimum]:
    """Return the peaks not far below the best, from starts that are spread over the priors.

    A flat prior on a mass, or one without an end, is no guide, so those coordinates start at the best peak.
    """
    parameters, found = posterior.parameters, []
    is_open = [p.prior.is_flat and (p.kind in ParameterKind.MASS or p.prior.high == np.inf) for p in parameters.free]
    means, widths = np.transpose([(p.prior.mean, p.prior.half_interval) for p in parameters.free])
    # Each coordinate takes every level once, as in a Latin hypercube.
    levels = rng.permuted(np.tile(np.linspace(-1.5, 1.5, DRAWN_STARTS), (len(means), 1)), axis=1).T
    for x in np.clip(means + widths * levels, *parameters.bounds):
        z = np.where(is_open, best.x, posterior.reparametrised(x))
        found.append(posterior.descend(posterior.nearest_allowed(z), QUICK_STEPS if is_quick else DRAWN_STEPS))
    return [peak for peak in found if peak.chi2 < best.chi2 + NEGLIGIBLE]
