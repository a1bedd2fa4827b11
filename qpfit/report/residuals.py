"""The kinematics' residuals and the rarer kinds of row, as the figures of a fit and of a system draw them."""

import numpy as np
from matplotlib.axes import Axes

from qpfit.measurements.comparison import Comparison
from qpfit.numerics.arrays import Array
from qpfit.report.style import axis_label

LEAST_REACH = 3.5  # the least half-height of the axis of residuals, in errors
MOST_POINTS = 1500  # that are drawn of one table; a longer one is thinned
OTHER_ROWS = {  # the title and the axis of the panel that each of these roles gets
    "h4": ("Shape of the line profile", "$h_4$"),
    "projected_mass": ("Projected mass", "M(<R)"),
    "v_circ": ("Rotation curve", "Circular speed"),
}


def draw_residuals(ax: Axes, rows: list[tuple[Array, Comparison, str]]) -> None:
    """Draw (data − model)/error. Each entry of `rows` has the radii as shown, their comparison and its colour."""
    ax.axhspan(-1, 1, color="0.85", lw=0, zorder=0.5)
    ax.axhline(0, color="0.4", lw=0.8)
    reach = LEAST_REACH
    for x, c, colour in rows:
        drawn, residuals = slice(None, None, len(x) // MOST_POINTS + 1), c.in_errors
        ax.plot(x[drawn], residuals[drawn], "o", ms=3, color=colour, mfc=colour if c.fitted else "white")
        reach = max(reach, 1.15 * np.abs(residuals[np.isfinite(residuals)]).max(initial=0))
    ax.set(ylim=(-reach, reach), ylabel="Residual / error")


def as_observed(c: Comparison) -> str:
    """Return the legend of a model's dispersions, where those differ from its own σ."""
    return "Gauss–Hermite σ" if c.is_gauss_hermite else "through the PSF"


def draw_other_rows(ax: Axes, rows: list[tuple[Array, Comparison, str, str]]) -> None:
    """Draw the data and the model for one role in OTHER_ROWS.

    Each entry of `rows` has the radii as shown, their comparison, a colour and a label.
    """
    role, shown = rows[0][1].role, rows[0][1].value_display
    for k, (x, c, colour, label) in enumerate(rows):
        drawn, is_new = slice(None, None, len(x) // MOST_POINTS + 1), label not in [row[3] for row in rows[:k]]
        errors, filling = None if c.error is None else shown(c.error[:, drawn]), "k" if c.fitted else "white"
        ax.errorbar(x[drawn], shown(c.value[drawn]), errors, fmt="o", ms=3, lw=0.7, color="k", mfc=filling, zorder=3)
        line = "-" if len(x) > 2 else "_"
        ax.plot(x[drawn], shown(c.predicted[drawn]), line, ms=18, mew=2, color=colour, label=label if is_new else None)
    if role == "h4":
        ax.axhline(0, color="0.6", lw=0.7)
    else:
        ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.set_ylabel(axis_label(OTHER_ROWS[role][1], shown.unit))
