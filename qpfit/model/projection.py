"""Integrals along the line of sight, with r = R cosh s."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array, safe_log
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative, panel_rule, uniform_mesh

STEP = 0.2  # the integrands are even and analytic in s, so the trapezoid rule converges geometrically
COLUMN_LEFT = 25.0  # a line stops where e⁻²⁵ of its column density remains
CHUNK = 512  # lines of sight at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Sightlines:
    """Quadrature nodes along lines of sight, each array (lines, nodes).

    `sin2` and `cos2` are of the angle θ between the radius and the line of sight.
    """

    log_r: Array
    log_length: Array  # ln dz, for both halves of the line
    sin2: Array
    cos2: Array

    @classmethod
    def through(cls, log_R: Array, log_far: Array | float, edge: float = np.inf, step: float = STEP) -> "Sightlines":
        """Lines at projected radii R that reach r = exp(log_far), or the edge if there is one."""
        span = np.maximum((log_far if edge == np.inf else np.log(edge)) - log_R, 1e-14)[:, None]
        end = span + np.log1p(np.sqrt(-np.expm1(-2 * span)))
        shrink = np.minimum(end / (6 if edge == np.inf else 2), 1)
        # The nodes crowd towards the tangent point, where a steep density or radial orbits put narrow structure.
        tau = step * (np.arange(((end / shrink).max() * (1 if edge == np.inf else 4) + 1.2) / step) + 0.5)
        crowd = np.tanh(tau / 1.5)
        s, ds = shrink * (tau - 1.2 * crowd), shrink * step * (0.2 + 0.8 * crowd**2)
        if edge < np.inf:
            s, ds = end * np.tanh(s / end), ds / np.cosh(np.minimum(s / end, 100)) ** 2
        decay = np.exp(-2 * s)
        log_r = log_R[:, None] + s + np.log((1 + decay) / 2)
        return cls(log_r, log_r + np.log(2 * ds), 4 * decay / (1 + decay) ** 2, np.tanh(s) ** 2)

    def share(self, direction: str, one_minus_beta: Array) -> Array:
        """The second moment along `direction` (los, pmr, pmt, or pm for the mean of those two), over σ_r²."""
        radial = {"los": self.cos2, "pmr": self.sin2, "pmt": 0.0, "pm": self.sin2 / 2}[direction]
        rest = {"los": self.sin2, "pmr": self.cos2, "pmt": 1.0, "pm": (1 + self.cos2) / 2}[direction]
        return radial + rest * one_minus_beta

    def factors(self, name: str) -> dict[tuple[int, int], Array]:
        """Return the factor at each node by which each moment (n, m) enters the `Projector.mean` of this name."""
        if name == "surface":
            return {(0, 0): np.ones_like(self.sin2)}
        if name == "fourth":
            return {(2, 0): self.cos2**2, (1, 1): 3 * self.cos2 * self.sin2, (0, 2): 3 / 8 * self.sin2**2}
        radial, both = (self.share(name, np.full_like(self.sin2, ratio)) for ratio in (0, 1))
        return {(1, 0): radial, (0, 1): (both - radial) / 2}


class Projector:
    """The integrals of one model's density and moments along lines of sight."""

    def __init__(self, model: Equilibrium) -> None:
        self.model, axis = model, model.well.axis
        self._log_column = Curve.linear(
            model.mesh,
            log_cumulative(
                lambda t: model.log_density(t) + axis.log_r(t) + axis.log_stretch(t), model.mesh, from_right=True
            ),
        )

    def sightlines(self, log_R: Array, column_left: float = COLUMN_LEFT, step: float = STEP) -> Sightlines:
        """Return the nodes of a line of sight at each ln R.

        It ends at the model's edge, or without one where exp(−column_left) of its column density remains.
        """
        column, mesh = self._log_column, self.model.mesh
        target, known = column(log_R) - column_left, column(mesh)
        far = np.interp(-target, -known, mesh) + np.minimum(target - known[-1], 0) / column.right_slope
        return Sightlines.through(log_R, np.minimum(far, log_R + 300), self.model.well.axis.edge, step)

    def column_weights(self, lines: Sightlines) -> tuple[Array, Array]:
        """Return the surface density Σ of each line, (lines,), and each node's share of it, (lines, nodes)."""
        logs = self.model.log_density(self.model.well.axis.t(lines.log_r)) + lines.log_length
        peak = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - peak)
        total = weights.sum(axis=1, keepdims=True)
        return (np.exp(peak) * total)[:, 0], weights / total

    def mean(self, name: str, log_R: Array) -> Array:
        """Return the projected quantity of this name at each ln R, (radii,).

        It is Σ for "surface"; the mean v² along a direction of `Sightlines.share`; or the mean v_los⁴ for "fourth".
        """
        values = np.empty(len(log_R))
        for start in range(0, len(log_R), CHUNK):
            lines, surface, weights = _weighted_lines(self, log_R[start : start + CHUNK].tobytes())
            values[start : start + CHUNK] = (
                surface if name == "surface" else (weights * self._local(name, lines)).sum(axis=1)
            )
        return self.model.inside(values, log_R)

    def _local(self, name: str, lines: Sightlines) -> Array:
        """Return the mean v² along the named direction, or the mean v_los⁴ for "fourth", at each node of the lines."""
        if name == "fourth":
            factors = lines.factors(name).items()
            return np.sum([factor * self.model.moment(*order, lines.log_r, True) for order, factor in factors], axis=0)
        radial, one_minus_beta = _second_moments(self.model, lines)
        return radial * lines.share(name, one_minus_beta)

    def _over_aperture(self, log_R: float, name: str | None) -> float:
        """∫ Σ dA inside R, weighted by a projected mean if one is named."""
        axis = self.model.well.axis
        top = min(float(axis.t(np.array(log_R))), self.model.mesh[-1] + 30)
        t, weights = (part.ravel() for part in panel_rule(uniform_mesh(min(top, self.model.centre) - 30, top, 0.7), 6))
        nodes = axis.log_r(t)
        rings = 2 * np.pi * np.exp(2 * nodes + axis.log_stretch(t)) * self.mean("surface", nodes)
        rings = rings * self.mean(name, nodes) if name else rings
        inner_slope = np.log(rings[6] / rings[0]) / (t[6] - t[0])
        unreached = rings[0] * np.exp(inner_slope * (min(top, self.model.centre) - 30 - t[0])) / inner_slope
        return float(rings @ weights + unreached) if inner_slope > 1e-3 else np.inf

    def aperture_mean(self, log_R: Array) -> Array:
        """The mean v_los² of everything inside a circle."""
        return np.array([self._over_aperture(x, "los") / self._over_aperture(x, None) for x in log_R])


# Several quantities are usually asked for at the same radii.


@lru_cache(maxsize=1)
def _weighted_lines(projector: Projector, log_R: bytes) -> tuple[Sightlines, Array, Array]:
    lines = projector.sightlines(np.frombuffer(log_R))
    return lines, *projector.column_weights(lines)


@lru_cache(maxsize=1)
def _second_moments(model: Equilibrium, lines: Sightlines) -> tuple[Array, Array]:
    """Return σ_r² and 1 − β at each node of the lines."""
    return model.moment(1, 0, lines.log_r, per_mass=True), model.one_minus_beta(lines.log_r)


def mean_field(model: Equilibrium, name: str, log_r: Array) -> Array:
    """Return at each ln r one of the fields that `measurements.series` averages over its bins.

    `name` is "mass", "density", "p_r" or "p_t" for ρσ², "surface", or "p_" and a direction for Σσ².
    """
    if name == "mass":
        return np.exp(model.mass(log_r))
    if name in ("density", "p_r", "p_t"):
        return model.moment(int(name == "p_r"), int(name == "p_t"), log_r)
    projector, mesh = Projector(model), uniform_mesh(log_r.min() - 0.01, log_r.max() + 0.01, 0.04)
    interpolate = log_r.size > len(mesh) and model.well.axis.edge == np.inf
    where = mesh if interpolate else log_r.ravel()
    values = projector.mean("surface", where)
    if name != "surface":
        values = values * projector.mean(name.removeprefix("p_"), where)
    return np.exp(Curve.through(mesh, safe_log(values))(log_r)) if interpolate else values.reshape(log_r.shape)
