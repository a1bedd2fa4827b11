"""A trial model of the masses and the anisotropy, as the measurements see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.components.fractional import FractionalSum
from qpfit.components.spline import SplineBasis
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.fast_model.fields import FastModel
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres
from qpfit.profiles.mass import Axis, MassCurve


@dataclass(frozen=True, eq=False)
class TrialModel:
    fast: FastModel
    envelope: Array  # the spline coefficients of ln W
    outer_slope: float
    weights: Array
    terms: FractionalSum  # of the density, before the weights
    mass_scale: float
    assumptions: Callable[[], Assumptions]  # with its anisotropy and external masses, which are slow to make in full

    @cached_property
    def shares(self) -> Array:
        """(panels, points, mesh): each quadrature node's share of the density."""
        grid = self.fast.grid
        return self.terms.shares((grid.design @ self.weights).reshape(grid.nodes.shape))

    def equilibrium(self) -> Equilibrium:
        """A full model, as accurate as the trial's mesh."""
        grid, log_scale = self.fast.grid, np.log(self.mass_scale)
        at = centres(grid.breaks)
        inner_slope = (self.envelope[4] - self.envelope[2]) / (at[4] - at[2])
        mass = MassCurve.continuing(grid.mesh, self.fast.y + log_scale, self.outer_slope, Axis())[1]
        setting = self.assumptions().setting(mass)
        basis = SplineBasis(setting, grid.breaks, self.envelope + log_scale, (inner_slope, self.outer_slope))
        return Equilibrium.of(basis, self.weights, mass)
