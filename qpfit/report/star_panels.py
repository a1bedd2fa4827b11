"""The panels of single stars."""

import numpy as np
from matplotlib.axes import Axes

from qpfit import units as dim
from qpfit.fitting.twin.star_table import StarTable
from qpfit.measurements.stars.sample import StarSample
from qpfit.report.reported import Reported
from qpfit.report.style import BLUE, GREEN, ORANGE, axis_label, legend

NAMES = {"los": r"$v_\mathrm{los}$", "pmr": r"$v_\mathrm{pmr}$", "pmt": r"$v_\mathrm{pmt}$"}
MOST_STARS, TYPICAL_STARS = 4000, 40  # that are drawn, and over which the model's histogram is averaged


class StarPanels:
    """Of the longest list's first velocity."""

    def __init__(self, reported: Reported) -> None:
        self.reported = reported
        self.sample: StarSample = max(reported.outcome.stars, key=lambda sample: len(sample.R))
        self.motion = self.sample.motions[0]
        self.R, self.members = self.sample.R[self.motion.stars], self.sample.mixture.membership[self.motion.stars]
        self.label = axis_label(f"{NAMES[self.motion.direction]} − systemic", self.motion.display.unit)

    def stars(self, ax: Axes) -> None:
        shown, radius = self.motion.display, self.sample.radius_display
        is_drawn = np.arange(len(self.R)) % (len(self.R) // MOST_STARS + 1) == 0
        for kind, colour, label in ((self.members < 0.5, "0.7", "foreground"), (self.members >= 0.5, "k", "members")):
            if (rows := kind & is_drawn).any():
                ax.plot(radius(self.R[rows]), shown(self.motion.v[rows]), ".", ms=2, color=colour, label=label)
        R = np.geomspace(self.R.min(), self.R.max(), 60)
        sigma = getattr(self.reported.model, f"sigma_{self.motion.direction}")
        units = self.reported.units
        twice = 2 * shown(dim.strip(sigma(dim.attach(R, dim.LENGTH, units)), dim.VELOCITY, units, "sigma"))
        ax.plot(radius(R), twice, radius(R), -twice, color=BLUE)[0].set_label("model, ±2σ")
        reach = 7 * shown(np.array(self.sample.spread(self.motion)))
        ax.set(xscale="log", ylim=(-reach, reach), ylabel=self.label)
        ax.set_xlabel(axis_label("Projected radius R", radius.unit))
        legend(ax, loc="upper left", ncols=3, columnspacing=0.8, handletextpad=0.3, markerscale=3)

    def velocities(self, ax: Axes) -> None:
        """The members in three rings, under the line profile at their radii and with their errors."""
        motion, shown, spread = self.motion, self.motion.display, self.sample.spread(self.motion)
        edges = np.quantile(self.R, [0, 1 / 3, 2 / 3, 1], weights=self.members, method="inverted_cdf")
        rings = np.clip(edges.searchsorted(self.R) - 1, 0, 2)
        v, rng = np.linspace(-4, 4, 81) * spread, np.random.default_rng(0)
        weights = [self.members * (rings == ring) for ring in range(3)]
        typical = np.ravel([rng.choice(len(self.R), TYPICAL_STARS, p=w / w.sum()) for w in weights]).repeat(len(v))
        table = StarTable(self.R[typical], np.resize(v, len(typical)), motion.error[typical], spread)
        found = table.probabilities(table.histograms_of(self.reported.core, motion.direction))
        curves = found.reshape(3, TYPICAL_STARS, -1).mean(axis=1) * shown.factor
        bins = np.linspace(v[0], v[-1], 2 * int(np.clip(np.sqrt(self.members.sum()) / 3, 4, 20)) + 2)
        step = 1.1 * curves.max()
        for ring, colour in enumerate((ORANGE, BLUE, GREEN)):
            heights = (
                np.histogram(motion.v, bins, weights=weights[ring])[0] / weights[ring].sum() / np.diff(shown(bins))
            )
            base, where = (2 - ring) * step, self.sample.radius_display.radii(edges[ring], edges[ring + 1])
            ax.stairs(heights + base, shown(bins), baseline=base, fill=True, color=colour, alpha=0.3)
            ax.plot(shown(v), curves[ring] + base, color=colour)
            ax.text(shown(v)[0], base + 0.55 * step, where.replace("r = ", "R = ").replace(" to ", "–\n"), size=8)
        ax.set(xlabel=self.label, ylabel="Share of members, offset", yticks=[])
