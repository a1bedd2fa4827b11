"""The panels of single stars, and of a fitted external mass."""

import numpy as np
from matplotlib.axes import Axes

from qpfit import units as dim
from qpfit.fitting.dynamics.star_table import StarTable
from qpfit.fitting.judgement.intervals import one_sigma
from qpfit.measurements.stars.sample import StarSample
from qpfit.model.dark_matter import density_of
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import BLUE, GREEN, ORANGE, axis_label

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
        ax.legend(loc="upper left", ncols=3, columnspacing=0.8, handletextpad=0.3, markerscale=3)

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


class MassPanels:
    def __init__(self, reported: Reported) -> None:
        self.reported, self.outcome = reported, reported.outcome
        self.shown = self.outcome.assumptions.radius_display
        speeds = [c.radius for c in self.outcome.comparisons if c.role.startswith("sigma")]
        self.covered = np.array([min(radii[0] for radii in speeds), max(radii[-1] for radii in speeds)])
        self.log_r = np.linspace(np.log(self.covered[0] / 3), np.log(self.covered[1] * 3), 80)

    def _log_density(self, core: Equilibrium) -> Array:
        masses = core.well.masses[1 if self.outcome.assumptions.self_gravity else 0 :]
        return np.log(density_of(masses, self.log_r) + 1e-300)

    def _draw(self, ax: Axes, best: Array, others: list[Array]) -> None:
        x = self.shown(np.exp(self.log_r))
        ax.plot(x, best, color=BLUE, label="best fit")
        if others:
            ax.fill_between(x, *one_sigma(others), color=BLUE, alpha=0.3, lw=0, label="68% and 95%")
            ax.fill_between(x, *np.percentile(others, (2.5, 97.5), axis=0), color=BLUE, alpha=0.12, lw=0)
        for span in ((x[0], self.shown(self.covered)[0]), (self.shown(self.covered)[1], x[-1])):
            ax.axvspan(*span, fc="0.93", ec="0.75", zorder=0, lw=0.5)
        ax.set(xscale="log", xlim=x[[0, -1]], xlabel=axis_label("Radius r", self.shown.unit))

    def external_density(self, ax: Axes) -> None:
        units = self.reported.units
        best, *others = (
            np.asarray(dim.attach(np.exp(self._log_density(core)), dim.DENSITY, units))
            for core in (self.reported.core, *self.outcome.refits)
        )
        self._draw(ax, best, others)
        ax.set(yscale="log", ylabel=axis_label("Density", str(units.of(dim.DENSITY)) if units else "G = 1"))
        ax.legend(loc="lower left")

    def external_slope(self, ax: Axes) -> None:
        cores = self.reported.core, *self.outcome.refits
        best, *others = (np.gradient(self._log_density(core), self.log_r) for core in cores)
        self._draw(ax, best, others)
        ax.set(ylabel="dln ρ/dln r", ylim=(max(ax.get_ylim()[0], -6), 0.2))

    def posterior(self, ax: Axes) -> None:
        """The valley between mass and anisotropy, or the mass alone."""
        mass, beta = self.outcome.estimates["dynamical_mass"], self.outcome.estimates.get("beta_middle")
        assert mass.draws is not None
        if beta is None or beta.draws is None or len(beta.draws) != len(mass.draws):
            ax.hist(mass.draws, "auto", color=BLUE, alpha=0.5)
            ax.set_ylabel("Draws")
            ax.axvline(mass.value, color=ORANGE, label="best fit")
        else:
            ax.plot(mass.draws, beta.draws, ".", color=BLUE, ms=4, alpha=0.6, label="draws")
            ax.plot(mass.value, beta.value, "X", color=ORANGE, ms=9, label="best fit")
            ax.set_ylabel(f"β at {beta.at}")
        ax.set_xlabel(axis_label(r"$M(<R_\mathrm{half})$", mass.unit or "G = 1"))
        ax.locator_params(axis="x", nbins=5)
        ax.legend()
