"""A fast version of `model/losvd.py`: velocity distributions at many radii.

As there, a velocity is the product of independent factors. In the logarithm that is a convolution of histograms.
The kernel enters only through its first moments, which follow from g(r), so the velocities' moments are exact
at least up to the sixth.
"""

from functools import cache
from math import comb

import numpy as np
from scipy.special import poch

from qpfit.anisotropy import Anisotropy
from qpfit.fitting.fast_model.fields import KnotGrid
from qpfit.fitting.fast_model.profile_loops import STEP, homogeneous_polynomials, projected_histograms, speed_histograms
from qpfit.fitting.fast_model.star_table import BINS, SpeedGrid, between
from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.model.losvd import cosine_cdf, two_nodes
from qpfit.model.projection import Sightlines
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix

# Of the direction cosine's tables: their bins, their steps in tilt, and the step in the kernel's exponent b between two
# tables.
COSINE_BINS, TILTS, B_STEP = 70, 24, 0.02
# A variance in bins², from two splits between neighbours and from the cosine's bins.
BIN_SMEAR = 1 / 6 + 1 / 6 + 1 / 12


@cache
def _cosine_table(index: int) -> Array:
    """Return the shares of the direction cosine |Y| in bins from 1 downwards, for each tilt and b = index × B_STEP.

    A bin's middle is half a step below it.
    """
    cdf = cosine_cdf(index * B_STEP, np.exp(-STEP * np.arange(COSINE_BINS))[::-1], TILTS)
    return np.diff(cdf, prepend=0)[:, ::-1]


def _cosines(b: float) -> Array:
    """Return `_cosine_table` for any exponent b of the kernel, by linear interpolation."""
    below = min(int(np.floor(b / B_STEP)), round(1 / B_STEP) - 2)
    share = b / B_STEP - below
    return (1 - share) * _cosine_table(below) + share * _cosine_table(below + 1)


def _kernel_moments(anisotropy: Anisotropy, b: float, highest: int, log_r: Array) -> Array:
    """Return the moments from the first, (highest, *log_r.shape), of the factor a = 1/(1 + ux) on v_T².

    They are those of v_T² over their values for a constant β = b.
    """
    coefficients = np.zeros((highest, highest + 1))
    for m, terms in enumerate(anisotropy.tangential_terms(highest)[1:], 1):
        coefficients[m - 1, : m + 1] = np.divide(terms, poch(1 - b, m))
    arguments = anisotropy.delta * anisotropy.log_x(log_r).ravel()
    return homogeneous_polynomials(coefficients, arguments).reshape(highest, *log_r.shape)


def _gauss_nodes(moments: Array) -> tuple[Array, Array]:
    """Return Gauss nodes and their weights: two from three moments about zero, or three from five."""
    if len(moments) == 3:
        mean, second, third = moments
        variance = np.maximum(second - mean**2, 1e-9 * mean**2) + 1e-60
        return two_nodes(mean, variance, third - mean * (3 * second - 2 * mean**2))
    mean, ratios = moments[0], [moment / (moments[0] + 1e-60) ** m for m, moment in enumerate(moments, 1)]
    central = [
        (-1) ** n + sum(comb(n, m) * (-1) ** (n - m) * ratios[m - 1] for m in range(1, n + 1))
        for n in range(2, len(moments) + 1)
    ]
    variance = np.maximum(central[0], 1e-9)
    # Rounding decides the shape of a narrow kernel, which might as well be a Gaussian.
    skew, fourth, fifth = (
        np.where(variance > 1e-4, moment / variance ** (n / 2), normal)
        for n, moment, normal in zip((3, 4, 5), central[1:], (0, 3, 0), strict=True)
    )
    jacobi, norm = np.zeros((*mean.shape, 3, 3)), np.maximum(fourth - skew**2 - 1, 1e-9)
    jacobi[..., 1, 0], jacobi[..., 1, 1], jacobi[..., 2, 1] = 1, skew, np.sqrt(norm)
    jacobi[..., 2, 2] = (fifth - 2 * skew * fourth + skew**3) / norm
    nodes, vectors = np.linalg.eigh(np.nan_to_num(jacobi, posinf=0, neginf=0))
    return np.clip(mean[..., None] * (1 + np.sqrt(variance)[..., None] * nodes), 0, 1), vectors[..., 0, :] ** 2


class LineProfiles:
    """The trials' line profiles at the radii and speeds of a table, along one direction: los, pmr or pmt."""

    def __init__(self, grid: KnotGrid, direction: str, table: SpeedGrid) -> None:
        self.direction, self.lowest = direction, table.lowest
        lines = Sightlines.through(table.log_R, table.log_R[-1] + 5, step=0.4)
        self.log_r, self.log_length = lines.log_r, lines.log_length
        self.to_nodes = interpolation_matrix(grid.mesh, lines.log_r.ravel())
        self.place = np.add(*between(grid.mesh, lines.log_r))
        self.radial = lines.share(direction, np.zeros_like(lines.log_r))  # cos² of the angle to the radius

    def histograms(self, trial: TrialModel) -> Array:
        """Return the share of the stars at each of the table's speeds, (radii, BINS)."""
        fast, physics = trial.fast, trial.fast.environment.physics
        anisotropy, b = physics.anisotropy, 1.5 - physics.order
        speeds = speed_histograms(trial.shares, trial.terms.between, trial.terms.within, self.lowest, BINS)
        logs = (self.to_nodes @ fast.y).reshape(self.log_r.shape) + self.log_length
        column = np.exp(logs - logs.max(axis=1, keepdims=True))
        column /= column.sum(axis=1, keepdims=True)
        highest = 3 if self.direction == "los" else 5  # a proper motion can be wholly tangential
        a, weight = _gauss_nodes(_kernel_moments(anisotropy, b, highest, self.log_r))
        across = (1 - self.radial[..., None]) * a
        stretch2 = self.radial[..., None] + across
        return projected_histograms(
            speeds, self.place, column, stretch2, across / (stretch2 + 1e-300), weight, _cosines(b)
        )


def sharpened(histograms: Array) -> Array:
    """Return histograms of `LineProfiles` without the smear of their own bins, to first order.

    The smear keeps the mean square speed, but lowers a Gauss–Hermite σ by 0.15%.
    """
    down, up = BIN_SMEAR * np.array([np.exp(2 * STEP), 1]) / (1 + np.exp(2 * STEP))
    moved = np.zeros_like(histograms)
    moved[:, :-2] += down * histograms[:, 1:-1]
    moved[:, 2:] += up * histograms[:, 1:-1]
    moved[:, 1:-1] -= BIN_SMEAR * histograms[:, 1:-1]
    return histograms - moved
