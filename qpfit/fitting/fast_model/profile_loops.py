"""The compiled loops of `line_profiles`. Every histogram is in steps of STEP in the logarithm of a speed."""

from math import exp, floor, log

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.compiled import allocating, inline

STEP = 0.05  # the width of a bin, in the ln of a speed


@inline
def _split(position: float) -> tuple[int, float]:
    """Return the bin below a position, and the share that goes to the next so that the mean square speed is kept."""
    below = floor(position)
    return int(below), (exp(2 * STEP * (position - below)) - 1) / (exp(2 * STEP) - 1)


@allocating
def homogeneous_polynomials(coefficients: Array, arguments: Array) -> Array:
    """Return Σ c_i outerⁱ innerᵐ⁻ⁱ, (orders, points), for the coefficients c in each row.

    Here outer = 1 − inner = expit(argument), and m = 1 in the first row.
    """
    found = np.empty((len(coefficients), len(arguments)))
    for point, argument in enumerate(arguments):
        odds = exp(min(argument, 600.0))
        inner, outer = 1 / (1 + odds), odds / (1 + odds)
        for row in range(len(coefficients)):
            total, power = coefficients[row, 0], 1.0
            for i in range(1, row + 2):
                power *= outer
                total = total * inner + coefficients[row, i] * power
            found[row, point] = total
    return found


@allocating
def speed_histograms(shares: Array, between: Array, within: Array, lowest: float, bins: int) -> Array:
    """Return the distribution of the speed w = √(2(ψ − Q)) at each radius, (mesh, bins), from ln w = `lowest`."""
    found, edges = np.zeros((shares.shape[2], bins)), np.exp(2 * (lowest + STEP * np.arange(bins))) / 2
    per_width = 1 / np.diff(edges)
    for row in range(len(found)):
        k = 0  # ψ − Q only grows outwards, so each node's bin is at or above the last
        for panel in range(row, len(shares)):
            for node in range(shares.shape[1]):
                drop = between[panel, row] + within[panel, node]
                while k < bins - 2 and edges[k + 1] <= drop:
                    k += 1
                above = min(max((drop - edges[k]) * per_width[k], 0.0), 1.0)  # keeps the mean square speed
                found[row, k] += shares[panel, node, row] * (1 - above)
                found[row, k + 1] += shares[panel, node, row] * above
    return found


@inline
def _add_convolution(out: Array, speed: Array, top: int, factor: Array, reach: int) -> None:
    """Add Σ factor[d] speed[i + d] to out[i]. Both are zero from `top` and `reach` on, for at least four places."""
    for down in range(0, min(reach, top), 4):
        a, b, c, d, shifted = factor[down], factor[down + 1], factor[down + 2], factor[down + 3], speed[down:]
        for i in range(top - down):
            out[i] += a * shifted[i] + b * shifted[i + 1] + c * shifted[i + 2] + d * shifted[i + 3]


@allocating
def projected_histograms(
    speeds: Array, place: Array, column: Array, stretch2: Array, tilt2: Array, weight: Array, cosines: Array
) -> Array:
    """Return the distribution of |v| = w · stretch · |Y| along each line of sight, (lines, bins of w).

    Each node of a line has a `place` among the rows of `speeds`, a share `column` of the light, and a few values of
    stretch² and of sin² of the tilt, with their `weight`. `cosines` has the direction cosine |Y| for uniform tilts,
    from 1 downwards.
    """
    lines, bins, depth, tilts = len(place), speeds.shape[1], cosines.shape[1], len(cosines) - 1
    levels, found = np.sin(np.linspace(0, np.pi / 2, tilts + 1)) ** 2, np.zeros((lines, bins))
    factor, speed, cosine = np.zeros(2 * depth + 4), np.zeros(bins + 4), np.zeros(depth + 2)
    for line in range(lines):
        total = 0.0
        for node in range(place.shape[1]):
            if column[line, node] < 1e-6:
                continue
            factor[:], reach = 0, 0
            for k in range(stretch2.shape[2]):
                position = min(max(log(stretch2[line, node, k] + 1e-30) / (2 * STEP), 1.001 - depth), -1e-12)
                shift, fewer = _split(position)
                row = min(np.searchsorted(levels, tilt2[line, node, k], side="right") - 1, tilts - 1)
                blend = (tilt2[line, node, k] - levels[row]) / (levels[row + 1] - levels[row])
                share, lower, upper = column[line, node] * weight[line, node, k], cosines[row], cosines[row + 1]
                for j in range(depth):
                    cosine[j + 1] = share * (lower[j] + blend * (upper[j] - lower[j]))
                target = factor[-shift - 1 :]
                for j in range(depth + 1):
                    target[j] += cosine[j] * (1 - fewer) + cosine[j + 1] * fewer
                total, reach = total + share, max(reach, depth - shift)
            row, top = int(place[line, node]), bins
            blend, lower, upper = place[line, node] - row, speeds[row], speeds[row + 1]
            for j in range(bins):
                speed[j] = lower[j] + blend * (upper[j] - lower[j])
            while top and speed[top - 1] == 0:
                top -= 1
            _add_convolution(found[line], speed, top, factor, reach)
        found[line, 0] = max(total - found[line, 1:].sum(), 0.0)  # the first bin holds all the slower stars too
    return found
