"""Move the fitted masses to where a free β(r) wants them. The search found them with a monotonic one."""

import numpy as np

from qpfit.fitting.complete.library import CompleteLibrary
from qpfit.fitting.complete.smoothing import MostEntropic
from qpfit.fitting.complete.terms import Processes, anchor_rows, table_rows
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.refits import with_density_for
from qpfit.fitting.weights.rows import LeastSquaresRows
from qpfit.numerics.arrays import Array

WIDENING = 10.0  # the masses' prior is the search's error times this
LONGEST_MOVE = 0.3  # the widest such prior, in the coordinates, over which the rows stay linear
NUDGE = 1e-4  # the share of a step that is taken for a finite difference


def freedom_of_masses(fit: Search) -> Array:
    """Return steps of one prior sigma in the parameters that set the potential, (parameters, masses)."""
    parameters, first = fit.objective.parameters, len(fit.trial.c)
    places = np.flatnonzero(
        parameters.are(ParameterKind.DYNAMICAL & ~ParameterKind.ANISOTROPY & ~ParameterKind.DISTANCE)
    )
    variances, axes = np.linalg.eigh(fit.covariance[np.ix_(first + places, first + places)])
    steps = np.zeros((len(parameters), len(places)))
    steps[places] = axes * np.minimum(WIDENING * np.sqrt(np.maximum(variances, 0)), LONGEST_MOVE)
    return steps


def with_masses_moved(
    base: FullModel,
    library: CompleteLibrary,
    processes: Processes,
    freedom: Array,
    rng: np.random.Generator | None = None,
) -> FullModel:
    """Return the search's model, refitted at the masses that the complete library prefers.

    The rows are linear in the weights and nearly so in the masses, which are marginalised and then read off.
    """
    fit, (measured, whitening) = base.fit, table_rows(library, base, processes, rng)
    effects = whitening @ _effects(fit, freedom)
    marginalise = np.linalg.inv(np.linalg.cholesky(np.eye(len(effects)) + effects @ effects.T))
    marginal = LeastSquaresRows(marginalise @ measured.matrix, marginalise @ measured.target)
    # With the weakest entropy. A stronger one would move the masses to make the model more isotropic.
    weights = MostEntropic.of(library).fitted([marginal, anchor_rows(library, base)], library.isotropic)
    step = freedom @ (marginalise @ effects).T @ (marginal.target - marginal.matrix @ weights)
    return FullModel(with_density_for(fit, np.clip(fit.trial.x + step, *fit.objective.parameters.bounds)))


def _effects(fit: Search, steps: Array) -> Array:
    """Return how each step moves the predicted values, (rows, steps), by the Jeans equation in the same ρ and β."""
    objective, (low, high) = fit.objective, fit.objective.parameters.bounds

    def predicted(x: Array) -> Array:
        fast, values = objective.fast(x, fit.trial.fast.y), objective.parameters.values(x)
        return np.concatenate([term.predict(fast, values)[0] for term in objective.terms])

    here = predicted(fit.trial.x)
    return np.transpose([predicted(np.clip(fit.trial.x + NUDGE * s, low, high)) - here for s in steps.T]) / NUDGE
