"""Refits of perturbed data, which are draws from the posterior."""

from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.search.gauss_newton import Search, search
from qpfit.fitting.search.objective import Trial
from qpfit.numerics.arrays import Array
from qpfit.numerics.processes import on_all_cores
from qpfit.progress import progress_bar


def refits(fit: Search, count: int, rng: np.random.Generator, progress: bool) -> list[Search]:
    """Draws from the posterior: each fits data and prior that were moved by their own errors, potential and all."""
    if not count:
        return []
    shifts = rng.standard_normal(((count + 1) // 2, len(fit.evaluation.residuals))) * fit.row_spreads
    spread = fit.row_spreads[: len(fit.objective.term_of_row)]

    def refit(shift: Array) -> tuple[Array, Array, Array] | None:
        moved = replace(fit, objective=replace(fit.objective, perturbation=shift, spread=spread))
        try:
            trial = search(moved, retune=False, most=12, done=0.3).trial
        except SolverError:
            return None  # the caller reports how many succeeded
        return trial.c, trial.x, trial.light.y

    def rebuilt(c: Array, x: Array, y: Array) -> Search:
        light = fit.objective.light(x, y)
        return replace(fit, trial=Trial(c, x, light, fit.objective.image(light, c)[1]), linear=None)

    with progress_bar(count, "refits", progress) as bar:
        # Opposite pairs centre the band with few draws.
        found = on_all_cores(refit, [*shifts, *-shifts][:count], bar.update)
    return [rebuilt(*state) for state in found if state]
