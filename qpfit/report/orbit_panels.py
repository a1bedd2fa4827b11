"""The panels that set a model against its particles in E and L."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm

from qpfit import units as dim
from qpfit.fitting.judgement.orbit_checks import OrbitComparison, Orbits
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import TITLE, axis_label

RATIO_TICKS = (1 / 3, 1 / 2, 1, 2, 3)


class OrbitPanels:
    def __init__(self, reported: Reported, orbits: OrbitComparison) -> None:
        self.orbits, self.well, self.units = orbits, reported.core.well, reported.units
        E = self._energy(orbits.particles.t)
        cells = int(np.clip(np.sqrt(orbits.effective_count / 25), 8, 40))
        self.edges = [np.linspace(E.min(), np.quantile(E, 0.999), cells + 1), np.linspace(0, 1, 2 * cells // 3 + 1)]
        self.brightest = max(self._shares(orbits.particles).max(), self._shares(orbits.model).max())

    def _energy(self, t: Array) -> Array:
        """Unbound particles are shown at the edge of the well."""
        height = self.well.height_and_depth(np.minimum(t, self.well.mesh[-1]))[0]
        return np.asarray(dim.attach(self.well.floor + height, dim.ENERGY, self.units))

    def _shares(self, orbits: Orbits) -> Array:
        return np.histogram2d(self._energy(orbits.t), orbits.circularity, self.edges, weights=orbits.masses)[0]

    def _axes(self, ax: Axes) -> None:
        unit = str(self.units.of(dim.ENERGY)) if self.units else "G = 1"
        ax.set(xlabel=axis_label("Binding energy E", unit), ylabel=r"$L/L_\mathrm{circ}(E)$")
        ax.set(xlim=self.edges[0][[0, -1]], ylim=(0, 1))
        ax.locator_params(axis="x", nbins=5)

    def _map(self, ax: Axes, orbits: Orbits) -> None:
        norm = PowerNorm(0.6, 0, 100 * self.brightest)
        image = ax.pcolormesh(*self.edges, 100 * self._shares(orbits).T, norm=norm, cmap="cividis")
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="Mass in a cell [%]")
        self._axes(ax)

    def particle_orbits(self, ax: Axes) -> None:
        self._map(ax, self.orbits.particles)

    def model_orbits(self, ax: Axes) -> None:
        self._map(ax, self.orbits.model)

    def orbit_ratio(self, ax: Axes) -> None:
        """Model over particles, in the cells that the misplaced mass is summed over."""
        orbits, norm = self.orbits, LogNorm(RATIO_TICKS[0], RATIO_TICKS[-1])
        ratios = (orbits.shares(orbits.model) + 1e-9) / (orbits.shares(orbits.particles) + 1e-9)
        E = np.concatenate([self.edges[0][-1:], self._energy(orbits.energy_edges), self.edges[0][:1]])
        for row, (ratio, edges) in enumerate(zip(ratios, orbits.circularity_edges, strict=True)):
            image = ax.pcolormesh(
                E[row : row + 2], [0, *edges, 1], ratio[:, None], norm=norm, cmap="PuOr_r", ec="0.6", lw=0.3
            )
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="Model / particles")
        bar.set_ticks(RATIO_TICKS, labels=["1/3", "1/2", "1", "2", "3"])
        bar.minorticks_off()
        ax.set_title(f"{orbits.misplaced:.1%} of the mass misplaced (noise {orbits.noise:.1%})", **TITLE)
        self._axes(ax)
