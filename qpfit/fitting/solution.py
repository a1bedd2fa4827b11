"""The best fit to a problem, by the search that it needs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from qpfit.fitting.problem import Problem
from qpfit.fitting.search.best_fit import best_fit
from qpfit.fitting.search.gauss_newton import Search, search

if TYPE_CHECKING:
    from qpfit.fitting.posterior.masses import Masses


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    fit: Search
    held_back: bool  # F ≥ 0 kept the anisotropy from what the kinematics want
    masses: "Masses | None" = None  # if the curvature at the best fit cannot give the uncertainty


def solve(problem: Problem) -> Solution:
    if masses := _masses(problem):
        return Solution(problem, *masses.best_fit(), masses)
    return Solution(problem, *best_fit(problem.structure, problem.kinematics, problem.parameters, problem.span))


def solve_from(problem: Problem, nearby: Search) -> Solution:
    """From a fit whose smoothing and errors are settled already."""
    fit, masses = search(nearby, retune=False).linearised(), _masses(problem)
    return Solution(problem, masses.at_peak(fit) if masses else fit, False, masses)


def _masses(problem: Problem) -> "Masses | None":
    if not problem.has_valley:
        return None
    from qpfit.fitting.posterior.masses import Masses  # most fits do without it

    return Masses(problem)
