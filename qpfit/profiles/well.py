"""The potential well of a set of masses, from Poisson's equation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import zip_longest

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative, log_tail, uniform_mesh
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, Axis, MassCurve
from qpfit.profiles.softening import Softening, of_pair


def log_sum(log_masses: Sequence[Function], log_r: Array) -> Array:
    """Return ln of the sum of the masses within r, each of which is given as ln M of ln r."""
    return reduce(np.logaddexp, (mass(log_r) for mass in log_masses))


@dataclass(frozen=True, eq=False)
class Well:
    """The potential ψ(r) of a set of masses, as a model with a given edge sees it.

    The height ψ − ψ(edge) and the depth ψ₀ − ψ are integrated separately, because subtracting loses all digits in a
    core. Energies are located by z = ln(height/depth), or by z = ln(height) if the well has no bottom. t is the radial
    coordinate of `axis`, which is ln r if there is no edge.
    """

    masses: tuple[MassCurve, ...]
    axis: Axis = Axis()
    cover: tuple[float, ...] = ()  # values of t that the tables must reach
    softening: Softening | None = None  # of the particles that move in it
    softenings: tuple[Softening | None, ...] = ()  # of each mass's own particles, if any has one

    def log_mass(self, log_r: Array) -> Array:
        """ln of all the mass within r."""
        return log_sum(self.masses, log_r)

    @property
    def softenings_of_points(self) -> list[Softening | None]:
        """Return each point mass's own softening, or None where it has none."""
        return [own for mass, own in zip_longest(self.masses, self.softenings) if mass.is_point]

    @cached_property
    def _by_softening(self) -> dict[Softening | None, list[MassCurve]]:
        """Return the masses, grouped by the softening of their pull."""
        groups: dict[Softening | None, list[MassCurve]] = {}
        for mass, own in zip_longest(self.masses, self.softenings):
            groups.setdefault(of_pair(self.softening, own), []).append(mass)
        return groups

    @cached_property
    def _log_pulls(self) -> list[Function]:
        """Return ln(r² × the pull) as a function of ln r, for each group of masses that share a softening."""
        sums = {softening: partial(log_sum, masses) for softening, masses in self._by_softening.items()}
        return [softening.applied_to(mass, self.mesh[-1]) if softening else mass for softening, mass in sums.items()]

    def log_vc2(self, log_r: Array) -> Array:
        """ln of the squared circular speed."""
        return log_sum(self._log_pulls, log_r) - log_r

    def log_slope(self, t: Array) -> Array:
        """Return ln(−dψ/dt) at the radial coordinate t; without an edge that is ln v_c²."""
        return self.log_vc2(self.axis.log_r(t)) + self.axis.log_stretch(t)

    @cached_property
    def mesh(self) -> Array:
        """Return the even mesh in t of the potential's tables. It spans every mass's mesh, softening and `cover`."""
        ends = [mass.mesh[i] for mass in self.masses if not mass.is_point for i in (0, -1)] + list(self.cover)
        ends += [end for softening in self._by_softening if softening for end in softening.span]
        if self.axis.edge < np.inf:
            ends += [np.log(self.axis.edge) + TABLE_REACH]
        return uniform_mesh(min(ends, default=-TABLE_REACH), max(ends, default=TABLE_REACH), TABLE_STEP)

    @cached_property
    def _log_heights(self) -> Array:
        heights = log_cumulative(self.log_slope, self.mesh, from_right=True, points=3)
        if not np.isfinite(heights[-1]):
            raise InputError(
                "the total density falls as r^-2 or more slowly at large radii, so the potential has no zero at "
                "infinity and no orbit is bound; truncate the profile (give it truncation=R)"
            )
        return heights

    @cached_property
    def is_finite(self) -> bool:
        """Return whether the well has a bottom, that is, a finite central potential ψ₀."""
        return bool(np.isfinite(log_tail(self.log_slope, self.mesh[0], -1)))

    @cached_property
    def _log_depths(self) -> Array:
        return log_cumulative(self.log_slope, self.mesh, points=3) if self.is_finite else np.zeros_like(self.mesh)

    @cached_property
    def log_height(self) -> Curve:
        """Return ln(ψ − ψ(edge)) as a curve in the radial coordinate t."""
        return Curve.through(self.mesh, self._log_heights)

    @cached_property
    def log_depth(self) -> Curve:
        """Return ln(ψ₀ − ψ) as a curve in the radial coordinate t.

        It is zero in a well with no bottom, so that z = log_height − log_depth always.
        """
        return Curve.through(self.mesh, self._log_depths)

    @cached_property
    def span(self) -> float:
        """Return the range of bound energies, ψ₀ − ψ(edge), which is infinite in a well with no bottom."""
        if not self.is_finite:
            return np.inf
        middle = np.argmin(np.abs(self._log_heights - self._log_depths))
        return float(np.exp(self._log_heights[middle]) + np.exp(self._log_depths[middle]))

    @cached_property
    def without_edge(self) -> "Well":
        """Return the well of the same masses, out to infinity."""
        if self.axis.edge == np.inf:
            return self
        return replace(self, axis=Axis(), cover=(self.mesh[0], self.mesh[-1]))

    @cached_property
    def floor(self) -> float:
        """Return ψ(edge), the least binding energy of the model's orbits; it is 0 without an edge."""
        return 0.0 if self.axis.edge == np.inf else float(self.without_edge.psi(np.log(self.axis.edge)))

    def z(self, t: Array) -> Array:
        """Return the energy coordinate z = ln(height/depth) of ψ at the radial coordinate t."""
        return self.log_height(t) - self.log_depth(t)

    @cached_property
    def t_of_z(self) -> Curve:
        """Return the radial coordinate t as a curve in the energy coordinate z, the inverse of `z`."""
        z = (self._log_heights - self._log_depths)[::-1]
        resolved = np.append(True, np.diff(z) > 1e-11)
        return Curve.through(z[resolved], self.mesh[::-1][resolved])

    def t_of_energy(self, height: Array, depth: Array) -> Array:
        """Return the radial coordinate t at which ψ equals the energy of this height and depth."""
        return self.t_of_z(np.log(height / depth if self.is_finite else height))

    def height_and_depth(self, t: Array) -> tuple[Array, Array]:
        """Return ψ − ψ(edge) and ψ₀ − ψ at the radial coordinate t. The second is ∞ in a well with no bottom."""
        height = np.exp(self.log_height(t))
        if not self.is_finite:
            return height, np.full_like(height, np.inf)
        depth = np.exp(self.log_depth(t))
        return np.where(depth < height, self.span - depth, height), depth

    @cached_property
    def log_circular_momentum(self) -> Curve:
        """ln L of the circular orbit whose energy is ψ(t), for a well without an edge."""
        log_r = self.mesh[::2]
        (height, depth), log_vc2 = self.height_and_depth(log_r), self.log_vc2(log_r)
        t = self.t_of_energy(height - np.exp(log_vc2) / 2, depth + np.exp(log_vc2) / 2)
        return Curve.through(t, log_r + log_vc2 / 2)

    def psi(self, log_r: Array) -> Array:
        """Return the binding potential at each ln r, also beyond the edge. It is positive, and zero at infinity."""
        inside = self.floor + self.height_and_depth(self.axis.t(log_r))[0]
        if self.axis.edge == np.inf:
            return inside
        return np.where(log_r < np.log(self.axis.edge), inside, self.without_edge.psi(log_r))
