"""Where a halo gives way to what falls into it, and to the mean density."""

import numpy as np

from qpfit.measurements.series import Series
from qpfit.numerics.bsplines import smoothed

# A halo steepens beyond the first slope. Infall goes as r^−1.5, and the mean density is level.
# All three are in dln ρ/dln r. The outskirt must be flatter than the second, and than the steepest slope by the third.
HALO_SLOPE, OUTSKIRT_SLOPE, LEAST_TURN = -2.6, -2.0, 1.0
OUTSKIRT, FEWEST_ROWS = 0.5, 8  # the last stretch of ln r, whose slope is taken; the rows that the test needs


def splashback_radius(density: Series) -> float | None:
    """The radius of the steepest slope, if the density clearly flattens again from there to its last row."""
    rows = density.take(density.value > 0)
    if len(rows) < FEWEST_ROWS or rows.error is None:
        return None
    log_r, noise = np.log(rows.radius), np.maximum(rows.error.mean(axis=0) / rows.value, 0.02)
    last = (log_r > log_r[-1] - OUTSKIRT) | (np.arange(len(rows)) >= len(rows) - 3)
    if np.ptp(log_r[last]) == 0 or last.all():
        return None
    (outskirt, _), covariance = np.polyfit(log_r[last], np.log(rows.value[last]), 1, w=1 / noise[last], cov="unscaled")
    t, log_density = smoothed(log_r, np.log(rows.value), noise)
    slopes, middles = np.diff(log_density) / np.diff(t), (t[1:] + t[:-1]) / 2
    steepest, outskirt = int(np.argmin(slopes)), outskirt - 2 * np.sqrt(covariance[0, 0])
    if slopes[steepest] > HALO_SLOPE or outskirt < max(OUTSKIRT_SLOPE, slopes[steepest] + LEAST_TURN):
        return None
    return float(np.exp(middles[steepest]))
