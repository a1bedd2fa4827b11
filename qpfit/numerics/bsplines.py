"""Quintic B-splines on given breaks, and smoothing with them."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from qpfit.numerics.arrays import Array
from qpfit.numerics.curves import DEGREE
from qpfit.numerics.quadrature import uniform_mesh


def knots_from(breaks: Array) -> Array:
    steps = np.arange(1, DEGREE + 1)
    left, right = breaks[0] - steps[::-1] * (breaks[1] - breaks[0]), breaks[-1] + steps * (breaks[-1] - breaks[-2])
    return np.concatenate([left, breaks, right])


def centres(breaks: Array) -> Array:
    """The Greville abscissae: a straight line has its values there as coefficients."""
    return np.convolve(knots_from(breaks)[1:-1], np.full(DEGREE, 1 / DEGREE), "valid")


def design_matrix(breaks: Array, t: Array) -> csr_array:
    """Sparse B_ℓ(t), held constant beyond the breaks."""
    return BSpline.design_matrix(np.clip(t.ravel(), breaks[0], breaks[-1]), knots_from(breaks), DEGREE)


def smoothed(x: Array, y: Array, error: Array) -> tuple[Array, Array]:
    """A mesh, and on it a smoothing spline that allows a curvature of about 1."""
    t = uniform_mesh(x[0] - 1e-6, x[-1] + 1e-6, 0.25)
    design = design_matrix(t, x).toarray()
    bending = np.diff(np.eye(design.shape[1]), 2, axis=0) / (t[1] - t[0]) ** 1.5
    matrix, target = np.vstack([design / error[:, None], bending]), np.append(y / error, np.zeros(len(bending)))
    return t, design_matrix(t, t) @ np.linalg.lstsq(matrix, target)[0]
