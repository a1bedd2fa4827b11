"""Quadrature for the fractional integral f(ψ) = ∫ h(Q) (ψ − Q)^(ν − 1) dQ / Γ(ν), taken along the radial axis."""

from functools import cache, cached_property, lru_cache
from itertools import accumulate
from math import lgamma, prod

import numpy as np
from numpy.polynomial import legendre

from qpfit.numerics.arrays import LOG_ZERO, Array
from qpfit.numerics.bsplines import local_values
from qpfit.numerics.curves import DEGREE
from qpfit.numerics.quadrature import SLOWEST_DECAY, gauss, lagrange_series, panel_rule, widening_offsets

TAIL_SPAN = 50.0  # e-folds of extra panels beyond the mesh; one last node carries what is left
PANEL_BLOCK = 48  # so many panels' terms stay in the processor's cache
NOTHING = -300.0  # ln of a negligible share; the product of two must not be subnormal, which is slow
# The binomial series' length, and its relative error at a panel's ends; the panel's sum is ten times as good.
SERIES_TERMS, SERIES_ERROR = 12, 1e-10
SMALLEST_X = 1e-12  # keeps the powers of the series from becoming subnormal


@cache
def _running_integral(points: int) -> Array:
    """Return the matrix that takes values at the Gauss nodes of (0, 1) to their integrals from 0 to each node."""
    return legendre.legval(2 * gauss(points)[0] - 1, legendre.legint(lagrange_series(points), lbnd=-1)) / 2


@lru_cache(maxsize=64)
def _singular_correction(points: int, power: float) -> Array:
    """Factors on the Gauss weights that make them exact for s^power times a polynomial."""
    nodes, plain = gauss(points)
    # ∫ s^power P_n(2s − 1) ds has a closed form.
    n = np.arange(points)
    moments = np.cumprod(np.where(n > 0, power + 1 - n, 1) / (power + 1 + n))
    return moments @ lagrange_series(points) / (plain * nodes**power)


class FractionalRule:
    """The Gauss nodes that the integrals from every point of a mesh outwards share. Each such point is a row."""

    def __init__(self, mesh: Array, points: int, breaks: Array) -> None:
        self.rows = len(mesh)
        self.edges = np.append(mesh, mesh[-1] + widening_offsets(mesh[-1] - mesh[-2], TAIL_SPAN, 1.5))
        self.nodes, self.weights = panel_rule(self.edges, points)
        self.widths, self.log_weights, panels = np.diff(self.edges)[:, None], np.log(self.weights), len(self.nodes)
        self.reached = np.tri(panels, self.rows)  # whether a row's integral includes a panel
        self.log_reached = (1 - self.reached) * LOG_ZERO
        size = panels if panels < 1.5 * PANEL_BLOCK else PANEL_BLOCK  # a few more do not repay a second block
        self.blocks = [slice(start, min(start + size, panels)) for start in range(0, panels, size)]
        self.breaks = breaks

    @cached_property
    def splines(self) -> list[tuple[slice, Array]]:
        """Return for each block the slice of B-splines that are not zero in it, and their values (splines, nodes)."""
        first, values = local_values(self.breaks, self.nodes)
        found, points = [], self.nodes.shape[1]
        for block in self.blocks:
            nodes = slice(block.start * points, block.stop * points)
            own = first[nodes] - first[nodes.start]
            matrix = np.zeros((own[-1] + DEGREE + 1, len(own)))
            matrix[own + np.arange(DEGREE + 1)[:, None], np.arange(len(own))] = values[:, nodes]
            found.append((slice(first[nodes.start], first[nodes.start] + len(matrix)), matrix))
        return found

    def empty_blocks(self) -> list[Array]:
        """Return an uninitialised array (panels, points, rows) for each block of panels.

        They share one allocation, which the system reuses, whereas many would be returned to it.
        """
        shapes = [(block.stop - block.start, self.nodes.shape[1], min(block.stop, self.rows)) for block in self.blocks]
        ends = list(accumulate(map(prod, shapes)))
        storage = np.empty(ends[-1])
        return [storage[end - prod(shape) : end].reshape(shape) for shape, end in zip(shapes, ends, strict=True)]

    def drops(self, log_slope: Array) -> tuple[Array, Array]:
        """Return the fall of ψ from each row to the start of each panel, and from there to each node.

        They are (panels, rows) and (panels, points), and `log_slope` is ln |dψ/dt| at the nodes. Summing positive
        pieces keeps ψ − Q accurate where ψ is nearly flat.
        """
        slope = np.exp(log_slope)
        across = (slope * self.weights).sum(axis=1)
        within = self.widths * (slope @ _running_integral(slope.shape[1]))
        between = np.zeros(self.reached.shape)
        for block in self.blocks:
            first, stop = block.start, min(block.stop, len(between) - 1)
            own = np.cumsum(across[first:stop, None] * self.reached[first:stop, first : stop + 1], axis=0)
            between[first + 1 : stop + 1, first : stop + 1] = own
            # The rows before a block all cross the whole of it, as its first row does.
            crossed = np.cumsum(across[first:stop])[:, None]
            np.add(between[first, :first], crossed, out=between[first + 1 : stop + 1, :first])
        return between, np.abs(within) + 1e-300


def rule_for(mesh: Array, points: int, breaks: Array) -> FractionalRule:
    """Return the rule for this mesh, with so many Gauss points in a panel, for B-splines on these breaks.

    The last few are cached, since a model is fitted on the same meshes in each trial potential.
    """
    return _rule(mesh.tobytes(), points, breaks.tobytes())


@lru_cache(maxsize=4)
def _rule(mesh: bytes, points: int, breaks: bytes) -> FractionalRule:
    return FractionalRule(np.frombuffer(mesh), points, np.frombuffer(breaks))


class _Binomial:
    """(1 + s·x)^power as a series in x, where s runs from −1 to 1 across a panel.

    Far from a row x is small, and a product of matrices then saves a logarithm and an exponential at every node.
    """

    def __init__(self, within: Array, middle: Array, power: float) -> None:
        self.half = within[:, -1:] - middle + 1e-300
        binomials = list(accumulate(range(SERIES_TERMS), lambda last, k: last * (power - k) / (k + 1), initial=1.0))
        self.reach = min((SERIES_ERROR / (abs(binomials.pop()) + 1e-300)) ** (1 / SERIES_TERMS), 0.3)
        self.coefficients = _powers(1.0, (within - middle) / self.half)
        self.coefficients *= np.array(binomials)[:, None, None]

    def fill(self, kernel: Array, block: slice, scale: Array, per_drop: Array) -> tuple[Array, ...]:
        """Fill `kernel` with the series times `scale`, and return the panels and rows where it is too inexact."""
        x = np.maximum(self.half[block] * per_drop, SMALLEST_X)
        np.matmul(self.coefficients[:, block].transpose(1, 2, 0), _powers(scale, x).transpose(1, 0, 2), out=kernel)
        return np.divmod((x > self.reach).ravel().nonzero()[0], x.shape[1])


def _powers(first: Array | float, x: Array) -> Array:
    """Return first·xᵏ for each term k of the series, (terms, *x.shape)."""
    powers = np.empty((SERIES_TERMS, *x.shape))
    powers[0] = first
    for k in range(1, SERIES_TERMS):
        np.multiply(powers[k - 1], x, powers[k])
    return powers


class FractionalSum:
    """The terms of a `FractionalRule` for one integrand. Their sum times exp(log_scale) is f at each row.

    `log_measure` is ln(h |dQ/dt|) and `log_slope` is ln |dQ/dt|, both at the nodes. A term is the product of a weight
    for its node, and a kernel (panels, points, rows) that is held in blocks which leave out most of the zeros.
    """

    def __init__(self, rule: FractionalRule, log_measure: Array, log_slope: Array, order: float) -> None:
        self.rule, power = rule, order - 1
        self.between, self.within = between, within = rule.drops(log_slope)
        log_weight = log_measure + rule.log_weights
        last, before = log_measure[-1, -1], log_measure[-1, -2]
        decay = max((before - last) / (rule.nodes[-1, -1] - rule.nodes[-1, -2]), SLOWEST_DECAY)
        beyond = last - decay * (rule.edges[-1] - rule.nodes[-1, -1]) - np.log(decay)
        log_weight[-1, -1] = np.logaddexp(log_weight[-1, -1], beyond)
        peak = log_weight.max(axis=1, keepdims=True)
        self.weights = np.exp(np.maximum(log_weight - peak, NOTHING))

        # Each term is scaled by its value at the middle of its panel.
        middle = (within[:, -1:] + within[:, :1]) / 2
        drops = [between[block, : block.stop] + middle[block] for block in rule.blocks]
        logs, largest = [], np.full(rule.rows, -np.inf)
        for block, drop in zip(rule.blocks, drops, strict=True):
            logs.append(power * np.log(drop) + peak[block] + rule.log_reached[block, : block.stop])
            np.maximum(largest[: block.stop], logs[-1].max(axis=0), out=largest[: block.stop])
        self.log_scale, self.kernels = largest - lgamma(order), rule.empty_blocks()
        series, correction = _Binomial(within, middle, power), _singular_correction(within.shape[1], power)
        for block, drop, log, kernel in zip(rule.blocks, drops, logs, self.kernels, strict=True):
            scale = np.exp(np.maximum(log - largest[: block.stop], NOTHING))
            panels, rows = series.fill(kernel, block, scale, rule.reached[block, : block.stop] / drop)
            near = panels + block.start
            ratios = (between[near, rows, None] + within[near]) / drop[panels, rows, None]
            terms = scale[panels, rows, None] * np.exp(power * np.log(ratios))
            terms[near == rows] *= correction  # each row's first panel
            kernel[panels, :, rows] = terms

    @cached_property
    def total(self) -> Array:
        """Return f over exp(log_scale) at each row, (rows,)."""
        return self.summed(1.0)

    def summed(self, factor: Array | float) -> Array:
        """Return each row's sum of the terms, (rows,), with a factor (panels, points) for each node."""
        total, weights = np.zeros(self.rule.rows), self.weights * factor
        for block, kernel in zip(self.rule.blocks, self.kernels, strict=True):
            total[: block.stop] += weights[block].ravel() @ kernel.reshape(-1, kernel.shape[2])
        return total

    def columns(self, factor: Array | float = 1.0) -> Array:
        """Return the sums with each B-spline in the integrand, (rows, splines), with a factor for each node."""
        weights, rule = self.weights * factor, self.rule
        columns = np.zeros((len(rule.breaks) + DEGREE - 1, rule.rows))
        for block, kernel, (used, values) in zip(rule.blocks, self.kernels, rule.splines, strict=True):
            columns[used, : block.stop] += (values * weights[block].ravel()) @ kernel.reshape(-1, kernel.shape[2])
        return columns.T

    def over_drop(self) -> Array:
        """Return each panel's sum of the terms divided by ψ − Q, (panels, rows)."""
        sums = np.zeros(self.between.shape)
        for block, kernel in zip(self.rule.blocks, self.kernels, strict=True):
            drop = self.between[block, None, : block.stop] + self.within[block, :, None]
            sums[block, : block.stop] = (self.weights[block, None] @ np.divide(kernel, drop, out=drop))[:, 0]
        return sums * self.rule.reached

    def shares(self, factor: Array) -> Array:
        """Return each node's share of each row's sum, (panels, points, rows), with a factor for each node."""
        terms = np.zeros((*self.weights.shape, self.rule.rows))
        for block, kernel in zip(self.rule.blocks, self.kernels, strict=True):
            terms[block, :, : block.stop] = kernel * (self.weights * factor)[block, :, None]
        return terms / self.summed(factor)
