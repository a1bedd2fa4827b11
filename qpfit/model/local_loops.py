"""Compiled loops for the sampler and the line profiles of the complete library."""

from math import cos, exp, pi, sin, sqrt

import numpy as np

from qpfit.model.loops import inverse_at
from qpfit.numerics.arrays import Array, Inverse
from qpfit.numerics.compiled import allocating, evaluate, inline, jit
from qpfit.numerics.curves import Packed

EnergyTable = tuple[float, float, Array]  # `LocalPart.energy_table`


@inline
def _coefficients(table: EnergyTable, t: float, out: Array) -> None:
    """Fill `out` with the coefficient of each spline of circularity at the energy ψ(t), by linear interpolation."""
    first, scale, rows = table
    place = min(max((t - first) * scale, 0.0), rows.shape[0] - 1.000001)
    row = int(place)
    for j in range(len(out)):
        out[j] = rows[row, j] + (place - row) * (rows[row + 1, j] - rows[row, j])


@allocating
def sum_over_splines(table: EnergyTable, means: Array, t: Array, reach: Array, out: Array) -> None:
    """Fill `out` with Σ_j a_j(t) J_j(reach), the mean of F/F_env over directions.

    `means` is a table of `direction_means`, t labels the energy, and `reach` is r v/L_circ.
    """
    own, last = np.empty(means.shape[1]), means.shape[0] - 1
    for n in range(len(t)):
        _coefficients(table, t[n], own)
        place = sqrt(reach[n]) * last
        row, total = min(int(place), last - 1), 0.0
        for j in range(len(own)):
            total += own[j] * (means[row, j] + (place - row) * (means[row + 1, j] - means[row, j]))
        out[n] = total


@jit
def draw_energies(
    offsets: Inverse, curves: tuple[Packed, Packed, Packed, Packed], bottom: float, t: Array, uniform: Array
) -> None:
    """Replace the first three rows of `uniform` by the energy's label, the speed, and r v/L_circ.

    Labels below `bottom` are nearer the bottom of the well than its edge.
    """
    row_of, log_height, log_depth, log_circular = curves
    for n in range(len(t)):
        uniform[0, n] = t[n] + inverse_at(offsets, int(evaluate(row_of, t[n]) + uniform[0, n]), uniform[1, n]) ** 2
    for n in range(len(t)):
        label = uniform[0, n]
        if label < bottom:
            gap = exp(evaluate(log_depth, label)) - exp(evaluate(log_depth, t[n]))
        else:
            gap = exp(evaluate(log_height, t[n])) - exp(evaluate(log_height, label))
        uniform[1, n] = sqrt(2 * max(gap, 0.0))
    for n in range(len(t)):
        uniform[2, n] = min(uniform[1, n] * exp(t[n] - evaluate(log_circular, uniform[0, n])), 1.0)


@allocating
def draw_directions(table: EnergyTable, means: Array, angles: Inverse, uniform: Array, v_r: Array, v_t: Array) -> None:
    """Fill v_r and v_T, from the `uniform` that `draw_energies` has left.

    Each particle chooses a spline of circularity by its share there, and an angle from that spline.
    """
    own, last = np.empty(means.shape[1]), means.shape[0] - 1
    for n in range(len(v_r)):
        _coefficients(table, uniform[0, n], own)
        row, total = min(int(sqrt(uniform[2, n]) * last + uniform[3, n]), last), 0.0
        for j in range(len(own)):
            total += own[j] * means[row, j]
            own[j] = total
        chosen = 0
        for j in range(len(own) - 1):
            chosen += own[j] <= uniform[4, n] * total
        uniform[0, n] = row * len(own) + chosen
    for n in range(len(v_r)):
        is_outward = uniform[5, n] < 0.5
        angle = inverse_at(angles, int(uniform[0, n]), 2 * uniform[5, n] - (0 if is_outward else 1))
        v_r[n], v_t[n] = uniform[1, n] * cos(angle) * (1 if is_outward else -1), uniform[1, n] * sin(angle)


@allocating
def ring_means(
    table: EnergyTable, breaks: Array, pieces: Array, t: Array, reach: Array, along: Array, across: Array, turns: int
) -> Array:
    """The mean of Σ_j a_j(t) C_j(reach sin η) around rings of directions, on which cos η = along + across cos φ.

    `pieces` (intervals, 4, splines) are the C_j as polynomials in the distance from each break, highest power first.
    """
    own, cubic, out = np.empty(pieces.shape[2]), np.empty(pieces.shape[:2]), np.empty(len(t))
    cosines = np.cos(pi * (np.arange(turns) + 0.5) / turns)
    for n in range(len(t)):
        _coefficients(table, t[n], own)
        for k in range(len(cubic)):
            for power in range(4):
                cubic[k, power] = 0.0
                for j in range(k, k + 4):
                    cubic[k, power] += pieces[k, power, j] * own[j]
        total, k = 0.0, 0
        for cosine in cosines:
            circularity = reach[n] * sqrt(max(1 - (along[n] + across[n] * cosine) ** 2, 0.0))
            while k < len(cubic) - 1 and circularity > breaks[k + 1]:
                k += 1
            while k > 0 and circularity < breaks[k]:
                k -= 1
            x = circularity - breaks[k]
            total += ((cubic[k, 0] * x + cubic[k, 1]) * x + cubic[k, 2]) * x + cubic[k, 3]
        out[n] = max(total / turns, 0.0)
    return out
