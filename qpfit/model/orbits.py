"""Circular orbits, turning points, and the differential energy distribution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.numerics.arrays import Array, Function, Mask
from qpfit.numerics.quadrature import gauss, tanh_sinh, uniform_mesh
from qpfit.profiles.well import Well

BISECTIONS, SECANTS = 20, 3  # steps of each kind in the search for a turning point or a circular orbit
PERIOD_LIMITS = (1e-5, 1 - 1e-4)  # of L/L_circ; the radial period barely changes beyond, but its integral degenerates


def _bisect(is_inside: Function, inside: Array, outside: Array) -> Array:
    """Return where a smooth function stops being positive, between the points `inside` and `outside`.

    Bisection brackets that, and secants then give all the digits.
    """
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        keep = is_inside(middle) > 0
        inside, outside = np.where(keep, middle, inside), np.where(keep, outside, middle)
    low, high = np.minimum(inside, outside), np.maximum(inside, outside)
    last, x, last_value = outside, inside, is_inside(outside)
    for _ in range(SECANTS):
        value = is_inside(x)
        with np.errstate(all="ignore"):
            step = np.nan_to_num(value * (x - last) / (value - last_value), nan=0, posinf=0, neginf=0)
        step = np.where(np.abs(step) <= np.abs(x - last), step, 0)  # a longer one comes from rounding
        last, x, last_value = x, np.clip(x - step, low, high), value
    return x


def excess(well: Well, t: Array, height: Array, depth: Array) -> Array:
    """Return the kinetic energy ψ(t) − E at the radial coordinate t, for an energy of this height and depth.

    It is measured from whichever end of the well is nearer.
    """
    local_height, local_depth = well.height_and_depth(t)
    return (
        np.where(depth < height, depth - local_depth, local_height - height)
        if well.is_finite
        else local_height - height
    )


def circular_orbit(well: Well, height: Array, depth: Array) -> tuple[Array, Array]:
    """Return the radial coordinate t and the L of the circular orbit with each energy."""
    outermost = well.t_of_energy(height, depth)

    def too_fast(t: Array) -> Array:
        return excess(well, t, height, depth) - np.exp(well.log_vc2(well.axis.log_r(t))) / 2

    t = _bisect(too_fast, np.minimum(outermost, np.log(well.axis.edge)) - 8, outermost)
    log_r = well.axis.log_r(t)
    return t, np.exp(log_r + well.log_vc2(log_r) / 2)


def from_turning_points(well: Well, peri: Array, apo: Array) -> tuple[Array, Array]:
    """E and L of the orbit with these turning points."""
    inner, outer = well.psi(np.log(peri)), well.psi(np.log(apo))
    circular = apo < peri * (1 + 1e-5)
    gap = np.where(circular, 1.0, 1 / peri**2 - 1 / apo**2)
    L2 = np.where(circular, peri**2 * np.exp(well.log_vc2(np.log(peri))), 2 * (inner - outer) / gap)
    return outer - L2 / (2 * apo**2), np.sqrt(np.abs(L2))


def radial_period_and_action(
    well: Well, height: Array, depth: Array, t_circular: Array, L: Array
) -> tuple[Array, Array]:
    """Return T_r and J_r by quadrature, for orbits that are neither radial nor circular."""

    def radial_speed2(t: Array, axes: tuple = (...,)) -> Array:
        return 2 * excess(well, t, height[axes], depth[axes]) - (L[axes] * np.exp(-well.axis.log_r(t))) ** 2

    start = np.broadcast_to(t_circular, L.shape)
    peri = well.axis.log_r(_bisect(radial_speed2, start, start - 60))[..., None]
    apo = well.axis.log_r(_bisect(radial_speed2, start, well.t_of_energy(height, depth) + 1e-3 + 0 * start))[..., None]
    # With ln r = peri + half (1 − cos angle), the integrand is finite at both turning points.
    half, (nodes, weights) = (apo - peri) / 2, gauss(48)
    angle = np.pi * nodes
    log_r = peri + half * (1 - np.cos(angle))
    speed = np.sqrt(np.abs(radial_speed2(well.axis.t(log_r), (..., None))) + 1e-300)
    steps = np.exp(log_r) * half * np.sin(angle)
    return 2 * (steps * np.pi / speed) @ weights, (steps * speed) @ weights


@dataclass(frozen=True, eq=False)
class MomentumRule:
    """The quadrature of 8π² ∫ F T_r L dL for one part, at several energies."""

    part: AnyPart
    orbits: tuple[Array, Array, Array]  # the height, depth and L of the nodes that count
    used: Mask  # (energies, nodes)
    weights: Array

    def summed(self, F: Array) -> Array:
        """Return dM/dE at each energy, from F at the `orbits`. F may have further axes, which are kept."""
        terms = np.zeros((*self.used.shape, *F.shape[1:]))
        terms[self.used] = F
        return np.einsum("en,en...->e...", self.weights, terms)


def rules_over_momentum(
    model: Equilibrium, E: Array, tolerance: float | None = None
) -> Iterator[tuple[Array, list[MomentumRule]]]:
    """Yield the indices of a few of the bound energies at a time, and a `MomentumRule` at them for each part."""
    heights, depths = model.locate(E)
    bound = np.flatnonzero((heights > 0) & (heights < np.inf) & (depths > 1e-200))
    for start in range(0, len(bound), 128):
        rows, rules = bound[start : start + 128], []
        height, depth = heights[rows, None], depths[rows, None]
        t_circular, L_circular = circular_orbit(model.well, height, depth)
        series = _period_series(model.well, height, depth, t_circular, L_circular)
        for part in model.parts:
            circularity, weight = _circularity_rule(part, height, depth, L_circular)
            used = (weight > (tolerance or 0) / 100) & (circularity > 1e-120)
            e, d, L = (np.broadcast_to(x, used.shape)[used] for x in (height, depth, circularity * L_circular))
            period = np.polynomial.chebyshev.chebval(2 * np.sqrt(circularity) - 1, series[..., None], tensor=False)
            rules.append(
                MomentumRule(part, (e, d, L), used, 8 * np.pi**2 * L_circular**2 * period * circularity * weight)
            )
        yield rows, rules


def energy_distribution(model: Equilibrium, E: Array, tolerance: float | None = None) -> Array:
    """dM/dE, for a one-dimensional array of E. `tolerance` is that of F."""
    values = np.where(np.isnan(E), np.nan, 0.0)
    for rows, rules in rules_over_momentum(model, E, tolerance):
        values[rows] = sum(rule.summed(rule.part.df(*rule.orbits, tolerance)) for rule in rules)
    return values


def _period_series(well: Well, height: Array, depth: Array, t_circular: Array, L_circular: Array) -> Array:
    """T_r at each energy as a Chebyshev series in 2√(L/L_circ) − 1. It is smooth in L, so a few orbits fix it."""
    chebyshev = np.cos(np.pi * (np.arange(20) + 0.5) / 20)
    probes = np.clip(((chebyshev + 1) / 2) ** 2, *PERIOD_LIMITS)
    periods = radial_period_and_action(well, height, depth, t_circular, L_circular * probes)[0]
    return np.polynomial.chebyshev.chebfit(2 * np.sqrt(probes) - 1, periods.T, 13)


def _circularity_rule(part: AnyPart, height: Array, depth: Array, L_circular: Array) -> tuple[Array, Array]:
    """Nodes and weights in L/L_circ, split where F is not smooth."""
    nodes, weights = tanh_sinh(0.125, 3.1)
    split = np.minimum(part.kink(height, depth) / L_circular, 1.0)
    power = 1 / min(2 - 2 * part.radial_beta, 1)  # removes the singularity of L^(1 − 2β₀)
    circularity = np.hstack([split * nodes**power, split + (1 - split) * nodes])
    return circularity, np.hstack([split * weights * power * nodes ** (power - 1), (1 - split) * weights])


def orbit_labels(well: Well, r: Array, v_r: Array, v_t: Array) -> tuple[Array, Array]:
    """Return each particle's radial coordinate t at which ψ = E, which is ∞ if it is unbound, and its L/L_circ(E)."""
    height, depth = well.height_and_depth(well.axis.t(np.log(r)))
    kinetic = (v_r**2 + v_t**2) / 2
    bound = height > kinetic
    t = np.full(len(r), np.inf)
    t[bound] = well.t_of_energy((height - kinetic)[bound], (depth + kinetic)[bound])
    if not bound.any():
        return t, np.zeros(len(r))
    mesh = uniform_mesh(t.min() - 0.1, t[bound].max() + 0.1, 0.05)
    log_circular = np.log(circular_orbit(well, *well.height_and_depth(mesh))[1])
    return t, np.minimum(r * v_t * np.exp(-np.interp(t, mesh, log_circular)), 1.0)
