"""Move the fitted masses to where a free β(r) wants them. The search found them with a monotonic one."""

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.fitting.ladder import rows
from qpfit.fitting.ladder.entropy import Optimum, Rows, most_entropic
from qpfit.fitting.ladder.libraries import Ladder
from qpfit.fitting.ladder.terms import anchor_rows, table_rows
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.refits import with_density_for
from qpfit.measurements.residual_process import ResidualProcess
from qpfit.numerics.arrays import Array

WIDENING = 10.0  # the masses' prior is the search's error times this
LONGEST_MOVE = 0.3  # over which the rows stay linear
WEAK_ENTROPY = 1.0  # λ. A stronger one would move the masses to make the model more isotropic.
NUDGE = 1e-4


def freedom_of_masses(fit: Search) -> Array:
    """(parameters, masses): steps of one prior sigma in those that set the potential."""
    parameters, first = fit.objective.parameters, len(fit.trial.c)
    places = np.flatnonzero(
        np.isin(parameters.names, list(set(parameters.dynamical) - {*ANISOTROPY_NAMES, "distance"}))
    )
    variances, axes = np.linalg.eigh(fit.covariance[np.ix_(first + places, first + places)])
    steps = np.zeros((len(parameters), len(places)))
    steps[places] = axes * np.minimum(WIDENING * np.sqrt(np.maximum(variances, 0)), LONGEST_MOVE)
    return steps


def with_masses_moved(
    base: FullModel,
    ladder: Ladder,
    processes: list[ResidualProcess],
    freedom: Array,
    rng: np.random.Generator | None = None,
) -> FullModel:
    """The rows are linear in the weights and nearly so in the masses, which are marginalised and then read off."""
    fit, (measured, whitening) = base.fit, table_rows(ladder, base, processes, rng)
    effects = whitening @ _effects(fit, freedom)
    marginalise = np.linalg.inv(np.linalg.cholesky(np.eye(len(effects)) + effects @ effects.T))
    marginal = Rows(marginalise @ measured.matrix, marginalise @ measured.target)
    entropy = rows.divergence(ladder, by_mass=True)
    weights = most_entropic(marginal, anchor_rows(ladder, base), entropy, Optimum(ladder.start, WEAK_ENTROPY)).weights
    step = freedom @ (marginalise @ effects).T @ (marginal.target - marginal.matrix @ weights)
    return FullModel(with_density_for(fit, np.clip(fit.trial.x + step, *fit.objective.parameters.bounds)))


def _effects(fit: Search, steps: Array) -> Array:
    """(rows, steps): how each step moves the predicted values, by the Jeans equation in the same ρ and β."""
    objective, (low, high) = fit.objective, fit.objective.parameters.bounds

    def predicted(x: Array) -> Array:
        light, values = objective.light(x, fit.trial.light.y), objective.parameters.values(x)
        return np.concatenate([term.predict(light, values)[0] for term in objective.terms])

    here = predicted(fit.trial.x)
    return np.transpose([predicted(np.clip(fit.trial.x + NUDGE * s, low, high)) - here for s in steps.T]) / NUDGE
