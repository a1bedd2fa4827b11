"""One adapter per solver. Each takes a problem in standard form and returns x, unchecked.

Standard form is either unit columns with x ≥ 0, or the identity matrix with unit constraint rows.
"""

from dataclasses import replace

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.qp.problem import Problem, non_negative_least_squares
from qpfit.thread_safety import ignoring_warnings, one_at_a_time

CVXPY_OPTIONS = {
    "osqp": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10_000, "polishing": True},
    "clarabel": {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_threads": 1},
}
NEARLY_ACTIVE = 1e-5  # iterative solvers stop about this far from the constraints that bind


def active_set(problem: Problem) -> Array:
    """Return the solution by SciPy's NNLS.

    For general constraints it solves the dual, which is Lawson & Hanson's least-distance programme.
    """
    if problem.constraints is None:
        return non_negative_least_squares(problem.matrix, problem.target)
    shortfall = -problem.slack(problem.target)
    if not np.any(shortfall > 0):
        return problem.target
    dual = np.vstack([problem.constraints.T, shortfall / shortfall.max()])
    binding = non_negative_least_squares(dual, np.eye(len(dual))[-1]) > 0
    return problem.target + np.linalg.lstsq(problem.constraints[binding], shortfall[binding], rcond=1e-15)[0]


@one_at_a_time()
def through_cvxpy(problem: Problem, solver: str) -> Array:
    """Return the solution by OSQP or Clarabel, or NaNs if the solver fails.

    The answer is made exact on the constraints that the solver found to bind.
    """
    import cvxpy

    x = cvxpy.Variable(problem.matrix.shape[1])
    bounded = x if problem.constraints is None else problem.constraints @ x
    objective = cvxpy.Minimize(cvxpy.sum_squares(problem.matrix @ x - problem.target))
    try:
        with ignoring_warnings():  # "may be inaccurate": the caller measures that itself
            cvxpy.Problem(objective, [bounded >= problem.floor]).solve(solver.upper(), **CVXPY_OPTIONS[solver])
    except cvxpy.SolverError:
        return np.full(x.size, np.nan)
    if x.value is None:
        return np.full(x.size, np.nan)
    found = np.asarray(x.value, float)
    if problem.constraints is not None:
        near = problem.active(found, NEARLY_ACTIVE)
        return active_set(
            replace(problem, constraints=problem.constraints[near], floor=np.asarray(problem.floor)[near])
        )
    support, polished = found > 0, np.zeros(x.size)
    if support.any():
        polished[support] = non_negative_least_squares(problem.matrix[:, support], problem.target)
    return polished
