"""ln F tabulated on demand, for calls with very many points.

Only the part that is asked for is filled. A cell whose high differences do not promise the tolerance is never used:
its points go to a finer table, and in the end to the direct quadrature.
"""

from functools import partial, reduce
from threading import Lock

import numpy as np

from qpfit.components.energy import EnergyFunction, distribution
from qpfit.components.shared_nodes import distribution_on_grid
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.model.orbits import circular_orbit
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.blas import serial_blas
from qpfit.numerics.cores import for_chunks

TOLERANCE = 2e-7  # on the estimated error of ln F; the promise is 1e-6
LAGRANGE_ERROR = 5 / 1024  # of six-point interpolation at mid-cell, per unit sixth difference
KINK_ERROR = 0.008  # the same per unit eighth difference, where a sharp kernel leaves a kink in F
EDGE_ERROR = 8.0  # times either, beside y = 1, where such a kernel may leave a cusp between two nodes
WORTHWHILE = 40_000  # fewer points than this cost less directly
NODE_TOLERANCE = 1e-7  # on the relative error of F at the table's nodes
NODES_PER_POINT = 0.5  # a table that needs more direct quadratures than this is no saving
SHARED_NODES = 25  # so many nodes of a finer table cost as much as one direct quadrature
SCOUTS, SPARE_CELLS = 8000, (6, 4)  # so many points show which rows and columns to fill, with these to spare
FEW = 1500  # so many points that miss the table cost less directly than more table would
ROW_STEPS = (0.6, 1.0), (0.14, 0.1)  # δ, and the step: a sharper β(r) gives F a sharper bend with energy
COLUMN_STEP = 0.07  # in asinh(ln y / width), in the coarsest table
# Each level's least width in ln y; most h are smooth enough to hide a sharp kernel's edge.
NARROWEST = (0.1, 0.01, 0.001, 0.001, 0.001)
ROW_REACH, LOG_Y_REACH = 18.0, 60.0  # the table's half-widths: in t about the typical radius, and in ln y
UNKNOWN, GOOD, BAD = 0, 1, 2  # the states of a cell; `loops.interpolate_cells` takes 1 for GOOD


class DfTable:
    """A table of one part's ln F, filled on demand.

    Rows are uniform in t, the radius at which ψ = E; columns in asinh(ln y / width), with y = L²/(2 r_a² E). Each
    `level` halves both steps.
    """

    def __init__(self, part: Part, centre: float, h: EnergyFunction, level: int = 0) -> None:
        self.h, self.direct = h, partial(distribution, h, part.setting.kernel, part.anisotropy)
        spread = part.setting.kernel.spread
        assert spread is not None
        self.part, self.centre, self.level = part, centre, level
        self.width = float(np.clip(spread.width, NARROWEST[level], 4.0))
        row_step = np.interp(part.anisotropy.delta, *ROW_STEPS)
        self.steps = np.array([row_step, COLUMN_STEP]) / 2**level
        self.origin = np.array([centre - ROW_REACH, -np.arcsinh(LOG_Y_REACH / self.width)])
        shape = tuple((2 * np.array([ROW_REACH, -self.origin[1]]) / self.steps).astype(int))
        self.log_f, self.state = np.full(shape, np.nan), np.zeros(shape, np.int8)
        self.finer: DfTable | None = None
        self.lock = Lock()

    def __call__(self, height: Array, depth: Array, L: Array) -> Array:
        """Return F for orbits given by their height and depth in the well and their L, each (orbits,)."""
        height, depth, L = map(np.ascontiguousarray, (height, depth, L))
        with self.lock:
            scouts = slice(None, None, len(L) // SCOUTS + 1)
            self._fill_around(
                self._interpolate(*(x[scouts].copy() for x in (height, depth, L)))[1], NODES_PER_POINT * len(L)
            )
            values, cells = self._interpolate(height, depth, L)
            missed = np.flatnonzero(cells != -1)
            cells = cells[missed]
            if np.count_nonzero(self._have(cells, UNKNOWN)) > FEW:
                self._fill_around(cells, NODES_PER_POINT * len(missed))
                values[missed], cells = self._interpolate(height[missed], depth[missed], L[missed])
                missed, cells = missed[cells != -1], cells[cells != -1]
            is_bad = self._have(cells, BAD)
            if np.count_nonzero(is_bad) > FEW and self.level + 1 < len(NARROWEST):
                self.finer = self.finer or DfTable(self.part, self.centre, self.h, self.level + 1)
                rough, missed = missed[is_bad], missed[~is_bad]
                values[rough] = self.finer(height[rough], depth[rough], L[rough])
            if len(missed):
                values[missed] = self.direct(height[missed], depth[missed], L[missed])
            return values

    def _have(self, cells: Array, state: int) -> Mask:
        """Return which of the points lie on the table, in a cell of this state."""
        return (cells >= 0) & (self.state.take(cells) == state)

    def _interpolate(self, height: Array, depth: Array, L: Array) -> tuple[Array, Array]:
        """Return F, and for each point −1 if that is valid, −2 if it is off the table, or else its cell's index."""
        from qpfit.model.loops import interpolate_cells

        values, cells = np.empty(len(height)), np.empty(len(height), np.int32)
        t_of_z, log_scale = self.part.well.t_of_z.packed, np.log(2 * self.part.anisotropy.r_a**2)
        axes = self.origin[0], 1 / self.steps[0], self.origin[1], 1 / self.steps[1], log_scale, self.width

        def work(chunk: slice) -> None:
            orbits, scratch = (height[chunk], depth[chunk], L[chunk]), np.empty((2, 512))
            interpolate_cells(orbits, t_of_z, axes, self.log_f, self.state, scratch, values[chunk], cells[chunk])

        for_chunks(work, len(height), 32768)
        return values, cells

    def _fill_around(self, cells: Array, budget: float) -> None:
        """Fill a box of the table that holds those of the cells that are unknown."""
        wanted = np.unravel_index(cells[self._have(cells, UNKNOWN)], self.state.shape)
        if not len(wanted[0]):
            return
        # A cell needs the nodes from three before it to four after it.
        rows, columns = (
            np.arange(max(index.min() - spare - 3, 0), min(index.max() + spare + 5, size))
            for index, spare, size in zip(wanted, SPARE_CELLS, self.state.shape, strict=True)
        )
        if self.level and len(rows) * len(columns) > SHARED_NODES * budget:
            return
        log_f = self._fill_nodes(rows, columns, budget)
        error = _errors_down(log_f[:, 3:-3]) + _errors_down(log_f[3:-3].T).T
        error[:, np.abs(self.origin[1] / self.steps[1] + columns[3:-4] + 0.5) < 1.5] *= EDGE_ERROR
        is_good = (error < TOLERANCE) & np.isfinite(_largest(log_f, 8))
        self.state[np.ix_(rows[3:-4], columns[3:-4])] = np.where(is_good, GOOD, BAD)

    def _fill_nodes(self, rows: Array, columns: Array, budget: float) -> Array:
        """Fill these rows and columns of the table, and return their ln F.

        The nodes that need the direct quadrature are left NaN if there are more than `budget` of them, and more than
        FEW.
        """
        known = self.log_f[np.ix_(rows, columns)]  # these must stay: good cells outside the box may use them
        height, depth = self.part.well.height_and_depth(self.origin[0] + rows * self.steps[0])
        log_y = self.width * np.sinh(self.origin[1] + columns * self.steps[1])
        with serial_blas():
            F = distribution_on_grid(NODE_TOLERANCE, self.h, self.part.setting.kernel, height, depth, log_y)
        i, j = np.nonzero(np.isnan(F) & np.isnan(known))
        if len(i) <= max(budget, FEW):
            L = self.part.anisotropy.r_a * np.sqrt(2 * height[i] * np.exp(log_y[j]))
            F[i, j] = self.direct(height[i], depth[i], L)
        found = np.log(np.where((F > 0) & (np.inf > F), F, np.nan))
        log_f = self.log_f[np.ix_(rows, columns)] = np.where(np.isnan(known), found, known)
        return log_f


def _errors_down(log_f: Array) -> Array:
    """Return the estimated error of interpolating ln F along the first axis, in each cell three nodes from its ends."""
    sixth = np.diff(log_f, 6, axis=0)
    eighth = np.pad(np.diff(sixth, 2, axis=0), ((1, 1), (0, 0)), "edge")
    return _largest(np.maximum(LAGRANGE_ERROR * np.abs(sixth), KINK_ERROR * np.abs(eighth)), 2)


def _largest(values: Array, size: int) -> Array:
    """Return the largest value in each square of this size; NaN if the square holds one."""
    for _ in range(2):
        values = reduce(np.maximum, (values[shift : len(values) + shift + 1 - size] for shift in range(size))).T
    return values


class DistributionFunction:
    """F(E, L) of a whole model, with a table for each part that needs quadrature."""

    def __init__(self, core: Equilibrium) -> None:
        self.core = core
        self.tables: dict[Part, DfTable] = {}

    def __call__(self, E: Array, L: Array, exact: bool) -> Array:
        """Return F for one-dimensional E and L. Many points are interpolated in tables, unless `exact`."""
        height, depth = self.core.locate(E)
        exact = exact or len(L) < WORTHWHILE
        return reduce(np.add, (self.of_part(part, height, depth, L, exact) for part in self.core.parts))

    def of_part(self, part: AnyPart, height: Array, depth: Array, L: Array, exact: bool = False) -> Array:
        """Return one part's F, from its table unless `exact`."""
        if not isinstance(part, Part):
            return part.df(height, depth, L)
        if exact or part.setting.kernel.spread is None:
            values = part.df(height, depth, L)
        else:
            if part not in self.tables:
                self.tables[part] = DfTable(part, self.core.centre, part.h)
            values = self.tables[part](height, depth, L)
        if not part.h.is_non_negative:
            # F ≥ 0 was imposed on real orbits only. Beyond the circular one there is nothing, so F is zero.
            suspect = np.flatnonzero(values < 0)
            limit = circular_orbit(part.well, height[suspect], depth[suspect])[1]
            values[suspect[L[suspect] > limit]] = 0
        return values
