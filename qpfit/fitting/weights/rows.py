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
    """A reference density ρ on a mesh, for which the QP minimises |rows·(ρ_model/ρ − 1) − offset|²."""

    mesh: Array
    log_density: Array
    rows: Array  # a matrix, or a vector that stands for a diagonal one
    knots: Array  # the values of t between which h may have structure
    offset: Array | float = 0.0
    within: Array | None = None  # a mesh that holds this one, on which the columns are integrated

    def for_model_on(self, mesh: Array) -> "DensityTarget":
        """Return the target such that, if possible, one integration serves both the QP and a model with this mesh."""
        return replace(self, within=mesh) if np.isin(self.mesh, mesh).all() else self

    def relative_columns(self, basis: Basis) -> Array:
        """Return each component's density over the target's, (mesh, weights)."""
        if self.within is None:
            log_scale, columns = basis.density_columns(self.mesh)
        else:
            rows = self.within.searchsorted(self.mesh)
            log_scale, columns = (part[rows] for part in basis.density_columns(self.within))
        return np.exp(np.minimum(log_scale - self.log_density, 300))[:, None] * columns

    def problem(self, basis: Basis, penalty: qp.Problem | None = None) -> qp.Problem:
        """Return the least-squares problem for this basis's weights, with any penalty's rows below its own."""
        columns = self.relative_columns(basis)
        if self.rows.ndim == 1:
            matrix, target = self.rows[:, None] * columns, self.rows + self.offset
        else:
            matrix, target = self.rows @ columns, self.rows.sum(axis=1) + self.offset
        if penalty is None:
            return qp.Problem(matrix, target)
        return qp.Problem(np.vstack([matrix, penalty.matrix]), np.append(target, penalty.target))


class MomentColumns(Protocol):
    """A library that gives each weight's ρ, ρσ_r² and ρσ_t², over the density that its envelope follows."""

    @property
    def mesh(self) -> Array:
        """The radial coordinates t at which the columns are given."""

    @property
    def log_density(self) -> Function:
        """The ln of the density that the envelope follows, as a function of t."""

    @property
    def density(self) -> Array:
        """Each weight's ρ over the envelope's density, (mesh, weights)."""

    @property
    def pressures(self) -> tuple[Array, Array]:
        """Each weight's ρσ_r² and ρσ_t² over the envelope's density, both (mesh, weights)."""


@dataclass(frozen=True, eq=False)
class LeastSquaresRows:
    """Rows that are linear in the weights, whose cost is |matrix·weights − target|²/2."""

    matrix: Array
    target: Array

    @classmethod
    def stacked(cls, parts: Sequence["LeastSquaresRows"]) -> "LeastSquaresRows":
        """Return the rows of all the parts as one set, whose cost is the sum of theirs."""
        return cls(np.vstack([part.matrix for part in parts]), np.concatenate([part.target for part in parts]))

    def loosened(self, factor: float) -> "LeastSquaresRows":
        """Return the same rows with their errors times this factor."""
        return LeastSquaresRows(self.matrix / factor, self.target / factor)

    @cached_property
    def _hessian(self) -> Array:
        return self.matrix.T @ self.matrix

    def cost(self, weights: Array) -> float:
        """Return χ²/2 for these weights."""
        return float(np.sum((self.matrix @ weights - self.target) ** 2) / 2)

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the cost's gradient (weights,) and Hessian (weights, weights)."""
        return (self.matrix @ weights - self.target) @ self.matrix, self._hessian


def density_rows(library: MomentColumns, log_density: Array, error: Array) -> LeastSquaresRows:
    """Return rows that hold the library to this ln ρ on its mesh, within relative errors."""
    relative = np.exp(library.log_density(library.mesh) - log_density)
    return LeastSquaresRows(library.density * (relative / error)[:, None], 1 / error)


def beta_rows(library: MomentColumns, beta: Array, error: Array, radial_pressure: Array) -> LeastSquaresRows:
    """Return rows that hold the library to this β on its mesh, as Σ (β_k − β) ρ_k σ_r,k² = 0.

    `radial_pressure` only sets the scale of each row.
    """
    radial, tangential = library.pressures
    matrix = ((1 - beta)[:, None] * radial - tangential / 2) / (radial_pressure * error)[:, None]
    return LeastSquaresRows(matrix, np.zeros(len(beta)))
