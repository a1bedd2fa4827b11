"""The radial period and the radial action of any orbit, from a table over E and L that is filled on demand."""

from dataclasses import dataclass, field

import numpy as np

from qpfit.model.orbits import circular_orbit, radial_period_and_action
from qpfit.numerics.arrays import Array
from qpfit.numerics.cores import for_chunks
from qpfit.profiles.well import Well

# Rows are uniform in the ln r at which ψ = E, and columns in ln(1 − ln(L/L_circ)). With these steps, quintic
# interpolation meets the isochrone's closed forms to 1e-7.
ROW_STEP, COLUMN_STEP, COLUMNS = 0.08, 0.06, 50
FIRST_COLUMN = 0.25 * COLUMN_STEP  # short of the circular orbit, where the integrals degenerate
CIRCULARITIES = np.exp(-np.expm1(FIRST_COLUMN + COLUMN_STEP * np.arange(COLUMNS)))
DEEPEST = 200.0  # |ln r| beyond which the integrals overflow
ROWS_AT_ONCE = 64  # energies whose orbits are integrated together


@dataclass(frozen=True, eq=False)
class RadialMotion:
    """The radial periods and actions of the orbits in one potential.

    Arrays are one-dimensional. Where no orbit has that E and L, the answer is NaN.
    """

    well: Well  # without an edge, since an orbit may pass that of a model
    _rows: dict[int, Array] = field(default_factory=dict, init=False)

    def period(self, E: Array, L: Array) -> Array:
        """Return the time from one pericentre to the next."""
        return self._interpolated(E, L, is_action=False)

    def action(self, E: Array, L: Array) -> Array:
        """Return J_r = (1/π) ∫ v_r dr, from the pericentre to the apocentre."""
        return self._interpolated(E, L, is_action=True)

    def _interpolated(self, E: Array, L: Array, is_action: bool) -> Array:
        from qpfit.model.loops import interpolate_orbits

        well, values = self.well, np.full(len(E), np.nan)
        is_bound = (E > 0) & (well.span > E)
        if not is_bound.any():
            return values
        ends = np.array([E.max(where=is_bound, initial=0), E.min(where=is_bound, initial=np.inf)])
        first, last = np.floor(well.t_of_energy(ends, well.span - ends).clip(-DEEPEST, DEEPEST) / ROW_STEP).astype(int)
        table = self._table(range(first - 3, last + 5))
        log_circular, logs = table[:, 0, 0].copy(), table[:, 2 if is_action else 1].copy()
        axes = (first - 3) * ROW_STEP, ROW_STEP, FIRST_COLUMN, COLUMN_STEP

        def work(chunk: slice) -> None:
            orbits = E[chunk], L[chunk]
            interpolate_orbits(
                orbits, well.span, well.t_of_z.packed, axes, log_circular, logs, is_action, values[chunk]
            )

        for_chunks(work, len(E), 32768)
        return values

    def _table(self, rows: range) -> Array:
        """Return (rows, 3, columns): ln L_circ, ln T_r, and ln of J_r/(L_circ − L), which stays finite."""
        missing = [row for row in rows if row not in self._rows]
        for start in range(0, len(missing), ROWS_AT_ONCE):
            some = missing[start : start + ROWS_AT_ONCE]
            height, depth = self.well.height_and_depth(ROW_STEP * np.array(some)[:, None])
            t_circular, L_circular = circular_orbit(self.well, height, depth)
            period, action = radial_period_and_action(self.well, height, depth, t_circular, L_circular * CIRCULARITIES)
            found = np.broadcast_arrays(L_circular, period, action / (L_circular * (1 - CIRCULARITIES)))
            self._rows.update(zip(some, np.log(np.stack(found, axis=1)), strict=True))
        return np.array([self._rows[row] for row in rows])
