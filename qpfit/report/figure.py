"""Arrange the panels."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qpfit.errors import InputError
from qpfit.report.mass_panels import MassPanels
from qpfit.report.orbit_panels import OrbitPanels
from qpfit.report.panels import Panels
from qpfit.report.raster import png_in_layers
from qpfit.report.reported import Reported
from qpfit.report.residuals import OTHER_ROWS
from qpfit.report.style import ORANGE, TITLE, keep_data_clear, size_labels
from qpfit.thread_safety import one_at_a_time

LAYOUT = [
    ["density", "dispersions", "beta"],
    ["residuals", "dispersion_residuals", "beta"],
    [".", ".", "."],
    ["df", "df_energy", "energy"],
]
# Relative heights: of the rows of LAYOUT, of the gap above each extra row, and of that row.
HEIGHTS, GAP, EXTRA_HEIGHT = [2, 1, 0.72, 3.0], 0.72, 2.7
WIDTH, INCHES_PER_HEIGHT = 14.5, 1.158  # the figure's width in inches, and the inches in one unit of those heights
TITLES = {
    "density": "Fit",
    "residuals": "",
    "dispersions": "Dispersions",
    "beta": "Anisotropy",
    "df": "F(E, L) in turning-point space",
    "df_energy": "F(E, L) against energy",
    "energy": "Energy distribution",
    "particle_orbits": "Particles within the fitted radii",
    "model_orbits": "Model within the fitted radii",
    "all_velocities": "All stars",
    "sky": "On the sky",
    "stars": "Near the systemic velocity",
    "velocities": "Velocities in three rings",
    "mass_to_light": "Mass-to-light ratio",
    "mass_profile": "Enclosed mass",
    "posterior": "Posterior",
    "external_density": "External density",
    "external_slope": "Slope of the external density",
} | {role: title for role, (title, _) in OTHER_ROWS.items()}
BANNERS = {
    "approximate": "An approximate fit: the summary names the miss",
    "failed": "NOT a good fit: this is the closest physical model",
}
ORBIT_ROW = ["particle_orbits", "model_orbits", "orbit_ratio"]

Drawers = dict[str, Callable[[Axes], None]]

DRAWING = threading.Lock()  # all figures share Matplotlib's parser of formulae


def _star_names(reported: Reported) -> list[str]:
    """Return the names of the panels of single stars that this fit has."""
    samples = reported.stars
    has_sky = any(sample.offsets is not None for sample in samples)
    return ["all_velocities", *["sky"] * has_sky, "stars", "velocities"] if samples else []


def _mass_names(reported: Reported) -> list[str]:
    """Return the names of the panels of a fitted mass that this fit has."""
    if reported.lacks:
        return []
    estimates = reported.estimates
    has_posterior = bool(reported.refits) and "dynamical_mass" in estimates
    names = ["mass_to_light", "mass_profile"] * bool(reported.summary["free_mass_scale"]) + [
        "posterior"
    ] * has_posterior
    return names + ["external_density", "external_slope"] * ("external_density" in estimates)


def _other_roles(reported: Reported) -> list[str]:
    """Return the roles in OTHER_ROWS of which this fit has rows."""
    return [role for role in OTHER_ROWS if any(c.role == role for c in reported.comparisons)]


def _extra_rows(reported: Reported) -> list[list[str]]:
    """Return the names of the panels beyond LAYOUT in rows of three, with "." for an empty place."""
    names = ORBIT_ROW * bool(reported.details.orbits) + _other_roles(reported)
    names += _star_names(reported) + _mass_names(reported)
    return [[*names[start:], ".", "."][:3] for start in range(0, len(names), 3)]


def _heights(reported: Reported) -> list[float]:
    """Return the relative heights of the overview's rows and of the gaps between them."""
    return HEIGHTS[:2] + [GAP, EXTRA_HEIGHT] * len(_extra_rows(reported)) + HEIGHTS[2:]


def _size(reported: Reported) -> tuple[float, float]:
    """Return the overview's width and height in inches."""
    return WIDTH, round(INCHES_PER_HEIGHT * sum(_heights(reported)) + 1.215, 2)


def _drawers(reported: Reported) -> Drawers:
    """The panels that this fit has, by name."""
    panels = Panels(reported)
    drawers = {name: getattr(panels, name) for row in LAYOUT for name in row if name != "."}
    if not panels.measured_speeds:
        del drawers["dispersion_residuals"]
    drawers |= {role: partial(panels.other_rows, role) for role in _other_roles(reported)}
    if orbits := reported.details.orbits:
        orbit_panels = OrbitPanels(reported, orbits)
        drawers |= {name: getattr(orbit_panels, name) for name in ORBIT_ROW}
    if reported.stars:
        from qpfit.report.star_panels import StarPanels  # it loads Numba and Astropy

        drawers |= {name: getattr(StarPanels(reported), name) for name in _star_names(reported)}
    return drawers | {name: getattr(MassPanels(reported), name) for name in _mass_names(reported)}


def _overview(reported: Reported, figure: Figure, drawers: Drawers) -> Figure:
    """Draw the overview on the figure. The places of any panels that are not among the `drawers` stay empty."""
    extra, height = _extra_rows(reported), _size(reported)[1]
    rows = LAYOUT[:2] + [row for names in extra for row in (LAYOUT[2], names)] + LAYOUT[2:]
    has_residuals = "dispersion_residuals" in drawers
    if not has_residuals:
        rows[1] = ["residuals", "dispersions", "beta"]
    layout: Any = [[name if name in drawers else "." for name in row] for row in rows]
    # Fixed margins: a layout engine would draw the figure twice.
    margins = {"left": 0.068, "right": 0.94 if extra else 0.975, "bottom": 0.585 / height, "top": 1 - 0.63 / height}
    spacing = {"wspace": 0.42, "hspace": 0.06}
    axes = figure.subplot_mosaic(layout, height_ratios=_heights(reported), gridspec_kw=margins | spacing)
    for name, draw in drawers.items():
        has_curve = name == "dispersions" and Panels(reported).lead.role != "surface_density"
        axes[name].set_title(TITLES.get(name, "") + " and rotation curve" * has_curve, **TITLE)
        draw(axes[name])
        size_labels(axes[name])
        keep_data_clear(axes[name])
    if "density" in axes:
        for name in ["density", *["dispersions"] * has_residuals]:
            axes[name].set_xlabel("")
            axes[name].tick_params(labelbottom=False, which="both")
        if reported.model.verdict != "good":
            figure.suptitle(BANNERS[reported.model.verdict], color=ORANGE, weight="bold", size=12, y=1 - 0.1 / height)
    return figure


def plot(reported: Reported, panel: str | None, ax: Axes | None) -> Figure | Axes:
    """Draw the overview and return its figure, or draw one panel and return its axes."""
    drawers = _drawers(reported)
    if panel is not None and panel not in drawers:
        raise InputError(f"panel must be one of {', '.join(drawers)}, not {panel!r}")
    if ax is None:
        with one_at_a_time():
            from matplotlib import pyplot

            figure = pyplot.figure(
                figsize=None if panel else _size(reported), layout="constrained" if panel else "none"
            )
        ax = figure.add_subplot() if panel else None
    with DRAWING:
        if ax is None:
            return _overview(reported, figure, drawers)
        drawers[panel or "density"](ax)
        keep_data_clear(ax)
    return ax


def png(reported: Reported) -> bytes:
    """Return the overview as a PNG, drawn in two halves that can run on two cores."""
    drawers = _drawers(reported)
    apart = ["df", "df_energy", "energy", *[name for row in _extra_rows(reported) for name in row if name != "."][::2]]
    halves = {name: drawers.pop(name) for name in apart}, drawers
    with DRAWING:
        return png_in_layers(_size(reported), *(partial(_overview, reported, drawers=half) for half in halves))
