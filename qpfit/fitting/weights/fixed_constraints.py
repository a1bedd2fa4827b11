"""h ≥ 0 for the paper's components, as one set of constraints that serves in every potential.

Their h depends on ψ/ψ₀ alone. It is splined in that variable, and each piece's Bernstein coefficients are held above
zero. That asks a little more than `signed` does, but needs no rounds, and so gives an answer that varies smoothly.
"""

from dataclasses import replace

import numpy as np

from qpfit import qp
from qpfit.components.paper import AnalyticBasis, log_derivatives
from qpfit.components.power_sum import DEEPEST
from qpfit.fitting.weights.signed import CANCELLATION_MARGIN, MARGIN
from qpfit.numerics.arrays import Array
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import graded_mesh

STEP, REACH = 0.05, 45.0  # in z = ln[ψ/(ψ₀ − ψ)]
FAR = np.geomspace(0.25, 1000, 30)  # beyond the reach, as far as any power law can still take over
FIRST_STRIDE, MOST_NEW = 40, 60


class FixedConstraints:
    """The non-negative weights `reference` give h its expected size."""

    def __init__(self, basis: AnalyticBasis, problem: qp.Problem, reference: Array) -> None:
        z = np.arange(-REACH, DEEPEST, STEP)
        z = graded_mesh(z, STEP * np.minimum(1 + (z / 8) ** 2, 8))
        logs = log_derivatives(basis.components, basis.setting.order, np.append(z, -REACH - FAR))
        columns, norms = np.exp(logs - logs.max(axis=1, keepdims=True)), np.linalg.norm(problem.matrix, axis=0)
        columns /= (columns @ (1 / norms))[:, None]
        pieces = [Curve.through(z, column[: len(z)]).control[1:].T.ravel() for column in columns.T]
        self.rows = np.vstack([np.transpose(pieces), columns[len(z) :]])
        self.floor = MARGIN * np.maximum(self.rows @ reference, 0)
        self.watched = np.arange(0, len(self.rows), FIRST_STRIDE)
        self.floor += CANCELLATION_MARGIN * np.abs(self.rows) @ np.abs(self.solve(problem, "nnls").x)

    def solve(self, problem: qp.Problem, solver: str) -> qp.Solution:
        """Only the constraints that have been broken, here or in an earlier problem, are handed to the solver."""
        while True:
            watched = replace(problem, constraints=self.rows[self.watched], floor=self.floor[self.watched])
            solution = qp.solve(watched, solver)
            broken = np.setdiff1d(np.flatnonzero(self.rows @ solution.x < self.floor), self.watched)
            if not len(broken):
                return solution
            self.watched = np.append(self.watched, broken[:: len(broken) // MOST_NEW + 1])
