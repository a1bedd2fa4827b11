"""Draw phase-space points from a model by inverting tabulated distributions; see `velocities` for the scheme."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qpfit.model.df_table import DfTable
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.part import Part
from qpfit.model.velocities import EnergyCells, mixture_weights, typical_xi
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.curves import Curve, Packed
from qpfit.numerics.quadrature import graded_mesh, log_cumulative, uniform_mesh

# Each resolution biases σ by 1e-4 or less.
RADIUS_STEP, ROW_STEP, ENERGY_STEP, ANGLE_CELLS = 0.004, 0.04, 0.025, 4096
RESOLVED = 2e-4  # the mass-weighted error of the tabulated ρ and σ_r² at which refinement stops
UNSAMPLED = 1e-13  # the share of the mass that each end of an open radial range may leave out


@dataclass(frozen=True, eq=False)
class Inverse:
    """Rows of a cumulative distribution on shared cells."""

    cdf: Array
    guide: Array
    edges: Array
    spread: bool

    @classmethod
    def of(cls, mass: Array, edges: Array, spread: bool = True) -> "Inverse":
        from qpfit.model.loops import search_guide

        mass = np.atleast_2d(mass)
        cdf = np.zeros((len(mass), mass.shape[1] + 1))
        np.cumsum(mass, axis=1, out=cdf[:, 1:])
        cdf /= cdf[:, -1:]
        return cls(cdf, search_guide(cdf, 256 if len(mass) > 1 else 16384), edges, spread)

    def __call__(self, rows: Array, uniform: Array) -> Array:
        from qpfit.model.loops import draw

        return draw(self.cdf, self.guide, self.edges, rows, uniform, self.spread)


class Sampler:
    """Draws a radius from the density, then a part, then a velocity from that part."""

    def __init__(self, model: Equilibrium, r_min: float, r_max: float) -> None:
        self.model, axis = model, model.well.axis

        def log_shell(t: Array) -> Array:
            return model.log_density(t) + axis.log_volume(t)

        low = float(axis.t(np.log(r_min))) if r_min > 0 else -np.inf
        high = float(axis.t(np.log(r_max))) if r_max < axis.edge else np.inf
        anchor = np.clip(model.centre, low, high)
        mesh = uniform_mesh(max(low, anchor - 100), min(high, anchor + 100), 0.1)
        inside = log_cumulative(log_shell, mesh, start=-np.inf)
        outside = log_cumulative(log_shell, mesh, from_right=True, start=-np.inf)
        self.mass = float(np.exp(inside[-1]))
        kept = np.flatnonzero(np.minimum(inside, outside) > inside[-1] + np.log(UNSAMPLED))
        mesh = mesh[kept[0] - 1 : kept[-1] + 2]
        self.max_radius = float(np.exp(axis.log_r(mesh[-1])))

        rarity = np.exp(np.minimum((log_shell(mesh).max() - log_shell(mesh)) / 6, 2))
        edges = graded_mesh(mesh, RADIUS_STEP * rarity)
        middle = log_shell((edges[1:] + edges[:-1]) / 2)
        self.radius = Inverse.of(np.exp(middle - middle.max()) * np.diff(edges), edges)

        shares = model.density_shares(mesh)
        importance = np.exp(log_shell(mesh) - inside[-1]) * shares
        self.parts = [
            VelocitySampler(part, model.centre, mesh, rarity, mass)
            for part, mass in zip(model.parts, importance, strict=True)
        ]
        if model.is_sum:
            t = graded_mesh(mesh, ROW_STEP * rarity / 4)
            self.row = _row_curve(t)
            self.choice = Inverse.of(model.density_shares(t).T, np.arange(float(len(self.parts))), spread=False)

    def fill(self, rng: np.random.Generator, rotation: float, positions: Array, velocities: Array) -> None:
        from qpfit.model.loops import orient

        count = len(positions)
        t = self.radius(np.zeros(count, np.int64), rng.random(count))
        r = np.exp(self.model.well.axis.log_r(t))
        v_r, v_t = np.empty(count), np.empty(count)
        for part, members in zip(self.parts, self._members(rng, t), strict=True):
            v_r[members], v_t[members] = part(rng, t[members], r[members])
        orient(r, v_r, v_t, rng.random((4, count)), rotation, positions, velocities)

    def _members(self, rng: np.random.Generator, t: Array) -> Sequence[Array | slice]:
        """The particles of each part, which is picked by its share of the density at their radii."""
        if not self.model.is_sum:
            return [slice(None)]
        uniform = rng.random((2, len(t)))
        chosen = self.choice(_rows(self.row, t, uniform[0]), uniform[1]).astype(np.int16)
        sizes = np.bincount(chosen, minlength=len(self.parts))
        return np.split(np.argsort(chosen, kind="stable"), np.cumsum(sizes)[:-1])


def _row_curve(t: Array) -> Packed:
    return Curve.linear(t, np.arange(len(t)) * (1 - 1e-12)).packed


def _rows(row_curve: Packed, t: Array, uniform: Array) -> Array:
    """For each t, one of the two neighbouring rows of a table, by its linear weight."""
    from qpfit.numerics.compiled import curve_at

    return (curve_at(row_curve, t) + uniform).astype(np.int64)


class VelocitySampler:
    """Draws one part's velocities. `importance` is the share of the model's mass that it has per unit t of `mesh`."""

    def __init__(self, part: Part, centre: float, mesh: Array, rarity: Array, importance: Array) -> None:
        self.part = part
        # Falling β with signed weights may have h < 0 although F ≥ 0. Then draw from a larger h, and reject.
        self.proposal = None if part.h.is_non_negative else part.h.majorant()
        self.tables = [DfTable(part, centre, h) for h in (self.proposal, part.h)] if self.proposal else []
        for refinement in (1, 2) if self.proposal else (1, 2, 4, 8):
            t = graded_mesh(mesh, ROW_STEP * rarity / np.sqrt(refinement))
            cells = EnergyCells.at(part, self.proposal or part.h, t, ENERGY_STEP / refinement)
            gap = part.setting.order * np.exp(part.log_pressure(1)(t) - part.log_density(t))
            error = np.abs(cells.mass.sum(axis=1) - 1) + np.abs(cells.mean_gap / gap - 1)
            if np.trapezoid(error * np.interp(t, mesh, importance), t) < RESOLVED:
                break
        self.energy = Inverse.of(cells.mass, cells.edges)
        log_u, probability = mixture_weights(part, part.well.axis.log_r(t))
        self.mixture = Inverse.of(probability, np.exp(log_u), spread=False)
        self.angle = _angle_table(part.setting.b)
        self.row, self.typical_xi = _row_curve(t), Curve.linear(t, typical_xi(part, t)).packed

    def __call__(self, rng: np.random.Generator, t: Array, r: Array) -> tuple[Array, Array]:
        """v_r and v_T."""
        v_r, v_t = self._propose(rng, t, r)
        pending = np.arange(len(t) if self.proposal else 0)
        while len(pending):
            pending = pending[self._rejected(rng, t[pending], r[pending], v_r[pending], v_t[pending])]
            v_r[pending], v_t[pending] = self._propose(rng, t[pending], r[pending])
        return v_r, v_t

    def _propose(self, rng: np.random.Generator, t: Array, r: Array) -> tuple[Array, Array]:
        from qpfit.numerics.compiled import curve_at

        uniform = rng.random((4, len(t)))
        rows = _rows(self.row, t, uniform[0])
        xi = curve_at(self.typical_xi, t) + self.energy(rows, uniform[1])
        speed = np.sqrt(2 * np.exp(curve_at(self.part.well.log_height.packed, t)) / (1 + np.exp(-xi)))
        ux = self.mixture(rows, uniform[2]) * (r / self.part.anisotropy.r_a) ** 2
        growth = np.exp(self.angle(np.zeros(len(t), np.int64), uniform[3]))
        speed /= growth + 1 / growth
        return speed * (growth - 1 / growth), 2 * speed / np.sqrt(1 + ux)

    def _rejected(self, rng: np.random.Generator, t: Array, r: Array, v_r: Array, v_t: Array) -> Mask:
        kinetic = (v_r**2 + v_t**2) / 2
        height, depth = self.part.well.height_and_depth(t)
        orbit = height - kinetic, depth + kinetic, r * v_t
        proposed, wanted = (table(*orbit) if len(t) > 500 else table.direct(*orbit) for table in self.tables)
        return rng.random(len(t)) * proposed > wanted


@lru_cache(maxsize=16)
def _angle_table(b: float) -> Inverse:
    """v_r/v = tanh y has the density sech^(2 − 2b) y, which has no singular end."""
    power = 2 - 2 * b
    scale = 1 / np.sqrt(power)
    edges = scale * np.sinh(np.linspace(-1, 1, ANGLE_CELLS + 1) * np.arcsinh(min(1 + 25 / power, 300) / scale))
    return Inverse.of(np.cosh((edges[1:] + edges[:-1]) / 2) ** -power * np.diff(edges), edges)
