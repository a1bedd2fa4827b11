"""Colours, sizes and axis labels. Each is set on its artist, since Matplotlib's settings belong to the user."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator

from qpfit.thread_safety import one_at_a_time

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
LABEL_SIZE = 10  # points
TITLE: dict[str, Any] = {"size": 11, "y": 1.0}


def legend(ax: Axes, **options: Any) -> None:
    """Add a small legend without a frame, unless `options` say otherwise."""
    ax.legend(**{"fontsize": 8.5, "frameon": False} | options)


def keep_data_clear(ax: Axes) -> None:
    """Stretch the y axis until no point, curve or bar that it shows lies under the legend or a note."""
    covers = [own for own in (ax.get_legend(), *ax.texts) if own and own.get_transform() is not ax.transData]
    lines = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
    bars = [
        bar for own in ax.collections if isinstance(own, LineCollection) for bar in own.get_segments() if len(bar) == 2
    ]
    lines += [np.linspace(np.array(bars)[:, 0], np.array(bars)[:, 1], 12).reshape(-1, 2)] if bars else []
    if not covers or not lines:
        return
    to_axes = ax.transAxes.inverted()
    with np.errstate(all="ignore"):
        ax.get_ylim()  # settles any automatic limits
        x, y = (ax.transData + to_axes).transform(np.vstack(lines)).T
    low, high = 0.0, 1.0
    for box in (to_axes.transform_bbox(own.get_window_extent()).padded(0.015) for own in covers):
        beneath = y[(x > box.x0) & (x < box.x1) & (y >= 0) & (y <= 1)]
        if not np.any((beneath > box.y0) & (beneath < box.y1)) or box.height > 0.6:
            continue
        if box.y0 + box.y1 > 1:
            high = max(high, beneath.max() / box.y0)
        else:
            low = min(low, 1 - (1 - beneath.min()) / (1 - box.y1))
    if (low, high) != (0, 1):
        ax.set_ylim((ax.transAxes + ax.transData.inverted()).transform([[0, low], [0, high]])[:, 1].tolist())


def plain_log_ticks(axis: Axis) -> None:
    """Give a short logarithmic axis a few plain labels. Matplotlib's own overlap where it spans about a decade."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 2.2:
        axis.set_major_locator(LogLocator(subs=(1, 3) if decades > 1.5 else (1, 2, 5) if decades > 0.6 else "all"))
        axis.set(major_formatter="{x:g}", minor_formatter="")


def size_labels(ax: Axes) -> None:
    """Fix the size of all labels, on colour bars and second axes too, for the overview's fixed margins."""
    for own in (ax, *ax.child_axes):
        own.tick_params(which="both", labelsize=LABEL_SIZE)
        for axis in (own.xaxis, own.yaxis):
            axis.label.set_fontsize(LABEL_SIZE)
            axis.get_offset_text().set_fontsize(LABEL_SIZE)


@one_at_a_time()
def axis_label(name: str, unit: str) -> str:
    """An axis label. Units are set by Astropy, and never read as markup."""
    if unit in ("", "G = 1", "arcmin", "arcsec", "deg"):  # the angles' symbols are too small to read
        return f"{name} [{unit}]" if unit else name
    from astropy import units as u

    try:
        return f"{name} [{u.Unit(unit).to_string('latex_inline')}]"
    except ValueError:
        return f"{name} [{unit.replace('$', '')}]"
