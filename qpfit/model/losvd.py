"""Line-of-sight velocity distributions.

At a point on the line, v_los = w·X. The speed w = √(2(ψ − Q)) and the factor X, which holds the direction and the
anisotropy, are independent (see `velocities`). So the profile is a sum of products of two tabulated densities: it is
non-negative and normalised by construction, and F itself is never evaluated.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaln, expit

from qpfit.model.equilibrium import AnyPart
from qpfit.model.local_velocities import LocalProfile
from qpfit.model.part import Part
from qpfit.model.projection import Projector
from qpfit.model.velocities import EnergyCells, mixture_weights, typical_xi
from qpfit.numerics.arrays import Array, softplus
from qpfit.numerics.cores import for_chunks
from qpfit.numerics.quadrature import gauss, panel_rule

# The tables' intervals in the tilt, the cosine Y, the factor X and the speed w, and the step of `EnergyCells`.
# Each resolution keeps its bias of the fourth moment near 2e-5.
TILTS, COSINES, FACTOR_CELLS, SPEED_CELLS, ENERGY_STEP = 96, 1024, 900, 4096, 0.008
NEGLIGIBLE_COLUMN = 1e-9  # a node of the line with less than this share of Σ is left out
NARROWEST = 1e-3  # times the rms; a profile whose Gaussian would be narrower is so peaked that none fits best
# Edges in ln ux, within which the kernel is condensed to two nodes.
LOG_UX_BINS = np.array([-2.0, -0.5, 1.0, 2.5, 4.0, 6.0, 9.0])


def cosine_cdf(b: float, y: Array, tilts: int) -> Array:
    """Return P(|Y| < y), for the cosine Y between the sight line and a direction drawn from sin^(−2b).

    It is (tilts + 1, len(y)), and y must end at 1. Rows are uniform in the tilt between the sight line and that
    distribution's axis, from 0 to 90°.
    """
    if b == 0:
        return np.tile(y, (tilts + 1, 1))
    opening, (nodes, weights) = np.arccos(y[:-1])[:, None], gauss(20)
    cdf = np.ones((tilts + 1, len(y)))
    cdf[0] = betainc(0.5, 1 - b, y**2)
    for row, tilt in enumerate(np.linspace(0, np.pi / 2, tilts + 1)[1:], 1):
        # The cone about the sight line holds whole circles of latitude, then arcs of them.
        whole = betainc(1 - b, 0.5, np.sin(np.maximum(opening[:, 0] - tilt, 0)) ** 2)
        half = np.minimum(opening, tilt)
        polar = np.maximum(opening, tilt) - half * np.cos(np.pi * nodes)
        sin = np.sin(polar)
        arc = np.arccos(np.clip((y[:-1, None] - np.cos(polar) * np.cos(tilt)) / (sin * np.sin(tilt)), -1, 1))
        partial = (half * sin ** (1 - 2 * b) * arc) @ (weights * np.sin(np.pi * nodes))
        cdf[row, :-1] = 1 - whole - 2 * partial * np.exp(-betaln(1 - b, 0.5))
    cdf[:, y == 0] = 0
    return np.clip(np.maximum.accumulate(cdf, axis=1), 0, 1)


@lru_cache(maxsize=16)
def _cosine_cdf(b: float) -> Array:
    return cosine_cdf(b, np.linspace(0, 1, COSINES + 1), TILTS)


def two_nodes(mean: Array, variance: Array, third: Array) -> tuple[Array, Array]:
    """Gauss nodes and weights, each (..., 2), of a variable in (0, 1) with these central moments."""
    lean = third / (2 * variance)
    reach = np.sqrt(lean**2 + variance)
    nodes = (mean + lean)[..., None] + reach[..., None] * [-1, 1]
    return np.clip(nodes, 0, 1), (1 + (lean / reach)[..., None] * [1, -1]) / 2


def _condense(log_ux: Array, weights: Array) -> tuple[Array, Array]:
    """Return two Gauss nodes in a = 1/(1 + ux) for each bin of ln ux, and their weights, each (radii, nodes).

    Velocity moments to the sixth are cubics in a, so they stay exact.
    """
    a = np.exp(-softplus(log_ux))
    if a.shape[1] == 1:
        return a, weights
    bins = len(LOG_UX_BINS) + 1
    index = (LOG_UX_BINS.searchsorted(log_ux) + bins * np.arange(len(a))[:, None]).ravel()
    a, weights = a.ravel(), weights.ravel()

    def total(values: Array | float) -> Array:
        return np.bincount(index, weights * values, minlength=bins * len(log_ux))

    mass = total(1.0)
    mean = total(a) / (mass + 1e-300)
    offset = a - mean[index]
    variance = total(offset * offset) / (mass + 1e-300) + 1e-60
    nodes, shares = two_nodes(mean, variance, total(offset * offset * offset) / (mass + 1e-300))
    return nodes.reshape(len(log_ux), -1), (mass[:, None] * shares).reshape(len(log_ux), -1)


class _PartProfile:
    """One part's contribution to a line profile. `column` is its share of the whole column at each node."""

    def __init__(self, part: Part, column: Array, log_r: Array, sin2: Array, cos2: Array) -> None:
        from qpfit.model.loops import direction_density

        t, b = part.well.axis.t(log_r), part.setting.b
        log_u, probability = mixture_weights(part, log_r)
        a, probability = _condense(log_u + part.anisotropy.log_x(log_r)[:, None], probability)
        stretch2 = cos2[:, None] + sin2[:, None] * a + 1e-200
        tilt2 = sin2[:, None] * a / stretch2
        levels = np.sin(np.linspace(0, np.pi / 2, TILTS + 1)) ** 2
        row = levels[1:-1].searchsorted(tilt2)
        blend = (tilt2 - levels[row]) / np.diff(levels)[row]  # linear in sin², which keeps ⟨Y²⟩ exact
        largest = np.sqrt(np.where(probability > 1e-10, stretch2, 0).max(axis=1))[:, None]
        typical = 0.25 * np.sqrt((probability * stretch2).sum(axis=1) / (3 - 2 * b))[:, None]
        self.edges = typical * np.sinh(np.arcsinh(largest / typical) * np.linspace(0, 1 + 1e-12, FACTOR_CELLS + 1))
        self.density = direction_density(self.edges, np.sqrt(stretch2), probability, row, blend, _cosine_cdf(b))

        for refinement in (1, 4, 16):
            cells = EnergyCells.at(part, part.h, t, ENERGY_STEP / refinement)
            if column @ np.abs(cells.mass.sum(axis=1) - 1) < 1e-5:
                break
        height = part.well.height_and_depth(t)[0][:, None]
        speeds = np.sqrt(2 * height * expit(typical_xi(part, t)[:, None] + cells.edges))
        share = cells.mass / cells.mass.sum(axis=1, keepdims=True) * column[:, None]
        tail = np.cumsum((share / (speeds[:, 1:] + speeds[:, :-1]))[:, ::-1], axis=1)[:, ::-1]
        self.scale = 1 / np.sqrt(2 * cells.mean_gap)
        # The grid ends on the escape speed, where h may be singular.
        scaled = speeds * self.scale[:, None]
        places = scaled / (1 + scaled)
        self.top = places[:, -1] * (1 - 1e-9)
        grid = np.linspace(0, 1, SPEED_CELLS + 1)
        rows = zip(self.top, places, tail, strict=True)
        self.tail = np.array([np.interp(top * grid, place, np.append(row, 0)) for top, place, row in rows])
        self.escape = float(speeds.max())

    def add_to(self, density: Array, speeds: Array) -> None:
        """Add the part's probability density at each of the `speeds` |v| to `density`, in place."""
        from qpfit.model.loops import product_density

        product_density(speeds, self.edges, self.density, self.scale, self.top, self.tail, density)


def _profile_of(part: AnyPart, *nodes: Array) -> _PartProfile | LocalProfile:
    return _PartProfile(part, *nodes) if isinstance(part, Part) else LocalProfile(part, *nodes)


class LineProfile:
    """The distribution of v_los, or of the proper motion pmr or pmt, at one projected radius."""

    def __init__(self, projector: Projector, log_R: float, direction: str = "los") -> None:
        model = projector.model
        lines = projector.sightlines(np.array([log_R]), column_left=16.0, step=0.25)
        # cos2 is of the angle between the radius and the direction of the velocity.
        zero = np.zeros_like(lines.cos2[0])
        angles = {"los": (lines.sin2[0], lines.cos2[0]), "pmr": (lines.cos2[0], lines.sin2[0]), "pmt": (zero + 1, zero)}
        log_r, (sin2, cos2) = lines.log_r[0], angles[direction]
        columns = projector.column_weights(lines)[1] * model.density_shares(model.well.axis.t(log_r))
        used = columns > NEGLIGIBLE_COLUMN
        columns /= columns[used].sum()
        self.parts = [
            _profile_of(part, column[nodes], log_r[nodes], sin2[nodes], cos2[nodes])
            for part, column, nodes in zip(model.parts, columns, used, strict=True)
            if nodes.any()
        ]
        self.escape = max(part.escape for part in self.parts)

    def __call__(self, v: Array) -> Array:
        """Return the probability density at each velocity v, which is zero from the escape speed on."""
        bound = np.abs(v) < self.escape
        speeds, index = np.unique(np.abs(v[bound]), return_inverse=True)
        found = np.zeros(len(speeds))

        def work(chunk: slice) -> None:
            for part in self.parts:
                part.add_to(found[chunk], speeds[chunk])

        for_chunks(work, len(speeds), 16)
        values = np.where(np.isnan(v), np.nan, 0.0)
        values[bound] = found[index]
        return values

    def h4(self, sigma: float) -> float:
        """The Gauss–Hermite coefficient of van der Marel & Franx (1993), about the Gaussian that makes h₂ zero."""
        edges = np.append(0, np.geomspace(1e-4 * sigma, min(self.escape, 12 * sigma), 24))
        v, weights = (part.ravel() for part in panel_rule(edges, 5))
        width, h4 = gauss_hermite(v, (self(v) * weights)[None], np.array([sigma]))
        return float(h4[0]) if width[0] > NARROWEST * sigma else np.nan


def gauss_hermite(speeds: Array, shares: Array, guess: Array) -> tuple[Array, Array]:
    """Return the Gauss–Hermite σ and h₄, each (lines,), of profiles with these shares (lines, n) at speeds (n,).

    σ is the width of the Gaussian that makes h₂ zero, which Newton's method seeks from the `guess`.
    """
    log_width = np.log(guess)
    for _ in range(40):
        w2 = np.outer(np.exp(-2 * log_width), speeds**2)
        weighted = shares * np.exp(-w2 / 2)
        total = weighted.sum(axis=1) + 1e-300
        second, fourth = (weighted * w2).sum(axis=1) / total + 1e-300, (weighted * w2 * w2).sum(axis=1) / total
        # h₂ ∝ 2⟨w²⟩ − 1. The slope of ln⟨w²⟩ by ln σ is −1 for a Gaussian, and may vanish for a sharp peak.
        step = np.clip(np.log(np.abs(2 * second)) / np.maximum(2 + second - fourth / second, 0.05), -0.5, 0.5)
        if not np.abs(step).max() > 1e-8:
            break
        log_width = log_width + step
    return np.exp(log_width), (4 * fourth - 12 * second + 3) / np.sqrt(24)
