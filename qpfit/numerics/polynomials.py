"""Regression by a polynomial in several dimensions."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from qpfit.numerics.arrays import Array

RIDGE = 0.1  # keeps the terms small that the points do not fix
REACH = 8.0  # standard deviations of the points, beyond which the curved terms level off
ROBUST_ROUNDS = 4  # of reweighting, in a fit with outliers


@cache
def _factors(size: int, degree: int) -> Array:
    """Return the indices (degree, terms) of the coordinates that multiply in each monomial of this degree."""
    return np.array(list(combinations_with_replacement(range(size), degree)), int).reshape(-1, degree).T


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial of this `degree` in the coordinates whose indices are `curved`, and linear in the rest."""

    curved: Array
    degree: int
    middle: Array
    spread: Array
    offset: Array  # (values,)
    coefficients: Array  # (terms, values)

    @classmethod
    def fitted(
        cls, points: Array, values: Array, weights: Array, curved: Array, degree: int, outlying: float | None = None
    ) -> "Polynomial":
        """Fit values (n, values) at points (n, coordinates). Values over `outlying` above the fit count less."""
        middle, offset = (np.average(rows, axis=0, weights=weights) for rows in (points, values))
        spread = np.sqrt(np.average((points - middle) ** 2, axis=0, weights=weights)) + 1e-12
        found = cls(curved, degree, middle, spread, offset, np.empty(0))
        terms, trust = found._terms(points), weights
        for _ in range(ROBUST_ROUNDS if outlying else 1):
            weighted = terms * trust
            coefficients = np.linalg.solve(
                weighted @ terms.T + RIDGE * np.eye(len(terms)), weighted @ (values - offset)
            )
            if outlying:
                excess = np.maximum(values - offset - terms.T @ coefficients, 0)
                trust = weights / (1 + np.sum(excess**2, axis=1) / outlying**2)
        return replace(found, coefficients=coefficients)

    def _terms(self, points: Array) -> Array:
        """Return the monomials of the standardised coordinates at each point, (terms, points)."""
        scaled = np.ascontiguousarray(((points - self.middle) / self.spread).T)
        levelled = REACH * np.tanh(scaled[self.curved] / REACH)
        products = [
            levelled[_factors(len(levelled), degree)].prod(axis=0) / factorial(degree)
            for degree in range(2, self.degree + 1)
        ]
        return np.concatenate([np.ones((1, len(points))), scaled, *products])

    def __call__(self, points: Array) -> Array:
        """Return the fitted values at points (n, coordinates), as (n, values)."""
        return self.offset + self._terms(points).T @ self.coefficients
