"""The panels of single stars."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from qpfit import units as dim
from qpfit.fitting.twin.star_table import StarTable
from qpfit.measurements.stars.sample import StarSample
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import BLUE, GREEN, ORANGE, axis_label, legend, plain_log_ticks

NAMES = {"los": r"$v_\mathrm{los}$", "pmr": r"$v_\mathrm{pmr}$", "pmt": r"$v_\mathrm{pmt}$"}
MOST_STARS, TYPICAL_STARS = 4000, 40  # that are drawn, and over which the model's histogram is averaged


class StarPanels:
    """Of the velocity that most stars have. The rings show the longest list, and the other panels every list."""

    def __init__(self, reported: Reported) -> None:
        self.reported, outcome = reported, reported.outcome
        self.lists = list(zip(outcome.stars, outcome.membership, strict=True))
        self.sample, membership = max(self.lists, key=lambda pair: len(pair[1]))
        self.motion = max(self.sample.motions, key=lambda motion: len(motion.v))
        self.R, self.members = self.sample.R[self.motion.stars], membership[self.motion.stars] + 1e-12
        self.label = axis_label(f"{NAMES[self.motion.direction]} − systemic", self.motion.display.unit)

    def _dots(self, ax: Axes, places: Callable[[StarSample], Array | None]) -> None:
        """`places` gives (2, stars), with NaN for any that it leaves out."""
        pairs = [(xy, members) for sample, members in self.lists if (xy := places(sample)) is not None]
        (x, y), members = np.hstack([xy for xy, _ in pairs]), np.concatenate([members for _, members in pairs])
        is_drawn, size = np.arange(len(x)) % (len(x) // MOST_STARS + 1) == 0, np.clip(60 / len(x) ** 0.4, 2, 7)
        for kind, colour, label in ((members < 0.5, "0.65", "field"), (members >= 0.5, ORANGE, "members")):
            if (rows := kind & is_drawn).any():
                ax.plot(x[rows], y[rows], ".", ms=size, mew=0, color=colour, label=label)

    def _against_radius(self, sample: StarSample, with_systemic: bool) -> Array | None:
        for motion in (motion for motion in sample.motions if motion.direction == self.motion.direction):
            v = np.full(len(sample.R), np.nan)
            v[motion.stars] = motion.v + (sample.mixture.systemic[0] if with_systemic else 0)
            return np.array([self.sample.radius_display(sample.R), self.motion.display(v)])
        return None

    def _radial_axis(self, ax: Axes) -> None:
        ax.set(xscale="log", xlabel=axis_label("Projected radius R", self.sample.radius_display.unit))
        plain_log_ticks(ax.xaxis)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
        legend(ax, loc="upper left", ncols=3, columnspacing=0.8, handletextpad=0.3, markerscale=1.5)

    def all_velocities(self, ax: Axes) -> None:
        is_los = self.motion.direction == "los"
        self._dots(ax, partial(self._against_radius, with_systemic=is_los))
        if is_los and (rival := self.sample.found.rival):
            ax.axhline(float(self.motion.display(rival.systemic[0])), color=BLUE, ls=":", label="other answer")
        ax.set_ylabel(axis_label(NAMES["los"], self.motion.display.unit) if is_los else self.label)
        self._radial_axis(ax)

    def sky(self, ax: Axes) -> None:
        shown = self.sample.radius_display
        self._dots(ax, lambda s: None if s.offsets is None else shown(s.offsets * s.radius_display.factor))
        half, angle = shown(np.array(self.reported.core.mass.projected_half_radius())), np.linspace(0, 2 * np.pi, 90)
        ax.plot(half * np.cos(angle), half * np.sin(angle), color=BLUE, lw=1, label=r"$R_\mathrm{half}$")
        ax.set(xlabel=axis_label("East", shown.unit), ylabel=axis_label("North", shown.unit))
        ax.set_aspect("equal", "datalim")
        ax.invert_xaxis()
        legend(ax, loc="upper left", handletextpad=0.3, markerscale=1.5, handlelength=1)

    def stars(self, ax: Axes) -> None:
        shown, radius = self.motion.display, self.sample.radius_display
        self._dots(ax, partial(self._against_radius, with_systemic=False))
        R = np.geomspace(self.R.min(), self.R.max(), 60)
        sigma = getattr(self.reported.model, f"sigma_{self.motion.direction}")
        units = self.reported.units
        twice = 2 * shown(dim.strip(sigma(dim.attach(R, dim.LENGTH, units)), dim.VELOCITY, units, "sigma"))
        ax.plot(radius(R), twice, radius(R), -twice, color=BLUE)[0].set_label("model, ±2σ")
        reach = 7 * shown(np.array(self.sample.spread(self.motion)))
        ax.set(ylim=(-reach, reach), ylabel=self.label)
        self._radial_axis(ax)

    def velocities(self, ax: Axes) -> None:
        """The members in three rings, under the line profile at their radii and with their errors."""
        motion, shown, spread = self.motion, self.motion.display, self.sample.spread(self.motion)
        edges = np.quantile(self.R, [0, 1 / 3, 2 / 3, 1], weights=self.members, method="inverted_cdf")
        rings = np.clip(edges.searchsorted(self.R) - 1, 0, 2)
        v, rng = np.linspace(-4, 4, 81) * spread, np.random.default_rng(0)
        weights = [self.members * (rings == ring) + 1e-300 for ring in range(3)]
        typical = np.ravel([rng.choice(len(self.R), TYPICAL_STARS, p=w / w.sum()) for w in weights]).repeat(len(v))
        table = StarTable(self.R[typical], np.resize(v, len(typical)), motion.error[typical], spread)
        found = table.probabilities(table.histograms_of(self.reported.core, motion.direction))
        curves = found.reshape(3, TYPICAL_STARS, -1).mean(axis=1) * shown.factor
        bins = np.linspace(v[0], v[-1], 2 * int(np.clip(np.sqrt(self.members.sum()) / 3, 4, 20)) + 2)
        heights = [np.histogram(motion.v, bins, weights=w)[0] / w.sum() / np.diff(shown(bins)) for w in weights]
        step = 1.1 * max(curves.max(), np.max(heights))
        for ring, colour in enumerate((ORANGE, BLUE, GREEN)):
            base, where = (2 - ring) * step, self.sample.radius_display.radii(edges[ring], edges[ring + 1])
            ax.stairs(heights[ring] + base, shown(bins), baseline=base, fill=True, color=colour, alpha=0.3)
            ax.plot(shown(v), curves[ring] + base, color=colour)
            ax.text(shown(v)[0], base + 0.55 * step, where.replace("r = ", "R = ").replace(" to ", "–\n"), size=8)
        ax.set(xlabel=self.label, ylabel="Share of members, offset", yticks=[])
