"""Refits of perturbed data, which are draws from the posterior."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.search.gauss_newton import Search, search
from qpfit.progress import progress_bar


def refits(fit: Search, count: int, rng: np.random.Generator, progress: bool) -> list[Search]:
    """Draws from the posterior: each fits data and prior that were moved by their own errors, potential and all."""
    shifts = rng.standard_normal(((count + 1) // 2, len(fit.evaluation.residuals))) * fit.row_spreads
    spread = fit.row_spreads[: len(fit.objective.term_of_row)]
    drawn = []
    with progress_bar(count, "refits", progress) as bar:
        for shift in np.concatenate([shifts, -shifts])[:count]:  # opposite pairs centre the band with few draws
            with suppress(SolverError):  # the caller reports how many succeeded
                moved = replace(fit, objective=replace(fit.objective, perturbation=shift, spread=spread))
                drawn.append(replace(search(moved, retune=False, most=12, done=0.3), spreads=fit.spreads))
            bar.update()
    return drawn
