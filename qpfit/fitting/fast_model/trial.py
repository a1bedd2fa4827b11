"""A trial model of the masses and the anisotropy, as the measurements see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.components.fractional import FractionalSum
from qpfit.components.spline import SplineBasis
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.fast_model.fields import FastModel
from qpfit.fitting.parameters import Parameter, Parameters, ParameterValues
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres
from qpfit.profiles.mass import Axis, MassCurve

NEARBY = 0.01  # a step in any coordinate, which is wide enough to pass over the kinks of the histograms


@dataclass(frozen=True, eq=False)
class TrialModel:
    """A fast model with the non-negative weights that give its density, at one trial's parameters."""

    fast: FastModel
    envelope: Array  # the spline coefficients of ln W
    outer_slope: float
    weights: Array
    terms: FractionalSum  # of the density, before the weights
    mass_scale: float
    assumptions: Callable[[], Assumptions]  # with its anisotropy and external masses, which are slow to make in full

    @cached_property
    def shares(self) -> Array:
        """Each quadrature node's share of the density at each radius, (panels, points, mesh)."""
        grid = self.fast.grid
        return self.terms.shares((grid.design @ self.weights).reshape(grid.nodes.shape))

    def equilibrium(self) -> Equilibrium:
        """Return the trial as a full model, which is as accurate as the trial's mesh."""
        grid, log_scale = self.fast.grid, np.log(self.mass_scale)
        at = centres(grid.breaks)
        inner_slope = (self.envelope[4] - self.envelope[2]) / (at[4] - at[2])
        mass = MassCurve.continuing(grid.mesh, self.fast.y + log_scale, self.outer_slope, Axis())[1]
        setting = self.assumptions().setting(mass)
        basis = SplineBasis(setting, grid.breaks, self.envelope + log_scale, (inner_slope, self.outer_slope))
        return Equilibrium.of(basis, self.weights, mass)


@dataclass(frozen=True, eq=False)
class LinearQuantity:
    """A quantity to first order in some parameters."""

    free: tuple[Parameter, ...]
    x: Array
    value: Array  # (rows,), at x
    slopes: Array  # (rows, parameters)

    def __call__(self, values: ParameterValues) -> Array:
        pairs = zip(self.free, self.x, strict=True)
        return self.value + self.slopes @ [
            p.coordinate(values[p.name]) - x if p.name in values else 0 for p, x in pairs
        ]


@dataclass(frozen=True, eq=False)
class NearbyTrials:
    """The trial at the given values of some parameters, and then one for a small step in each."""

    free: tuple[Parameter, ...]
    x: Array
    steps: Array
    trials: list[TrialModel]

    @classmethod
    def about(cls, parameters: Parameters, trial_at: Callable[[ParameterValues], TrialModel]) -> "NearbyTrials":
        """Return the trials at and around the given values, with steps that stay below the upper bounds."""
        x = parameters.coordinates(parameters.given)
        steps = np.where(x + NEARBY <= parameters.bounds[1], NEARBY, -NEARBY)
        return cls(parameters.free, x, steps, [trial_at(parameters.values(at)) for at in (x, *(x + np.diag(steps)))])

    def linear(self, quantity: Callable[[TrialModel], Array]) -> LinearQuantity:
        """Return a quantity to first order in the parameters, from its differences between the trials."""
        here, *moved = map(quantity, self.trials)
        return LinearQuantity(self.free, self.x, here, (np.reshape(moved, (-1, len(here))) - here).T / self.steps)
