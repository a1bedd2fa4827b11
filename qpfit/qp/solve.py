"""Bring a problem to standard form, solve it, and check the answer whatever the solver says."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrt

from qpfit.errors import InputError, SolverError
from qpfit.numerics.arrays import Array, Function
from qpfit.qp.adapters import active_set, through_cvxpy
from qpfit.qp.problem import Problem, Solution

SOLVERS = ("auto", "nnls", "osqp", "clarabel")
QR_BLOCK = 16  # columns in each block of LAPACK's QR factorisation


def triangular_form(matrix: Array, target: Array) -> tuple[Array, Array]:
    """Return R and Qᵀ·target from the QR factorisation of a tall matrix A.

    AᵀA is never formed, because that squares the condition number.
    """
    size = matrix.shape[1]
    augmented = np.column_stack([matrix, target])
    # For a hundred columns this is twice as fast as the routine behind `scipy.linalg.qr`.
    factors = dgeqrt(min(QR_BLOCK, *augmented.shape), augmented)[0]
    return np.triu(factors[:size, :size]), factors[:size, size]


def _standard_form(problem: Problem) -> tuple[Problem, Function, Array | None]:
    """Return the standard problem, the map from its answer to x, and its unconstrained answer if that is unique."""
    if not (np.isfinite(problem.matrix).all() and np.isfinite(problem.target).all()):
        raise SolverError("the fit's matrix is not finite; the input may span too many orders of magnitude")
    norms = np.linalg.norm(problem.matrix, axis=0)
    norms[norms == 0] = 1
    matrix, target = problem.matrix / norms, problem.target
    if problem.constraints is None:
        target = target - problem.matrix @ np.broadcast_to(problem.floor, norms.shape)
    if len(matrix) >= len(norms):
        triangle, projected = triangular_form(matrix, target)
    unique = len(matrix) >= len(norms) and np.abs(np.diag(triangle)).min() > 1e-13
    if problem.constraints is None:
        size = float(np.linalg.norm(target)) or 1.0
        free = solve_triangular(triangle, projected) / size if unique else None
        return Problem(matrix, target / size), lambda y: y * size / norms + problem.floor, free
    if not unique:
        raise SolverError("general constraints need independent columns; prune or regularise the library first")
    size = float(np.linalg.norm(projected)) or 1.0
    rows = solve_triangular(triangle, (problem.constraints / norms).T, trans="T").T
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    whitened = Problem(np.eye(len(norms)), projected / size, rows / lengths[:, None], problem.floor / lengths / size)
    return whitened, lambda y: solve_triangular(triangle, y) * size / norms, whitened.target


def solve(problem: Problem, solver: str = "auto") -> Solution:
    """Return the checked optimum of the problem, or raise SolverError.

    The solver `auto` is the active-set method for bounds, and Clarabel for general constraints that bind.
    """
    if solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
    standard, restore, free = _standard_form(problem)
    replaced = False
    if solver in ("auto", "nnls") and free is not None and np.all(standard.slack(free) >= 0):
        solver, y = "nnls", free
    else:
        if solver == "auto":
            solver = "nnls" if problem.constraints is None else "clarabel"
        try:
            y = active_set(standard) if solver == "nnls" else through_cvxpy(standard, solver)
            if solver != "nnls" and not standard.is_solved_by(y):
                replaced = True
                y = active_set(standard)
        except RuntimeError as error:
            raise SolverError(f"the active-set solver did not converge: {error}") from error
    if not standard.is_solved_by(y):
        raise SolverError(
            f"no solver reached a checked optimum (constraints violated by {standard.infeasibility(y):.1e}, "
            f"optimality by {standard.suboptimality(y):.1e})"
        )
    binds = bool(np.any(standard.slack(y) <= 0) if problem.constraints is None else np.any(y != standard.target))
    return Solution(restore(y), solver, standard.infeasibility(y), standard.suboptimality(y), binds, replaced)
