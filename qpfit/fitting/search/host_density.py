"""The density of a host from its table: the same search and smoothing, but ln ρ is the spline itself.

A host needs no F of its own, so it may have any shape. Its density is positive, so its mass never falls outwards.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.special import gammaincc

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.fast_model.fields import Dynamics, FastModel, KnotGrid
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import Parameters
from qpfit.fitting.search.best_fit import search_from
from qpfit.fitting.search.first_guess import FirstGuess
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.objective import Objective, SearchTrial
from qpfit.fitting.search.smoothing import STEEPEST_CUSP, Smoothing
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.bsplines import design_matrix
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, Axis, MassCurve

ISOTHERMAL = -2.0  # the shallowest far slope: beyond its rows a rotation curve does not rise for ever
SLOPE_ERROR = 1e-4  # the search's error in dln ρ/dln r, on an exact table
RIPPLED = 4.0  # the sum of the slope's rises outwards that counts as ripples; a bulge and a disc in a halo give 1 to 2
OVERSHOOT = 0.25  # the change of ln ρ that is allowed while the slope turns from the last row's to the far one
TURN_LENGTHS = 0.04, 1.0  # the shortest and the longest such turn, in ln r


class _Smoothing(Smoothing):
    """The smoothing of a host's ln ρ, whose far slopes need not allow any F."""

    def far_slopes(self, c: Array, physics: Dynamics) -> Array:
        """Return the slopes of ln ρ far inside and far outside the data, from its spline coefficients c."""
        return np.clip(self.end_slopes @ c, [STEEPEST_CUSP, self.steepest], [0, ISOTHERMAL])


class _Objective(Objective):
    """The objective for a host, whose ln ρ is the spline itself and needs no self-consistency."""

    @cached_property
    def _design(self) -> Array:
        return design_matrix(self.grid.breaks, self.grid.mesh)

    def image(self, fast: FastModel, c: Array) -> tuple[Array, Any]:
        """Return ln ρ on the mesh from its spline coefficients c, and None in place of the terms."""
        return self._design @ c, None

    def _response(self, trial: SearchTrial) -> tuple[Array, Function]:
        return self._design, np.asarray


def fit_host_density(table: Tabulated, span: tuple[float, float], central_mass: float = 0.0) -> Search:
    """Return the smooth density that fits a host's table over this range of ln r.

    `central_mass` is the first value of a background to an enclosed mass, which is a point mass.
    """
    first_guess = FirstGuess.of(table.series, central_mass, span)
    smoothing = _Smoothing(span, first_guess, finite_well=False)
    given = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES} | {"background0": central_mass}
    parameters = Parameters(tuple(table.nuisance), given, Assumptions(Anisotropy(), self_gravity=False))
    objective = _Objective(KnotGrid(smoothing.breaks), smoothing, (table,), parameters)
    return search_from(objective, first_guess(objective.grid.mesh))


def is_rippled(fit: Search) -> bool:
    """Return whether the density's slope swings back and forth within the rows."""
    fast, (low, high) = fit.trial.fast, fit.objective.smoothing.span
    slopes = np.gradient(fast.y, fast.grid.mesh)[(fast.grid.mesh >= low) & (fast.grid.mesh <= high)]
    return bool(np.maximum(np.diff(slopes), 0).sum() > RIPPLED)


def continued_mass(fit: Search, last_row: float) -> MassCurve:
    """Return a host's M(r), continued beyond the last row, which lies at ln r = `last_row`.

    There the slope turns to its mean over the last e-fold: one row's may be a ripple.
    """
    fast, (first_row, _), central = fit.trial.fast, fit.objective.smoothing.span, fit.values["background0"]
    log_density = Curve.through(fast.grid.mesh, fast.y)
    log_density = log_density.continued(left=float(np.clip(log_density.left_slope, STEEPEST_CUSP, 0)))
    ends = np.array([max(last_row - 1, first_row), last_row])
    masses = np.logaddexp(Curve.through(fast.grid.mesh, fast.log_mass)(ends), np.log(central + 1e-300))
    slope_of_density, slope_of_mass = (np.diff(logs)[0] / np.diff(ends)[0] for logs in (log_density(ends), masses))
    # A mass that still rises as a power of r keeps to that power at most.
    far_slope = min(slope_of_density, slope_of_mass - 3)
    far_slope = ISOTHERMAL if far_slope > ISOTHERMAL - SLOPE_ERROR else far_slope
    turned = _turned(log_density, last_row, far_slope)
    mesh = uniform_mesh(first_row - TABLE_REACH, last_row + TABLE_REACH, TABLE_STEP)
    mass = MassCurve.from_density(turned, Axis(), mesh)
    if not central:
        return mass
    return replace(mass, log_mass=np.logaddexp(mass.log_mass, np.log(central)), total=mass.total + central)


def _turned(curve: Curve, start: float, far_slope: float) -> Function:
    """Return the curve with its slope giving way to `far_slope` beyond `start`; smoothly, as a kink would show in F."""
    before, here, after = curve(start + np.array([-1e-3, 0, 1e-3]))
    excess, bend = (after - before) / 2e-3 - far_slope, (after - 2 * here + before) / 1e-6
    if max(abs(excess), abs(bend)) < SLOPE_ERROR:  # a power law, which needs no turn
        excess = bend = 0.0
    length = np.clip(min(OVERSHOOT / (abs(excess) + 1e-9), np.sqrt(OVERSHOOT / (abs(bend) + 1e-9))), *TURN_LENGTHS)
    t = start + length * np.linspace(0, 6, 241)
    slopes = (excess + bend * (t - start)) * gammaincc(6, 6 * (t - start) / length)
    gained = scipy.integrate.cumulative_simpson(slopes, x=t, initial=0)
    beyond = Curve.through(t, here + far_slope * (t - start) + gained).continued(right=far_slope)
    return lambda log_r: np.where(log_r < start, curve(log_r), beyond(log_r))
