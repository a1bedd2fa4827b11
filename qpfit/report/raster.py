"""Turn a figure into a PNG quickly. Drawing is the slowest part of a simple command."""

import re
from collections.abc import Callable
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

from qpfit.numerics.arrays import Array
from qpfit.numerics.forks import beside

DPI, COMPRESSION = 105, 3  # dots per inch; the PNG's level of compression, from 0 to 9
UNLABELLED_RANGE = 100.0  # a logarithmic axis that spans less than this factor may need labels on its minor ticks
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Layer = Callable[[Figure], Figure]


def _paint_minor_ticks(ax: Axes) -> None:
    """Replace the minor ticks of a wide logarithmic axis by one row of markers, in a figure that will not be zoomed.

    Real ticks take half of the time of drawing.
    """
    marker: Any
    for axis, marker in ((ax.xaxis, TICKDOWN), (ax.yaxis, TICKLEFT)):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high > UNLABELLED_RANGE * low:
            places = [place for place in axis.get_minorticklocs() if low <= place <= high]
            axis.set_minor_locator(NullLocator())
            edge = [0] * len(places)
            x, y, transform = (
                (places, edge, ax.get_xaxis_transform())
                if axis is ax.xaxis
                else (edge, places, ax.get_yaxis_transform())
            )
            ax.add_artist(Line2D(x, y, ls="", marker=marker, ms=2, mew=0.6, c="k", transform=transform, clip_on=False))


class _Powers(LogFormatterSciNotation):
    """A formatter that writes 10ⁿ in Unicode.

    Parsing each such label as a formula would take a seventh of the time of drawing.
    """

    def __call__(self, x: float, pos: int | None = None) -> str:
        formula = super().__call__(x, pos)
        power = re.fullmatch(r"\$\\mathdefault\{10\^\{(-?\d+)\}\}\$", formula)
        return "10" + power[1].translate(SUPERSCRIPTS) if power else formula


def _write_powers_plainly(ax: Axes) -> None:
    for axis in (axis for own in (ax, *ax.child_axes) for axis in (own.xaxis, own.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            axis.set_major_formatter(_Powers())


def _pixels(size: tuple[float, float], layer: Layer) -> Array:
    """Draw a layer on a white figure of this size in inches, and return its RGBA pixels, (height, width, 4)."""
    # The canvas comes first, so that text which is measured during the layout need not be laid out again.
    canvas = FigureCanvasAgg(Figure(figsize=size, dpi=DPI, facecolor="white"))
    for ax in layer(canvas.figure).axes:
        _paint_minor_ticks(ax)
        _write_powers_plainly(ax)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def png_in_layers(size: tuple[float, float], first: Layer, second: Layer | None = None) -> bytes:
    """Return a PNG of one or two layers. Two are drawn on two cores, and must fill different parts of the figure."""
    if second is None:
        pixels = _pixels(size, first)
    else:
        with beside(lambda: _pixels(size, first)) as other:
            pixels = np.minimum(_pixels(size, second), other())
    buffer = BytesIO()
    imsave(buffer, pixels, format="png", dpi=DPI, origin="upper", pil_kwargs={"compress_level": COMPRESSION})
    return buffer.getvalue()
