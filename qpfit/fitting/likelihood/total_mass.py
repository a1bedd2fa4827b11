"""Rows that weigh all the mass, whichever part holds it: a lens's projected mass, or a rotation curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.fitting.fast_model.fields import FastModel
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterValues
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.profiles.well import log_sum

# Of s in M_projected(R) = ∫ M(R cosh s) sech² s ds. The integrand is even and analytic, so even steps do: these give
# 1e-5. They reach e²⁴ R, beyond the cut of a power law that has no zero of its potential.
STEP, REACH = 0.5, 25.0


@dataclass(frozen=True, eq=False)
class TotalMass(Tabulated):
    """A column of projected masses or circular speeds, which measure all the mass in the potential."""

    @property
    def _is_speed(self) -> bool:
        return self.series.role == "v_circ"

    @property
    def dispersions(self) -> Sequence[Series]:
        """σ_r of the isothermal sphere that would give each row."""
        rows = self.series
        sigma = rows.value / np.sqrt(2) if self._is_speed else np.sqrt(rows.value / (np.pi * rows.radius))
        return [Series("sigma_r", rows.source, rows.radius, sigma, np.array([sigma] * 2))]

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """The ln r (rows, k) and the weights (k,) of the sum over M(<r) that gives each row's mass."""
        s = np.zeros(1) if self._is_speed else np.arange(STEP / 2, REACH, STEP)
        weights = np.cosh(s) ** -2
        return np.log(np.outer(self.series.radius, np.cosh(s))), weights / weights.sum()

    def _gain(self, values: ParameterValues) -> float:
        """Return the factor on the model's values: at a larger distance, the same angles and speeds need more mass."""
        return 1.0 if self._is_speed else values.get("stretch", 1.0)

    def _from_mass(self, mass: Array) -> Array:
        return np.sqrt(mass / self.series.radius) if self._is_speed else mass

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return the rows beside the values from all the masses in a full model's potential."""
        (log_r, weights), gain = self._rule, self._gain(values)
        mass = np.exp(log_sum(model.well.masses, log_r)) @ weights
        return [Residuals(self.series, gain * self._from_mass(mass), gain=gain)]

    def predict(self, fast: FastModel, values: ParameterValues, derivative: bool = False) -> tuple[Array, Array]:
        """Return the fast model's value for each row, (rows,), and if asked its derivative by ln ρ, (rows, mesh)."""
        (log_r, weights), mesh = self._rule, fast.grid.mesh
        if fast.grid not in self._probes:  # the tracer has no mass beyond the mesh
            self._probes[fast.grid] = interpolation_matrix(mesh, np.minimum(log_r, mesh[-1]).ravel())
        masses, slopes = fast.all_mass(log_r.ravel(), self._probes[fast.grid], derivative)
        mass = masses.reshape(log_r.shape) @ weights
        predicted = self._gain(values) * self._from_mass(mass)
        if not derivative:
            return predicted, np.zeros((len(mass), 1))
        by_mass = predicted / mass / (2 if self._is_speed else 1)
        return predicted, by_mass[:, None] * (weights @ np.reshape(slopes, (*log_r.shape, -1)))
