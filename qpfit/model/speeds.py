"""The distribution of speeds at one radius."""

from collections.abc import Callable

import numpy as np

from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import tanh_sinh

ROWS = 2048  # speeds at a time, which bounds the memory


def speed_density(model: Equilibrium, v: Array, r: Array) -> Array:
    """(4π v²/ρ) ∫ F(ψ − v²/2, r v sin η) sin η dη over 0 < η < π/2, for one-dimensional v and r."""
    known = (r < model.well.axis.edge) & ~np.isnan(v)
    t = model.well.axis.t(np.log(np.where(known, r, np.exp(model.centre))))
    height, depth = model.well.height_and_depth(t)
    values, bound = np.where(known, 0.0, np.nan), np.flatnonzero(known & (v > 0) & (v**2 / 2 < height))
    for start in range(0, len(bound), ROWS):
        rows = bound[start : start + ROWS]
        kinetic = v[rows] ** 2 / 2
        orbits = [x[:, None] for x in (height[rows] - kinetic, depth[rows] + kinetic, r[rows] * v[rows])]
        mean = sum(direction_rule(part, orbits)[1].sum(axis=1) for part in model.parts)
        values[rows] = 8 * np.pi * kinetic * mean / np.exp(model.log_density(t[rows]))
    return values


def direction_rule(
    part: AnyPart, orbits: list[Array], step: float = 0.1, df: Callable[..., Array] | None = None
) -> tuple[Array, Array]:
    """Return sin η and F sin η dη, each (speeds, nodes), of a rule over directions that is split at any kink of F.

    `orbits` has the height, the depth and the largest L, each (speeds, 1). `df` may stand for the part's own.
    """
    height, depth, largest_L = orbits
    nodes, weights = tanh_sinh(step, 3.1)
    split = np.arcsin(np.minimum(part.kink(height, depth) / largest_L, 1.0))
    power = 1 / min(2 - 2 * part.radial_beta, 1)  # removes the singularity of η^(1 − 2β₀)
    sine = np.sin(np.hstack([split * nodes**power, split + (np.pi / 2 - split) * nodes]))
    weight = np.hstack([split * weights * power * nodes ** (power - 1), (np.pi / 2 - split) * weights])
    used, F = (weight > 0) & (sine > 1e-120), np.zeros_like(sine)
    height, depth, L = (np.broadcast_to(x, F.shape)[used] for x in (height, depth, sine * largest_L))
    F[used] = (df or part.df)(height, depth, L)
    return sine, F * sine * weight
