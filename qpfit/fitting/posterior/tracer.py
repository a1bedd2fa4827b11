"""A tracer's density with its uncertainty, and the nearest F ≥ 0 that gives it in any trial potential.

The weights enter linearly once the potential is fixed, so each trial costs one small QP instead of a search.
"""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv

from qpfit.fitting.fast_model.fields import FastModel, FixedFields, KnotGrid
from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.fitting.marginals import square_root
from qpfit.fitting.parameters import Parameters, ParameterValues
from qpfit.fitting.search.gauss_newton import Search
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import graded_mesh
from qpfit.profiles.mass import Axis, MassCurve
from qpfit.qp.problem import non_negative_least_squares

COARSER = 1.5  # the knots are this much further apart than the search's
LEAST_ERROR, ERROR_BEYOND = 0.003, 0.1  # of ln ρ; the second for each e-fold beyond the data
INWARD_GROWTH = 1.5  # the power of 1/r with which that error grows inside the data
INNER_SLOPE_ERROR = 0.6  # the most that one sigma changes the slope of ln ρ inside the data
SMOOTH_CHANGE = 0.3  # the size of a change of ln ρ, over an e-fold, that only the rows can rule out
# On the weights, which are about 1: the pull towards 1, that on second differences, and their least value.
RIDGE, SMOOTHING, FLOOR = 0.02, 0.05, 1e-4


def _tamed_inwards(modes: Array, mesh: Array, first_row: float) -> Array:
    """Return the modes (mesh, modes) with their growth inside the first row capped.

    Far inside a core the linear response is huge, and one draw of it could outweigh the whole system.
    """
    sizes = np.linalg.norm(modes, axis=1)
    largest = np.interp(first_row, mesh, sizes) + INNER_SLOPE_ERROR * (first_row - mesh)
    return modes * np.where(mesh < first_row, np.minimum(largest / sizes, 1), 1)[:, None]


class TracerDensity:
    """A population's density with its uncertainty, from a search that fitted the density alone.

    An `offset` moves that fit along `modes`, each of one sigma.
    """

    def __init__(self, density: Search) -> None:
        assert density.linear is not None
        self.fast, self.span, fine = density.trial.fast, density.objective.smoothing.span, density.objective.grid
        self.grid = KnotGrid(graded_mesh(fine.breaks, COARSER * np.gradient(fine.breaks)))
        mesh, to_coarse = self.grid.mesh, interpolation_matrix(fine.mesh, self.grid.mesh)
        root, (low, high) = square_root(density.covariance), self.span  # (c and x, modes)
        self.fine_modes = _tamed_inwards(density.linear.y @ root, fine.mesh, low)
        self._outer_slope, self.errors = density.far_slopes[1], density.density_errors()
        self._read_nuisance(density, root[len(density.trial.c) :])
        self.y, self.modes = to_coarse @ density.trial.fast.y, to_coarse @ self.fine_modes
        # Far inside the data any cusp is allowed, or the extrapolation would rule out a black hole or radial orbits.
        beyond = np.expm1(INWARD_GROWTH * np.maximum(low - mesh, 0)) + np.maximum(mesh - high, 0)
        floor = LEAST_ERROR + ERROR_BEYOND * beyond
        covariance = self.modes @ self.modes.T + self._allowed_changes(density) + np.diag(floor**2)
        self.whiten = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(mesh)), lower=True)
        at = centres(self.grid.breaks)
        self.to_centres = interpolation_matrix(mesh, at)
        identity = np.eye(len(at))
        self.penalty = np.vstack([RIDGE * identity, SMOOTHING * np.diff(identity, 2, axis=0)])
        self.target = np.append(self.whiten.sum(axis=1), self.penalty.sum(axis=1))
        self.to_slopes = np.gradient(np.eye(len(mesh)), mesh, axis=0)

    def _read_nuisance(self, density: Search, by_mode: Array) -> None:
        """Keep what the rows say of any backgrounds and gains, which the modes move by `by_mode`."""
        parameters, self.nuisance = density.objective.parameters, density.trial.x
        self.nuisance_values = {name: density.values[name] for name in parameters.names}
        self.following_nuisance = np.linalg.pinv(by_mode)
        # The posterior has their exact priors, so the linearised ones are taken out.
        precision, slopes = np.linalg.inv(by_mode @ by_mode.T), parameters.prior_slopes(self.nuisance)
        gradient = -precision @ density.blocked_step[len(density.trial.c) :]
        gradient -= slopes * parameters.prior_residuals(self.nuisance)
        self._nuisance_rows = square_root(precision - np.diag(slopes**2)).T
        self._nuisance_misses = np.linalg.lstsq(self._nuisance_rows.T, gradient)[0]

    def nuisance_residuals(self, x: Array) -> Array:
        """Return numbers whose squares sum to the rows' χ², for these coordinates of the backgrounds and gains."""
        return self._nuisance_rows @ (x - self.nuisance) + self._nuisance_misses

    def _allowed_changes(self, density: Search) -> Array:
        """Return the covariance (mesh, mesh) of the smooth changes of ln ρ that the rows allow.

        The modes alone are too stiff: in a core they hold none of the slight cusps that another potential would need.
        """
        mesh = self.grid.mesh
        assert density.linear is not None
        rows = density.linear.data_by_y * density.evaluation.weights[:, None]
        rows = rows @ interpolation_matrix(mesh, density.objective.grid.mesh)
        prior = SMOOTH_CHANGE**2 * np.exp(-(np.subtract.outer(mesh, mesh) ** 2) / 2)
        seen = rows @ prior
        return prior - seen.T @ np.linalg.solve(np.eye(len(rows)) + seen @ rows.T, seen)

    @cached_property
    def log_half_mass_radius(self) -> float:
        """The ln r that encloses half of the mass within the data's last radius."""
        fast = self.fast
        within = np.interp(self.span[1], fast.grid.mesh, fast.log_mass)
        return float(np.interp(within - np.log(2), fast.log_mass, fast.grid.mesh))

    def largest_modes(self, count: int, beside: Array) -> Array:
        """Return the combinations of modes, (modes, count), that change the density most within and near the data.

        They are orthonormal, and orthogonal to the columns of `beside`.
        """
        low, high = self.span
        nearness = np.exp(-np.maximum(np.maximum(low - self.grid.mesh, self.grid.mesh - high), 0))
        others = self.modes - self.modes @ beside @ np.linalg.pinv(beside)
        return np.linalg.svd(nearness[:, None] * others)[2][:count].T

    def log_mass_within(self, log_r: float) -> float:
        """Return ln of the tracer's mass within this ln r, for a `mass_scale` of 1."""
        return float(np.interp(log_r, self.fast.grid.mesh, self.fast.log_mass))

    @property
    def mass(self) -> MassCurve:
        """The tracer's M(r), for a `mass_scale` of 1."""
        return MassCurve.continuing(self.fast.grid.mesh, self.fast.y, self._outer_slope, Axis())[1]

    def log_mass_at(self, offset: Array) -> Array:
        """Return ln M on the search's mesh, for the density at this offset."""
        return FastModel(self.fast.environment, self.fast.y + self.fine_modes @ offset).log_mass

    def closest(self, parameters: Parameters, values: ParameterValues, offset: Array) -> tuple[TrialModel, Array]:
        """Return the model with F ≥ 0 that comes closest to the density at this offset, and its residuals (mesh,).

        They vanish unless F ≥ 0 is in the way.
        """
        y = self.y + self.modes @ offset
        wanted = FastModel(FixedFields(self.grid, parameters.physics(values)), y)
        envelope, outer_slope = self._envelope(wanted)
        image, terms = wanted.image(envelope, outer_slope)
        # (mesh, components): each one's density, over the one that is wanted.
        columns = (np.exp(np.minimum(image - y, 30)) / terms.total)[:, None] * terms.columns()
        weights = self._weights(columns)
        ratio = columns @ weights
        fast, assumptions = FastModel(wanted.environment, y + np.log(ratio)), partial(parameters.assumed, values)
        trial = TrialModel(fast, envelope, outer_slope, weights, terms, values["model_scale"], assumptions)
        return trial, self.whiten @ (ratio - 1)

    def _envelope(self, wanted: FastModel) -> tuple[Array, float]:
        """Return the coefficients of ln W, and its far slope, for which the weights are about 1.

        The rule is that of `laws.spline_layout`.
        """
        physics, mesh = wanted.environment.physics, self.grid.mesh
        slope = self.to_slopes @ wanted.y
        rate = slope + 2 * (1 - physics.anisotropy.one_minus_beta(mesh))
        log_kappa = np.log(np.hypot(rate, np.exp(wanted.log_vc2_over_psi())) + 1e-30)
        outer_slope = min(slope[-1], -4.0, 0.5 - physics.order - 2 * physics.anisotropy.beta_inf)
        return self.to_centres @ (wanted.y + physics.order * log_kappa), float(outer_slope)

    def _weights(self, columns: Array) -> Array:
        """Return the weights ≥ FLOOR that bring columns·weights closest to 1, within the density's errors."""
        matrix = np.concatenate([self.whiten @ columns, self.penalty])
        _, unbounded, failed = dposv(matrix.T @ matrix, self.target @ matrix)  # the penalty keeps this well conditioned
        if not failed and unbounded.min() >= FLOOR:
            return unbounded
        if not np.isfinite(matrix).all():
            return np.full(columns.shape[1], np.nan)
        return FLOOR + non_negative_least_squares(matrix, self.target - FLOOR * matrix.sum(axis=1))
