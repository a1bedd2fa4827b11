"""The panels that set a model against its particles in E and L."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm

from qpfit import units as dim
from qpfit.numerics.arrays import Array
from qpfit.report.reported import Reported
from qpfit.report.style import TITLE, axis_label
from qpfit.report.views import OrbitMaps

RATIO_TICKS = (1 / 3, 1 / 2, 1, 2, 3)  # of the colour bar of model/particles; the ends are its limits


class OrbitPanels:
    """The maps of mass in binding energy and circularity, for a fit to particles."""

    def __init__(self, reported: Reported, maps: OrbitMaps) -> None:
        self.maps, self.units = maps, reported.units

    def _shown(self, E: Array) -> Array:
        """Return internal binding energies E as plain numbers in the shown unit."""
        return np.asarray(dim.attach(E, dim.ENERGY, self.units))

    def _axes(self, ax: Axes) -> None:
        """Label and limit the axes of energy and circularity."""
        unit = str(self.units.of(dim.ENERGY)) if self.units else "G = 1"
        ax.set(xlabel=axis_label("Binding energy E", unit), ylabel=r"$L/L_\mathrm{circ}(E)$")
        ax.set(xlim=self._shown(self.maps.energy_edges[[0, -1]]), ylim=(0, 1))
        ax.locator_params(axis="x", nbins=4)

    def _map(self, ax: Axes, shares: Array) -> None:
        """Draw shares of the mass, (energies, circularities), on the colour scale that both maps use."""
        norm = PowerNorm(0.6, 0, 100 * max(self.maps.particles.max(), self.maps.model.max()))
        edges = self._shown(self.maps.energy_edges), np.linspace(0, 1, shares.shape[1] + 1)
        image = ax.pcolormesh(*edges, 100 * shares.T, norm=norm, cmap="cividis")
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="Mass in a cell [%]")
        self._axes(ax)

    def particle_orbits(self, ax: Axes) -> None:
        """Draw the particles' mass in cells of E and L/L_circ."""
        self._map(ax, self.maps.particles)

    def model_orbits(self, ax: Axes) -> None:
        """Draw the model's mass in the same cells as the particles'."""
        self._map(ax, self.maps.model)

    def orbit_ratio(self, ax: Axes) -> None:
        """Draw the model's mass over the particles', in the cells that the misplaced mass is summed over."""
        maps, norm = self.maps, LogNorm(RATIO_TICKS[0], RATIO_TICKS[-1])
        E = self._shown(maps.coarse_energy_edges)
        for row, (ratio, edges) in enumerate(zip(maps.ratios, maps.coarse_circularity_edges, strict=True)):
            image = ax.pcolormesh(
                E[row : row + 2], [0, *edges, 1], ratio[:, None], norm=norm, cmap="PuOr_r", ec="0.6", lw=0.3
            )
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="Model / particles")
        bar.set_ticks(RATIO_TICKS, labels=["1/3", "1/2", "1", "2", "3"])
        bar.minorticks_off()
        ax.set_title(f"{maps.misplaced:.1%} of the mass misplaced (noise {maps.noise:.1%})", **TITLE)
        self._axes(ax)
