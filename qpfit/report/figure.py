"""Arrange the panels."""

from io import BytesIO
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qpfit.errors import InputError
from qpfit.report.panels import Panels
from qpfit.report.reported import Reported

LAYOUT = [
    ["density", "dispersions", "beta"],
    ["residuals", "dispersions", "beta"],
    [".", ".", "."],
    ["df", "df_energy", "energy"],
]
HEIGHTS = [2, 1, 0.62, 3.1]
# Fixed margins: a layout engine would draw the figure twice.
MARGINS = {"left": 0.06, "right": 0.985, "bottom": 0.065, "top": 0.93, "wspace": 0.3, "hspace": 0.06}
TITLES = {
    "density": "Fit",
    "residuals": "",
    "dispersions": "Dispersions",
    "beta": "Anisotropy",
    "df": "F(E, L) in turning-point space",
    "df_energy": "F(E, L) against energy",
    "energy": "Energy distribution",
}
STYLE: Any = {"font.size": 10, "legend.fontsize": 8.5, "legend.frameon": False, "axes.titlesize": 11}
SIZE = (14.5, 9)


def _overview(reported: Reported, figure: Figure) -> Figure:
    panels = Panels(reported)
    axes = figure.subplot_mosaic(LAYOUT, height_ratios=HEIGHTS, gridspec_kw=MARGINS)  # type: ignore[arg-type]
    for name, title in TITLES.items():
        getattr(panels, name)(axes[name])
        axes[name].set_title(title)
    axes["density"].set_xlabel("")
    axes["density"].tick_params(labelbottom=False, which="both")
    if not reported.record.ok:
        figure.suptitle("NOT a good fit: this is the closest physical model", color="#D55E00", weight="bold")
    return figure


def plot(reported: Reported, panel: str | None, ax: Axes | None) -> Figure | Axes:
    """The overview's figure, or the axes of one panel."""
    if panel is not None and panel not in TITLES:
        raise InputError(f"panel must be one of {', '.join(TITLES)}, not {panel!r}")
    if ax is None:
        from matplotlib import pyplot

        # Outside rc_context, which would undo the set-up that a notebook's backend does for its first figure.
        figure = pyplot.figure(figsize=None if panel else SIZE, layout="constrained" if panel else "none")
        ax = figure.add_subplot() if panel else None
    with rc_context(STYLE):
        if ax is None:
            return _overview(reported, figure)
        getattr(Panels(reported), panel or "density")(ax)
    return ax


def png(reported: Reported) -> bytes:
    buffer = BytesIO()
    with rc_context(STYLE):
        _overview(reported, Figure(figsize=SIZE)).savefig(buffer, format="png", dpi=105)
    return buffer.getvalue()
