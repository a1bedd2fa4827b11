"""The part of the public Model that concerns F: the potential, its orbits, and the velocities at one place."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.errors import InputError
from qpfit.model import orbits, speeds
from qpfit.model.df_table import DistributionFunction
from qpfit.model.radial_motion import RadialMotion
from qpfit.model.speeds import speed_density
from qpfit.model.with_units import WithUnits, broadcast
from qpfit.numerics.arrays import Array
from qpfit.profiles.base import radial
from qpfit.units import non_negative, strip

TINY = 1e-100  # stands for L = 0, in units of the typical radius times √E


class InPhaseSpace(WithUnits):
    """The methods of `Model` for F, the potential, the orbits and the speeds at one radius."""

    @cached_property
    def _distribution(self) -> DistributionFunction:
        return DistributionFunction(self._core)

    @cached_property
    def _motion(self) -> RadialMotion:
        return RadialMotion(self._core.well.without_edge)

    def _over_orbits(self, function: Callable[[Array, Array], Array], E: Values, L: Values) -> Array:
        """Apply a function of one-dimensional arrays, in internal numbers, to the user's E and L."""
        E, L = broadcast(
            E=strip(E, dim.ENERGY, self._units, "E"), L=non_negative(L, "L", dim.ANGULAR_MOMENTUM, self._units)
        )
        flat_E, flat_L = (np.require(array.ravel(), requirements="W") for array in (E, L))  # as compiled loops need
        return function(flat_E, flat_L).reshape(E.shape)

    def df(self, E: Values, L: Values, *, exact: bool = False) -> Result:
        """F(E, L), a mass per volume and velocity cubed, whose velocity integral is ρ.

        It is zero for E ≤ 0 and for E > ψ(0). From 40,000 points on it is interpolated, to 1e-6, unless `exact`.

        >>> model.df(E=[0.3, 0.6], L=0.1).round(4)
        array([0.0053, 0.0302])
        """
        return self._out(self._over_orbits(partial(self._distribution, exact=exact), E, L), dim.PHASE_DENSITY)

    def df_at(self, positions: Values, velocities: Values, *, exact: bool = False) -> Result:
        """F at positions and velocities of the shape (..., 3), in the model's own frame; 0 for an unbound star.

        >>> model.df_at([[1, 0, 0]], [[0, 0.3, 0.1]]).round(4)
        array([0.0348])
        """
        x, v = broadcast(
            positions=strip(positions, dim.LENGTH, self._units, "positions"),
            velocities=strip(velocities, dim.VELOCITY, self._units, "velocities"),
        )
        if np.shape(positions)[-1:] != (3,) or np.shape(velocities)[-1:] != (3,):
            raise InputError("positions and velocities must have the shape (..., 3)")
        r, kinetic = np.sqrt(np.einsum("...i,...i", x, x)), np.einsum("...i,...i", v, v) / 2
        E = self.psi(self._out(r, dim.LENGTH)) - self._out(kinetic, dim.ENERGY)
        return self.df(E, self._out(np.linalg.norm(np.cross(x, v), axis=-1), dim.ANGULAR_MOMENTUM), exact=exact)

    def energy_distribution(self, E: Values) -> Result:
        """dM/dE = 8π² ∫ F T_r L dL, a mass per energy, with T_r the radial period.

        >>> model.energy_distribution([0.3, 0.6]).round(3)
        array([1.583, 1.441])
        """
        E = strip(E, dim.ENERGY, self._units, "E")
        return self._out(orbits.energy_distribution(self._core, E.flatten()).reshape(E.shape), dim.MASS_PER_ENERGY)

    def orbit_distribution(self, E: Values, L: Values) -> Result:
        """N(E, L) = d²M/dE dL = 8π² L T_r F, whose integral over L is dM/dE. It is zero where there is no orbit.

        >>> model.orbit_distribution(E=[0.3, 0.6], L=0.4).round(3)
        array([1.774, 4.688])
        """

        def distribution(E: Array, L: Array) -> Array:
            period, values = self._motion.period(E, L), np.where(np.isnan(E + L), np.nan, 0.0)
            # L F tends to 0, to a constant or to infinity with L, so the limit is taken from a tiny L.
            real = np.flatnonzero(period > 0)
            L = np.where(L[real] > 0, L[real], TINY * np.exp(self._core.centre) * np.sqrt(E[real]))
            values[real] = 8 * np.pi**2 * L * period[real] * self._distribution(E[real], L, False)
            return values

        return self._out(self._over_orbits(distribution, E, L), dim.MASS_PER_ORBIT)

    def radial_period(self, E: Values, L: Values) -> Result:
        """T_r, the time from one pericentre to the next, in Myr for a physical model. NaN where there is no orbit.

        >>> model.radial_period(E=[0.3, 0.6], L=0.1).round(3)
        array([14.623,  5.791])
        """
        period = self._over_orbits(self._motion.period, E, L)[()]
        return dim.in_megayears(period) if self._units else period

    def radial_action(self, E: Values, L: Values) -> Result:
        """J_r = (1/π) ∫ v_r dr between the turning points, in the unit of L. NaN where there is no orbit.

        >>> model.radial_action(E=[0.3, 0.6], L=0.1).round(3)
        array([0.645, 0.216])
        """
        return self._out(self._over_orbits(self._motion.action, E, L), dim.ANGULAR_MOMENTUM)

    def circular_angular_momentum(self, E: Values) -> Result:
        """The largest L that an orbit of energy E can have; NaN for an energy at which the model has none.

        >>> model.circular_angular_momentum([0.3, 0.6]).round(3)
        array([1.097, 0.484])
        """
        E = strip(E, dim.ENERGY, self._units, "E")
        height, depth = self._core.locate(E.flatten())
        bound, L = (height > 0) & (depth > 0), np.full(E.size, np.nan)
        L[bound] = orbits.circular_orbit(self._core.well, height[bound], depth[bound])[1]
        return self._out(L.reshape(E.shape), dim.ANGULAR_MOMENTUM)

    def psi(self, r: Values) -> Result:
        """The total binding potential, external masses included: positive, and zero at infinity.

        >>> model.psi([0.5, 2]).round(3)
        array([0.894, 0.447])
        """
        radii, well = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.well
        values = radial(well.psi, radii, self._core.centre)
        return self._out(np.where(radii == 0, well.floor + well.span, values), dim.ENERGY)

    def speed_distribution(self, v: Values, r: Values) -> Result:
        """f(v) = (v²/ρ) ∫ F dΩ at radius r, an inverse velocity that integrates to 1 over v ≥ 0.

        Speeds are in the model's rest frame. It is zero from the escape speed on, and NaN beyond the model's edge.

        >>> model.speed_distribution([0.2, 0.6], r=1).round(3)
        array([0.498, 1.793])
        """
        v, r = broadcast(
            v=non_negative(v, "the speed", dim.VELOCITY, self._units), r=non_negative(r, "r", dim.LENGTH, self._units)
        )
        if np.any(r == 0):
            raise InputError("the speed distribution needs r > 0")
        return self._out(speed_density(self._core, v.ravel(), r.ravel()).reshape(v.shape), dim.PER_VELOCITY)

    def mean_inverse_speed(self, v_min: Values, r: Values, observer_speed: Values = 0) -> Result:
        """η = ∫ f(u)/u du from v_min upwards, the inverse velocity that sets the rate of direct detection.

        u is the speed relative to an observer at radius r, who moves at right angles to that radius, as the Sun does.
        It is NaN beyond the model's edge.

        >>> model.mean_inverse_speed([0, 0.8], r=1, observer_speed=0.6).round(3)
        array([1.508, 0.498])
        """
        v_min, r, observer = broadcast(
            v_min=non_negative(v_min, "v_min", dim.VELOCITY, self._units),
            r=non_negative(r, "r", dim.LENGTH, self._units),
            observer_speed=non_negative(observer_speed, "observer_speed", dim.VELOCITY, self._units),
        )
        if np.any(r == 0):
            raise InputError("the mean inverse speed needs r > 0")
        values = speeds.mean_inverse_speed(self._distribution, v_min.ravel(), r.ravel(), observer.ravel())
        return self._out(values.reshape(r.shape), dim.PER_VELOCITY)
