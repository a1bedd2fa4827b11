"""The kinematics' residuals, as the figures of a fit and of a system draw them."""

import numpy as np
from matplotlib.axes import Axes

from qpfit.measurements.comparison import Comparison
from qpfit.numerics.arrays import Array

LEAST_REACH = 3.5  # of the axis, in errors
MOST_POINTS = 1500  # of one table


def in_errors(c: Comparison) -> Array:
    """Return data − model for each row, over its error on the model's side."""
    assert c.error is not None
    return (c.value - c.predicted) / np.where(c.value > c.predicted, *c.error)


def draw_residuals(ax: Axes, rows: list[tuple[Array, Comparison, str]]) -> None:
    """Each entry has the radii as they are shown, their comparison and its colour."""
    ax.axhspan(-1, 1, color="0.85", lw=0, zorder=0.5)
    ax.axhline(0, color="0.4", lw=0.8)
    reach = LEAST_REACH
    for x, c, colour in rows:
        drawn, residuals = slice(None, None, len(x) // MOST_POINTS + 1), in_errors(c)
        ax.plot(x[drawn], residuals[drawn], "o", ms=3, color=colour, mfc=colour if c.fitted else "white")
        reach = max(reach, 1.15 * np.abs(residuals[np.isfinite(residuals)]).max(initial=0))
    ax.set(ylim=(-reach, reach), ylabel="Residual / error")
