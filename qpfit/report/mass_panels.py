"""The panels of a fitted external mass, or of a mass that does not follow the light."""

import numpy as np
from matplotlib.axes import Axes

from qpfit import units as dim
from qpfit.fitting.judgement.intervals import one_sigma
from qpfit.measurements.series import OF_ALL_MASS
from qpfit.model.dark_matter import dark_external, density_of
from qpfit.model.model import Model, contents_of
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import BLUE, ORANGE, axis_label, legend, plain_log_ticks


class MassPanels:
    """The panels of a fitted mass. Each draws on the axes that it is given, with bands from any refits."""

    def __init__(self, reported: Reported) -> None:
        self.reported = reported
        self.models = reported.model, *reported.refits
        self.shown = reported.radius_display
        weighing = [c for c in reported.comparisons if c.role.startswith("sigma") or c.role in OF_ALL_MASS]
        self.covered = reported.span_of(weighing)
        self.log_r = np.linspace(np.log(self.covered[0] / 3), np.log(self.covered[1] * 3), 80)

    def _log_density(self, model: Model) -> Array:
        """Return ln of the density of a model's dark external masses, or of all if none is dark, at `log_r`."""
        return np.log(density_of(dark_external(contents_of(model)), self.log_r) + 1e-300)

    def _draw(self, ax: Axes, best: Array, others: list[Array]) -> None:
        """Draw the best curve, the 68% and 95% bands of the `others`, and grey beyond the kinematics."""
        x = self.shown(np.exp(self.log_r))
        ax.plot(x, best, color=BLUE, label="best fit")
        if others:
            ax.fill_between(x, *one_sigma(others), color=BLUE, alpha=0.3, lw=0, label="68% and 95%")
            ax.fill_between(x, *np.percentile(others, (2.5, 97.5), axis=0), color=BLUE, alpha=0.12, lw=0)
        for span in ((x[0], self.shown(self.covered)[0]), (self.shown(self.covered)[1], x[-1])):
            ax.axvspan(*span, fc="0.93", ec="0.75", zorder=0, lw=0.5)
        ax.set(xscale="log", xlim=x[[0, -1]], xlabel=axis_label("Radius r", self.shown.unit))
        plain_log_ticks(ax.xaxis)

    def external_density(self, ax: Axes) -> None:
        """Draw the density of the dark external mass against radius."""
        units = self.reported.units
        best, *others = (
            np.asarray(dim.attach(np.exp(self._log_density(model)), dim.DENSITY, units)) for model in self.models
        )
        self._draw(ax, best, others)
        ax.set(yscale="log", ylabel=axis_label("Density", str(units.of(dim.DENSITY)) if units else "G = 1"))
        plain_log_ticks(ax.yaxis)
        legend(ax, loc="lower left")

    def external_slope(self, ax: Axes) -> None:
        """Draw the logarithmic slope of the dark external density against radius."""
        best, *others = (np.gradient(self._log_density(model), self.log_r) for model in self.models)
        self._draw(ax, best, others)
        lowest, highest = ax.get_ylim()
        ax.set(ylabel="dln ρ/dln r", ylim=(max(lowest - 0.2, -6), max(highest, 0.2)))

    def mass_to_light(self, ax: Axes) -> None:
        """Draw the free mass-to-light ratio against radius, with its mean."""

        def ratio(model: Model, mean: float) -> Array:
            core = contents_of(model).core
            return mean * density_of(core.well.masses[:1], self.log_r) / np.exp(core.log_density(self.log_r))

        scale = self.reported.estimates["mass_scale"]
        means = [scale.value, *(scale.draws if self.reported.refits and scale.draws is not None else ())]
        best, *others = map(ratio, self.models, means)
        self._draw(ax, best, others)
        ax.axhline(scale.value, color=ORANGE, ls=":", label="mean")
        ax.set(yscale="log", ylabel="Mass per unit of the density column", ylim=(best.min() / 3, best.max() * 3))
        plain_log_ticks(ax.yaxis)
        legend(ax, loc="upper left")

    def mass_profile(self, ax: Axes) -> None:
        """Draw all the enclosed mass, beside that of the tracer at its mean mass-to-light ratio."""
        units = self.reported.units

        def shown(log_mass: Array) -> Array:
            return np.asarray(dim.attach(np.exp(log_mass), dim.MASS, units))

        best, *others = (shown(contents_of(model).core.well.log_mass(self.log_r)) for model in self.models)
        self._draw(ax, best, others)
        follows = shown(self.reported.core.mass(self.log_r))
        ax.plot(self.shown(np.exp(self.log_r)), follows, ":", color=ORANGE, label="at the mean ratio")
        ax.set(yscale="log", ylabel=axis_label("M(<r)", str(units.of(dim.MASS)) if units else "G = 1"))
        legend(ax, loc="lower right")

    def posterior(self, ax: Axes) -> None:
        """Plot the draws of mass against β, to show their degeneracy; or a histogram of the mass alone."""
        mass, beta = self.reported.estimates["dynamical_mass"], self.reported.estimates.get("beta_middle")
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
        ax.locator_params(axis="x", nbins=4)
        legend(ax, loc="upper right", ncols=2, frameon=True)
