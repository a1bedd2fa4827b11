"""Fit the distance, from proper motions beside line-of-sight velocities.

A problem is posed at one distance. Within it, the parameter `distance` stretches all lengths and masses alike, which
leaves the velocities as they are and changes only the proper motions. The problem is posed again until its best fit
needs no stretch, so only the draws have to be stretched.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpfit.components.spline import SplineBasis
from qpfit.fitting.fast_model.fields import KnotGrid
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.gauss_newton import Search, start
from qpfit.fitting.solution import BestFit, solve, solve_from
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.model.part import Part
from qpfit.profiles.well import Well

SETTLED, MOST_ROUNDS = 0.15, 4  # the shift that ends the rounds, in errors of the distance; and their greatest number


def solve_with_distance(pose: Callable[[float], FitProblem], first: FitProblem) -> BestFit:
    """Return the best fit with a free distance, by posing the problem again at each distance found.

    `pose` makes the problem at a distance in kpc, and `first` is one at any distance.
    """
    solution = solve(pose(first_distance(first, first.dispersions)))
    (k,) = solution.problem.parameters.places(ParameterKind.DISTANCE)
    for rounds_left in range(MOST_ROUNDS, -1, -1):
        fit = solution.fit
        place = len(fit.trial.c) + k
        if abs(fit.trial.x[k]) < SETTLED * np.sqrt(fit.covariance[place, place]) + 1e-4:
            break
        if not rounds_left:
            fit = replace(fit, converged=False)
            break
        problem = pose(fit.values["distance"])
        starts_anew = problem.others or problem.has_line_profiles
        moved = solve(problem) if starts_anew else solve_from(problem, _stretched_search(fit, problem))
        solution = replace(moved, held_back=moved.held_back or solution.held_back)
    x = np.where(np.arange(len(fit.trial.x)) == k, 0.0, fit.trial.x)
    return replace(solution, fit=replace(fit, trial=replace(fit.trial, x=x)))


def _stretched_search(fit: Search, problem: FitProblem) -> Search:
    """Return a fit rescaled to its own best distance, as a start for the problem that is posed there."""
    old, parameters, shift = fit.objective.parameters, problem.parameters, np.log(fit.values["stretch"])
    assert old.posed_at is not None
    parameters = parameters.with_variations(old.variations)
    smoothing, denser = fit.objective.smoothing.shifted(shift), (old.posed_at[1] - 3) * shift
    objective = replace(
        fit.objective,
        grid=KnotGrid(smoothing.breaks),
        smoothing=smoothing,
        terms=(*problem.structure, *problem.kinematics),
        parameters=parameters,
    )
    x = np.where(old.are(ParameterKind.DENSITY_NUISANCE), fit.trial.x, parameters.coordinates(fit.values))
    return replace(
        start(objective, fit.trial.c + denser, x, fit.trial.fast.y + denser, fit.tuning), at_wall=fit.at_wall
    )


def first_distance(problem: FitProblem, speeds: list[Series]) -> float:
    """Return the distance, in kpc, at which the proper motions equal the nearest line-of-sight dispersions."""
    assert problem.distance is not None
    along = [series for series in speeds if series.role == "sigma_los"]
    log_r, log_sigma = (np.log(np.concatenate([getattr(s, name) for s in along])) for name in ("radius", "value"))
    ratios = [
        np.mean(log_sigma[np.argsort(np.abs(log_r - np.log(radius)))[:3]]) - np.log(value)
        for series in speeds
        if series.is_proper_motion
        for radius, value in zip(series.radius, series.value, strict=True)
    ]
    prior = problem.parameters.only(ParameterKind.DISTANCE).free[0].prior
    guess = float(np.median(ratios))
    return problem.distance * float(np.exp(np.clip(guess, prior.low, prior.high) if prior.text else guess))


def stretched(model: Equilibrium, factor: float) -> Equilibrium:
    """Return the model with its lengths and masses times this factor, and the same velocities.

    The model must have no edge and no softening.
    """
    if factor == 1:
        return model
    shift, old = np.log(factor), model.well
    well = Well(tuple(mass.rescaled(factor, factor) for mass in old.masses), cover=tuple(np.add(old.cover, shift)))
    parts = tuple(_stretched_part(part, well, factor) for part in model.parts)
    return Equilibrium(parts, model.mass.rescaled(factor, factor))


def _stretched_part(part: AnyPart, well: Well, factor: float) -> AnyPart:
    if isinstance(part, Part):
        assert isinstance(part.basis, SplineBasis)
        return Part(_stretched_basis(part.basis, well, factor), part.weights)
    isotropic = _stretched_basis(part.basis.isotropic, well, factor)
    energies = replace(part.basis.energies, breaks=tuple(np.add(part.basis.energies.breaks, np.log(factor))))
    return LocalPart(replace(part.basis, isotropic=isotropic, energies=energies), part.weights)


def _stretched_basis(basis: SplineBasis, well: Well, factor: float) -> SplineBasis:
    shift, anisotropy = np.log(factor), basis.setting.anisotropy
    setting = replace(basis.setting, well=well, anisotropy=replace(anisotropy, r_a=anisotropy.r_a * factor))
    moved = {"breaks": basis.breaks + shift, "envelope": basis.envelope - 2 * shift}
    return replace(basis, setting=setting, innermost=basis.innermost + shift, **moved)
