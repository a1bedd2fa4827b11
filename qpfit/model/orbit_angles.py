"""Orbits on a grid of energy and angular momentum, each followed from its pericentre to its apocentre."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qpfit.model.orbits import excess
from qpfit.numerics.arrays import Array
from qpfit.profiles.well import Well

# e-folds inside the radius at which ψ = E. The circular orbit lies between 0.35, in a core, and 0.69, for a point mass.
INWARD = np.append(np.linspace(0, 1, 41)[:-1], np.geomspace(1, 30, 24))


@dataclass(frozen=True, eq=False)
class EnergyRows:
    """A table, for each of several energies, of the L of the orbits that turn at a set of radii."""

    height: Array
    depth: Array
    log_r: Array  # (energies, radii), falling
    L: Array

    @classmethod
    def at(cls, well: Well, t: Array) -> "EnergyRows":
        """Return the table for the energies ψ(t), at radii inwards from each radial coordinate t."""
        (height, depth), log_r = well.height_and_depth(t), well.axis.log_r(t)[:, None] - INWARD
        kinetic = excess(well, well.axis.t(log_r), height[:, None], depth[:, None])
        return cls(height, depth, log_r, np.exp(log_r) * np.sqrt(2 * np.maximum(kinetic, 0)))

    @property
    def largest_L(self) -> Array:
        """Return the L of the circular orbit at each energy, to about 1e-3."""
        return self.L.max(axis=1)

    def turning_points(self, rows: slice, circularity: Array) -> Array:
        """Return ln of the pericentre and the apocentre, (2, energies, circularities), for the energies `rows`.

        They are interpolated, so the orbits only come close to these L/L_circ.
        """
        found = []
        for log_r, L in zip(self.log_r[rows], self.L[rows], strict=True):
            top, own = L.argmax(), L / L.max()
            peri = np.interp(np.log(circularity), np.log(own[top:][::-1]), log_r[top:][::-1])
            found.append([peri, np.interp(circularity**2, own[: top + 1] ** 2, log_r[: top + 1])])
        return np.swapaxes(found, 0, 1)


@cache
def _running_integral(nodes: int) -> Array:
    """Return the matrix that integrates an even, periodic function from 0 to each of its midpoint nodes in (0, π)."""
    phase, k = np.pi * (np.arange(nodes) + 0.5) / nodes, np.arange(1, nodes)[:, None]
    return (phase + 2 * np.cos(k * phase).T @ (np.sin(k * phase) / k)) / nodes


@dataclass(frozen=True, eq=False)
class HalfOrbits:
    """The frequencies and angles of orbits, followed from pericentre to apocentre.

    Arrays are (orbits,), or (orbits, nodes) along the way out.
    """

    L: Array
    radial_frequency: Array
    azimuthal_frequency: Array
    log_r: Array
    time_share: Array  # each orbit's sum to 1
    radial_angle: Array  # θ₁, from 0 to π
    lag: Array  # θ₂ − φ: how far the star is behind its mean azimuth

    @classmethod
    def between(cls, well: Well, log_peri: Array, log_apo: Array, nodes: int) -> "HalfOrbits":
        """Return the orbits with these ln r of pericentre and apocentre, each followed at so many nodes.

        E and L follow from the turning points, so the radial speed vanishes exactly there.
        """
        peri, apo = log_peri[:, None], log_apo[:, None]
        phase, half = np.pi * (np.arange(nodes) + 0.5) / nodes, (apo - peri) / 2
        log_r = np.hstack([peri, peri + half * (1 - np.cos(phase))])
        drop = excess(well, well.axis.t(log_r), *well.height_and_depth(well.axis.t(apo)))
        barrier = np.exp(-2 * log_r) - np.exp(-2 * apo)
        L2, log_r = 2 * drop[:, :1] / barrier[:, :1], log_r[:, 1:]
        time_rate = np.exp(log_r) * half * np.sin(phase) / np.sqrt(np.abs(2 * drop - L2 * barrier)[:, 1:])
        turn_rate = time_rate * np.sqrt(L2) * np.exp(-2 * log_r)
        radial = 1 / time_rate.mean(axis=1, keepdims=True)
        azimuthal = radial * turn_rate.mean(axis=1, keepdims=True)
        time, azimuth = time_rate @ _running_integral(nodes), turn_rate @ _running_integral(nodes)
        shares = time_rate * radial / nodes
        return cls(
            np.sqrt(L2[:, 0]), radial[:, 0], azimuthal[:, 0], log_r, shares, radial * time, azimuthal * time - azimuth
        )
