"""The rows of the QP."""

from dataclasses import dataclass

import numpy as np

from qpfit import qp
from qpfit.components.basis import Basis
from qpfit.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Target:
    """Minimise |rows·(ρ_model/ρ − 1) − offset|², where ρ is a reference density on a mesh."""

    mesh: Array
    log_density: Array
    rows: Array  # a matrix, or a vector that stands for a diagonal one
    knots: Array  # the values of t between which h may have structure
    offset: Array | float = 0.0

    def relative_columns(self, basis: Basis) -> Array:
        log_scale, columns = basis.density_columns(self.mesh)
        return np.exp(np.minimum(log_scale - self.log_density, 300))[:, None] * columns

    def problem(self, basis: Basis, penalty: qp.Problem | None = None) -> qp.Problem:
        columns = self.relative_columns(basis)
        if self.rows.ndim == 1:
            matrix, target = self.rows[:, None] * columns, self.rows + self.offset
        else:
            matrix, target = self.rows @ columns, self.rows.sum(axis=1) + self.offset
        if penalty is None:
            return qp.Problem(matrix, target)
        return qp.Problem(np.vstack([matrix, penalty.matrix]), np.append(target, penalty.target))
