"""The rows of the QP."""

from dataclasses import dataclass, replace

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
    within: Array | None = None  # a mesh that holds this one, on which the columns are integrated

    def for_model_on(self, mesh: Array) -> "Target":
        """If possible, such that one integration serves both the QP and the density of a model with this mesh."""
        return replace(self, within=mesh) if np.isin(self.mesh, mesh).all() else self

    def relative_columns(self, basis: Basis) -> Array:
        if self.within is None:
            log_scale, columns = basis.density_columns(self.mesh)
        else:
            rows = self.within.searchsorted(self.mesh)
            log_scale, columns = (part[rows] for part in basis.density_columns(self.within))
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
