"""The order of the search: the density alone, then the kinematics in that density, then both together."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.fast_model.fields import KnotGrid
from qpfit.fitting.likelihood.counted import CountedShells
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterKind, Parameters
from qpfit.fitting.search.first_guess import FirstGuess
from qpfit.fitting.search.gauss_newton import TYPICAL_ROUGHNESS, Search, search, start
from qpfit.fitting.search.kinematics_alone import error_scales, kinematics_alone
from qpfit.fitting.search.objective import Objective, Tuning
from qpfit.fitting.search.smoothing import Smoothing
from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix

SUSPECT, WORSE = 6.0, 12.0  # rises of the density's χ² that may mean, and that do mean, that F ≥ 0 is in the way
INVISIBLE = 3e-4  # an rms of data/model below which the density counts as met, whatever its χ²
CORE_COST = 3.0  # the rise of χ² at which the data reject the assumption of a smooth core


class JointSearch:
    """The stages of one search, which share its first guess, knots and objective."""

    def __init__(
        self, structure: list[Tabulated], kinematics: list[Tabulated], parameters: Parameters, span: tuple[float, float]
    ) -> None:
        self.first_guess = FirstGuess.of(_with_outside(structure), parameters.given.get("background0", 0.0), span)
        smoothing = Smoothing(span, self.first_guess, parameters.assumptions.basis == "analytic")
        grid, self.first = KnotGrid(smoothing.breaks), len(structure)  # the index of the first kinematic term
        self.joint = Objective(grid, smoothing, (*structure, *kinematics), parameters)

    def density_for(self, x: Array, guess: Array, expects_core: bool = True) -> Search:
        """Fit the density alone, with the anisotropy and the masses held at the coordinates x.

        `guess` is ln ρ on the mesh.
        """
        joint, parameters = self.joint, self.joint.parameters
        held = replace(
            joint, terms=joint.terms[: self.first], parameters=parameters.holding(ParameterKind.DYNAMICAL, x)
        )
        return _density_alone(held, guess, expects_core)

    def density(self, expects_core: bool = True) -> Search:
        """Fit the density alone, with the anisotropy and the masses held at their given values."""
        parameters, guess = self.joint.parameters, self.first_guess(self.joint.grid.mesh)
        return self.density_for(parameters.coordinates(parameters.given), guess, expects_core)

    def as_given(self) -> Search:
        """Fit the density alone and then add the kinematics, for given values that already fit those."""
        joint, density = self.joint, self.density()
        residuals = [term.residual(density.trial.fast, density.values)[0] for term in joint.terms[self.first :]]
        objective = replace(joint, smoothing=density.objective.smoothing)
        trial = replace(density.trial, x=joint.parameters.coordinates(density.values))
        tuning = replace(density.tuning, scales=np.append(density.tuning.scales, error_scales(joint, residuals)))
        return Search(objective, trial, tuning, objective.linearise(trial), density.converged)


def _with_outside(structure: list[Tabulated]) -> Series:
    """Return the leading density, with the rows of any shells that were counted on either side of it."""
    parts = [structure[0].series, *(table.series for table in structure if isinstance(table, CountedShells))]
    parts.sort(key=lambda series: series.radius[0])
    rows = {name: np.concatenate([getattr(part, name) for part in parts], -1) for name in ("radius", "value", "error")}
    return replace(structure[0].series, edges=None, count_unit=None, **rows)  # type: ignore[arg-type]


def refined(fit: Search, densities: int) -> Search:
    """Return the nearest best fit. The errors of the first `densities` terms, the density's, may hardly grow."""
    is_density = np.arange(len(fit.tuning.scales)) < densities
    return search(replace(fit, converged=False), largest_scales=np.where(is_density, fit.tuning.scales * 1.05, np.inf))


def best_fit(
    structure: list[Tabulated],
    kinematics: list[Tabulated],
    parameters: Parameters,
    span: tuple[float, float],
    needs_negative_df: Callable[[Search], bool] = lambda _: True,
) -> tuple[Search, bool]:
    """Return the best fit, and whether F ≥ 0 held the anisotropy back from what the kinematics want.

    If the density fits a little worse at their parameters, `needs_negative_df` says whether F ≥ 0 is the cause.
    """
    stages = JointSearch(structure, kinematics, parameters, span)
    density, joint, first = stages.density(), stages.joint, stages.first
    if not parameters.vary(ParameterKind.DYNAMICAL):
        return density, False

    x = parameters.coordinates(density.values)
    wanted, scales = kinematics_alone(joint, x, density, first)
    shape, moved = parameters.are(ParameterKind.BETA), None
    for share in (1.0, 0.6, 0.3, 0.0) if shape.any() else (1.0,):
        with suppress(SolverError):
            moved = stages.density_for(np.where(shape, x + share * (wanted - x), wanted), density.trial.fast.y)
            if not _strains(moved, density, WORSE):
                break
    if moved is None:
        raise SolverError("no self-consistent model was found near the parameters that the kinematics ask for")
    joint = replace(joint, smoothing=moved.objective.smoothing)
    tuning = replace(moved.tuning, scales=np.append(moved.tuning.scales, scales))
    first_try = Search(joint, replace(moved.trial, x=parameters.coordinates(moved.values)), tuning)
    # The density's errors may not grow to make room for an anisotropy that it does not admit.
    largest = np.append(np.maximum(density.tuning.scales, moved.tuning.scales) * 1.05, np.full(len(kinematics), np.inf))
    fit = search(first_try, largest_scales=largest) if share == 1 else first_try
    if share < 1 or (_strains(fit, density, SUSPECT) and (_strains(fit, density, WORSE) or needs_negative_df(fit))):
        pulled = replace(first_try, objective=replace(joint, smoothing_pulls=True), at_wall=True)
        fit = search(pulled, largest_scales=largest)

    def kinematic_cost(x: Array) -> float:
        residuals = joint.data_residuals(joint.fast(x, fit.trial.fast.y), x) / tuning.scales[joint.term_of_row]
        return float(np.sum(residuals[joint.term_of_row >= first] ** 2))

    return fit, share < 1 and kinematic_cost(fit.trial.x) > kinematic_cost(wanted) + 4


def _strains(fit: Search, density: Search, most: float) -> bool:
    """Return whether the density's rows fit worse than they did alone, by more than this χ², and visibly."""
    scales = np.append(density.tuning.scales, fit.tuning.scales[len(density.tuning.scales) :])
    residuals = replace(fit, tuning=replace(fit.tuning, scales=scales)).evaluation.residuals
    return np.sum(residuals[: len(density.objective.term_of_row)] ** 2) > density.data_chi2 + most and not _is_exact(
        fit
    )


def _chi2(fit: Search, tuning: Tuning) -> float:
    return replace(fit, tuning=tuning).data_chi2


def _is_exact(fit: Search) -> bool:
    """Return whether the model follows the shape of every density table to within `INVISIBLE`."""
    fast, terms = fit.trial.fast, fit.objective.terms
    return all(
        np.std(t.series.value / t.predict(fast, fit.values)[0]) < INVISIBLE for t in terms if not t.series.is_kinematic
    )


def search_from(objective: Objective, y: Array) -> Search:
    """Return the best fit that the search reaches from the guess y, which is ln ρ on the mesh."""
    mesh, centres, parameters = objective.grid.mesh, objective.smoothing.centres, objective.parameters
    x = parameters.coordinates(parameters.given)
    c = interpolation_matrix(mesh, centres) @ y + objective.smoothing.trend
    c = c + np.interp(centres, mesh, y - objective.image(objective.fast(x, y), c)[0]).clip(-3, 3)
    fit = start(objective, c, x, y, Tuning(TYPICAL_ROUGHNESS, np.ones(len(objective.terms))))
    # Generous errors make the first steps follow the overall shape.
    misfits = [np.sqrt(np.mean(term.residual(fit.trial.fast, fit.values)[0] ** 2)) for term in objective.terms]
    return search(replace(fit, tuning=replace(fit.tuning, scales=np.maximum(np.array(misfits) / 3, 1))))


def _density_alone(objective: Objective, y: Array, expects_core: bool) -> Search:
    """Fit the density from the guess y = ln ρ. A core in the guess may be assumed smooth, unless the data object."""
    fast = objective.fast(objective.parameters.coordinates(objective.parameters.given), y)
    if not expects_core or (with_core := objective.smoothing.with_core(fast)) is None:
        return search_from(objective, y)
    cored = search_from(replace(objective, smoothing=with_core), y)
    if _is_exact(cored):
        return cored
    free = search(Search(objective, cored.trial, cored.tuning), most=25)
    return cored if _chi2(cored, free.tuning) < _chi2(free, free.tuning) + CORE_COST else free
