"""The integral ∫ μ(u) h(E − uℓ) du on nodes that all orbits share.

In ζ = ln((E − Q)/Q), h depends on the energy alone and the kernel on y = ℓ/E alone. So F on a grid of E and y is the
product of two matrices. `mixture` takes the same integral with nodes of its own for each orbit.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from qpfit.anisotropy import Anisotropy
from qpfit.components.energy import LOG_NORM, EnergyFunction, distribution, evaluator
from qpfit.components.kernel import Kernel
from qpfit.numerics.arrays import LOG_ZERO, Array, running_maximum, safe_log, softplus
from qpfit.numerics.quadrature import lagrange_series, panel_rule

POINTS = 10  # Gauss nodes in each panel
LAST_ZETA = 30.0  # below Q/E = e⁻³⁰ the kernel is constant, to rounding
# A panel's error, as a share of h's last Legendre term there: where Gauss's rule holds, and where h is interpolated.
SMOOTH_ERROR, SHARP_ERROR = 0.1, 0.5
KINK_ERROR = 0.02  # the Legendre term that a kink is worth, per unit of its jump in slope times the panel's length
SPIKE = 20.0  # a panel in which h's weights vary by more than this factor has no such estimate
NOTHING = -300.0  # ln of a negligible share of a matrix's row
ROUGH = 1e-3  # a tolerance that allows the kernel to be interpolated linearly
HALVINGS = 2  # of the panels, before an orbit goes to the direct quadrature
GRID_HALVINGS = 6  # the same for a grid, whose orbits share their work
ORBITS_AT_ONCE = 350  # that share one set of nodes; a grid that misses no more than this is not refined


class SharedNodes:
    """A quadrature of F for bound energies, which are given as their heights and depths in the well.

    It aims at a relative `tolerance`. Its panels in ζ are even, unless their `edges` are given.
    """

    def __init__(
        self,
        h: EnergyFunction,
        kernel: Kernel,
        height: Array,
        depth: Array,
        tolerance: float,
        halvings: int,
        compiled: bool,
        edges: Array | None = None,
    ) -> None:
        assert kernel.spread is not None
        self.h, self.kernel, self.spread, self.tolerance = h, kernel, kernel.spread, tolerance
        self.compiled, self.at = compiled, evaluator(compiled)
        log_kernel = self.spread.log_density
        self.log_kernel = log_kernel.roughly if tolerance >= ROUGH else partial(self.at, log_kernel)
        self.height, self.depth = height[:, None], depth[:, None]
        self.width = min(0.8 * (tolerance / 1e-7) ** 0.07, 5 / self.spread.steepest) / 2**halvings
        # Below the first panel h is linear in Q.
        if edges is None:
            first = np.log(np.sqrt(tolerance) / 10 * min(np.min(depth / height), 1))
            edges = self.width * np.arange(np.floor(first / self.width), self._last_zeta() / self.width + 1)
        self.edges: Array = edges
        self.zeta, self.weights = (part.ravel() for part in panel_rule(self.edges, POINTS))
        self.log_scale, self.values, self.errors = self._energy_matrices()

    def _t(self, zeta: Array) -> Array:
        """Return the label t of the energy Q = E/(1 + exp ζ), (energies, nodes)."""
        with np.errstate(over="ignore"):
            share, rest = 1 / (1 + np.exp(zeta)), 1 / (1 + np.exp(-zeta))
        below = self.depth + self.height * rest if self.depth[0, 0] < np.inf else 1.0
        return self.at(self.h.t_of_z, np.log(self.height * share / below))

    def _last_zeta(self) -> float:
        """Return the ζ beyond which ∫ h dQ is negligible at every energy."""
        trials = np.arange(0, LAST_ZETA, 1.5)
        logs = self.h.log_below(self._t(trials))
        matters = np.any(logs > logs[:, :1] + np.log(self.tolerance / 1e3), axis=0)
        return float(trials[np.count_nonzero(matters) - 1] + 1.5)

    def _energy_matrices(self) -> tuple[Array, Array, Array]:
        """Return the energies' factor of the product: ln scale (energies,), and the values and errors over that scale.

        The values are h at ζ = −∞, at the first edge and at the nodes, and then ∫ h dQ/E beyond the last edge.
        """
        t = self._t(np.concatenate([[-np.inf], self.edges[:1], self.zeta, self.edges[-1:]]))
        logs, shape = self.at(self.h.log_envelope, t), self.at(self.h.shape, t)
        logs[:, -1] = self.h.log_below(t[:, -1]) - np.log(self.height[:, 0])
        shape[:, -1] = np.sign(shape[:, -1])
        peak = logs.max(axis=1, keepdims=True)
        values = np.exp(np.maximum(logs - peak, NOTHING)) * shape
        last_terms = np.abs(values[:, 2:-1].reshape(-1, POINTS) @ lagrange_series(POINTS)[-2:].T)
        errors = np.maximum(last_terms[:, 0] / 10, last_terms[:, 1]).reshape(len(t), -1)
        ends = t[:, 1:-1:POINTS]
        for place, log_jump in self.h.kinks:
            rows, panels = np.nonzero((ends[:, :-1] <= place) & (place < ends[:, 1:]))
            length = ends[rows, panels + 1] - ends[rows, panels]
            errors[rows, panels] += KINK_ERROR * length * np.exp(np.minimum(log_jump - peak[rows, 0], -NOTHING))
        if SPIKE * self.h.shape.control.min() < self.h.shape.control.max():
            with_neighbours = sliding_window_view(shape[:, 1:-1], POINTS + 1, axis=1)[:, ::POINTS]
            is_spike = SPIKE * with_neighbours.min(axis=2) < with_neighbours.max(axis=2)
            errors += is_spike * np.abs(values[:, 2:-1]).reshape(*errors.shape, POINTS).max(axis=2)
        return peak[:, 0], values, np.hstack([errors, np.abs(values[:, -1:]) * (self.edges[-1] < LAST_ZETA)])

    def _kernel_matrices(self, log_y: Array) -> tuple[Array, Array, Array]:
        """Return the kernel's factor of the product at each ln y, as ln scale and two matrices over that scale.

        They are the weights of the energies' values, and those of their errors.
        """
        spread, top = self.spread, -log_y[:, None]  # ln u at Q = 0
        w = top - softplus(-np.append(self.zeta, np.inf))
        logs = np.where(w < spread.end, self.log_kernel(w), LOG_ZERO)
        logs[:, :-1] += np.log(self.weights) - softplus(self.zeta)
        first = top - softplus(-self.edges[0])
        log_mass, log_moment = (curve(np.minimum(first, spread.end)) for curve in (spread.log_below, spread.log_moment))
        centroid = np.exp(log_moment - log_mass - first)
        peak = np.maximum(logs.max(axis=1, keepdims=True), log_mass)
        mass = np.exp(log_mass - peak)
        weights = np.hstack([mass * (1 - centroid), mass * centroid, np.exp(np.maximum(logs - peak, NOTHING))])
        panels = weights[:, 2:-1].reshape(len(top), -1, POINTS)
        errors = SMOOTH_ERROR * panels.sum(axis=2)
        if spread.width < 2 * self.width and len(sharp := np.flatnonzero(top[:, 0] > 0)):
            self._mend_sharp_panels(top[sharp], peak[sharp], sharp, panels, errors)
        if spread.width < 2 * self.width and self.tolerance < ROUGH:
            errors[np.abs(log_y) < 3 * np.exp(-self.edges[-1])] = np.nan  # u = 1 lies beyond the last panel
        return peak[:, 0], weights, np.hstack([errors, weights[:, -1:]])

    def _mend_sharp_panels(self, top: Array, peak: Array, rows: Array, panels: Array, errors: Array) -> None:
        """Replace the weights and errors of the panels around u = 1, in place.

        There a narrow kernel is integrated against the polynomial through each panel's values of h.
        """
        spread, count = self.spread, len(self.edges) - 1
        middle: Array = self.edges.searchsorted(-top - np.log(-np.expm1(-top)), "right") - 1
        for shift in (-1, 0, 1):
            panel = middle[:, 0] + shift
            if len(inside := np.flatnonzero((panel >= 0) & (panel < count))):
                panel, here = panel[inside], top[inside]
                ends = np.minimum(here - softplus(-self.edges[panel[:, None] + [0, 1]]), spread.end)
                # The nodes are uniform in asinh(w/width), in which the kernel is smooth.
                ends = np.arcsinh(ends / spread.width)
                pieces = int(np.max(ends[:, 1] - ends[:, 0]) / (3 * self.width + 1e-9)) + 1
                s, ds = (part.ravel() for part in panel_rule(np.linspace(0, 1, pieces + 1), POINTS))
                length = ends[:, 1:] - ends[:, :1]
                w = spread.width * np.sinh(ends[:, :1] + length * s)
                masses = np.exp(self.log_kernel(w) - peak[inside]) * np.hypot(w, spread.width) * length * ds
                zeta = -np.log(np.expm1(np.maximum(here - w, 1e-300)))
                x = np.clip(2 * (zeta - self.edges[panel, None]) / np.diff(self.edges)[panel, None] - 1, -1, 1)
                moments = (masses[:, None] @ legendre.legvander(x, POINTS - 1))[:, 0]
                panels[rows[inside], panel] = moments @ lagrange_series(POINTS)
                errors[rows[inside], panel] = SMOOTH_ERROR * moments[:, 0] + SHARP_ERROR * np.abs(moments[:, -1])

    def _with_point_mass(self, total: Array, log_scale: Array, rows: Array, log_y: Array) -> Array:
        if not self.kernel.point_mass:
            return total
        height, depth, log_y = np.broadcast_arrays(self.height[rows, 0], self.depth[rows, 0], log_y)
        shift = self.kernel.point_u * height * np.exp(np.minimum(log_y, 1))
        return total + self.h(height - shift, depth + shift, np.log(self.kernel.point_mass) - log_scale, self.compiled)

    def _finished(self, total: Array, error: Array, log_scale: Array, rows: Array, log_y: Array) -> Array:
        """Return F from the scaled integral and its error, or NaN where the tolerance is not promised."""
        total = self._with_point_mass(total, log_scale, rows, log_y)
        log_factor = log_scale + LOG_NORM - self.kernel.b * (log_y + np.log(self.height[rows, 0]))
        is_good = (error < self.tolerance * total) & (total > np.exp(NOTHING + 50))
        with np.errstate(over="ignore"):
            return np.where(is_good, np.exp(safe_log(np.abs(total)) + log_factor), np.nan)

    def on_grid(self, log_y: Array) -> Array:
        """F at every energy and each of these ln y, (energies, columns); NaN where it is not good enough."""
        log_scale, weights, errors = self._kernel_matrices(log_y)
        rows = np.arange(len(self.height))[:, None]
        return self._finished(
            self.values @ weights.T, self.errors @ errors.T, self.log_scale[rows] + log_scale, rows, log_y
        )

    def finer_edges(self, rows: Array, log_y: Array) -> Array:
        """Return the edges in ζ after halving the panels that spoil these orbits, and their neighbours."""
        _, weights, errors = self._kernel_matrices(log_y)
        allowed = self.tolerance * np.abs(np.vecdot(self.values[rows], weights))[:, None]
        is_rough = np.any((self.errors[rows] * errors)[:, :-1] > allowed / 30, axis=0)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.union1d(self.edges, middles[np.flatnonzero(running_maximum(np.asarray(is_rough), 2))])

    def on_orbits(self, rows: Array, log_y: Array) -> Array:
        """Return F for pairs of an energy's index and a ln y, (orbits,); NaN where it is not good enough."""
        log_scale, weights, errors = self._kernel_matrices(log_y)
        total, error = np.vecdot(self.values[rows], weights), np.vecdot(self.errors[rows], errors)
        return self._finished(total, error, self.log_scale[rows] + log_scale, rows, log_y)


def distribution_within(
    tolerance: float, h: EnergyFunction, kernel: Kernel, anisotropy: Anisotropy, height: Array, depth: Array, L: Array
) -> Array:
    """Return F to a relative tolerance, for the arguments of `energy.distribution`.

    It needs no compiled loop unless the energy function h is spiky.
    """
    values = np.where(((height <= 0) | (depth <= 0)) & (L >= 0), 0.0, np.nan)
    waiting = np.flatnonzero((height > 0) & (height < np.inf) & (depth > 1e-30 * height) & (L > 0) & (np.inf > L))
    waiting = waiting[np.argsort(height[waiting], kind="stable")]
    for halvings in range(HALVINGS + 1 if kernel.spread else 0):
        for start in range(0, len(waiting), ORBITS_AT_ONCE):
            part = waiting[start : start + ORBITS_AT_ONCE]
            e, d = height[part], depth[part]
            is_new = np.append(True, (e[1:] != e[:-1]) | (d[1:] != d[:-1]))
            nodes = SharedNodes(h, kernel, e[is_new], d[is_new], tolerance, halvings, compiled=False)
            values[part] = nodes.on_orbits(np.cumsum(is_new) - 1, 2 * np.log(L[part] / anisotropy.r_a) - np.log(2 * e))
        waiting = waiting[np.isnan(values[waiting])]
    if len(rest := np.flatnonzero(np.isnan(values))):
        values[rest] = distribution(h, kernel, anisotropy, height[rest], depth[rest], L[rest])
    return values


def distribution_on_grid(
    tolerance: float, h: EnergyFunction, kernel: Kernel, height: Array, depth: Array, log_y: Array
) -> Array:
    """F for each of these bound energies at each ln y, (energies, columns); NaN where shared nodes do not suffice."""
    nodes, own = SharedNodes(h, kernel, height, depth, tolerance, 0, compiled=True), np.arange(len(height))
    values = nodes.on_grid(log_y)
    for _ in range(GRID_HALVINGS):
        rows, columns = np.nonzero(np.isnan(values))
        if len(rows) <= ORBITS_AT_ONCE:
            break
        some = np.linspace(0, len(rows) - 1, ORBITS_AT_ONCE).astype(int)
        edges = nodes.finer_edges(own.searchsorted(rows[some]), log_y[columns[some]])
        if len(edges) == len(nodes.edges):
            break
        own, columns = np.unique(rows), np.unique(columns)
        nodes = SharedNodes(h, kernel, height[own], depth[own], tolerance, 0, True, edges)
        finer = nodes.on_grid(log_y[columns])
        values[np.ix_(own, columns)] = np.where(np.isnan(finer), values[np.ix_(own, columns)], finer)
    return values
