"""The noise of a series: what turns a model's values into residuals of unit variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import xlogy

from qpfit.numerics.arrays import Array, Mask


class Noise(Protocol):
    """The interface of a noise model, which turns a model's values into residuals of unit variance."""

    def whiten(self, predicted: Array) -> Array:
        """Return the residuals (rows,) of the model's values (rows,). The sum of their squares is −2 ln L."""

    def whiten_changes(self, predicted: Array, changes: Array) -> Array:
        """Return the changes of the residuals, (rows, n), for small changes (rows, n) of the model's values."""


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """Independent rows, each with the error that lies on the model's side of it."""

    value: Array
    error: Array  # (2, rows): down and up
    in_logarithm: Mask  # the rows whose logarithm is Gaussian

    def _error_towards(self, predicted: Array) -> Array:
        return np.where(predicted > self.value, self.error[1], self.error[0])

    def whiten(self, predicted: Array) -> Array:
        """Return (model − data)/error of each row, taken in the logarithm for the rows `in_logarithm`."""
        offset = predicted - self.value
        if self.in_logarithm.any():
            model, value = np.maximum(predicted, 1e-300), np.where(self.in_logarithm, self.value, 1.0)
            offset = np.where(self.in_logarithm, value * (np.log(model) - np.log(value)), offset)
        return offset / self._error_towards(predicted)

    def whiten_changes(self, predicted: Array, changes: Array) -> Array:
        """Return the changes of the residuals, (rows, n), for small changes (rows, n) of the model's values."""
        gain = np.where(self.in_logarithm, self.value, 1.0) / np.where(
            self.in_logarithm, np.maximum(predicted, 1e-300), 1
        )
        return (gain / self._error_towards(predicted))[:, None] * changes


@dataclass(frozen=True, eq=False)
class CorrelatedNoise:
    """Rows that each have the noise `rows`, and whose errors are correlated."""

    rows: Noise
    correlation: Array  # (rows, rows)

    @cached_property
    def _inverse_root(self) -> Array:
        """The symmetric inverse root of the correlation, which keeps each residual as near its own row as can be."""
        variances, axes = np.linalg.eigh(self.correlation)
        return axes / np.sqrt(variances) @ axes.T

    def whiten(self, predicted: Array) -> Array:
        """Return the rows' residuals with their correlation removed, (rows,)."""
        return self._inverse_root @ self.rows.whiten(predicted)

    def whiten_changes(self, predicted: Array, changes: Array) -> Array:
        """Return the changes of the decorrelated residuals, (rows, n), for small changes of the model's values."""
        return self._inverse_root @ self.rows.whiten_changes(predicted, changes)


@dataclass(frozen=True, eq=False)
class PoissonNoise:
    """Counts, whose residuals are the signed roots of their deviances."""

    value: Array
    count_unit: Array  # what one particle adds to the value of its row

    def _counts(self, predicted: Array) -> tuple[Array, Array]:
        """Return the observed and the expected number of particles in each row."""
        return self.value / self.count_unit, np.maximum(predicted / self.count_unit, 1e-300)

    def whiten(self, predicted: Array) -> Array:
        """Return the root of each row's Poisson deviance, positive where the model expects more than was counted."""
        seen, expected = self._counts(predicted)
        return np.sign(expected - seen) * np.sqrt(np.abs(2 * (expected - seen + xlogy(seen, seen / expected))))

    def whiten_changes(self, predicted: Array, changes: Array) -> Array:
        """Return the changes of the residuals, (rows, n), for small changes (rows, n) of the model's values."""
        (seen, expected), residual = self._counts(predicted), self.whiten(predicted)
        small = np.abs(residual) < 1e-4  # where the exact slope is 0/0
        slope = np.where(small, expected**-0.5, (1 - seen / expected) / np.where(small, 1.0, residual))
        return (slope / self.count_unit)[:, None] * changes


@dataclass(frozen=True, eq=False)
class MeanSquareNoise:
    """Dispersions of a few particles, whose squares have a gamma distribution; or β, whose 1 − β is a ratio of two.

    The residuals are the signed roots of the deviances. Gaussian errors would favour the rows that are low by chance.
    """

    value: Array
    error: Array
    is_beta: bool

    def _terms(self, predicted: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, their slopes by ln q = ln(seen/expected), and its slope by the model's value."""
        if self.is_beta:
            expected = np.maximum(1 - predicted, 1e-6)
            q, variance, change = (1 - self.value) / expected, (self.error / (1 - self.value)) ** 2, 1 / expected
            # σ_t² has twice as many degrees of freedom as σ_r².
            deviance, pull = 9 * np.log1p(2 * (q - 1) / 3) - 6 * np.log(q), 3 * (q - 1) / (1 + 2 * q)
        else:
            expected = np.maximum(predicted, 1e-30 * self.value)
            q, variance, change = (self.value / expected) ** 2, (2 * self.error / self.value) ** 2, -2 / expected
            deviance, pull = 2 * (q - 1 - np.log(q)), q - 1
        is_small = np.abs(q - 1) < 1e-4  # where the deviance cancels, and the exact slope is 0/0
        root = np.where(is_small, np.log(q), np.sign(q - 1) * np.sqrt(np.abs(deviance)))
        slope = np.where(is_small, 1.0, pull / np.where(is_small, 1.0, root))
        sign = np.sign(change) / np.sqrt(variance)
        return sign * root, sign * slope, change

    def whiten(self, predicted: Array) -> Array:
        """Return the root of each row's deviance, positive where the model lies above the data."""
        return self._terms(predicted)[0]

    def whiten_changes(self, predicted: Array, changes: Array) -> Array:
        """Return the changes of the residuals, (rows, n), for small changes (rows, n) of the model's values."""
        _, slope, change = self._terms(predicted)
        return (slope * change)[:, None] * changes
