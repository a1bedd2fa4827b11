"""Quintic B-splines on given breaks, and smoothing with them."""

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.curves import DEGREE
from qpfit.numerics.quadrature import uniform_mesh


def knots_from(breaks: Array) -> Array:
    """Return the knots: the breaks, and five more beyond each end at that end's spacing."""
    steps = np.arange(1, DEGREE + 1)
    left, right = breaks[0] - steps[::-1] * (breaks[1] - breaks[0]), breaks[-1] + steps * (breaks[-1] - breaks[-2])
    return np.concatenate([left, breaks, right])


def centres(breaks: Array) -> Array:
    """Return the splines' Greville abscissae: a straight line has its values there as coefficients."""
    return np.convolve(knots_from(breaks)[1:-1], np.full(DEGREE, 1 / DEGREE), "valid")


def local_values(breaks: Array, t: Array) -> tuple[Array, Array]:
    """Return the index (n,) of the first non-zero B-spline at each point t, and the values (6, n) from it on.

    The splines are constant beyond the breaks.
    """
    t = np.clip(t.ravel(), breaks[0], breaks[-1])
    first = breaks[1:-1].searchsorted(t, "right")
    near = knots_from(breaks)[first + np.arange(1, 2 * DEGREE + 1)[:, None]]
    behind, ahead, values = t - near[:DEGREE], near[DEGREE:] - t, np.ones((1, len(t)))
    for degree in range(1, DEGREE + 1):
        shares = values / (ahead[:degree] + behind[-degree:])
        values = np.zeros((degree + 1, len(t)))
        values[:-1] = shares * ahead[:degree]
        values[1:] += shares * behind[-degree:]
    return first, values


def design_matrix(breaks: Array, t: Array) -> Array:
    """Return the value of every B-spline at the points t, (points, splines)."""
    first, values = local_values(breaks, t)
    matrix = np.zeros((len(first), len(breaks) + DEGREE - 1))
    matrix[np.arange(len(first)), first + np.arange(DEGREE + 1)[:, None]] = values
    return matrix


def smoothed(x: Array, y: Array, error: Array) -> tuple[Array, Array]:
    """Return a mesh in x, and on it a smoothing spline of the data y ± error that allows a curvature of about 1."""
    t = uniform_mesh(x[0] - 1e-6, x[-1] + 1e-6, 0.25)
    design = design_matrix(t, x)
    bending = np.diff(np.eye(design.shape[1]), 2, axis=0) / (t[1] - t[0]) ** 1.5
    matrix, target = np.vstack([design / error[:, None], bending]), np.append(y / error, np.zeros(len(bending)))
    return t, design_matrix(t, t) @ np.linalg.lstsq(matrix, target)[0]
