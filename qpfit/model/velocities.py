"""The distribution of velocities of one part at one radius, as three independent variables.

With Q drawn from h(Q) (ψ − Q)^(ν − 1), u from μ(u) (1 + ux)^(b − 1) and S from Beta(1 − b, ½),
v_r² = 2(ψ − Q)(1 − S) and v_T² = 2(ψ − Q) S/(1 + ux). The sampler and the line profiles both start here.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from qpfit.components.energy import EnergyFunction
from qpfit.errors import SolverError
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array, Inverse, softplus
from qpfit.numerics.curves import Curve, Packed

CELL_SCALE = 1.5  # cells are uniform in asinh(offset / this)
LOWEST, HIGHEST = -45.0, 27.0  # offsets in ξ; beyond them the speed is zero, or the escape speed, to rounding


def typical_xi(part: Part, t: Array) -> Array:
    """Return the speed's label ξ = ln((ψ − Q)/Q) at the mean of ψ − Q, which is ν σ_r², at each radial coordinate t."""
    log_share = np.log(part.setting.order) + part.log_pressure(1)(t) - part.log_density(t) - part.well.log_height(t)
    share = np.minimum(np.exp(log_share), 0.99)
    return np.log(share / (1 - share))


@dataclass(frozen=True, eq=False)
class EnergyCells:
    """The distribution of ξ − typical_xi at several radii."""

    edges: Array  # (cells + 1,)
    mass: Array  # (radii, cells); each row sums to 1 if the cells resolve h
    mean_gap: Array  # (radii,) the mean of ψ − Q

    @classmethod
    def at(cls, part: Part, h: EnergyFunction, t: Array, step: float) -> "EnergyCells":
        """Return the distribution that the energy function h gives at the radial coordinates t.

        `step` is the cells' width in asinh((ξ − typical_xi)/CELL_SCALE).
        """
        order = part.setting.order
        grid = np.arange(np.arcsinh(max(LOWEST, -12 - 18 / order) / CELL_SCALE), np.arcsinh(HIGHEST / CELL_SCALE), step)
        middle = grid[:-1] + step / 2
        xi = typical_xi(part, t)[:, None] + CELL_SCALE * np.sinh(middle)
        height, depth = (column[:, None] for column in part.well.height_and_depth(t))
        gap, Q = height * expit(xi), height * expit(-xi)
        log_norm = (part.setting.log_g(t) - part.log_density(t) - gammaln(order))[:, None]
        log_factor = log_norm + order * np.log(gap) + np.log(Q / height * CELL_SCALE * np.cosh(middle) * step)
        mass = h(Q, depth + gap, log_factor)
        last = height * expit(-xi[:, -1:] - CELL_SCALE * (np.sinh(grid[-1]) - np.sinh(middle[-1])))
        z = np.log(last / (depth + height) if part.well.is_finite else last)
        mass[:, -1:] += np.exp(h.log_below(h.t_of_z(z)) + log_norm + (order - 1) * np.log(height))
        if np.isnan(mass).any():
            raise SolverError("this model's F diverges at the escape energy, so it has no velocities; fit it again")
        return cls(CELL_SCALE * np.sinh(grid), mass, (mass * gap).sum(axis=1))


def mixture_weights(part: Part, log_r: Array) -> tuple[Array, Array]:
    """ln u at quadrature nodes (k,), and each node's probability at each radius (radii, k)."""
    log_x, kernel = part.anisotropy.log_x(log_r), part.setting.kernel
    log_u, log_mass = kernel.nodes(-log_x.max(), -log_x.min())
    logs = log_mass + (kernel.b - 1) * softplus(log_u + log_x[:, None])
    weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -700))
    return log_u, weights / weights.sum(axis=1, keepdims=True)


def inverse_table(mass: Array, edges: Array) -> Inverse:
    """Return the table from which the compiled loops draw, for masses (rows, cells) in cells that all rows share."""
    from qpfit.model.loops import search_guide

    mass = np.atleast_2d(mass)
    cdf = np.zeros((len(mass), mass.shape[1] + 1))
    np.cumsum(mass, axis=1, out=cdf[:, 1:])
    cdf /= cdf[:, -1:]
    return cdf, search_guide(cdf, 256 if len(mass) > 1 else 16384), edges


def row_curve(t: Array) -> Packed:
    """Return the packed curve from the radial coordinate to the fractional row number, for a table with rows at t."""
    return Curve.linear(t, np.arange(len(t)) * (1 - 1e-12)).packed
