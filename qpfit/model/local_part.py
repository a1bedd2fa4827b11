"""A part that is a weighted sum from the complete library, in internal numbers. It answers as a `Part` does."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qpfit.components.local import LocalBasis
from qpfit.components.local_moments import MomentRule
from qpfit.model.part import FLAT_SLOPE
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.well import Well

MESH_PARTS = 6  # of each interval between the envelope's breaks
TABLE_STEP = 0.01  # in t, at which straight lines follow the splines of energy
SPLIT = 0.25  # the circularity that halves the breaks, at which rules over angles are split


@dataclass(frozen=True, eq=False)
class LocalPart:
    """A weighted sum from the complete library, whose β(r) may have any shape."""

    basis: LocalBasis
    weights: Array  # flat, with the circularity changing fastest
    _moments: dict[tuple[int, int], Curve] = field(default_factory=dict, init=False, repr=False)
    radial_beta = 0.0  # F is finite at L = 0

    @property
    def well(self) -> Well:
        """Return the potential in which the part lies."""
        return self.basis.well

    @property
    def coefficients(self) -> Array:
        """Return the weights as a matrix, (energies, circularities)."""
        return self.weights.reshape(self.basis.shape)

    @cached_property
    def mesh(self) -> Array:
        """Return the values of ln r at which the moments are tabulated."""
        return self.basis.isotropic.mesh_with(self.basis.isotropic.panels or MESH_PARTS)

    @property
    def wide_mesh(self) -> Array:
        """Return the mesh for the higher moments, which for this kind of part is that of the density."""
        return self.mesh

    @cached_property
    def log_density(self) -> Curve:
        """Return ln ρ as a curve in the radial coordinate t, which here is ln r."""
        curve = self._curve(0, 0)
        return curve.continued(left=0.0) if abs(curve.left_slope) < FLAT_SLOPE else curve

    def _curve(self, n: int, m: int) -> Curve:
        """Return ln μ_{2n,2m} as a curve in t, which is tabulated when it is first needed."""
        if (n, m) not in self._moments:
            rule = MomentRule(self.basis, self.mesh)  # it is too large to keep with every refit
            for orders in [(1, 0), (0, 1)] if n + m == 1 else [(n, m)]:
                self._moments[orders] = Curve.through(self.mesh, rule.log_moment(*orders, self.coefficients))
        return self._moments[n, m]

    def log_moment(self, n: int, m: int, t: Array) -> Array:
        """Return ln ∫ F v_r^(2n) v_T^(2m) d³v at the radial coordinate t."""
        return self._curve(n, m)(t) if n + m else self.log_density(t)

    def _labels(self, height: Array, depth: Array, L: Array) -> tuple[Mask, Array, Array]:
        """Return which orbits are bound, and for those the t at which ψ = E and the circularity L/L_circ."""
        bound = (height > 0) & (height < np.inf) & (depth > 0) & (np.inf > L)
        t = self.well.t_of_energy(height[bound], depth[bound])
        return bound, t, L[bound] * np.exp(np.minimum(-self.well.log_circular_momentum(t), 600))

    def df(self, height: Array, depth: Array, L: Array, tolerance: float | None = None) -> Array:
        """Return F for orbits given by their height and depth in the well and their L. No `tolerance` is needed.

        Beyond the circular orbit, F keeps the value that it has there.
        """
        height, depth, L = np.broadcast_arrays(height, depth, L)
        values, (bound, t, circularity) = np.where(np.isnan(height + L), np.nan, 0.0), self._labels(height, depth, L)
        values[bound] = self.basis.df(self.coefficients, t, circularity)
        return values

    def df_columns(self, height: Array, depth: Array, L: Array) -> Array:
        """Return each component's F for a weight of 1, (orbits, components)."""
        basis, (bound, t, circularity) = self.basis, self._labels(height, depth, L)
        values = np.zeros((len(L), *basis.shape))
        if bound.any():
            along = np.exp(basis.log_envelope(t))[:, None] * basis.energies(t)
            values[bound] = along[:, :, None] * basis.circularities(circularity)[:, None]
        return values.reshape(len(L), basis.size)

    def kink(self, height: Array, depth: Array) -> Array:
        """The L at which to split a quadrature of F."""
        return SPLIT * np.exp(self.well.log_circular_momentum(self.well.t_of_energy(height, depth)))

    @cached_property
    def energy_table(self) -> tuple[float, float, Array]:
        """Return the splines of energy as a table for the compiled loops.

        It has the first t, the rows per unit t, and each row's coefficients of the C_j, (rows, circularities).
        """
        breaks = self.basis.energies.breaks
        t = uniform_mesh(breaks[0], breaks[-1], TABLE_STEP)
        return t[0], 1 / (t[1] - t[0]), self.basis.energies(t) @ self.coefficients
