"""Cells in energy and L/L_circ, and the mass that each component of a sum of libraries puts in them.

A radial library's F can have a ridge, along E = L²/(2r_a²), that is far narrower than a cell. So F is integrated across
each cell: sampling it would let a fit hide mass between the samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.components.energy import LOG_NORM
from qpfit.components.spline import SplineBasis
from qpfit.fitting.library_sum.entropy import Divergence
from qpfit.fitting.library_sum.libraries import LibrarySum
from qpfit.model.orbits import circular_orbit, radial_period_and_action
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import panel_rule, subdivide

COLUMNS = 12  # cells in L/L_circ at each energy
GRADING = 1.6  # the power with which the cells narrow towards L = 0, where radial orbits gather
STRIPS = 3  # of each cell, across which the power of L counts as constant
SMALL_SHIFT = 0.2  # while L²/(2r_a²) is below this share of the distance to either end of the well, h is smooth


@dataclass(frozen=True, eq=False)
class OrbitCells:
    """A grid of cells in energy and L/L_circ, for a sum of libraries."""

    libraries: LibrarySum
    t_edges: Array  # energies, by the t at which ψ = E
    columns: int  # cells at each energy

    @cached_property
    def masses(self) -> Array:
        """Each unknown's mass in each cell, (energies, columns, unknowns), from dM = 4π² F T_r dE dL²."""
        well = self.libraries.well
        t, dt = (array.reshape(-1, 1) for array in panel_rule(self.t_edges, 1))
        height, depth = well.height_and_depth(t)
        t_circular, L_circular = circular_orbit(well, height, depth)
        L = L_circular * np.linspace(0, 1, STRIPS * self.columns + 1) ** GRADING
        period = radial_period_and_action(well, height, depth, t_circular, L_circular / 2)[0]  # alike for any L
        volume = 4 * np.pi**2 * period * np.exp(well.log_slope(t)) * dt * np.diff(L**2)
        shape = len(self.t_edges) - 1, self.columns, STRIPS, -1
        strips = (volume[..., None] * _mean_df(basis, t, L) for basis in self.libraries.bases)
        return self.libraries.joined([masses.reshape(shape).sum(axis=2) for masses in strips])


def divergence(libraries: LibrarySum) -> Divergence:
    """Return the divergence of a sum's F from the isotropic F₀. Each e-fold of radius counts alike."""
    masses = OrbitCells(libraries, libraries.mesh, COLUMNS).masses
    reference, width = masses @ libraries.isotropic, np.diff(libraries.mesh)[:, None]
    shares = reference / reference.sum(axis=1, keepdims=True) * width / width.sum()
    return Divergence((masses / reference[..., None]).reshape(-1, libraries.size), shares.ravel())


def _mean_df(basis: SplineBasis, t: Array, L: Array) -> Array:
    """Return each component's mean F in strips of angular momentum, (n, k, components).

    t (n, 1) labels the energies, and L (n, k + 1) has the strips' edges.
    """
    setting, well = basis.setting, basis.setting.well
    ell = (L / setting.anisotropy.r_a) ** 2 / 2
    mean_power = np.diff(ell ** (1 - setting.b)) / (1 - setting.b) / np.diff(ell)
    factor = (np.exp(LOG_NORM) * setting.kernel.point_mass * mean_power)[..., None]
    if setting.anisotropy.is_constant:
        return factor * _h(basis, t)
    height, depth = well.height_and_depth(t)
    small = (ell[:, -1:] < SMALL_SHIFT * np.minimum(height, depth))[:, 0]
    middle = (ell[small, 1:] + ell[small, :-1]) / 2
    mean_h = np.empty((*mean_power.shape, basis.size))
    if small.any():
        mean_h[small] = _h(basis, well.t_of_energy(height[small] - middle, depth[small] + middle))
    below = _h_below(basis, height[~small] - ell[~small], depth[~small] + ell[~small])
    mean_h[~small] = np.maximum(-np.diff(below, axis=1), 0) / np.diff(ell[~small])[..., None]
    return factor * mean_h


def _h(basis: SplineBasis, t: Array) -> Array:
    """Return each component's energy function h at the energies' labels t, (*t.shape, components)."""
    return basis.h_columns(t).reshape(*t.shape, -1) * np.exp(basis.log_h_envelope(t))[..., None]


def _h_below(basis: SplineBasis, height: Array, depth: Array) -> Array:
    """Return ∫ h dQ of each component, from Q = 0 to these energies."""
    well = basis.setting.well
    edges = np.append(subdivide(basis.breaks, 12), basis.breaks[-1] + np.arange(0.1, 20, 0.1))
    middle = (edges[1:] + edges[:-1]) / 2
    pieces = _h(basis, middle) * (np.exp(well.log_slope(middle)) * np.diff(edges))[:, None]
    table = np.cumsum(np.pad(pieces, ((0, 2), (0, 0)))[::-1], axis=0)[::-1]
    t = np.full(height.shape, np.inf)
    t[height > 0] = well.t_of_energy(height[height > 0], depth[height > 0])
    share, row = np.modf(np.interp(t, edges, np.arange(len(edges))))
    lower, upper = table[row.astype(int)], table[row.astype(int) + 1]
    return lower + share[..., None] * (upper - lower)
