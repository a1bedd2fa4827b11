"""Meshes and Gauss rules."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit, roots_legendre

from qpfit.numerics.arrays import LOG_ZERO, Array, Function

SLOWEST_DECAY = 1e-3  # an integrand in ln r that falls more slowly than this is taken to diverge


@cache
def gauss(points: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = roots_legendre(points)
    return (nodes + 1) / 2, weights / 2


@cache
def lagrange_series(points: int) -> Array:
    """Return the matrix whose column j is the Legendre series of Lagrange polynomial j through the Gauss nodes."""
    return np.linalg.inv(legendre.legvander(2 * gauss(points)[0] - 1, points - 1))


def panel_rule(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights, each (..., panels, points), of a Gauss rule on every panel."""
    nodes, weights = gauss(points)
    width = np.diff(edges)[..., None]
    return edges[..., :-1, None] + width * nodes, width * weights


def tanh_sinh(step: float, reach: float) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1) for integrands that are singular at the ends."""
    k = step * np.arange(-round(reach / step), round(reach / step) + 1)
    angle = np.pi * np.sinh(k)
    return expit(angle), step * np.pi * np.cosh(k) * expit(angle) * expit(-angle)


def uniform_mesh(low: float, high: float, step: float) -> Array:
    """Return even points from `low` to `high`, at most `step` apart. There are always at least seven."""
    return np.linspace(low, high, max(int(np.ceil((high - low) / step)), 6) + 1)


def graded_mesh(x: Array, step: Array) -> Array:
    """A mesh from x[0] to x[-1] whose spacing follows `step`, which is given at `x`."""
    count = np.concatenate([[0], np.cumsum(np.diff(x) * (1 / step[1:] + 1 / step[:-1]) / 2)])
    return np.interp(uniform_mesh(0, count[-1], 1.0), count, x)


def no_steeper(t: Array, values: Array, slope: float) -> Array:
    """The largest function below `values` that is no steeper than `slope`."""
    rising = np.minimum.accumulate(values - slope * t) + slope * t
    return np.minimum.accumulate((rising + slope * t)[::-1])[::-1] - slope * t


def finest_mesh(meshes: list[Array], widest: float) -> Array:
    """One mesh that covers all of these, and is everywhere as fine as the finest."""
    x = np.unique(np.concatenate(meshes))
    steps = [np.interp(x, mesh, np.gradient(mesh), widest, widest) for mesh in meshes]
    return graded_mesh(x, np.minimum(np.min(steps, axis=0), widest))


def subdivide(edges: Array, parts: int) -> Array:
    """Return the edges with each interval cut into so many equal parts."""
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)


def widening_offsets(first: float, span: float, growth: float, widest: float = np.inf) -> Array:
    """Edges of panels that follow one of width `first` and widen until they cover `span`."""
    offsets, width = [0.0], first
    while offsets[-1] < span:
        width = min(width * growth, max(widest, first))
        offsets.append(offsets[-1] + width)
    return np.array(offsets[1:])


def log_tail(log_integrand: Function, end: float, outward: float) -> float:
    """ln of the integral beyond `end`, on the side `outward` = ±1, of an integrand that continues as an exponential."""
    step = 0.02
    at_end, near, far = log_integrand(end - outward * step * np.arange(3.0))
    if at_end <= LOG_ZERO / 2:
        return LOG_ZERO
    decay = (4 * near - 3 * at_end - far) / (2 * step)
    return float(at_end - np.log(decay)) if decay > SLOWEST_DECAY else np.inf


def log_cumulative(
    log_integrand: Function, edges: Array, *, from_right: bool = False, start: float | None = None, points: int = 4
) -> Array:
    """ln of the integral from −∞ (or from +∞) to each edge. `start` is its value at the first edge, if known."""
    nodes, weights = panel_rule(edges, points)
    values = np.maximum(log_integrand(nodes), LOG_ZERO)
    values = np.ascontiguousarray(values.T)  # NumPy is slow to reduce along a short last axis
    peak = values.max(axis=0)
    panels = peak + np.log((weights.T * np.exp(values - peak)).sum(axis=0))
    order = -1 if from_right else 1
    if start is None:
        start = log_tail(log_integrand, edges[::order][0], -order)
    return np.logaddexp.accumulate(np.append(start, panels[::order]))[::order]


def integral(log_integrand: Function, edges: Array) -> float:
    """Return the integral of exp(log_integrand) over the whole real line, with exponential tails beyond the edges."""
    inside = log_cumulative(log_integrand, edges, points=6)[-1]
    return float(np.exp(np.logaddexp(inside, log_tail(log_integrand, edges[-1], 1))))
