"""What a ladder is asked to match, as terms of `entropy`."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from qpfit.errors import InputError
from qpfit.fitting.ladder.entropy import Counts, Divergence, Rows
from qpfit.fitting.ladder.libraries import Ladder
from qpfit.fitting.ladder.orbit_cells import OrbitCells
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.series import FIELDS, Series
from qpfit.model.orbits import orbit_labels
from qpfit.model.projection import Sightlines
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import log_cumulative

ENTROPY_COLUMNS, PARTICLE_COLUMNS = 12, 16
LIGHTEST = 1e-3  # no energy counts for less than this, beside the one that holds the most mass
STRAY = 0.02  # particles expected in any cell, so that one on an orbit that the model lacks cannot bend it


def density_rows(ladder: Ladder, log_density: Array, error: Array) -> Rows:
    """ρ on the mesh, with relative errors."""
    relative = np.exp(ladder.log_density(ladder.mesh) - log_density)
    return Rows(ladder.density * (relative / error)[:, None], 1 / error)


def beta_rows(ladder: Ladder, beta: Array, error: Array, radial_pressure: Array) -> Rows:
    """β on the mesh, as Σ (β_k − β) ρ_k σ_r,k² = 0. `radial_pressure` only sets the scale of each row."""
    radial, tangential = ladder.pressures
    matrix = ((1 - beta)[:, None] * radial - tangential / 2) / (radial_pressure * error)[:, None]
    return Rows(matrix, np.zeros(len(beta)))


def divergence(ladder: Ladder, *, by_mass: bool, log_tilt: Callable[[Array, Array], Array] | None = None) -> Divergence:
    """From the isotropic F₀. Each energy counts by its mass, or else each e-fold of radius counts alike."""
    cells = OrbitCells(ladder, ladder.mesh, ENTROPY_COLUMNS)
    reference = cells.masses @ ladder.isotropic
    at_energy = reference.sum(axis=1, keepdims=True)
    width = np.diff(ladder.mesh)[:, None]
    per_fold = at_energy / width
    importance = width * (per_fold / per_fold.max() + LIGHTEST if by_mass else 1.0)
    shares = reference / at_energy * importance / importance.sum()
    if log_tilt is not None:
        middles = ((edges[1:] + edges[:-1]) / 2 for edges in (cells.t_edges, cells.circularity_edges))
        tilt = np.exp(log_tilt(*middles))
        reference, shares = reference * tilt, shares * tilt
    return Divergence((cells.masses / reference[..., None]).reshape(-1, ladder.size), shares.ravel())


class Fields:
    """The FIELDS of a series as linear functions of the unknowns, for a model without an edge."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder, self.on_mesh = ladder, cache(self._on_mesh)
        self.log_density = ladder.log_density(ladder.mesh)

    def _interpolation(self, log_r: Array) -> Array:
        mesh = self.ladder.mesh
        return interpolation_matrix(mesh, np.clip(log_r, mesh[0], mesh[-1]))

    def _on_mesh(self, name: str) -> tuple[Array, Array]:
        """ln scale (mesh,), and the columns (mesh, unknowns) that it multiplies."""
        ladder, mesh = self.ladder, self.ladder.mesh
        radial, tangential = ladder.pressures
        if name in ("density", "p_r", "p_t"):
            return self.log_density, {"density": ladder.density, "p_r": radial, "p_t": tangential}[name]
        if name == "mass":
            log_mass = log_cumulative(lambda t: ladder.log_density(t) + ladder.well.axis.log_volume(t), mesh)
            shares = np.diff(np.exp(np.minimum(log_mass - log_mass[:, None], 0)), prepend=0)
            return log_mass, shares @ self._interpolation(mesh - np.diff(mesh, prepend=mesh[0]) / 2) @ ladder.density
        lines = Sightlines.through(mesh, mesh[-1] + 4, step=0.3)
        logs, to_lines = ladder.log_density(lines.log_r) + lines.log_length, self._interpolation(lines.log_r)
        log_surface = logsumexp(logs, axis=1)

        def along(factor: Array | float) -> Array:
            return np.einsum("ln,lnm->lm", np.exp(logs - log_surface[:, None]) * factor, to_lines)

        if name == "surface":
            return log_surface, along(1.0) @ ladder.density
        of_radial, of_both = (lines.share(name.removeprefix("p_"), np.full_like(logs, ratio)) for ratio in (0, 1))
        return log_surface, along(of_radial) @ radial + along((of_both - of_radial) / 2) @ tangential

    def mean(self, name: str, series: Series) -> Array:
        """(rows, unknowns): the field, averaged over each row's bin."""
        (log_r, weights), (log_scale, columns) = series.probe, self.on_mesh(name)
        to_probe = self._interpolation(log_r)
        return np.einsum("rk,rkm->rm", weights * np.exp(to_probe @ log_scale), to_probe) @ columns

    def rows(self, series: Series, target: Array, covariance: Array, typical: Array) -> Rows:
        """The series' value without gain or background. `typical` are unknowns that give roughly the right fields."""
        top, bottom = FIELDS[series.role]
        matrix, right = self.mean(top, series), target
        if bottom:
            below, ratio = self.mean(bottom, series), series.to_ratio(target)
            slope = series.from_ratio(ratio)[1] / ratio
            matrix, right = (matrix - ratio[:, None] * below) * (slope / (below @ typical))[:, None], 0 * target
        root = np.linalg.cholesky(covariance)
        return Rows(solve_triangular(root, matrix, lower=True), solve_triangular(root, right, lower=True))


def orbit_counts(ladder: Ladder, particles: PhaseSpace) -> Counts:
    """The bound particles in cells of E and L, against the model's mass there within their range of radii."""
    within, mesh = np.log(particles.r_range), ladder.mesh
    first = max(mesh.searchsorted(within[0]) - 1, 0)
    cells = OrbitCells(ladder, mesh[first:], PARTICLE_COLUMNS, 3, (within[0], within[1]))
    labels = orbit_labels(ladder.well, particles.r, particles.v_r, particles.v_t)
    edges = cells.t_edges, cells.circularity_edges
    mass, square = (np.histogram2d(*labels, edges, weights=w)[0] for w in (particles.masses, particles.square_masses))
    if not mass.any():
        raise InputError("no particle is bound in the model's potential: check the units, and add any external mass")
    # Particles of unequal mass count as fewer of one typical mass, which may change with energy.
    filled = np.flatnonzero(mass.any(axis=1))
    typical = square.sum(axis=1)[filled] / mass.sum(axis=1)[filled]
    typical = np.interp(np.arange(len(mass)), filled, typical)[:, None]
    enclosed = log_cumulative(
        lambda t: ladder.log_density(t) + ladder.well.axis.log_volume(t),
        np.linspace(within[0], within[1], 50),
        start=-np.inf,
    )
    expected = cells.masses * (mass.sum() / np.exp(enclosed[-1]) / typical)[..., None]
    seen = expected.any(axis=2) | (mass > 0)
    return Counts(expected[seen], (mass / typical)[seen], STRAY)
