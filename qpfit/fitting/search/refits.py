"""Refits of perturbed data, which are draws from the posterior."""

from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.parameters import ParameterKind, ParameterValues
from qpfit.fitting.search.gauss_newton import Search, search, start
from qpfit.fitting.search.objective import Objective, SearchTrial
from qpfit.numerics.arrays import Array
from qpfit.numerics.processes import on_all_cores
from qpfit.progress import progress_bar


def refits(
    fit: Search, count: int, rng: np.random.Generator, progress: bool, held: list[ParameterValues] | None = None
) -> list[Search]:
    """Return draws from the posterior: each fits data and prior that were moved by their own errors, potential and all.

    With `held`, one set of values for each, the parameters were drawn already and only the density follows. Refits that
    fail are left out.
    """
    if not count:
        return []
    shifts = _balanced_shifts(fit, (count + 1) // 2, rng) * fit.row_spreads
    spread, parameters = fit.row_spreads[: len(fit.objective.term_of_row)], fit.objective.parameters

    def with_host_errors(values: ParameterValues) -> Objective:
        errors = {name: values[name] for names in parameters.host_errors.values() for name in names}
        return replace(fit.objective, parameters=replace(parameters, given=parameters.given | errors))

    def refit(task: tuple[Array, ParameterValues]) -> tuple[Array, Array, Array] | None:
        shift, values = task
        moved = replace(fit, objective=replace(with_host_errors(values), perturbation=shift, spread=spread))
        try:
            if held:
                trial = _with_held(moved, parameters.coordinates(values), ParameterKind.ANY)
            elif parameters.host_errors:  # the same density then needs another W
                trial = _with_held(moved, fit.trial.x, ParameterKind(0))
            else:
                trial = search(moved, retune=False, most=12, done=0.3).trial
        except SolverError:
            return None  # the caller reports how many succeeded
        return trial.c, trial.x, trial.fast.y

    def rebuilt(values: ParameterValues, c: Array, x: Array, y: Array) -> Search:
        objective = with_host_errors(values)
        fast = objective.fast(x, y)
        return replace(
            fit, objective=objective, trial=SearchTrial(c, x, fast, objective.image(fast, c)[1]), linear=None
        )

    # Opposite pairs centre the band with few draws.
    drawn = held or [parameters.random_host_errors(rng) for _ in range(count)]
    tasks = list(zip([*shifts, *-shifts][:count], drawn, strict=True))
    with progress_bar(count, "refits", progress) as bar:
        found = on_all_cores(refit, tasks, bar.update)
    return [rebuilt(values, *state) for values, state in zip(drawn, found, strict=True) if state]


def _balanced_shifts(fit: Search, count: int, rng: np.random.Generator) -> Array:
    """Return normal numbers (count, residuals), whose variance is exactly 1 in the directions that move the parameters.

    By chance, a few dozen would otherwise make some of the intervals a third too narrow.
    """
    shifts = rng.standard_normal((count, len(fit.evaluation.residuals)))
    response = fit.parameter_response
    if not len(response):
        return shifts
    response = response / (np.linalg.norm(response, axis=1, keepdims=True) + 1e-300)
    directions = np.linalg.svd(response, full_matrices=False)[2][:count]
    left, _, right = np.linalg.svd(along := shifts @ directions.T, full_matrices=False)
    return shifts + (np.sqrt(count) * left @ right - along) @ directions


def with_density_for(fit: Search, x: Array) -> Search:
    """Return the fit with its dynamical parameters at the coordinates x, and the density fitted again."""
    trial = _with_held(fit, x, ParameterKind.DYNAMICAL)
    return replace(fit, trial=trial, linear=fit.objective.linearise(trial))


def _with_held(fit: Search, x: Array, kinds: ParameterKind) -> SearchTrial:
    """Return the best density with the parameters of these kinds held as in x."""
    parameters, trial = fit.objective.parameters, fit.trial
    is_free, y = ~parameters.are(kinds), trial.fast.y
    objective = replace(fit.objective, parameters=parameters.holding(kinds, x))
    # The same density needs another W at these parameters.
    missing = y - objective.image(objective.fast(x[is_free], y), trial.c)[0]
    c = trial.c + np.interp(objective.smoothing.centres, objective.grid.mesh, missing).clip(-3, 3)
    found = search(start(objective, c, trial.x[is_free], y, fit.tuning), retune=False, done=0.3).trial
    x = x.copy()
    x[is_free] = found.x
    return replace(found, x=x)
