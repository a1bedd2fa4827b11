"""Make a model's potential that of its own density."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.weights.weighted import Weighted
from qpfit.numerics.arrays import Array
from qpfit.numerics.fixed_point import iterate
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, MassCurve
from qpfit.profiles.well import Well

CONVERGED = 1e-8  # the change of ln M that ends the iteration
ACCEPTABLE = 1e-5  # a larger error of ln M fails the model
RUNAWAY = 20.0  # a change of ln M from its start at which the iteration is given up
# The memory, step and number of rounds of each try. Acceleration can overshoot when the set of active components keeps
# changing; plain, short steps are the fallback.
STAGES = ((12, 1.0, 80), (1, 0.4, 150))


def settle(
    fit_in: Callable[[Well, str], Weighted],
    assumptions: Assumptions,
    start: MassCurve,
    span: tuple[float, float],
    damping: float = 1,
    converged: float = CONVERGED,
    stages: tuple[tuple[int, float, int], ...] = STAGES,
) -> tuple[Weighted, float]:
    """Alternate `fit_in` with Poisson's equation, and return the fit and how far its ln M is from the potential's.

    `fit_in` takes a potential and the name of a solver, and gives the best weights there.
    """
    if not assumptions.self_gravity:
        return fit_in(assumptions.well(start), assumptions.solver), 0.0
    axis = start.axis
    inner, outer = min(span[0] - TABLE_REACH / 2, start.mesh[0]), max(span[1] + TABLE_REACH / 2, start.mesh[-1])
    mesh = uniform_mesh(inner, outer, TABLE_STEP)
    # Far outside the fitted span a slope that is off by 1e-8 adds up, but no mass there matters.
    weights = np.exp(-np.maximum(span[0] - mesh, 0) - np.maximum(mesh - span[1], 0))
    total, first = start.total, start.at(mesh)

    def update(log_mass: Array) -> tuple[Array, Weighted]:
        nonlocal total
        # Mixing can leave M falling by a hair, which no density could give.
        log_mass = np.maximum.accumulate(log_mass)
        if not np.all(np.abs(log_mass - first) * weights < RUNAWAY):
            raise SolverError("the iteration ran away")
        own = MassCurve(axis, mesh, log_mass, max(total, float(np.exp(log_mass[-1]))))
        fit = fit_in(assumptions.well(own), "nnls")
        made = MassCurve.from_density(fit.core.log_density, axis, mesh)
        total = made.total
        return made.log_mass, replace(fit, core=fit.core.with_mass(made))

    found, failure = [], None
    for memory, share, most in stages:
        try:
            with np.errstate(all="ignore"):  # a runaway is caught by the checks that follow it
                found.append(
                    iterate(
                        update, first, converged, weights=weights, damping=share * damping, memory=memory, most=most
                    )
                )
        except ValueError as error:
            failure = error
        if found and found[-1][1] < ACCEPTABLE / 10:
            break
    if not found:
        raise SolverError(f"no self-consistent potential was found: {failure}")
    fit, change = min(found, key=lambda pair: pair[1])
    if assumptions.solver == "nnls" or (assumptions.solver == "auto" and not assumptions.signed):
        return fit, change
    # The active-set method is the fastest for the search; the solver that was asked for gives the final weights.
    fit = fit_in(fit.core.well, assumptions.solver)
    made = MassCurve.from_density(fit.core.log_density, axis, mesh)
    change = float(np.max(weights * np.abs(assumptions.gravitating(made).log_mass - fit.core.well.masses[0].log_mass)))
    return replace(fit, core=fit.core.with_mass(made)), change
