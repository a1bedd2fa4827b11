"""The softened pull of `profiles/softening.py`, as a matrix that acts on the mass."""

from functools import cache

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.softening import HARMONIC, LOG_RADII, NEWTONIAN, Softening, kernel_rule

STEP, POINTS = 0.1, 6  # M itself is interpolated between so many radii this far apart in ln r, which is good to 4e-6
SOURCES = uniform_mesh(HARMONIC - 4, NEWTONIAN + 7, STEP)  # ln(r/ε) at which the mass is taken
ROWS = LOG_RADII[::2]  # ln(r/ε) at which the pull is found


@cache
def _matrix(kernel: str) -> Array:
    """Return the matrix (ROWS, SOURCES) that takes M to r² times the softened pull."""
    rows, log_s, weights = kernel_rule(kernel)
    used = (rows % 2 == 0) & (log_s > SOURCES[0]) & (log_s < SOURCES[-1])
    place = (log_s[used] - SOURCES[0]) / (SOURCES[1] - SOURCES[0])
    first = np.clip(place.astype(int) - POINTS // 2 + 1, 0, len(SOURCES) - POINTS)
    matrix = np.zeros((len(ROWS), len(SOURCES)))
    for j in range(POINTS):
        lagrange = np.prod([(place - first - m) / (j - m) for m in range(POINTS) if m != j], axis=0)
        np.add.at(matrix, (rows[used] // 2, first + j), weights[used] * lagrange)
    return matrix


class SoftenedPull:
    """The softened gravity of any mass that is known on one mesh of ln r."""

    def __init__(self, softening: Softening, mesh: Array) -> None:
        shift = np.log(softening.length)
        self.matrix, self.sources = _matrix(softening.kernel), SOURCES + shift
        self.to_sources = interpolation_matrix(mesh, self.sources)
        self.to_mesh = interpolation_matrix(ROWS + shift, mesh)
        self.is_softened = mesh < ROWS[-1] + shift

    def log_pull(self, log_mass_at_sources: Array, log_mass_on_mesh: Array) -> Array:
        """Return ln(r² × the softened pull) on the mesh, from ln of all the mass."""
        peak = log_mass_at_sources.max()
        pull = np.maximum(self.matrix @ np.exp(log_mass_at_sources - peak), 1e-300)
        return np.where(self.is_softened, self.to_mesh @ np.log(pull) + peak, log_mass_on_mesh)

    def derivative(self, log_mass_at_sources: Array, log_own_mass: Array, unsoftened: Array) -> Array:
        """Return the derivative (mesh, mesh) of `log_pull` by `log_own_mass`.

        `unsoftened` is its diagonal without softening.
        """
        peak = log_mass_at_sources.max()
        pull = np.maximum(self.matrix @ np.exp(log_mass_at_sources - peak), 1e-300)
        shares = self.matrix * np.exp(self.to_sources @ log_own_mass - peak) / pull[:, None]
        return np.where(self.is_softened[:, None], self.to_mesh @ shares @ self.to_sources, np.diag(unsoftened))
