"""Draw phase-space points from a model by inverting tabulated distributions; see `velocities` for the scheme."""

from functools import lru_cache

import numpy as np

from qpfit.model.df_table import DfTable
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.model.local_velocities import LocalSampler
from qpfit.model.part import Part
from qpfit.model.velocities import EnergyCells, inverse_table, mixture_weights, row_curve, typical_xi
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.cores import for_chunks
from qpfit.numerics.quadrature import graded_mesh, log_cumulative, uniform_mesh

# The steps in t of the radius' cells and of the velocities' rows, the step of `EnergyCells`, and the cells of angle.
# Each resolution biases σ by 1e-4 or less.
RADIUS_STEP, ROW_STEP, ENERGY_STEP, ANGLE_CELLS = 0.004, 0.04, 0.025, 4096
RESOLVED = 2e-4  # the mass-weighted error of the tabulated ρ and σ_r² at which refinement stops
UNSAMPLED = 1e-13  # the share of the mass that each end of an open radial range may leave out


class Sampler:
    """The sampler of a whole model between two radii.

    It draws a radius from the density, then a part, then a velocity from that part.
    """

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
        self.radius = inverse_table(np.exp(middle - middle.max()) * np.diff(edges), edges)

        shares = model.density_shares(mesh)
        importance = np.exp(log_shell(mesh) - inside[-1]) * shares
        built: dict[int, VelocitySampler | LocalSampler] = {}

        def build(chunk: slice) -> None:
            k, part = chunk.start, model.parts[chunk.start]
            if isinstance(part, LocalPart):
                built[k] = LocalSampler(part, mesh, rarity)
            else:
                built[k] = VelocitySampler(part, model.centre, mesh, rarity * _rarity(shares[k]), importance[k])

        for_chunks(build, len(shares), 1)
        self.parts = [built[k] for k in range(len(shares))]
        if len(self.parts) > 1:
            t = graded_mesh(mesh, ROW_STEP * rarity / 4)
            self.row = row_curve(t)
            self.choice = inverse_table(model.density_shares(t).T, np.arange(float(len(self.parts))))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
        """Return the radius r and the velocities v_r and v_T of random particles, each (count,)."""
        from qpfit.model.loops import invert

        invert(self.radius, t := rng.random(count))
        r = np.exp(self.model.well.axis.log_r(t))
        v_r, v_t = np.empty(count), np.empty(count)
        for part, members in zip(self.parts, self._members(rng, t), strict=True):
            part.fill(rng, members, t, r, v_r, v_t)
        return r, v_r, v_t

    def _members(self, rng: np.random.Generator, t: Array) -> list[Array]:
        """The particles of each part, which is picked by its share of the density at their radii."""
        from qpfit.model.loops import choose_parts

        if len(self.parts) == 1:
            return [np.arange(len(t))]
        choose_parts(self.choice, self.row, t, rng.random((2, len(t))), chosen := np.empty(len(t), np.int16))
        sizes = np.bincount(chosen, minlength=len(self.parts))
        return np.split(np.argsort(chosen, kind="stable"), np.cumsum(sizes)[:-1])


def _rarity(share: Array) -> Array:
    """How much wider a part's rows may be where it has this share of the density."""
    return np.maximum(share, 1e-3) ** -0.25


class VelocitySampler:
    """The sampler of one `Part`'s velocities.

    `importance` is the share of the model's mass that the part has per unit t of `mesh`, and `rarity` widens the
    tables' rows where particles are few.
    """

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
        log_u, probability = mixture_weights(part, part.well.axis.log_r(t))
        mixture = inverse_table(probability, np.exp(log_u))
        self.inverses = inverse_table(cells.mass, cells.edges), mixture, _angle_table(part.setting.b)
        xi = typical_xi(part, t)  # its last value is repeated, for a radius on the last row
        self.curves = row_curve(t), xi[np.r_[: len(t), -1]], part.well.log_height.packed

    def fill(self, rng: np.random.Generator, members: Array, t: Array, r: Array, v_r: Array, v_t: Array) -> None:
        """Draw v_r and v_T in place for the particles with the indices `members`, at the radial coordinates t."""
        from qpfit.model.loops import draw_velocities

        while len(members):
            uniform = rng.random((4, len(members)))
            draw_velocities(self.inverses, self.curves, self.part.anisotropy.r_a, members, t, r, uniform, v_r, v_t)
            if self.proposal is None:
                return
            members = members[self._rejected(rng, t[members], r[members], v_r[members], v_t[members])]

    def _rejected(self, rng: np.random.Generator, t: Array, r: Array, v_r: Array, v_t: Array) -> Mask:
        """Return which draws from the larger, proposed energy function to reject, so that the rest follow F."""
        kinetic = (v_r**2 + v_t**2) / 2
        height, depth = self.part.well.height_and_depth(t)
        orbit = height - kinetic, depth + kinetic, r * v_t
        proposed, wanted = (table(*orbit) if len(t) > 500 else table.direct(*orbit) for table in self.tables)
        return rng.random(len(t)) * proposed > wanted


@lru_cache(maxsize=16)
def _angle_table(b: float) -> tuple[Array, Array, Array]:
    """Return the table from which to draw y = artanh(v_r/v), for the mixture's exponent b.

    y has the density sech^(2 − 2b) y, which has no singular end.
    """
    power = 2 - 2 * b
    scale = 1 / np.sqrt(power)
    edges = scale * np.sinh(np.linspace(-1, 1, ANGLE_CELLS + 1) * np.arcsinh(min(1 + 25 / power, 300) / scale))
    return inverse_table(np.cosh((edges[1:] + edges[:-1]) / 2) ** -power * np.diff(edges), edges)
