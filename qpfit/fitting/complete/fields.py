"""What a series measures, as rows that are linear in the weights of the complete library."""

from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from qpfit.fitting.complete.library import CompleteLibrary
from qpfit.fitting.weights.rows import LeastSquaresRows
from qpfit.measurements.series import FIELDS, Series
from qpfit.model.projection import Sightlines
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import log_cumulative


class LinearFields:
    """The FIELDS of a series as linear functions of the weights, for a model without an edge."""

    def __init__(self, library: CompleteLibrary) -> None:
        self.library, self.on_mesh = library, cache(self._on_mesh)
        self.log_density = library.log_density(library.mesh)

    def _interpolation(self, log_r: Array) -> Array:
        mesh = self.library.mesh
        return interpolation_matrix(mesh, np.clip(log_r, mesh[0], mesh[-1]))

    def _on_mesh(self, name: str) -> tuple[Array, Array]:
        """Return a field as the ln of a scale (mesh,), and the columns (mesh, weights) that this multiplies."""
        library, mesh = self.library, self.library.mesh
        radial, tangential = library.pressures
        if name in ("density", "p_r", "p_t"):
            return self.log_density, {"density": library.density, "p_r": radial, "p_t": tangential}[name]
        if name == "mass":
            log_mass = log_cumulative(lambda t: library.log_density(t) + library.well.axis.log_volume(t), mesh)
            shares = np.diff(np.exp(np.minimum(log_mass - log_mass[:, None], 0)), prepend=0)
            return log_mass, shares @ self._interpolation(mesh - np.diff(mesh, prepend=mesh[0]) / 2) @ library.density
        lines = Sightlines.through(mesh, mesh[-1] + 4, step=0.3)
        logs, to_lines = library.log_density(lines.log_r) + lines.log_length, self._interpolation(lines.log_r)
        log_surface = logsumexp(logs, axis=1)

        def along(factor: Array | float) -> Array:
            return np.einsum("ln,lnm->lm", np.exp(logs - log_surface[:, None]) * factor, to_lines)

        if name == "surface":
            return log_surface, along(1.0) @ library.density
        factors = lines.factors(name.removeprefix("p_"))
        return log_surface, along(factors[1, 0]) @ radial + along(factors[0, 1]) @ tangential

    def mean(self, name: str, series: Series) -> Array:
        """Return each weight's field, averaged over each row's bin, (rows, weights)."""
        (log_r, weights), (log_scale, columns) = series.probe, self.on_mesh(name)
        to_probe = self._interpolation(log_r)
        return np.einsum("rk,rkm->rm", weights * np.exp(to_probe @ log_scale), to_probe) @ columns

    def rows(self, series: Series, target: Array, covariance: Array, typical: Array) -> LeastSquaresRows:
        """Return whitened rows that hold the series' value, without gain or background, to `target`.

        `typical` are weights that give roughly the right fields.
        """
        top, bottom = FIELDS[series.role]
        matrix, right = self.mean(top, series), target
        if bottom:
            below, ratio = self.mean(bottom, series), series.to_ratio(target)
            slope = series.from_ratio(ratio)[1] / ratio
            matrix, right = (matrix - ratio[:, None] * below) * (slope / (below @ typical))[:, None], 0 * target
        root = np.linalg.cholesky(covariance)
        return LeastSquaresRows(solve_triangular(root, matrix, lower=True), solve_triangular(root, right, lower=True))
