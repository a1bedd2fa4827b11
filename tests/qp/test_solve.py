import itertools
import sys

import numpy as np
import pytest
from codes import warned

import qpfit
from qpfit import qp
from qpfit.errors import FitWarning, SolverError


def by_enumeration(matrix, target, constraints, floor):
    """Try every set of constraints as equalities, and keep the best feasible answer."""
    best, size = None, matrix.shape[1]
    for count in range(size + 1):
        for active in map(list, itertools.combinations(range(len(floor)), count)):
            system = np.block(
                [[matrix.T @ matrix, constraints[active].T], [constraints[active], np.zeros((count, count))]]
            )
            x = np.linalg.solve(system, np.append(matrix.T @ target, floor[active]))[:size]
            cost = np.sum((matrix @ x - target) ** 2)
            if np.all(constraints @ x >= floor - 1e-10) and (best is None or cost < best[0]):
                best = cost, x
    return best[1]


@pytest.mark.parametrize("solver", qp.SOLVERS)
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_solver_finds_the_optimum(solver, general, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 4)), rng.normal(size=12)
    constraints, floor = (rng.normal(size=(7, 4)), -rng.uniform(0, 0.05, 7)) if general else (np.eye(4), np.zeros(4))
    solution = qp.solve(qp.Problem(matrix, target, constraints if general else None, floor), solver)
    assert solution.x == pytest.approx(by_enumeration(matrix, target, constraints, floor), abs=1e-9)
    assert solution.solver == solver or solver == "auto"


def ill_conditioned():
    x = np.linspace(0.01, 1, 60)[:, None]
    return qp.Problem(x ** np.linspace(0, 12, 90), 1 / (1.2 - x[:, 0]))


def test_a_wrong_answer_from_a_solver_is_caught_and_reported(monkeypatch):
    best = qp.solve(ill_conditioned())
    monkeypatch.setattr(sys.modules["qpfit.qp.solve"], "through_cvxpy", lambda problem, _: np.full(90, 0.01))
    solution = qp.solve(ill_conditioned(), "osqp")
    assert solution.replaced and solution.x == pytest.approx(best.x)
    with pytest.warns(FitWarning):
        monkeypatch.setattr(sys.modules["qpfit.qp.solve"], "through_cvxpy", lambda p, _: np.ones(p.matrix.shape[1]))
        assert warned(qpfit.fit(qpfit.profiles.Hernquist(), solver="osqp")) == ["solver_replaced"]


def test_no_unchecked_answer_is_returned(monkeypatch):
    monkeypatch.setattr(sys.modules["qpfit.qp.solve"], "active_set", lambda problem: np.full(90, -0.01))
    with pytest.raises(SolverError, match="checked optimum"):
        qp.solve(ill_conditioned())
