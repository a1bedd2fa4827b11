"""The rows of the QP: for a density on a mesh, and for the moments of a library."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from qpfit import qp
from qpfit.components.basis import Basis
from qpfit.numerics.arrays import Array, Function


@dataclass(frozen=True, eq=False)
class DensityTarget:
    """Minimise |rows·(ρ_model/ρ − 1) − offset|², where ρ is a reference density on a mesh."""

    mesh: Array
    log_density: Array
    rows: Array  # a matrix, or a vector that stands for a diagonal one
    knots: Array  # the values of t between which h may have structure
    offset: Array | float = 0.0
    within: Array | None = None  # a mesh that holds this one, on which the columns are integrated

    def for_model_on(self, mesh: Array) -> "DensityTarget":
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


class MomentColumns(Protocol):
    """Each weight's ρ, ρσ_r² and ρσ_t², (mesh, weights), over the density that the library's envelope follows."""

    @property
    def mesh(self) -> Array: ...

    @property
    def log_density(self) -> Function: ...

    @property
    def density(self) -> Array: ...

    @property
    def pressures(self) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class LeastSquaresRows:
    """|matrix·weights − target|²/2."""

    matrix: Array
    target: Array

    @classmethod
    def stacked(cls, parts: Sequence["LeastSquaresRows"]) -> "LeastSquaresRows":
        return cls(np.vstack([part.matrix for part in parts]), np.concatenate([part.target for part in parts]))

    def loosened(self, factor: float) -> "LeastSquaresRows":
        return LeastSquaresRows(self.matrix / factor, self.target / factor)

    @cached_property
    def _hessian(self) -> Array:
        return self.matrix.T @ self.matrix

    def cost(self, weights: Array) -> float:
        return float(np.sum((self.matrix @ weights - self.target) ** 2) / 2)

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        return (self.matrix @ weights - self.target) @ self.matrix, self._hessian


def density_rows(library: MomentColumns, log_density: Array, error: Array) -> LeastSquaresRows:
    """ρ on the mesh, with relative errors."""
    relative = np.exp(library.log_density(library.mesh) - log_density)
    return LeastSquaresRows(library.density * (relative / error)[:, None], 1 / error)


def beta_rows(library: MomentColumns, beta: Array, error: Array, radial_pressure: Array) -> LeastSquaresRows:
    """β on the mesh, as Σ (β_k − β) ρ_k σ_r,k² = 0. `radial_pressure` only sets the scale of each row."""
    radial, tangential = library.pressures
    matrix = ((1 - beta)[:, None] * radial - tangential / 2) / (radial_pressure * error)[:, None]
    return LeastSquaresRows(matrix, np.zeros(len(beta)))
