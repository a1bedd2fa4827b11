"""The not-a-knot quintic spline, as its slope and curvature at each point of a mesh.

This is the spline of `scipy.interpolate.make_interp_spline`. That takes longer to import than a command takes to fit,
and cannot reuse the factorisation for a mesh, which a fit needs many times.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from qpfit.numerics.arrays import Array

BAND = 6  # diagonals either side of the main one
# Derivative n of a piece of width w is (a·chord + b·slope₀ + c·w·curvature₀ + d·slope₁ + e·w·curvature₁)/w^(n − 1).
# Each entry has n, and these coefficients at the piece's right and left ends.
THIRD = 3, (60, -24, -3, -36, 9), (60, -36, -9, -24, 3)
FOURTH = 4, (360, -168, -24, -192, 36), (-360, 192, 36, 168, -24)
FIFTH = 5, (720, -360, -60, -360, 60), (720, -360, -60, -360, 60)


class Interpolator:
    """The factorised equations of the quintic spline on one mesh.

    The unknowns alternate between slope and curvature. Each equation makes one derivative continuous at a point.
    """

    def __init__(self, mesh: Array) -> None:
        self.mesh, self.widths, count = mesh, np.diff(mesh), len(mesh)
        if count < 6 or not np.all(self.widths > 0):
            raise ValueError("a quintic spline needs at least six points, in strictly rising order")
        inner = np.arange(1, count - 1)
        self.points = np.concatenate([[1, 2], np.repeat(inner, 2), [count - 3, count - 2]])
        kinds = np.concatenate([[2, 2], np.tile([0, 1], count - 2), [2, 2]])
        before, after = self.widths[self.points - 1], self.widths[self.points]
        orders, rights, lefts = (np.array(column).T for column in zip(THIRD, FOURTH, FIFTH, strict=True))
        balance = np.minimum(before, after)
        right = rights[:, kinds] * (balance / before) ** (orders[kinds] - 1)
        left = lefts[:, kinds] * (balance / after) ** (orders[kinds] - 1)
        right[2::2] *= before
        left[2::2] *= after
        self.of_chords = -right[0], left[0]
        entries = np.array([right[1], right[2], right[3] - left[1], right[4] - left[2], -left[3], -left[4]])
        columns = 2 * self.points - 2 + np.arange(6)[:, None]
        bands = np.zeros((3 * BAND + 1, 2 * count), order="F")
        bands[2 * BAND + np.arange(2 * count) - columns, columns] = entries
        self.factors, self.pivots, _ = dgbtrf(bands, BAND, BAND, overwrite_ab=True)

    def derivatives(self, values: Array) -> tuple[Array, Array]:
        """Return the spline's slopes and curvatures on the mesh, for values of shape (..., mesh)."""
        chords = (values[..., 1:] - values[..., :-1]) / self.widths
        known = self.of_chords[0] * chords[..., self.points - 1] + self.of_chords[1] * chords[..., self.points]
        found = dgbtrs(self.factors, BAND, BAND, known.T, self.pivots)[0].T
        return found[..., ::2], found[..., 1::2]

    @cached_property
    def matrices(self) -> Array:
        """Return the map (mesh, 3, mesh) from the values to the value, slope and curvature at each point."""
        identity = np.eye(len(self.mesh))
        return np.stack([identity, *(part.T for part in self.derivatives(identity))], axis=1)


def interpolator(mesh: Array) -> Interpolator:
    """Return the `Interpolator` of this mesh. Those of recent meshes are cached."""
    return _interpolator(np.asarray(mesh, float).tobytes())


@lru_cache(maxsize=16)
def _interpolator(mesh: bytes) -> Interpolator:
    return Interpolator(np.frombuffer(mesh))


def interpolation_matrix(mesh: Array, x: Array) -> Array:
    """The matrix that takes values on `mesh` to their spline at `x`, continued along the end chords."""
    return _evaluated(interpolator(mesh), interpolator(mesh).matrices, x)


def interpolated(mesh: Array, values: Array, x: Array) -> Array:
    """Return the splines through `values` (mesh, columns) at x, as (*x.shape, columns).

    They continue along the end chords, so this is `interpolation_matrix` times `values`.
    """
    spline = interpolator(mesh)
    return _evaluated(spline, np.stack([values, *(part.T for part in spline.derivatives(values.T))], axis=1), x)


def _evaluated(spline: Interpolator, table: Array, x: Array) -> Array:
    """Return splines at x, from a `table` (mesh, 3, columns) of their values, slopes and curvatures."""
    mesh, flat = spline.mesh, np.ravel(x)
    inside = np.clip(flat, mesh[0], mesh[-1])
    piece = mesh[1:-1].searchsorted(inside, "right")
    width = spline.widths[piece]
    s = (inside - mesh[piece]) / width
    chord, shapes = (flat - inside) / width, []
    for near, far, step, sign in ((s, 1 - s, width, -1), (1 - s, s, -width, 1)):
        shapes += [far**3 * (1 + 3 * near + 6 * near**2) + sign * chord]
        shapes += [far**3 * step * near * (1 + 3 * near), far**3 * (step * near) ** 2 / 2]
    ends = table.reshape(-1, table.shape[2])[3 * piece[:, None] + np.arange(6)]
    return (np.stack(shapes, axis=1)[:, None] @ ends).reshape(*np.shape(x), table.shape[2])
