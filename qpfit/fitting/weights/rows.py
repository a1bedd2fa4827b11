"""Rows that are linear in the weights of a library with any anisotropy: a sum of libraries, or the complete one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from qpfit.numerics.arrays import Array, Function


class Moments(Protocol):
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
class Rows:
    """|matrix·weights − target|²/2."""

    matrix: Array
    target: Array

    @classmethod
    def stacked(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(np.vstack([part.matrix for part in parts]), np.concatenate([part.target for part in parts]))

    def loosened(self, factor: float) -> "Rows":
        return Rows(self.matrix / factor, self.target / factor)

    @cached_property
    def _hessian(self) -> Array:
        return self.matrix.T @ self.matrix

    def cost(self, weights: Array) -> float:
        return float(np.sum((self.matrix @ weights - self.target) ** 2) / 2)

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        return (self.matrix @ weights - self.target) @ self.matrix, self._hessian


def density_rows(library: Moments, log_density: Array, error: Array) -> Rows:
    """ρ on the mesh, with relative errors."""
    relative = np.exp(library.log_density(library.mesh) - log_density)
    return Rows(library.density * (relative / error)[:, None], 1 / error)


def beta_rows(library: Moments, beta: Array, error: Array, radial_pressure: Array) -> Rows:
    """β on the mesh, as Σ (β_k − β) ρ_k σ_r,k² = 0. `radial_pressure` only sets the scale of each row."""
    radial, tangential = library.pressures
    matrix = ((1 - beta)[:, None] * radial - tangential / 2) / (radial_pressure * error)[:, None]
    return Rows(matrix, np.zeros(len(beta)))
