"""A tracer's density with its uncertainty, and the nearest F ≥ 0 that gives it in any trial potential.

The weights enter linearly once the potential is fixed, so each trial costs one small QP instead of a search.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from qpfit.components.fractional import FractionalSum
from qpfit.components.spline import SplineBasis
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.light_twin import Environment, Grid, LightModel, Physics
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import graded_mesh
from qpfit.profiles.mass import Axis, MassCurve
from qpfit.qp.problem import non_negative_least_squares

COARSER = 1.5  # the knots are this much further apart than the search's
LEAST_ERROR, ERROR_BEYOND = 0.003, 0.1  # of ln ρ; the second for each e-fold beyond the data
INWARD_GROWTH = 1.5  # the power of 1/r with which that error grows inside the data
UNSEEN = 0.3  # the size of a change of ln ρ, over an e-fold, that only the rows can rule out
RIDGE, SMOOTHING, FLOOR = 0.02, 0.05, 1e-4  # on the weights, which are about 1


@dataclass(frozen=True, eq=False)
class Solved:
    """One trial: the weights that come closest to the tracer's density, and the model that they give."""

    light: LightModel
    envelope: Array
    outer_slope: float
    weights: Array
    terms: FractionalSum  # of the density, before the weights
    misfit: Array  # the density's residuals; they vanish unless F ≥ 0 is in the way

    @cached_property
    def shares(self) -> Array:
        """(panels, points, mesh): each quadrature node's share of the density."""
        grid = self.light.grid
        return self.terms.shares((grid.design @ self.weights).reshape(grid.nodes.shape))

    def equilibrium(self, assumptions: Assumptions, mass_scale: float) -> Equilibrium:
        """A full model, as accurate as the trial's mesh. `assumptions` hold its anisotropy and external masses."""
        grid, log_scale = self.light.grid, np.log(mass_scale)
        at = centres(grid.breaks)
        inner = (self.envelope[4] - self.envelope[2]) / (at[4] - at[2])
        mass = MassCurve.continuing(grid.mesh, self.light.y + log_scale, self.outer_slope, Axis())[1]
        basis = SplineBasis(
            assumptions.setting(mass), grid.breaks, self.envelope + log_scale, (inner, self.outer_slope)
        )
        return Equilibrium.of(basis, self.weights, mass)


class Tracer:
    """From a search that fitted the density alone. An `offset` moves that fit along `modes`, each of one sigma."""

    def __init__(self, density: Search) -> None:
        assert density.linear is not None
        self.search, fine = density, density.objective.grid
        self.grid = Grid(graded_mesh(fine.breaks, COARSER * np.gradient(fine.breaks)))
        mesh, to_coarse = self.grid.mesh, interpolation_matrix(fine.mesh, self.grid.mesh)
        self.root = density.covariance_root()  # (c and x, modes)
        self.y, self.modes = to_coarse @ density.trial.light.y, to_coarse @ density.linear.y @ self.root
        low, high = density.objective.prior.span
        # Far inside the data any cusp is allowed, or the extrapolation would rule out a black hole or radial orbits.
        beyond = np.expm1(INWARD_GROWTH * np.maximum(low - mesh, 0)) + np.maximum(mesh - high, 0)
        floor = LEAST_ERROR + ERROR_BEYOND * beyond
        covariance = self.modes @ self.modes.T + self._unseen() + np.diag(floor**2)
        self.whiten = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(mesh)), lower=True)
        at = centres(self.grid.breaks)
        self.to_centres = interpolation_matrix(mesh, at)
        identity = np.eye(len(at))
        self.penalty = np.vstack([RIDGE * identity, SMOOTHING * np.diff(identity, 2, axis=0)])

    def _unseen(self) -> Array:
        """The covariance of the smooth changes of ln ρ that the rows allow.

        The modes alone are too stiff: in a core they hold none of the slight cusps that another potential would need.
        """
        density, mesh = self.search, self.grid.mesh
        assert density.linear is not None
        rows = density.linear.data_by_y * density.evaluation.weights[:, None]
        rows = rows @ interpolation_matrix(mesh, density.objective.grid.mesh)
        prior = UNSEEN**2 * np.exp(-(np.subtract.outer(mesh, mesh) ** 2) / 2)
        seen = rows @ prior
        return prior - seen.T @ np.linalg.solve(np.eye(len(rows)) + seen @ rows.T, seen)

    @cached_property
    def log_half_mass_radius(self) -> float:
        """Of the part that the data cover."""
        light = self.search.trial.light
        within = np.interp(self.search.objective.prior.span[1], light.grid.mesh, light.log_mass)
        return float(np.interp(within - np.log(2), light.log_mass, light.grid.mesh))

    def fine_state(self, offset: Array) -> tuple[Array, Array]:
        """The search's own x and y at this offset."""
        trial, step = self.search.trial, self.root @ offset
        assert self.search.linear is not None
        return trial.x + step[len(trial.c) :], trial.light.y + self.search.linear.y @ step

    def solve(self, physics: Physics, offset: Array) -> Solved:
        grid, y = self.grid, self.y + self.modes @ offset
        light = LightModel(Environment(grid, physics), y)
        # The envelope of `laws.spline_layout`, so that the weights are about 1.
        slope = np.gradient(y, grid.mesh)
        rate = slope + 2 * (1 - physics.anisotropy.one_minus_beta(grid.mesh))
        log_kappa = np.log(np.hypot(rate, np.exp(light.log_vc2_over_psi())) + 1e-30)
        envelope = self.to_centres @ (y + physics.order * log_kappa)
        outer = min(slope[-1], -4.0, 0.5 - physics.order - 2 * physics.anisotropy.beta_inf)
        image, terms = light.image(envelope, outer)
        columns = (np.exp(np.minimum(image - y, 30)) / terms.total)[:, None] * terms.columns()

        matrix = np.vstack([self.whiten @ columns, self.penalty])
        target = np.append(self.whiten.sum(axis=1), self.penalty.sum(axis=1))
        weights = FLOOR + non_negative_least_squares(matrix, target - FLOOR * matrix.sum(axis=1))
        ratio = columns @ weights
        found = LightModel(light.environment, y + np.log(ratio))
        return Solved(found, envelope, float(outer), weights, terms, self.whiten @ (ratio - 1))
