"""A table of circular speed or of potential as a series of enclosed mass."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qpfit.measurements.display import Display
from qpfit.measurements.noise import FLOOR, row_scatter
from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import gauss
from qpfit.units import MASS, Units

RESOLVED = 15.0  # rows of a potential are skipped until their difference is this many times its error
REVERSED = 6.0  # a step the wrong way by this many errors is no noise
WINDOW = 9  # rows over which the scatter is judged


def mass_from_speed(speeds: Series, units: Units | None = None) -> Series:
    """Return M(<r) = r v²/G, to be shown in these units."""
    mass, shown = speeds.radius * speeds.value**2, Display.of(MASS, units)
    error = None if speeds.error is None else 2 * mass * speeds.error / speeds.value
    return replace(speeds, role="mass", value=mass, error=error, edges=None, value_display=shown, amount="Msun")


def potential_errors(radius: Array, potential: Array, printed: Array) -> Array:
    """Return errors for a potential that has none: the larger of its rows' scatter and their rounding.

    `printed` are the numbers as given.
    """
    scatter = np.abs(row_scatter(np.log(radius), potential)[0])
    local = np.median(sliding_window_view(np.pad(scatter, WINDOW // 2, "reflect"), WINDOW), axis=1) / 0.675
    local = np.interp(np.linspace(0, 1, len(radius)), np.linspace(0, 1, len(local)), local)
    return np.maximum(local, _last_digit(printed) * np.abs(potential).max() / np.abs(printed).max() / np.sqrt(12))


def _last_digit(printed: Array) -> Array:
    """The place of each number's last digit, for a fixed count of significant digits or of decimals."""
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(printed), 1e-12 * np.abs(printed).max())))
    found = np.zeros(len(printed))
    for first in (leading, np.full(len(printed), leading.max())):
        for place in (first / 10**digits for digits in range(10)):
            if np.abs(printed / place - np.round(printed / place)).max() < 1e-5:
                found = np.maximum(found, place)
                break
    return found


def first_reversal(potential: Array, error: Array) -> int | None:
    """The row at which a potential clearly turns back, if it does."""
    steps = np.diff(potential) * np.sign(potential[-1] - potential[0]) / (np.hypot(error[1:], error[:-1]) + 1e-300)
    return int(np.argmax(steps < -REVERSED)) + 1 if np.any(steps < -REVERSED) else None


def mass_from_potential(source: str, radius: Array, potential: Array, error: Array) -> Series:
    """Return the enclosed mass between rows of a potential that differ by well over their errors.

    Each difference between two rows is ∫ M/r dln r, whatever the potential's sign and zero.
    """
    rising, kept = potential * np.sign(potential[-1] - potential[0]), [len(radius) - 1]
    for row in range(len(radius) - 2, -1, -1):
        if rising[kept[-1]] - rising[row] > RESOLVED * np.hypot(error[row], error[kept[-1]]):
            kept.append(row)
    rows = kept[::-1]
    log_r, (nodes, weights) = np.log(radius[rows]), gauss(6)
    width, middle = np.diff(log_r), np.exp(log_r[1:] + log_r[:-1]) ** 0.5
    places = log_r[:-1, None] + width[:, None] * nodes
    mass = np.diff(rising[rows]) * middle / width
    errors = np.maximum(np.hypot(error[rows][1:], error[rows][:-1]) * middle / width, FLOOR * mass)
    rule = places, weights * middle[:, None] / np.exp(places)
    return Series("mass", source, middle, mass, np.array([errors] * 2), rule=rule)
