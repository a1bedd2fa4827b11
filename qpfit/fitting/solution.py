"""The best fit to a problem, by the search that the shape of its posterior needs."""

from dataclasses import dataclass

from qpfit.fitting.posterior.inference import Inference
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.best_fit import best_fit
from qpfit.fitting.search.gauss_newton import Search, search


@dataclass(frozen=True, eq=False)
class BestFit:
    """A finished search, with the `Inference` from which its posterior can be made."""

    inference: Inference
    fit: Search
    held_back: bool = False  # F ≥ 0 kept the anisotropy from what the kinematics want

    @property
    def problem(self) -> FitProblem:
        """The problem that was solved."""
        return self.inference.problem


def solve(problem: FitProblem) -> BestFit:
    """Return the best fit: by the joint search, or from several starts on the posterior if the problem needs that."""
    inference = Inference(problem)
    if problem.needs_many_starts or problem.has_line_profiles:
        return BestFit(inference, inference.best_fit())
    fit, held_back = best_fit(
        problem.structure, problem.kinematics, problem.parameters, problem.span, inference.needs_negative_df
    )
    return BestFit(inference, inference.at_peak(fit) if fit.at_wall else fit, held_back)


def solve_from(problem: FitProblem, nearby: Search) -> BestFit:
    """Return the best fit, starting from a nearby one whose smoothing and errors are settled already."""
    inference, fit = Inference(problem), search(nearby, retune=False).linearised()
    return BestFit(inference, inference.at_peak(fit) if problem.needs_many_starts or fit.at_wall else fit)
