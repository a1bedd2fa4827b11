"""A system's figure: its masses by parts, and each population's motions."""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qpfit.errors import InputError
from qpfit.measurements.comparison import Comparison
from qpfit.model.system import parts_of, units_of
from qpfit.numerics.arrays import Array
from qpfit.report.figure import BANNERS, DRAWING
from qpfit.report.panels import SPEEDS
from qpfit.report.raster import png_in_layers
from qpfit.report.residuals import OTHER_ROWS, as_observed, draw_residuals
from qpfit.report.style import (
    BLUE,
    GREEN,
    ORANGE,
    PINK,
    SKY,
    TITLE,
    YELLOW,
    axis_label,
    keep_data_clear,
    legend,
    size_labels,
)
from qpfit.report.system import ReportedSystem
from qpfit.report.tables import TableColumns
from qpfit.thread_safety import one_at_a_time
from qpfit.units import DENSITY, LENGTH, MASS, NUMBER, SURFACE_DENSITY, VELOCITY, Dimension, attach, strip

LAYOUT = [
    ["rotation_curve", "mass", "density"],
    [".", ".", "."],
    ["surface_density", "dispersions", "beta"],
    ["surface_density", "dispersion_residuals", "beta"],
]
HEIGHTS = [3, 0.75, 2.1, 0.9]  # relative, of the rows of LAYOUT
TITLES = {
    "rotation_curve": "Rotation curve",
    "mass": "Enclosed mass",
    "density": "Density",
    "surface_density": "Surface density",
    "dispersions": "Dispersions",
    "dispersion_residuals": "",
    "beta": "Anisotropy",
}
SIZE = 14.5, 8.2  # inches


def _text(label: str) -> str:
    """Return a user's label so that Matplotlib shows it plainly.

    It would read dollars as a formula, and hide a label that begins with an underscore.
    """
    return label.replace("$", r"\$").lstrip("_")


class SystemPanels:
    """The panels of a system's figure. Each draws on the axes that it is given, from the table of profiles.ecsv."""

    def __init__(self, reported: ReportedSystem, columns: TableColumns) -> None:
        self.reported, self.columns, self.units = reported, columns.values, units_of(reported.system)
        self.r = np.asarray(self.columns["radius"])
        self.colours = dict(zip(reported.system, cycle((BLUE, ORANGE, GREEN, PINK, YELLOW, SKY))))

    def _values(self, column: str, dimension: Dimension) -> Array:
        """Return a column as plain numbers in the system's own unit of length, which a population need not share."""
        return self._shown(strip(self.columns[column], dimension, self.units, column), dimension)

    def _shown(self, internal: Array, dimension: Dimension) -> Array:
        return np.asarray(attach(internal, dimension, self.units))

    def _curve(
        self, ax: Axes, column: str, dimension: Dimension, colour: str, label: str | None, style: str = "-"
    ) -> Array:
        """Draw a column with any band, and return its values."""
        values = self._values(column, dimension)
        ax.plot(self.r, values, style, color=colour, label=label and _text(label))
        if f"{column}_low" in self.columns:
            low, high = (self._values(f"{column}_{side}", dimension) for side in ("low", "high"))
            ax.fill_between(self.r, low, high, color=colour, alpha=0.25, lw=0)
        return values

    def _label(self, ax: Axes, name: str, dimension: Dimension, radius: str = "Radius r") -> None:
        """Label both axes, shade the radii beyond the data of every population, and add any legend."""

        def unit(of: Dimension) -> str:
            return "" if of is NUMBER else str(self.units.of(of)) if self.units else "G = 1"

        ax.set(xscale="log", xlim=self.r[[0, -1]], xlabel=axis_label(radius, unit(LENGTH)))
        ax.set_ylabel(axis_label(name, unit(dimension)))
        ranges = self._known_radii(of_motions=dimension is not SURFACE_DENSITY)
        first, last = self._shown(np.array([np.min(ranges), np.max(ranges)]), LENGTH)
        for span in (span for span in ((self.r[0], first), (last, self.r[-1])) if span[0] < span[1]):
            ax.axvspan(*span, fc="0.93", ec="0.75", zorder=0, lw=0.5)
        if ax.get_legend_handles_labels()[0]:
            legend(ax)

    def _known_radii(self, of_motions: bool) -> list[Any]:
        """Return each population's range. If there are dispersions on the sky, only theirs count for motions."""
        fits = self.reported.populations
        seen = {name: self._measured(name, *SPEEDS.keys() - {"sigma_r", "sigma_t"}) for name in fits}
        spans = [fits[name].span_of(own) for name, own in seen.items() if own and of_motions]
        return spans or [fit.contents.record.fitted_range or (0, np.inf) for fit in fits.values()]

    def _by_parts(self, ax: Axes, quantity: str, name: str, dimension: Dimension) -> Array:
        """Draw a quantity of the whole and of each part with mass, and return that of the whole."""
        whole = self._curve(ax, quantity, dimension, "0.15", "all")
        for part_name, part in parts_of(self.reported.system).items():
            if part.masses and self._values(f"{part_name}_{quantity}", dimension).any():
                self._curve(ax, f"{part_name}_{quantity}", dimension, self.colours[part_name], part_name, "--")
        self._label(ax, name, dimension)
        return whole

    def _measured(self, name: str, *roles: str) -> list[Comparison]:
        """Return one population's comparisons with these roles, but for those of a law."""
        fit = self.reported.populations[name]
        return [c for c in fit.comparisons if c.role in roles and fit.is_measured(c)]

    def _points(self, ax: Axes, name: str, role: str, dimension: Dimension) -> None:
        """Draw one population's data of a role. Densities are on the model's scale, and without their background."""
        for c in self._measured(name, role):
            assert c.error is not None
            x, colour = self._shown(c.radius, LENGTH), self.colours[name]
            y, error = (self._shown(values / c.gain, dimension) for values in (c.value - c.background, c.error))
            ax.errorbar(x, y, error, fmt="o", ms=3.5, lw=0.7, color=colour, mfc=colour if c.fitted else "white")
            if c.psf or c.is_gauss_hermite:
                blurred = self._shown((c.predicted - c.background) / c.gain, dimension)
                ax.plot(x, blurred, "--", color=colour, lw=1, label=_text(f"{name}, {as_observed(c)}"))

    @property
    def has_speeds(self) -> bool:
        """Whether any population has measured dispersions."""
        return any(self._measured(name, *SPEEDS) for name in self.reported.populations)

    def rotation_curve(self, ax: Axes) -> None:
        """Draw the circular speed of the whole and of each part."""
        whole = self._by_parts(ax, "circular_speed", "Circular speed", VELOCITY)
        ax.set_ylim(0, 1.15 * whole[len(whole) // 4 :].max())  # a black hole's rise is cut off

    def mass(self, ax: Axes) -> None:
        """Draw the enclosed mass of the whole and of each part."""
        whole = self._by_parts(ax, "dynamical_mass", "M(<r)", MASS)
        ax.set(yscale="log", ylim=(whole.min() / 30, 3 * whole.max()))

    def density(self, ax: Axes) -> None:
        """Draw the density of the whole and of each part."""
        whole = self._by_parts(ax, "density", "Density", DENSITY)
        if whole.any():
            ax.set(yscale="log", ylim=(max(whole[whole > 0].min(), whole.max() * 1e-16) / 3, 3 * whole.max()))

    def surface_density(self, ax: Axes) -> None:
        """Draw each population's surface density against its data."""
        curves = [
            self._curve(ax, f"{name}_surface_density", SURFACE_DENSITY, self.colours[name], name)
            for name in self.reported.populations
        ]
        for name in self.reported.populations:
            self._points(ax, name, "surface_density", SURFACE_DENSITY)
        least = min(max(curve.min(), curve.max() * 1e-9) for curve in curves)
        ax.set(yscale="log", ylim=(least / 3, 3 * np.max(curves)))
        self._label(ax, "Surface density", SURFACE_DENSITY, "Projected radius R")

    def dispersions(self, ax: Axes) -> None:
        """Draw each population's dispersion along the line of sight, or σ_r if its data have that."""
        for name in self.reported.populations:
            role, symbol = ("sigma_r", "σ_r") if self._measured(name, "sigma_r") else ("sigma_los", "σ_los")
            self._curve(ax, f"{name}_{role}", VELOCITY, self.colours[name], f"{name}, {symbol}")
            self._points(ax, name, role, VELOCITY)
        ax.set_ylim(bottom=0)
        self._label(ax, "Dispersion", VELOCITY, "Radius")

    def dispersion_residuals(self, ax: Axes) -> None:
        """Draw the residuals of every kind of dispersion, h₄ and total mass, whichever the panel above shows."""
        roles = *SPEEDS, *OTHER_ROWS
        measured = [(name, c) for name in self.reported.populations for c in self._measured(name, *roles)]
        draw_residuals(ax, [(self._shown(c.radius, LENGTH), c, self.colours[name]) for name, c in measured])
        self._label(ax, ax.get_ylabel(), NUMBER, "Radius")

    def beta(self, ax: Axes) -> None:
        """Draw each population's β(r) against any measured one."""
        curves = [
            self._curve(ax, f"{name}_beta", NUMBER, self.colours[name], name) for name in self.reported.populations
        ]
        for name in self.reported.populations:
            self._points(ax, name, "beta", NUMBER)
        ax.set_ylim(max(min(np.nanmin(curves) - 0.3, -0.5), -4), 1)
        self._label(ax, "β", NUMBER)


def _overview(reported: ReportedSystem, columns: TableColumns, figure: Figure) -> Figure:
    """Draw all of a system's panels on the figure."""
    panels = SystemPanels(reported, columns)
    margins = {"left": 0.06, "right": 0.985, "bottom": 0.075, "top": 0.92, "wspace": 0.27, "hspace": 0.06}
    layout: Any = LAYOUT if panels.has_speeds else [*LAYOUT[:-1], LAYOUT[-2]]
    axes = figure.subplot_mosaic(layout, height_ratios=HEIGHTS, gridspec_kw=margins)
    for name, ax in axes.items():
        ax.set_title(TITLES[name], **TITLE)
        getattr(panels, name)(ax)
        size_labels(ax)
        keep_data_clear(ax)
    if panels.has_speeds:
        axes["dispersions"].set_xlabel("")
        axes["dispersions"].tick_params(labelbottom=False, which="both")
    if reported.verdict != "good":
        figure.suptitle(BANNERS[reported.verdict], color=ORANGE, weight="bold", size=12, y=0.99)
    return figure


def plot_system(reported: ReportedSystem, columns: TableColumns, panel: str | None, ax: Axes | None) -> Figure | Axes:
    """Return the overview's figure, or the axes of one panel."""
    if panel is not None and panel not in TITLES:
        raise InputError(f"panel must be one of {', '.join(TITLES)}, not {panel!r}")
    if ax is None:
        with one_at_a_time():
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=None if panel else SIZE, layout="constrained" if panel else "none")
        ax = figure.add_subplot() if panel else None
    with DRAWING:
        if ax is None:
            return _overview(reported, columns, figure)
        getattr(SystemPanels(reported, columns), panel or "rotation_curve")(ax)
        keep_data_clear(ax)
    return ax


def system_png(reported: ReportedSystem, columns: TableColumns) -> bytes:
    """Return a system's overview as a PNG."""
    with DRAWING:
        return png_in_layers(SIZE, partial(_overview, reported, columns))
