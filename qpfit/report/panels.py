"""The panels of a fit's figure. Each draws on the axes it is given, in the units of the user's own table."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from qpfit import units as dim
from qpfit.aliases import Values
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.display import Display
from qpfit.measurements.series import OF_ALL_MASS
from qpfit.model.display import display_range, energy_grid
from qpfit.model.orbits import energy_distribution, from_turning_points
from qpfit.numerics.arrays import Array, Function, Mask
from qpfit.report.reported import Reported
from qpfit.report.residuals import MOST_POINTS, as_observed, draw_other_rows, draw_residuals
from qpfit.report.style import BLUE, GREEN, LABEL_SIZE, ORANGE, PINK, SKY, YELLOW, axis_label, legend
from qpfit.report.tables import PLOT_TOLERANCE

SPEEDS = {
    "sigma_r": (r"$\sigma_r$", ORANGE),
    "sigma_t": (r"$\sigma_t$ (two components)", GREEN),
    "sigma_los": (r"$\sigma_\mathrm{los}$", BLUE),
    "sigma_pmr": (r"$\sigma_\mathrm{pmr}$", PINK),
    "sigma_pmt": (r"$\sigma_\mathrm{pmt}$", YELLOW),
    "sigma_pm": (r"$\sigma_\mathrm{pm}$", SKY),
}
STRUCTURE = {
    "density": ("density", "Density"),
    "surface_density": ("surface_density", "Surface density"),
    "mass": ("enclosed_mass", "Enclosed mass"),
}


class Panels:
    """The main panels of a fit's figure: the density, the dispersions, β, F and dM/dE."""

    def __init__(self, reported: Reported) -> None:
        self.reported, self.model, self.units = reported, reported.model, reported.units
        self.comparisons = reported.comparisons
        self.lead = self.comparisons[0] if self.comparisons else self._no_data()
        self.is_law = not reported.is_measured(self.lead)
        self.measured_speeds = [c for c in self.comparisons if c.role in SPEEDS and reported.is_measured(c)]
        self.table = reported.profile_columns.values
        self.r = self._internal(self.table["radius"], dim.LENGTH)
        self.x = self.lead.radius_display(self.r)

    def _no_data(self) -> Comparison:
        """Return an empty comparison, to stand for the data of a fit that an earlier release saved."""
        nothing, shown = np.empty(0), Display.of(dim.DENSITY, self.units)
        return Comparison("density", "", nothing, nothing, nothing, None, True, self.reported.radius_display, shown)

    def _internal(self, column: Values, dimension: dim.Dimension) -> Array:
        return dim.strip(column, dimension, self.units, "a column")

    def _unit(self, dimension: dim.Dimension) -> str:
        return str(self.units.of(dimension)) if self.units else "G = 1"

    def _radial_axis(self, ax: Axes, projected: bool, of_motions: bool = False) -> None:
        """Set up the radial axis, and shade where the model is an extrapolation.

        With `of_motions` that is beyond the fitted kinematics, if there are any.
        """
        ax.set(xscale="log", xlim=(self.x[0], self.x[-1]))
        ax.set_xlabel(axis_label("Projected radius R" if projected else "Radius r", self.lead.radius_display.unit))
        known = self._internal(self.model.fitted_range, dim.LENGTH)
        if of_motions and (
            fitted := [c for c in self.comparisons if c.fitted and c.role not in (*STRUCTURE, *OF_ALL_MASS)]
        ):
            known = np.clip(self.reported.span_of(fitted), *known)
        low, high = self.lead.radius_display(known)
        spans = [span for span in ((self.x[0], low), (high, self.x[-1])) if span[0] < span[1]]
        for i, span in enumerate(spans):
            ax.axvspan(*span, fc="0.93", ec="0.75", zorder=0, lw=0.5, label=None if i else "extrapolated")

    def _curve(self, ax: Axes, name: str, dimension: dim.Dimension, show: Function, colour: str, label: str) -> Array:
        """Draw a column of the profiles with any band, and return its values as `show` converts them."""
        values = show(self._internal(self.table[name], dimension))
        ax.plot(self.x, values, color=colour, label=label, zorder=3)
        if f"{name}_low" in self.table:
            low, high = (show(self._internal(self.table[f"{name}_{side}"], dimension)) for side in ("low", "high"))
            ax.fill_between(self.x, low, high, color=colour, alpha=0.25, lw=0)
        return values

    def _points(
        self, ax: Axes, c: Comparison, show: Function, colour: str, label: str | None, scale: Array | None = None
    ) -> Array:
        """Draw the rows of a comparison c with any error bars, divided by any `scale`, and return the values shown."""
        rows = slice(None, None, len(c.radius) // MOST_POINTS + 1)
        divisor = 1.0 if scale is None else scale[rows]
        values, bars = show(c.value[rows] / divisor), None
        if c.error is not None:
            ends = np.array(
                [show((c.value[rows] + side * c.error[i, rows]) / divisor) for i, side in enumerate((-1, 1))]
            )
            bars = np.nan_to_num(np.abs(ends - values), nan=5.0)
            if c.value_display.magnitudes and scale is None:
                bars = bars[::-1]
        style: dict[str, Any] = {
            "fmt": "o",
            "ms": 3,
            "lw": 0.7,
            "color": colour,
            "mfc": colour if c.fitted else "white",
            "alpha": 0.75,
        }
        ax.errorbar(self.lead.radius_display(c.radius[rows]), values, bars, label=label, zorder=3.5, **style)
        return values

    def _structure(self) -> list[Comparison]:
        """Return the fitted comparisons that have the role of the leading one, and so fix the density."""
        return [c for c in self.comparisons if c.fitted and c.role == self.lead.role]

    def _structure_points(self, ax: Axes, c: Comparison) -> Array:
        """Draw one table's points on the scale of the leading one, and return the values shown."""
        colour, label = ("k", "data") if c is self.lead else (GREEN, None)
        return self._points(ax, c, lambda v: self.lead.value_display(v * self.lead.gain / c.gain), colour, label)

    def density(self, ax: Axes) -> None:
        """Draw the model against the density, the surface density or the enclosed mass that was fitted."""
        lead, shown = self.lead, self.lead.value_display
        column, title = STRUCTURE[lead.role]
        dimension = {"density": dim.DENSITY, "surface_density": dim.SURFACE_DENSITY, "mass": dim.MASS}[lead.role]
        curve = self._curve(ax, column, dimension, lambda v: shown(lead.gain * v + lead.background), BLUE, "model")
        if lead.background:
            own = shown(lead.gain * self._internal(self.table[column], dimension))
            ax.plot(self.x, own, ":", color=BLUE, label="without background")
        if lead.psf:
            ax.plot(
                lead.radius_display(lead.radius), shown(lead.predicted), "--", color=ORANGE, label="through the PSF"
            )
        if not self.comparisons:
            points = curve
        elif self.is_law:
            points = shown(lead.value)
            ax.plot(lead.radius_display(lead.radius), points, "--", color="k", lw=1, label="law", zorder=4)
        else:
            points = np.concatenate([self._structure_points(ax, c) for c in self._structure()])
        points = points[np.isfinite(points) & ((points > 0) | shown.magnitudes)]
        if shown.magnitudes:
            ax.set_ylim(points.max() + 1.5, min(points.min(), np.nanmin(curve)) - 0.5)
        else:
            ax.set(yscale="log", ylim=(points.min() / 10, min(max(points.max(), curve.max()), 30 * points.max()) * 3))
        ax.set_ylabel(axis_label("Brightness" if shown.magnitudes else title, shown.unit))
        self._radial_axis(ax, lead.role == "surface_density")
        legend(ax, loc="lower right" if lead.role == "mass" else "lower left")

    def residuals(self, ax: Axes) -> None:
        """Draw data/model − 1 for the rows that fix the density."""
        ax.axhline(0, color=BLUE)
        if not self.comparisons:
            ax.text(0.5, 0.7, "The data were not saved.", transform=ax.transAxes, ha="center", size=LABEL_SIZE)
        elif self.is_law:
            ax.plot(self.lead.radius_display(self.lead.radius), self.lead.value / self.lead.predicted - 1, "k", lw=1)
            ax.yaxis.set_major_formatter("{x:.2g}")
        else:
            values = [
                self._points(ax, c, lambda v: v - 1, "k" if c is self.lead else GREEN, None, c.predicted)
                for c in self._structure()
            ]
            errors = [np.median(c.error / c.predicted) for c in self._structure() if c.error is not None]
            limit = 1.15 * max(np.nanmax(np.abs(np.concatenate(values))), *np.minimum(errors, 1), 1e-7)
            if limit > 3:  # so that a few wild rows neither vanish nor flatten the rest
                ax.set_yscale("asinh", linear_width=0.5)
                ax.set_yticks([-1, 0, 1, *([10 ** np.floor(np.log10(limit))] if limit > 10 else [])])
                ax.yaxis.set(major_formatter="{x:g}", minor_formatter="")
            ax.set_ylim(-min(limit, 3), limit)
        ax.set_ylabel("data/model − 1")
        self._radial_axis(ax, self.lead.role == "surface_density")

    def dispersions(self, ax: Axes) -> None:
        """Draw the model's dispersions against any measured ones, and for unprojected data the rotation curve."""
        data = [c for c in self.comparisons if c.role in SPEEDS]
        projected = self.lead.role == "surface_density"
        displays = sorted({c.value_display for c in data}, key=lambda display: display.factor != 1)
        shown = displays[0] if displays else Display(1.0, "km / s" if self.units else "")
        roles = {c.role for c in data} | ({"sigma_los"} if projected else {"sigma_r", "sigma_t"})
        roles |= set() if data else {"sigma_los", "sigma_pmr", "sigma_pmt"} if projected else {"sigma_los"}
        for role, (label, colour) in SPEEDS.items():
            if role in roles and role in self.table:
                self._curve(ax, role, dim.VELOCITY, shown, colour, label)
            for i, c in enumerate(c for c in data if c.role == role):
                self._points(ax, c, shown, colour, label if role not in self.table and not i else None)
        if not projected and "circular_speed" in self.table:
            self._rotation_curve(ax, shown)
        labels = {c: as_observed(c) for c in data if c.psf or c.is_gauss_hermite}
        for i, (c, label) in enumerate(labels.items()):
            x, is_new = self.lead.radius_display(c.radius), label not in list(labels.values())[:i]
            ax.plot(x, shown(c.predicted), "--", color="k", lw=1, label=label if is_new else None, zorder=4)
        if other := next((d for d in displays if not np.isclose(d.factor, shown.factor)), None):
            ratio = shown.factor / other.factor
            ax.secondary_yaxis("right", functions=(partial(np.multiply, ratio), partial(np.multiply, 1 / ratio)))
            ax.text(1, 1.02, axis_label("", other.unit), transform=ax.transAxes, ha="center", size=LABEL_SIZE)
        ax.set_ylim(0, ax.get_ylim()[1] * (1.2 if projected else 1.3))
        ax.set_ylabel(axis_label("Velocity dispersion" if projected else "Velocity", shown.unit or "G = 1"))
        self._radial_axis(ax, projected, of_motions=True)
        legend(ax, loc="upper right", ncols=2, columnspacing=1)

    def dispersion_residuals(self, ax: Axes) -> None:
        """Draw the residuals of the measured dispersions, in units of their errors."""
        draw_residuals(ax, [(self.lead.radius_display(c.radius), c, SPEEDS[c.role][1]) for c in self.measured_speeds])
        self._radial_axis(ax, self.lead.role == "surface_density", of_motions=True)

    def other_rows(self, role: str, ax: Axes) -> None:
        """Draw the rows of a role in OTHER_ROWS."""
        rows = [(self.lead.radius_display(c.radius), c, BLUE, "model") for c in self.comparisons if c.role == role]
        self._radial_axis(ax, role != "v_circ", of_motions=role == "h4")
        draw_other_rows(ax, rows)
        legend(ax, loc="best")

    def _rotation_curve(self, ax: Axes, shown: Display) -> None:
        """Draw the circular speed, with a marker at any R200."""
        speeds = self._curve(ax, "circular_speed", dim.VELOCITY, shown, "0.25", r"$v_\mathrm{circ}$")
        if r200 := self.reported.estimates.get("r200"):
            assert self.units is not None
            x = self.lead.radius_display(np.array(r200.value * self.units.factor(dim.LENGTH)))
            ax.plot(x, np.interp(x, self.x, speeds), "D", color="0.25", ms=5, label=r"$R_{200}$")

    def beta(self, ax: Axes) -> None:
        """Draw the model's β(r), against any β that was given and any ratio of proper-motion dispersions."""
        ax.axhline(0, color="0.6", lw=0.7)
        values = [self._curve(ax, "beta", dim.NUMBER, lambda v: v, BLUE, "model")]
        for c in (c for c in self.comparisons if c.role == "beta"):
            if self.reported.is_measured(c):
                values.append(self._points(ax, c, lambda v: v, "k", "data"))
            else:
                ax.plot(self.lead.radius_display(c.radius), c.value, "--", color="k", lw=1, zorder=4)
                values.append(c.value)
        for i, c in enumerate(c for c in self.comparisons if c.role == "pm_ratio"):
            label = r"on the sky, $1 - \sigma_\mathrm{pmt}^2/\sigma_\mathrm{pmr}^2$"
            values.append(self._points(ax, c, lambda v: 1 - v**2, PINK, None if i else label))
            ax.plot(self.lead.radius_display(c.radius), 1 - c.predicted**2, "--", color=PINK)
            legend(ax, loc="upper left")
        lowest = np.nanmin(np.concatenate([*values, np.asarray(self.table.get("beta_low", []))]))
        ax.set(ylim=(min(1.1 * lowest - 0.1, -0.5), 1.05), ylabel="Anisotropy β")
        if lowest < -5:
            ax.set_yscale("asinh", linear_width=1)
            ax.set_yticks([1, 0, *-(10 ** np.arange(np.log10(-lowest)))])
            ax.yaxis.set(major_formatter="{x:g}", minor_formatter="")
        self._radial_axis(ax, False, of_motions=True)

    def df(self, ax: Axes) -> None:
        """Draw contours of F over pericentre and apocentre, as in the paper."""
        core, shown = self.reported.core, self.lead.radius_display
        radii = np.geomspace(*display_range(self.reported.contents), 56)
        peri, apo = np.meshgrid(radii, radii)
        real = apo >= peri
        E, L = from_turning_points(core.well, peri[real], apo[real])
        F = np.zeros(peri.shape)
        F[real] = np.asarray(dim.attach(core.df(*core.locate(E), L, PLOT_TOLERANCE), dim.PHASE_DENSITY, self.units))
        top = np.ceil(np.log10(F.max()))
        bottom = max(np.floor(np.log10(F[F > 0].min())), top - 16)
        levels = 10 ** np.arange(bottom, top + 0.1, 1 if top - bottom > 7 else 0.5)
        drawn = np.ma.masked_where(F <= 0, F)
        filled = ax.contourf(shown(peri), shown(apo), drawn, levels, norm=LogNorm(), cmap="viridis", extend="min")
        ax.contour(shown(peri), shown(apo), drawn, levels, colors="white", linewidths=0.3, norm=LogNorm())
        ax.set(
            xscale="log",
            yscale="log",
            xlabel=axis_label("Pericentre", shown.unit),
            ylabel=axis_label("Apocentre", shown.unit),
        )
        ticks = 10 ** np.arange(bottom, top + 0.1, 1 + (top - bottom) // 8)
        bar = ax.inset_axes((0.93, 0.05, 0.04, 0.56))  # in the half of the plane where there are no orbits
        ax.figure.colorbar(
            filled, cax=bar, ticks=ticks, label=axis_label("F", self._unit(dim.PHASE_DENSITY)), ticklocation="left"
        )

    def _energy_axis(self, ax: Axes, E: Array, extrapolated: Mask) -> None:
        """Set up the axis of binding energy E, and shade the energies at which the model is an extrapolation."""
        ax.set(yscale="log", xlabel=axis_label("Binding energy E", self._unit(dim.ENERGY)), xlim=(E.min(), E.max()))
        ax.locator_params(axis="x", nbins=4)
        if not self.reported.core.well.is_finite and E.max() > 100 * E.min():
            ax.set_xscale("log")
        if extrapolated.any() and not extrapolated.all():
            for span in ((E.min(), E[~extrapolated].min()), (E[~extrapolated].max(), E.max())):
                ax.axvspan(*span, fc="0.93", ec="0.75", zorder=0, lw=0.5)

    def df_energy(self, ax: Axes) -> None:
        """Draw F against binding energy at three circularities, with any bands."""
        table = {name: np.asarray(column) for name, column in self.reported.df_columns.values.items()}
        for circularity, colour in ((0.1, ORANGE), (0.5, BLUE), (1.0, GREEN)):
            rows = {name: column[table["circularity"] == circularity] for name, column in table.items()}
            E, F = rows["E"], rows["F"]
            ax.plot(E, np.where(F > 0, F, np.nan), color=colour, label=f"circularity {circularity:g}")
            if "F_low" in rows:
                ax.fill_between(E, rows["F_low"], rows["F_high"], color=colour, alpha=0.2, lw=0)
        self._energy_axis(ax, E, rows["extrapolated"])
        F = table["F"][table["circularity"] >= 0.1]
        ax.set_ylim(max(F[F > 0].min(), F.max() * 1e-14) / 5, F.max() * 5)
        ax.set_ylabel(axis_label("F", self._unit(dim.PHASE_DENSITY)))
        legend(ax, loc="lower right", frameon=True, edgecolor="none")
        if self.reported.df_caveat:
            ax.text(0.03, 0.97, self.reported.df_caveat, transform=ax.transAxes, va="top", size=8.5, color=ORANGE)

    def energy(self, ax: Axes) -> None:
        """Draw the energy distribution, dM/dE."""
        r, E, _ = energy_grid(self.reported.contents)
        mass = dim.attach(energy_distribution(self.reported.core, E, PLOT_TOLERANCE), dim.MASS_PER_ENERGY, self.units)
        E, (low, high) = (
            dim.attach(E, dim.ENERGY, self.units),
            self.reported.contents.record.fitted_range or (0, np.inf),
        )
        ax.plot(np.asarray(E), np.asarray(mass), color=BLUE)
        self._energy_axis(ax, np.asarray(E), np.asarray((r < low) | (r > high)))
        ax.set_ylabel(axis_label("dM/dE", self._unit(dim.MASS_PER_ENERGY)))
