"""The compiled loops of `line_profiles`. Every histogram is in steps of STEP in the logarithm of a speed."""

from math import exp, floor, log

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.compiled import allocating, inline

STEP = 0.05


@inline
def _split(position: float) -> tuple[int, float]:
    """The bin below a position, and the share that goes to the next so that the mean square speed is kept."""
    below = floor(position)
    return int(below), (exp(2 * STEP * (position - below)) - 1) / (exp(2 * STEP) - 1)


@allocating
def speed_histograms(shares: Array, between: Array, within: Array, lowest: float, bins: int) -> Array:
    """At each radius of the mesh, the distribution of w = √(2(ψ − Q)), from ln w = `lowest`."""
    found = np.zeros((shares.shape[2], bins))
    for panel in range(len(shares)):
        for node in range(shares.shape[1]):
            for row in range(min(panel + 1, len(found))):
                share = shares[panel, node, row]
                if share > 1e-9:
                    position = (log(2 * (between[panel, row] + within[panel, node])) / 2 - lowest) / STEP
                    k, above = _split(min(max(position, 0.0), bins - 1.001))
                    found[row, k] += share * (1 - above)
                    found[row, k + 1] += share * above
    return found


@allocating
def projected_histograms(
    speeds: Array, place: Array, column: Array, stretch2: Array, tilt2: Array, weight: Array, cosines: Array
) -> Array:
    """For each line of sight, the distribution of |v| = w · stretch · |Y|, on the bins of w.

    Each node of a line has a `place` among the rows of `speeds`, a share `column` of the light, and a few values of
    stretch² and of sin² of the tilt, with their `weight`. `cosines` has |Y| for uniform tilts, from 1 downwards.
    """
    lines, bins, depth, tilts = len(place), speeds.shape[1], cosines.shape[1], len(cosines) - 1
    levels = np.sin(np.linspace(0, np.pi / 2, tilts + 1)) ** 2
    found, padded, factor, speed = (
        np.zeros((lines, bins)),
        np.zeros(bins + 2 * depth),
        np.zeros(2 * depth),
        np.zeros(bins),
    )
    for line in range(lines):
        padded[:] = 0
        for node in range(place.shape[1]):
            if column[line, node] < 1e-6:
                continue
            factor[:] = 0
            for k in range(stretch2.shape[2]):
                shift, fewer = _split(max(log(stretch2[line, node, k] + 1e-30) / (2 * STEP), 1.001 - depth))
                row = min(np.searchsorted(levels, tilt2[line, node, k], side="right") - 1, tilts - 1)
                blend = (tilt2[line, node, k] - levels[row]) / (levels[row + 1] - levels[row])
                share = column[line, node] * weight[line, node, k]
                for j in range(depth):
                    mass = share * (cosines[row, j] + blend * (cosines[row + 1, j] - cosines[row, j]))
                    factor[j - shift] += mass * (1 - fewer)
                    factor[max(j - shift - 1, 0)] += mass * fewer
            row = int(place[line, node])
            blend = place[line, node] - row
            for j in range(bins):
                speed[j] = speeds[row, j] + blend * (speeds[row + 1, j] - speeds[row, j])
            for down in range(2 * depth):
                if factor[down] > 0:
                    mass, target = factor[down], padded[2 * depth - down :]
                    for j in range(bins):
                        target[j] += mass * speed[j]
        found[line] = padded[2 * depth :]
        found[line, 0] += padded[: 2 * depth].sum()
    return found
