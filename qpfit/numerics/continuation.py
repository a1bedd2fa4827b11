"""A smooth curve through tabulated rows, which straightens beyond them."""

import numpy as np
import scipy
from scipy.special import gammainc

from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres, design_matrix, knots_from
from qpfit.numerics.curves import DEGREE, Curve
from qpfit.numerics.quadrature import uniform_mesh

REACH = 12.0  # beyond the rows, the curvature falls by e in each unit of x; this far out it is gone
NARROWEST_KNOT, WIDEST_KNOT = 0.1, 0.4
STRENGTHS = np.geomspace(1e-7, 1e3, 21)

Slopes = tuple[float, float]


def continued_fit(x: Array, y: Array, weights: Array, left: Slopes, right: Slopes) -> Curve:
    """A penalised spline of rising x, smoothed by cross-validation. Its far slopes are held to the ranges given."""
    step = float(np.clip(np.ptp(x) / (len(x) - 1), NARROWEST_KNOT, WIDEST_KNOT))
    breaks = uniform_mesh(x[0] - REACH, x[-1] + REACH, step)
    curve = Curve.through(breaks, design_matrix(breaks, breaks) @ _coefficients(breaks, x, y, weights))
    mesh = uniform_mesh(breaks[0], breaks[-1], NARROWEST_KNOT / 2)
    # A far slope that is out of range is turned gradually, since a kink would show in F.
    turn = sum(
        (np.clip(slope, *allowed) - slope) * gammainc(6, 3 * np.maximum(distance, 0))
        for slope, allowed, distance in (
            (curve.left_slope, left, x[0] - mesh),
            (curve.right_slope, right, mesh - x[-1]),
        )
    )
    shift = scipy.integrate.cumulative_simpson(turn, x=mesh, initial=0)
    return Curve.through(mesh, curve(mesh) + shift - np.interp(x.mean(), mesh, shift))


def _coefficients(breaks: Array, x: Array, y: Array, weights: Array) -> Array:
    at, step = centres(breaks), breaks[1] - breaks[0]
    identity = np.eye(len(at))
    outside = (at[1:-1] < x[0] - step) | (at[1:-1] > x[-1] + step)
    bending = np.vstack([np.diff(identity, 3, axis=0) / step, np.diff(identity, 2, axis=0)[outside]]) / step**1.5
    weights = weights / np.sqrt(np.mean(weights**2))
    design = scipy.interpolate.BSpline.design_matrix(np.clip(x, breaks[0], breaks[-1]), knots_from(breaks), DEGREE)
    design = design.multiply(weights[:, None]).tocsr()
    normal, penalty, trend = (design.T @ design).toarray(), bending.T @ bending, np.polyfit(x, y, 1)
    target = weights * (y - np.polyval(trend, x))

    def solution(strength: float) -> tuple[float, Array]:
        solved = np.linalg.solve(normal + strength * penalty, np.column_stack([design.T @ target, normal]))
        freedom = max(len(x) - np.trace(solved[:, 1:]), 1e-6)
        return float(np.sum((design @ solved[:, 0] - target) ** 2)) / freedom**2, solved[:, 0]

    return min(map(solution, STRENGTHS), key=lambda scored: scored[0])[1] + np.polyval(trend, at)
