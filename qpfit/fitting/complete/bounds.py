"""How far a quantity can range over all non-negative weights that fit a table, by linear programming.

The potential stays the best model's. Its density is nearly the same for all of those weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from qpfit.errors import SolverError
from qpfit.fitting.complete.fields import LinearFields
from qpfit.fitting.complete.library import CompleteLibrary, energy_splines
from qpfit.fitting.complete.orbit_counts import strips_within
from qpfit.fitting.judgement.misses import Residuals
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.projection import Projector
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix

ERRORS, LEAST_SHARE = 2.0, 0.01  # a row is met within so many errors, or this share, or as well as the best model does
UNSEEN = 3.0  # the factor by which the density may differ from the best model's, where no row measures it
HELD = 2e-3  # the share to which the lower moments at the place that is asked for stay the best model's


@dataclass(frozen=True, eq=False)
class Limit:
    """The rows of one series, without gain or background, and how closely each must be met."""

    role: str
    log_r: Array  # (rows, k): each row is a mean over these radii
    weights: Array
    target: Array
    tolerance: Array

    @classmethod
    def of(cls, table: Residuals) -> "Limit":
        """Return a table's rows as limits, each wide enough for the best model to meet it."""
        series = table.series
        assert series.error is not None
        least = np.abs(table.predicted - series.value) + LEAST_SHARE * (series.magnitude + 1e-300)
        tolerance = np.maximum(ERRORS * series.error.max(axis=0), least) / table.gain
        return cls(series.role, *series.probe, (series.value - table.background) / table.gain, tolerance)

    @property
    def series(self) -> Series:
        """The rows as a series without errors, for `LinearFields`."""
        return Series(self.role, "", np.exp(self.log_r.mean(axis=1)), self.target, rule=(self.log_r, self.weights))


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the greatest values of quantities, over all the complete library's models that meet the limits."""

    core: Equilibrium
    limits: list[Limit]
    breaks: Array  # of the search
    span: tuple[float, float]

    @cached_property
    def _library(self) -> CompleteLibrary:
        energies = energy_splines(self.breaks, self.core.log_density, self.span, self.span)
        return CompleteLibrary.over(self.core.well, self.breaks, self.core.log_density, energies)

    @cached_property
    def _constraints(self) -> tuple[Array, Array, Array]:
        """The linear programme's matrix, and the least and the most that each of its rows may give."""
        library, fields, matrices, ends = self._library, LinearFields(self._library), [], []
        for limit in self.limits:
            rows = fields.rows(limit.series, limit.target, np.diag(limit.tolerance**2), library.isotropic)
            matrices.append(rows.matrix)
            ends.append(rows.target + [[-1], [1]])
        ends.append(np.array([[1 / UNSEEN], [UNSEEN]]) * np.ones(len(library.mesh)))
        low, high = np.hstack(ends)
        return np.vstack([*matrices, library.density]), low, high

    def _extremes(self, column: Array, *held: Array) -> tuple[float, float]:
        """Return the least and the greatest column·weights, while each of the `held` rows gives 1."""
        matrix, low, high = self._constraints
        limits = [scipy.optimize.LinearConstraint(matrix, low, high)]
        limits += [scipy.optimize.LinearConstraint(np.array(held), 1 - HELD, 1 + HELD)] if held else []
        scale, found = column.sum() + 1e-300, []
        for sign in (1, -1):
            answer = scipy.optimize.milp(sign * column / scale, constraints=limits, options={"presolve": False})
            if not answer.success:
                raise SolverError(f"the bounds could not be found: {answer.message}")
            found.append(max(sign * answer.fun * scale, 0.0))
        return found[0], found[1]

    def _moment(self, n: int, m: int, log_r: Array) -> Array:
        """Return each weight's ∫ F v_r^(2n) v_T^(2m) d³v over the best model's density, (*log_r.shape, weights)."""
        mesh = self._library.mesh
        return interpolation_matrix(mesh, np.clip(log_r, mesh[0], mesh[-1])) @ self._library.moment(n, m)

    def moment(self, n: int, m: int, log_r: float) -> tuple[float, float]:
        """Return the least and the greatest ∫ F v_r^(2n) v_T^(2m) d³v at this ln r."""
        at = np.array([log_r])
        return self._extremes(self._moment(n, m, at)[0] * np.exp(self.core.log_density(at)))

    def kurtosis_los(self, log_R: float) -> tuple[float, float]:
        """Return the least and the greatest line-of-sight kurtosis at this ln R.

        Only the weights that give the best model's Σ and σ_los there count.
        """
        projector, at = Projector(self.core), np.array([log_R])
        lines = projector.sightlines(at, column_left=12.0)
        (shares,), (log_r,) = projector.column_weights(lines)[1], lines.log_r

        def along(name: str) -> Array:
            factors = lines.factors(name).items()
            return np.sum([shares * factor[0] @ self._moment(*order, log_r) for order, factor in factors], axis=0)

        variance = projector.mean("los", at)[0]
        low, high = self._extremes(along("fourth") / variance**2, along("los") / variance, along("surface"))
        return max(low, 1.0), high  # no distribution has less

    def energy_distribution(self, E: float) -> tuple[float, float]:
        """Return the least and the greatest dM/dE at the energy E."""
        well, (height, depth) = self.core.well, self.core.locate(np.array([E]))
        if not (height[0] > 0 and depth[0] > 0):
            return 0.0, 0.0
        basis, t = self._library.basis, well.t_of_energy(height, depth)
        strips = strips_within(basis, t + [-1e-3, 1e-3], np.linspace(0, 1, 25) ** 1.8, (-np.inf, np.inf))
        return self._extremes(strips.of_components()[0].sum(axis=0) / (2e-3 * np.exp(well.log_slope(t))))
