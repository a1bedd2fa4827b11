"""One part of a model: a weighted sum of components that share one anisotropy, in internal numbers."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Basis, Setting
from qpfit.components.energy import EnergyFunction, distribution
from qpfit.components.shared_nodes import distribution_within
from qpfit.errors import SolverError
from qpfit.numerics.arrays import Array, safe_log
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative
from qpfit.profiles.well import Well

FLAT_SLOPE = 1e-6  # a central slope of ln ρ smaller than this is a core


@dataclass(frozen=True, eq=False)
class Part:
    """A weighted sum of the components of one basis, with its density, moments and F."""

    basis: Basis
    weights: Array
    _pressures: list[Curve] = field(default_factory=list, init=False, repr=False)

    @property
    def setting(self) -> Setting:
        """Return the potential, the anisotropy and the mixture's exponent b that the components share."""
        return self.basis.setting

    @property
    def well(self) -> Well:
        """Return the potential in which the part lies."""
        return self.setting.well

    @property
    def anisotropy(self) -> Anisotropy:
        """Return the part's four-parameter β(r), in internal numbers."""
        return self.setting.anisotropy

    @property
    def radial_beta(self) -> float:
        """Return β₀, which sets F on nearly radial orbits: F ∝ L^(−2β₀) as L → 0."""
        return self.anisotropy.beta0

    def kink(self, height: Array, depth: Array) -> Array:
        """The L at which F is not smooth, where L² = 2 r_a² E."""
        return self.anisotropy.r_a * np.sqrt(2 * height)

    @cached_property
    def mesh(self) -> Array:
        """Return the radial coordinates t between which ln ρ is interpolated, and beyond which it is a power law."""
        return self.basis.mesh(self.weights)

    @cached_property
    def log_density(self) -> Curve:
        """Return ln ρ as a curve in the radial coordinate t, or raise SolverError if ρ is not positive."""
        log_scale, columns = self.basis.density_columns(self.mesh)
        density = columns @ self.weights
        if not np.all(density > 0):
            raise SolverError("the fitted density is not positive at every radius")
        curve = Curve.through(self.mesh, log_scale + np.log(density))
        return curve.continued(left=0.0) if abs(curve.left_slope) < FLAT_SLOPE else curve

    def log_pressure(self, k: int) -> Curve:
        """Return ln(g Iᵏf) as a curve in the radial coordinate t, where Iᵏ integrates k times from ψ = 0.

        That is ln ρ for k = 0, and ln ρσ_r² for k = 1.
        """
        if k == 0:
            return self.log_density
        while len(self._pressures) < k:
            lower, log_g = self.log_pressure(len(self._pressures)), self.setting.log_g

            def log_integrand(t: Array, lower: Curve = lower) -> Array:
                return lower(t) - self.setting.log_g(t) + self.well.log_slope(t)

            # The mesh continues inwards and outwards for the potential's sake: it may bend where ρ no longer does.
            mesh = self.wide_mesh
            values = log_cumulative(log_integrand, mesh, from_right=True, points=6) + log_g(mesh)
            self._pressures.append(Curve.through(mesh, values))
        return self._pressures[k - 1]

    @cached_property
    def wide_mesh(self) -> Array:
        """Return the mesh in t extended at both ends, for the higher moments, which follow the potential further."""
        mesh, reach = self.mesh, self.well.mesh
        inner = np.arange(mesh[0], reach[0], mesh[0] - mesh[1])[:0:-1]
        outer = np.arange(mesh[-1], reach[-1], mesh[-1] - mesh[-2])[1:100]
        return np.concatenate([inner, mesh, outer])

    def log_moment(self, n: int, m: int, t: Array) -> Array:
        """Return ln ∫ F v_r^(2n) v_T^(2m) d³v at the radial coordinate t."""
        logs = self.log_pressure(n + m)(t) + (n + m) * np.log(2) + gammaln(n + 0.5) - gammaln(0.5)
        return logs + safe_log(self.anisotropy.tangential_factor(m, self.well.axis.log_r(t))) if m else logs

    @cached_property
    def h(self) -> EnergyFunction:
        """Return the energy function h = D^ν f of the weighted sum, which the kernel turns into F."""
        return self.basis.energy_function(self.weights)

    def df(self, height: Array, depth: Array, L: Array, tolerance: float | None = None) -> Array:
        """Return F for orbits given by their height and depth in the well and their L, each (orbits,).

        It uses the direct quadrature; or, if a relative `tolerance` will do, shared nodes, which need no compiled loop.
        """
        evaluate = distribution if tolerance is None else partial(distribution_within, tolerance)
        return evaluate(self.h, self.setting.kernel, self.anisotropy, height, depth, L)
