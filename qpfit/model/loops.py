"""Compiled loops for the tables of F and of orbits, the sampler and the line profiles."""

from math import exp, inf, pi, sqrt

import numpy as np

from qpfit.numerics.arrays import Array, Inverse
from qpfit.numerics.compiled import allocating, evaluate, inline, jit
from qpfit.numerics.curves import Packed

CIRCULAR_SLACK = 1e-5  # an L that exceeds the circular orbit's by less than this share is taken for it


@inline
def _lagrange(s: float) -> tuple[float, float, float, float, float, float]:
    """Return the weights of the nodes −2 … 3 in six-point Lagrange interpolation at 0 ≤ s < 1."""
    low, middle, high = (s + 2) * (s + 1), s * (s - 1), (s - 2) * (s - 3)
    a, b, c = middle * high, low * high, low * middle
    return (
        a * (s + 1) * (-1 / 120),
        a * (s + 2) * (1 / 24),
        b * (s - 1) * (-1 / 12),
        b * s * (1 / 12),
        c * (s - 3) * (-1 / 24),
        c * (s - 2) * (1 / 120),
    )


@inline
def _interpolated(table: Array, x: float, y: float) -> float:
    """Return the table at the fractional row x and column y, by six-point interpolation along both."""
    i, j = int(x), int(y)
    down, across = _lagrange(x - i), _lagrange(y - j)
    first, total = np.uint64(j - 2), 0.0
    for a in range(6):
        row, part = np.uint64(i - 2 + a), 0.0
        for b in range(6):
            part += across[b] * table[row, first + np.uint64(b)]
        total += down[a] * part
    return total


@jit
def interpolate_cells(
    orbits: tuple[Array, Array, Array],
    t_of_z: Packed,
    axes: tuple[float, float, float, float, float, float],
    table: Array,
    state: Array,
    scratch: Array,
    out: Array,
    cells: Array,
) -> None:
    """Fill `out` with F from a table of ln F, and `cells` with the codes of `DfTable._interpolate`.

    `orbits` are heights, depths and L. `axes` has each axis' origin and cells per unit, then y's scale and width.
    """
    (height, depth, L), (rows, columns) = orbits, table.shape
    first_row, per_row, first_column, per_column, log_scale, width = axes
    # Short loops let the processor overlap the work on several points, and a few hundred stay in its cache.
    row, column = scratch[0], scratch[1]
    for start in range(0, len(out), len(row)):
        count = min(len(row), len(out) - start)
        for k in range(count):
            n = start + k
            row[k] = np.log(height[n] / depth[n] if depth[n] < inf else height[n])
            column[k] = (np.log(L[n] * L[n] / height[n]) - log_scale) / width
        for k in range(count):
            column[k] += sqrt(column[k] * column[k] + 1)
        for k in range(count):
            column[k] = (np.log(column[k]) - first_column) * per_column
        for k in range(count):
            row[k] = (evaluate(t_of_z, row[k]) - first_row) * per_row
        for k in range(count):
            n, x, y = start + k, row[k], column[k]
            if not (3 <= x < rows - 4 and 3 <= y < columns - 4):
                row[k], cells[n] = 0.0, -2
            elif state[int(x), int(y)] != 1:
                row[k], cells[n] = 0.0, int(x) * columns + int(y)
            else:
                row[k], cells[n] = _interpolated(table, x, y), -1
        for k in range(count):
            out[start + k] = exp(row[k])


@jit
def interpolate_orbits(
    orbits: tuple[Array, Array],
    span: float,
    t_of_z: Packed,
    axes: tuple[float, float, float, float],
    log_circular: Array,
    table: Array,
    times_gap: bool,
    out: Array,
) -> None:
    """Fill `out` with exp(table) at each E and L that is an orbit, times L_circ − L if `times_gap`.

    `axes` has the first row and the step between rows, and then the same for the columns.
    """
    (E, L), (rows, columns) = orbits, table.shape
    first_row, row_step, first_column, column_step = axes
    for n in range(len(out)):
        if not 0 < E[n] < span:
            continue
        x = (evaluate(t_of_z, np.log(E[n] / (span - E[n]) if span < inf else E[n])) - first_row) / row_step
        if not 2 <= x < rows - 3:
            continue
        i, log_largest = int(x), 0.0
        down = _lagrange(x - i)
        for a in range(6):
            log_largest += down[a] * log_circular[i - 2 + a]
        log_ratio = log_largest - np.log(L[n])
        if not log_ratio > -CIRCULAR_SLACK:
            continue
        y = min((np.log1p(max(log_ratio, 0.0)) - first_column) / column_step, columns - 1.0)
        j, total = min(max(int(y), 2), columns - 4), 0.0
        across = _lagrange(y - j)
        for a in range(6):
            for b in range(6):
                total += down[a] * across[b] * table[i - 2 + a, j - 2 + b]
        out[n] = exp(total) * (max(exp(log_largest) - L[n], 0.0) if times_gap else 1.0)


@allocating
def search_guide(cdf: Array, buckets: int) -> Array:
    """For each row of cumulative probabilities, the cell that holds the start of each of `buckets` equal parts."""
    guide = np.empty((cdf.shape[0], buckets), np.int32)
    for row in range(cdf.shape[0]):
        cell = 0
        for bucket in range(buckets):
            while cdf[row, cell + 1] <= bucket / buckets:
                cell += 1
            guide[row, bucket] = cell
    return guide


@inline
def _cell(table: Inverse, row: int, u: float) -> int:
    """Return the cell in which one row's cumulative distribution passes the probability u."""
    cdf, guide, _ = table
    cell = guide[row, int(u * guide.shape[1])]
    cell += cdf[row, cell + 1] <= u
    while cdf[row, cell + 1] <= u:
        cell += 1
    return cell


@inline
def inverse_at(table: Inverse, row: int, u: float) -> float:
    """Return the value at which one row's cumulative distribution equals the probability u, linear in each cell."""
    cdf, _, edges = table
    cell = _cell(table, row, u)
    return edges[cell] + (edges[cell + 1] - edges[cell]) * (u - cdf[row, cell]) / (cdf[row, cell + 1] - cdf[row, cell])


@jit
def invert(table: Inverse, uniform: Array) -> None:
    """Turn uniform numbers, in place, into draws from a table of one row."""
    for n in range(len(uniform)):
        uniform[n] = inverse_at(table, 0, uniform[n])


@jit
def choose_parts(shares: Inverse, row_of: Packed, t: Array, uniform: Array, out: Array) -> None:
    """Fill `out` with each particle's part, drawn by the parts' shares of the density at its radial coordinate t."""
    for n in range(len(t)):
        out[n] = _cell(shares, int(evaluate(row_of, t[n]) + uniform[0, n]), uniform[1, n])


@jit
def draw_velocities(
    tables: tuple[Inverse, Inverse, Inverse],
    curves: tuple[Packed, Array, Packed],
    r_a: float,
    members: Array,
    t: Array,
    r: Array,
    uniform: Array,
    v_r: Array,
    v_t: Array,
) -> None:
    """Fill v_r and v_T of the particles `members`, as `velocities` describes. `uniform` is overwritten."""
    (energy, mixture, angle), (row_of, typical_xi, log_height) = tables, curves
    # Short loops let the processor overlap the table look-ups of several particles.
    for k in range(len(members)):
        v_r[members[k]] = evaluate(row_of, t[members[k]])
        uniform[0, k] += v_r[members[k]]  # one of the two neighbouring rows, by its linear weight
    for k in range(len(members)):
        uniform[1, k] = inverse_at(energy, int(uniform[0, k]), uniform[1, k])
    for k in range(len(members)):
        uniform[2, k] = mixture[2][_cell(mixture, int(uniform[0, k]), uniform[2, k]) if len(mixture[2]) > 1 else 0]
        uniform[3, k] = inverse_at(angle, 0, uniform[3, k])
    for k in range(len(members)):
        uniform[0, k] = evaluate(log_height, t[members[k]])
        row = int(v_r[members[k]])
        uniform[1, k] += typical_xi[row] + (v_r[members[k]] - row) * (typical_xi[row + 1] - typical_xi[row])
    for k, n in enumerate(members):
        growth = exp(uniform[3, k])
        speed = sqrt(2 * exp(uniform[0, k]) / (1 + exp(-uniform[1, k]))) / (growth + 1 / growth)
        v_r[n], v_t[n] = speed * (growth - 1 / growth), 2 * speed / sqrt(1 + uniform[2, k] * (r[n] / r_a) ** 2)


@inline
def _on_circle(turns: float) -> tuple[float, float]:
    """cos and sin of 2π·turns, for 0 ≤ turns < 1: of unit length, at an angle good to 1e-8.

    Taylor series of the half angle have no branches to mispredict, and take a third of the time of `cos` and `sin`.
    """
    half = pi * (turns - 0.5)
    sine = cosine = 1.0
    for k in (12, 10, 8, 6, 4, 2):
        sine = 1 - sine * (half * half * (1 / (k * (k + 1))))
        cosine = 1 - cosine * (half * half * (1 / (k * (k - 1))))
    sine *= half
    norm = -1 / (sine * sine + cosine * cosine)
    return (cosine * cosine - sine * sine) * norm, 2 * sine * cosine * norm


@jit
def orient(r: Array, v_r: Array, v_t: Array, uniform: Array, rotation: float, x: Array, v: Array) -> None:
    """Give each particle a random direction. A share `rotation` of the orbits is made to turn the same way about z."""
    for n in range(len(r)):
        cos_theta = 2 * uniform[0, n] - 1
        sin_theta = sqrt(1 - cos_theta * cos_theta)
        cos_phi, sin_phi = _on_circle(uniform[1, n])
        along, across = _on_circle(uniform[2, n])
        v_theta, v_phi = v_t[n] * along, v_t[n] * across
        if uniform[3, n] < abs(rotation):
            v_phi = abs(v_phi) if rotation > 0 else -abs(v_phi)
        v_R = v_r[n] * sin_theta + v_theta * cos_theta
        x[n, 0], x[n, 1], x[n, 2] = r[n] * sin_theta * cos_phi, r[n] * sin_theta * sin_phi, r[n] * cos_theta
        v[n, 0], v[n, 1] = v_R * cos_phi - v_phi * sin_phi, v_R * sin_phi + v_phi * cos_phi
        v[n, 2] = v_r[n] * cos_theta - v_theta * sin_theta


@allocating
def direction_density(edges: Array, stretch: Array, weight: Array, row: Array, blend: Array, table: Array) -> Array:
    """Return the density of the direction's factor |X| = stretch·|Y| in each cell, (lines, cells).

    The cosine |Y| has a blend of two rows of `table` as its CDF.
    """
    lines, last = edges.shape[0], table.shape[1] - 1
    density = np.zeros((lines, edges.shape[1] - 1))
    for i in range(lines):
        for k in range(stretch.shape[1]):
            if weight[i, k] < 1e-10:
                continue
            lower, upper, share = table[row[i, k]], table[row[i, k] + 1], blend[i, k]
            scale, below = last / stretch[i, k], 0.0
            for cell in range(edges.shape[1] - 1):
                y = edges[i, cell + 1] * scale
                if y >= last:
                    density[i, cell] += weight[i, k] * (1 - below)
                    break
                j = np.uint64(y)
                left = lower[j] + share * (upper[j] - lower[j])
                right = lower[j + np.uint64(1)] + share * (upper[j + np.uint64(1)] - lower[j + np.uint64(1)])
                here = max(left + (y - j) * (right - left), below)
                density[i, cell] += weight[i, k] * (here - below)
                below = here
        for cell in range(edges.shape[1] - 1):
            density[i, cell] /= edges[i, cell + 1] - edges[i, cell]
    return density


@allocating
def product_density(v: Array, edges: Array, density: Array, scale: Array, top: Array, tail: Array, out: Array) -> None:
    """Add to `out` the density at v of X·w, the direction's factor times the speed, summed over lines.

    tail[i] is E[1/w; w > speed], on a uniform grid in s/(1 + s) from 0 to top[i], where s = speed·scale[i].
    """
    last = tail.shape[1] - 1
    inverse = np.empty(edges.shape[1] - 1)
    for i in range(edges.shape[0]):
        inverse[:] = scale[i] / edges[i, 1:]
        values, cells, stretch = tail[i], density[i], last / top[i]
        for n in range(len(v)):
            # From the largest X down, each cell takes the speeds between v/X at its two edges.
            total, above = 0.0, inf
            for cell in range(len(inverse) - 1, -1, -1):
                y, here = v[n] * inverse[cell], 0.0
                y = y / (1 + y) * stretch
                if y < last:
                    j = np.uint64(y)
                    here = values[j] + (y - j) * (values[j + np.uint64(1)] - values[j])
                if above < inf:
                    total += cells[cell + 1] * (above - here)
                above = here
                if here == 0:
                    break
            out[n] += total + cells[0] * above
