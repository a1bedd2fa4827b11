"""The panels of single stars."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qpfit import units as dim
from qpfit.fitting.fast_model.star_table import StarTable
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import BLUE, GREEN, ORANGE, axis_label, legend, plain_log_ticks
from qpfit.report.views import StarView

NAMES = {"los": r"$v_\mathrm{los}$", "pmr": r"$v_\mathrm{pmr}$", "pmt": r"$v_\mathrm{pmt}$"}
NEAR = 7.0  # the reach of the panel near the systemic velocity, in units of the members' spread
MOST_STARS, TYPICAL_STARS = 4000, 40  # that are drawn; and in each ring, over which the model is averaged


class StarPanels:
    """The panels of single stars, for the component of velocity that most of them have.

    The rings show the longest list, and the other panels every list.
    """

    def __init__(self, reported: Reported) -> None:
        self.reported, self.longest = reported, max(reported.stars, key=lambda view: len(view.R))
        view, has_v = self.longest, ~np.isnan(self.longest.v)
        self.R, self.v, self.error = view.R[has_v], view.v[has_v], view.error[has_v]
        self.members, self.direction = view.membership[has_v] + 1e-12, view.direction
        self.radius, self.velocity = view.radius_display, view.velocity_display
        self.label = axis_label(f"{NAMES[self.direction]} − systemic", self.velocity.unit)

    def _dots(self, ax: Axes, places: Callable[[StarView], Array | None]) -> None:
        """Draw every list's stars as members or field. `places` gives (2, stars), with NaN for any left out."""
        pairs = [(xy, view.membership) for view in self.reported.stars if (xy := places(view)) is not None]
        (x, y), members = np.hstack([xy for xy, _ in pairs]), np.concatenate([members for _, members in pairs])
        is_drawn, size = np.arange(len(x)) % (len(x) // MOST_STARS + 1) == 0, np.clip(60 / len(x) ** 0.4, 2, 7)
        for kind, colour, label in ((members < 0.5, "0.65", "field"), (members >= 0.5, ORANGE, "members")):
            if (rows := kind & is_drawn).any():
                ax.plot(x[rows], y[rows], ".", ms=size, mew=0, color=colour, label=label)

    def _against_radius(self, view: StarView, with_systemic: bool, reach: float = np.inf) -> Array:
        """Return each star's shown radius and velocity, (2, stars), with NaN beyond `reach` of the systemic one."""
        v = np.where(np.abs(view.v) < reach, view.v + view.systemic * with_systemic, np.nan)
        return np.array([self.radius(view.R), self.velocity(v)])

    def _radial_axis(self, ax: Axes) -> None:
        ax.set(xscale="log", xlabel=axis_label("Projected radius R", self.radius.unit))
        plain_log_ticks(ax.xaxis)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
        legend(ax, loc="upper left", ncols=3, columnspacing=0.8, handletextpad=0.3, markerscale=1.5)

    def all_velocities(self, ax: Axes) -> None:
        """Draw the stars' velocities against radius over their whole range, with any rival systemic velocity."""
        is_los = self.direction == "los"
        self._dots(ax, partial(self._against_radius, with_systemic=is_los))
        if is_los and self.longest.rival is not None:
            ax.axhline(float(self.velocity(np.array(self.longest.rival))), color=BLUE, ls=":", label="other answer")
        ax.set_ylabel(axis_label(NAMES["los"], self.velocity.unit) if is_los else self.label)
        self._radial_axis(ax)

    def sky(self, ax: Axes) -> None:
        """Draw the stars' places on the sky, with the model's half-light circle."""
        shown = self.radius
        self._dots(ax, lambda view: None if view.offsets is None else shown(view.offsets))
        half, angle = shown(np.array(self.reported.core.mass.projected_half_radius())), np.linspace(0, 2 * np.pi, 90)
        ax.plot(half * np.cos(angle), half * np.sin(angle), color=BLUE, lw=1, label=r"$R_\mathrm{half}$")
        ax.set(xlabel=axis_label("East", shown.unit), ylabel=axis_label("North", shown.unit))
        ax.update_datalim([(0, ax.dataLim.y1 + 0.17 * max(ax.dataLim.size))])  # room for the legend
        ax.set_aspect("equal", "datalim")
        ax.invert_xaxis()
        legend(ax, loc="upper left", ncols=3, handletextpad=0.3, markerscale=1.5, handlelength=1)

    def stars(self, ax: Axes) -> None:
        """Draw the stars near the systemic velocity against radius, with the model's ±2σ."""
        shown, radius = self.velocity, self.radius
        self._dots(ax, partial(self._against_radius, with_systemic=False, reach=NEAR * self.longest.spread))
        R = np.geomspace(self.R.min(), self.R.max(), 60)
        sigma = getattr(self.reported.model, f"sigma_{self.direction}")
        units = self.reported.units
        twice = 2 * shown(dim.strip(sigma(dim.attach(R, dim.LENGTH, units)), dim.VELOCITY, units, "sigma"))
        ax.plot(radius(R), twice, radius(R), -twice, color=BLUE)[0].set_label("model, ±2σ")
        reach = NEAR * shown(np.array(self.longest.spread))
        ax.set(ylim=(-reach, reach), ylabel=self.label)
        self._radial_axis(ax)

    def velocities(self, ax: Axes) -> None:
        """Draw histograms of the members in three rings, under the line profile for their radii and errors."""
        shown, spread = self.velocity, self.longest.spread
        edges = np.quantile(self.R, [0, 1 / 3, 2 / 3, 1], weights=self.members, method="inverted_cdf")
        rings = np.clip(edges.searchsorted(self.R) - 1, 0, 2)
        v, rng = np.linspace(-4, 4, 81) * spread, np.random.default_rng(0)
        weights = [self.members * (rings == ring) + 1e-300 for ring in range(3)]
        typical = np.ravel([rng.choice(len(self.R), TYPICAL_STARS, p=w / w.sum()) for w in weights]).repeat(len(v))
        table = StarTable(self.R[typical], np.resize(v, len(typical)), self.error[typical], spread)
        found = table.probabilities(table.histograms_of(self.reported.core, self.direction))
        curves = found.reshape(3, TYPICAL_STARS, -1).mean(axis=1) * shown.factor
        bins = np.linspace(v[0], v[-1], 2 * int(np.clip(np.sqrt(self.members.sum()) / 3, 4, 20)) + 2)
        heights = [np.histogram(self.v, bins, weights=w)[0] / w.sum() / np.diff(shown(bins)) for w in weights]
        step = 1.1 * max(curves.max(), np.max(heights))
        for ring, colour in enumerate((ORANGE, BLUE, GREEN)):
            base, where = (2 - ring) * step, self.radius.radii(edges[ring], edges[ring + 1])
            ax.stairs(heights[ring] + base, shown(bins), baseline=base, fill=True, color=colour, alpha=0.3)
            ax.plot(shown(v), curves[ring] + base, color=colour)
            ax.text(shown(v)[0], base + 0.55 * step, where.replace("r = ", "R = ").replace(" to ", "–\n"), size=8)
        ax.set(xlabel=self.label, ylabel="Share of members, offset", yticks=[])
