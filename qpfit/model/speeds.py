"""The speeds at one radius: their distribution, and means over the speed relative to an observer or a particle.

For those means the velocities are expanded in Legendre polynomials about the radial direction. The mean of any function
of |v₁ − v₂| is then a sum over the orders ℓ of an integral over the two speeds alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import eval_legendre, expit

from qpfit.model.df_table import DistributionFunction
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.interpolation import interpolated
from qpfit.numerics.quadrature import gauss, tanh_sinh, uniform_mesh

ROWS = 2048  # speeds at a time, which bounds the memory
# Speeds are labelled by ξ = ln(v²/(v_esc² − v²)), which resolves both a cold centre and the tail at the escape speed.
SLOWEST, FASTEST = 14.0, 16.0  # the reach of ξ below that of the dispersion, and above 0
LOG_SPEED_STEP, SPEED_BINS = 0.01, 2000  # of the fine bins, for pairs and for an observer
RADIUS_STEP = 0.7  # in ln r, between the radii at which pairs are averaged


def speed_density(model: Equilibrium, v: Array, r: Array) -> Array:
    """Return the distribution of speeds f(v) at the radii r, for one-dimensional v and r.

    It is (4π v²/ρ) ∫ F(ψ − v²/2, r v sin η) sin η dη over 0 < η < π/2.
    """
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


@dataclass(frozen=True)
class MultipoleResolution:
    """The highest Legendre order, and the steps in speed and direction, of an expansion of the velocities."""

    highest_order: int
    speed_step: float  # in ξ
    angle_step: float  # of the tanh-sinh rule over directions


# Tuned on the models of tests/model/test_contract.py, against their moments and samples.
FOR_OBSERVER, FOR_PAIRS = MultipoleResolution(48, 0.05, 0.03), MultipoleResolution(24, 0.15, 0.07)


@dataclass(frozen=True, eq=False)
class Multipoles:
    """The Legendre expansion of the velocities at one radius.

    Its values are ⟨P_ℓ(cos η)⟩ times the share of the particles for each unit of ξ, where η is the angle from the
    radius.
    """

    escape: float
    xi: Array  # (speeds,)
    values: Array  # (speeds, orders), for even ℓ

    @classmethod
    def at(cls, distribution: DistributionFunction, log_r: float, resolution: MultipoleResolution) -> "Multipoles":
        """Return the expansion of a model's velocities at one ln r, normalised to one particle."""
        core = distribution.core
        t = core.well.axis.t(np.array([log_r]))
        height, depth = core.well.height_and_depth(t)
        typical = np.log(core.moment(1, 0, np.array([log_r]), per_mass=True)[0] / (2 * height[0]))
        xi = uniform_mesh(typical - SLOWEST, FASTEST, resolution.speed_step)
        kinetic, left = height * expit(xi), height * expit(-xi)
        orbits = [x[:, None] for x in (left, depth + kinetic, np.exp(log_r) * np.sqrt(2 * kinetic))]
        orders, values = np.arange(0, resolution.highest_order + 1, 2), 0.0
        for part in core.parts:
            sine, weighted = direction_rule(part, orbits, resolution.angle_step, partial(distribution.of_part, part))
            legendre = np.polynomial.legendre.legvander(np.sqrt(1 - sine**2), orders[-1])[..., orders]
            values += np.einsum("sn,snl->sl", weighted, legendre)
        values = values * (kinetic**1.5 * left)[:, None]  # v² dv/dξ
        return cls(float(np.sqrt(2 * height[0])), xi, values / np.trapezoid(values[:, 0], xi))

    @property
    def orders(self) -> Array:
        """Return the even Legendre order ℓ of each column of the values."""
        return 2 * np.arange(self.values.shape[1])

    @property
    def slowest(self) -> float:
        """Return the lowest speed that is tabulated."""
        return float(self.escape * np.sqrt(expit(self.xi[0])))

    def in_bins(self, edges: Array) -> tuple[Array, Array]:
        """Return the middle (bins,) of each bin of speed, and the multipoles (bins, orders) of its particles."""
        speeds = (edges[1:] + edges[:-1]) / 2
        share = np.clip((speeds / self.escape) ** 2, 1e-300, 1 - 1e-15)
        xi = np.log(share / (1 - share))
        width = 2 * np.diff(edges) / (speeds * (1 - share)) * ((xi > self.xi[0]) & (xi < self.xi[-1]))
        # The share falls by many orders of magnitude in the tail, so its logarithm is interpolated.
        total = np.maximum(self.values[:, :1], 1e-300)
        log_total = interpolated(self.xi, np.log(total), xi)
        is_smooth = np.abs(log_total[:, 0] - np.interp(xi, self.xi, np.log(total[:, 0]))) < 0.1
        shares = np.where(is_smooth, np.exp(np.minimum(log_total[:, 0], 0)), np.interp(xi, self.xi, total[:, 0]))
        return speeds, (width * shares)[:, None] * interpolated(self.xi, self.values / total, xi).clip(-1, 1)


def _kernel(orders: Array, first: Array, second: Array | float, power: float, least: float = 0.0) -> Array:
    """Return the Legendre coefficients (n, orders) of u^power, in the angle between velocities of these speeds (n,).

    u is their relative speed, and counts only above `least`. With u = fast + s·slow, the rule runs over s.
    """
    fast, slow = np.maximum(first, second)[:, None], np.minimum(first, second)[:, None]
    lowest = np.clip((least - fast) / (slow + 1e-300), -1, 1)
    nodes, weights = gauss(int(orders[-1]) + 8)
    s = lowest + (1 - lowest) * nodes
    terms = (fast + s * slow) ** (power + 1) / fast * (1 - lowest) * weights
    legendre = np.polynomial.legendre.legvander(slow * (1 - s**2) / (2 * fast) - s, int(orders[-1]))[..., orders]
    return np.einsum("ns,nsl->nl", terms, legendre) * (orders + 0.5)


def mean_inverse_speed(distribution: DistributionFunction, v_min: Array, r: Array, observer: Array) -> Array:
    """Return η = ⟨1/u⟩ over the particles with u > v_min, for an observer who moves across the radius. All are (n,)."""
    values = np.full(len(r), np.nan)
    for radius in np.unique(r[r < distribution.core.well.axis.edge]):
        multipoles = Multipoles.at(distribution, np.log(radius), FOR_OBSERVER)
        for i in np.flatnonzero((r == radius) & ~np.isnan(v_min + observer)):
            values[i] = _seen_by_observer(multipoles, v_min[i], observer[i])
    return values


def _seen_by_observer(multipoles: Multipoles, v_min: float, observer: float) -> float:
    """Return ⟨1/u⟩ over relative speeds u > v_min, for an observer of this speed across the radius."""
    slowest = max(v_min - observer, multipoles.slowest)
    if slowest >= multipoles.escape:
        return 0.0
    orders = multipoles.orders if observer else multipoles.orders[:1]
    speeds, shares = multipoles.in_bins(np.geomspace(slowest, multipoles.escape, SPEED_BINS + 1))
    kernel = _kernel(orders, speeds, observer, -1, v_min)
    return float(np.sum(shares[:, : len(orders)] * kernel * eval_legendre(orders, 0)))


def mean_pair_speed(populations: Sequence[DistributionFunction], log_r: float, power: float) -> float:
    """Return ⟨|v₁ − v₂|^power⟩ over the pairs of particles at one radius, drawn from all of these populations."""
    present = [own for own in populations if log_r < np.log(own.core.well.axis.edge)]
    log_densities = np.array([own.core.log_density(own.core.well.axis.t(np.array(log_r))) for own in present])
    densities = np.exp(log_densities - log_densities.max())
    each = [Multipoles.at(own, log_r, FOR_PAIRS) for own in present]
    top, bottom = max(own.escape for own in each), min(own.slowest for own in each)
    edges = top * np.exp(-np.arange(0, np.log(top / bottom), LOG_SPEED_STEP))[::-1]
    speeds = (edges[1:] + edges[:-1]) / 2
    shares = sum(density * own.in_bins(edges)[1] for density, own in zip(densities, each, strict=True))
    shares = shares / np.sum(shares, axis=0)[0]
    # The bins are uniform in ln v, so the kernel depends only on how many lie between the two speeds.
    kernel = _kernel(each[0].orders, speeds[::-1] / speeds[-1], 1.0, power)
    kernel[1:] *= 2  # either particle may be the faster
    of_faster = shares * speeds[:, None] ** power
    columns = zip(of_faster.T, kernel.T, shares.T, strict=True)
    return float(sum(fast @ np.convolve(own, slow)[: len(speeds)] for fast, own, slow in columns))


def log_pair_speeds(populations: Sequence[DistributionFunction], power: float, low: float, high: float) -> Function:
    """Return ln of `mean_pair_speed` as a function of ln r, which is needed from `low` to `high`."""
    widest = max((own.core for own in populations), key=lambda core: core.well.axis.edge)
    axis, mesh = widest.well.axis, widest.mesh
    last = min(float(axis.t(np.array(high))), mesh[-1], np.log(axis.edge) + 6)
    t = uniform_mesh(min(max(low, mesh[0]), last - 3), last, RADIUS_STEP)
    curve = Curve.through(t, np.log([mean_pair_speed(populations, log_r, power) for log_r in axis.log_r(t)]))
    return lambda log_r: curve(np.minimum(axis.t(log_r), last))
