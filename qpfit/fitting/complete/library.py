"""The complete library over a density: its breaks, its moments, and the weights of the smooth models."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.local import QUINTIC, LocalBasis, Splines
from qpfit.components.local_moments import MomentRule
from qpfit.fitting.weights.envelope import basis_following, factors_towards, mass_on_mesh
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.quadrature import graded_mesh, no_steeper, panel_rule, subdivide, uniform_mesh
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.well import Well

FINEST, WIDEST_WITHIN, WIDEST = 0.25, 0.5, 1.2  # steps in t: where most mass is, within the fitted radii, and beyond
INSIDE, OUTSIDE, MOST_STEPS = 3.0, 3.0, 48  # e-folds of breaks on either side of the data, and the most steps in all
FLOOR = 0.01  # of the mean F at each energy. It is added to a smooth model's F, whose logarithm then has no edge.
PROJECTIONS = 8  # Richardson–Lucy steps in `weights_like`


@dataclass(frozen=True, eq=False)
class CompleteLibrary:
    """Components that are local in both energy and circularity, under an envelope that follows a density."""

    basis: LocalBasis
    log_density: Function  # of ln r: the density that the envelope follows

    @classmethod
    def over(cls, well: Well, breaks: Array, log_density: Function, energies: Splines) -> "CompleteLibrary":
        """Return the library whose weights of 1 give roughly this density. `breaks` are the envelope's."""
        isotropic = basis_following(Setting.of(well, Anisotropy()), breaks, log_density)
        factors = factors_towards(isotropic, log_density, subdivide(breaks, 2))
        return cls(LocalBasis(isotropic, energies).with_envelope_times(factors), log_density)

    @property
    def well(self) -> Well:
        """The potential in which the components are built."""
        return self.basis.well

    @property
    def size(self) -> int:
        """The number of weights: the splines of energy times those of circularity."""
        return self.basis.size

    @cached_property
    def mesh(self) -> Array:
        """The ln r at which the moments are given: the envelope's breaks and their midpoints."""
        return subdivide(self.basis.isotropic.breaks, 2)

    def moved_to(self, well: Well) -> "CompleteLibrary":
        """Return the same library in another potential."""
        return replace(self, basis=self.basis.moved_to(well))

    @cached_property
    def _rule(self) -> MomentRule:
        return MomentRule(self.basis, self.mesh)

    def moment(self, n: int, m: int) -> Array:
        """Return each weight's ∫ F v_r^(2n) v_T^(2m) d³v over the envelope's density, (mesh, weights)."""
        scale = np.exp(self._rule.log_scale - self.log_density(self.mesh))
        return scale[:, None] * self._rule.columns(n, m).reshape(len(self.mesh), -1)

    @cached_property
    def density(self) -> Array:
        """Each weight's ρ over the density that the envelope follows, (mesh, weights)."""
        return self.moment(0, 0)

    @cached_property
    def pressures(self) -> tuple[Array, Array]:
        """Each weight's ρσ_r² and ρσ_t² over the density that the envelope follows, both (mesh, weights)."""
        return self.moment(1, 0), self.moment(0, 1)

    @property
    def isotropic(self) -> Array:
        """The weights of the isotropic model, which gives roughly the density. They are all 1."""
        return np.ones(self.size)

    @cached_property
    def mass_shares(self) -> Array:
        """Each weight's share of the mass, in the isotropic model."""
        shells = np.exp(self.log_density(self.mesh) + 3 * self.mesh)
        masses = np.trapezoid(self.density * shells[:, None], self.mesh, axis=0)
        return masses / masses.sum()

    def mass_of(self, weights: Array) -> MassCurve:
        """Return the M(r) of the model with these weights."""
        return mass_on_mesh(self.mesh, self.log_density(self.mesh) + np.log(self.density @ weights), self.well.axis)

    def weights_like(self, part: Part) -> Array:
        """Return positive weights whose F is nearly this part's, by a few steps of Richardson and Lucy."""
        basis = self.basis
        (t, dt), (c, dc) = (
            (array.ravel() for array in panel_rule(np.array(splines.breaks), 3))
            for splines in (basis.energies, basis.circularities)
        )
        F = over_envelope(part, basis, t, c)
        F = F + FLOOR * np.maximum(F @ (2 * c * dc), FLOOR)[:, None]
        along, across, volume = basis.energies(t), basis.circularities(c), dt[:, None] * c * dc
        weights, whole = np.ones(basis.shape), along.T @ volume @ across
        for _ in range(PROJECTIONS):
            weights *= along.T @ (volume * F / (along @ weights @ across.T)) @ across / whole
        return weights.ravel()


def over_envelope(part: Part, basis: LocalBasis, t: Array, circularity: Array) -> Array:
    """Return a part's F over the library's envelope, (energies, circularities). t is the ln r at which ψ = E."""
    L = np.exp(basis.well.log_circular_momentum(t))[:, None] * circularity
    height, depth = basis.well.height_and_depth(np.repeat(t, len(circularity)))
    return part.df(height, depth, L.ravel(), 1e-3).reshape(L.shape) * np.exp(-basis.log_envelope(t))[:, None]


def energy_splines(
    breaks: Array, log_density: Function, span: tuple[float, float], fitted: tuple[float, float]
) -> Splines:
    """Return the splines of energy: finest where the mass is, and where the envelope's `breaks` follow an edge."""
    t = uniform_mesh(span[0] - INSIDE, min(span[1] + OUTSIDE, breaks[-1]), 0.05)
    log_shell = log_density(t) + 3 * t
    step = FINEST * np.exp(np.minimum((log_shell[t < fitted[1]].max() - log_shell) / 5, 5)).clip(1)
    step = np.minimum(step, np.where((t > fitted[0]) & (t < fitted[1] + 0.5), WIDEST_WITHIN, WIDEST))
    step = no_steeper(t, np.minimum(step, 3 * np.interp(t, breaks, np.gradient(breaks))), 0.3)
    return Splines(tuple(graded_mesh(t, step * max(np.trapezoid(1 / step, t) / MOST_STEPS, 1))), QUINTIC)
