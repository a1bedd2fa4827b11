"""The posterior of the masses and the anisotropy, as a function that optimisers and samplers can call.

Its coordinates are the search's dynamical parameters, then the foreground's ln odds if there are stars, then the few
modes of the tracer's density that the kinematics feel.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from qpfit.fitting.dynamics.minimise import Minimum, derivatives, minimise
from qpfit.fitting.dynamics.terms import Cost, Kinematics
from qpfit.fitting.dynamics.tracer import Solved, Tracer
from qpfit.fitting.search.parameters import Parameter, Parameters
from qpfit.numerics.arrays import Array

FOREGROUND = Parameter("foreground", 0.0, 3.0, -10.0, 5.0)
FELT, MOST_MODES, TRIED_MODES = 0.35, 3, 15  # a mode is a coordinate if one sigma of it moves the kinematics by FELT
HOPELESS = 1e12


@dataclass(frozen=True, eq=False)
class Landscape:
    tracer: Tracer
    parameters: Parameters  # the dynamical ones alone
    kinematics: list[Kinematics]
    pivot: float  # the ln r within which the data fix the mass best
    has_foreground: bool
    modes: Array  # (all the tracer's modes, those that are coordinates), orthonormal

    @cached_property
    def _priors(self) -> list[Parameter]:
        return [
            *self.parameters.free,
            *[FOREGROUND] * self.has_foreground,
            *[Parameter("mode", 0.0, 1.0, -5.0, 5.0)] * self.modes.shape[1],
        ]

    def column(self, attribute: str) -> Array:
        return np.array([getattr(prior, attribute) for prior in self._priors], float)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.column("low"), self.column("high")

    @cached_property
    def _gaussians(self) -> tuple[Array, Array]:
        return self.column("mean"), self.column("width")

    def values(self, x: Array) -> dict[str, float]:
        return self.parameters.values(x[: len(self.parameters)])

    def offset(self, x: Array) -> Array:
        return self.modes @ x[len(x) - self.modes.shape[1] :]

    def solve(self, x: Array) -> Solved:
        return self.tracer.solve(self.parameters.physics(self.values(x)), self.offset(x))

    def cost(self, x: Array) -> Cost:
        """−ln posterior, up to a constant."""
        mean, width = self._gaussians
        foreground = x[len(self.parameters)] if self.has_foreground else 0.0
        with np.errstate(all="ignore"):
            solved = self.solve(x)
            total = Cost.of_residuals(np.append((x - mean) / width, solved.misfit))
            total = sum((term.cost(solved, foreground) for term in self.kinematics), total)
        return total if np.isfinite(total.value) else Cost(HOPELESS, np.nan_to_num(total.vector, posinf=0, neginf=0))

    @cached_property
    def _masses(self) -> dict[int, int]:
        """For each external mass that is free, its coordinate."""
        names = self.parameters.names
        return {
            i: names.index(name)
            for i in range(len(self.parameters.assumptions.external))
            if (name := f"external{i}_mass") in names
        }

    def pivoted(self, x: Array, sign: int = 1) -> Array:
        """With each free mass replaced by its part within the pivot, or back again with `sign` −1.

        That straightens the valley between a halo's mass, scale and slope, and its Jacobian is 1.
        """
        bare, z = x.copy(), x.copy()
        bare[list(self._masses.values())] = 0
        masses = self.parameters.light_external(self.values(bare)) if self._masses else ()
        for i, k in self._masses.items():
            z[k] += sign * (float(masses[i](np.array(self.pivot))) - self._given_masses[i])
        return z

    @cached_property
    def _given_masses(self) -> list[float]:
        return [float(mass(np.array(self.pivot))) for mass in self.parameters.assumptions.external]

    def pivoted_bounds(self) -> tuple[Array, Array]:
        """Those of the masses are then no box, and are kept by `unpivoted`."""
        low, high = (bound.copy() for bound in self.bounds)
        low[list(self._masses.values())], high[list(self._masses.values())] = -np.inf, np.inf
        return low, high

    def unpivoted(self, z: Array) -> Array:
        return np.clip(self.pivoted(z, -1), *self.bounds)

    def descend(self, x: Array, most: int = 40) -> Minimum:
        """The nearest minimum. Its curvature is in the pivoted coordinates."""
        free = np.ones(len(x), bool)
        found = minimise(
            lambda z: self.cost(self.unpivoted(z)), self.pivoted(x), *self.pivoted_bounds(), free, most=most
        )
        return replace(found, x=self.unpivoted(found.x))

    def best(self, log_mass: float, log_mass_scale: float) -> Minimum:
        """From several starts, about guesses at the mass within the pivot and at the mass scale that would give it."""
        names, x = self.parameters.names, self.column("mean")
        x[: len(names)] = np.where(np.isin(names, ("beta0", "beta_inf")), -0.1, x[: len(names)])
        if "beta_inf" in names:
            x[names.index("beta_inf")] = 0.0
        if "mass_scale" in names:
            x[names.index("mass_scale")] = log_mass_scale - 0.5
        scales = np.array([name.endswith("_scale") and name != "mass_scale" for name in names])
        starts = []
        for size, shift in product((0.0, -2.5), (-0.8, 0.8) if scales.any() else (0.0,)):
            z = x.copy()
            z[: len(names)] += shift * scales
            for i, k in self._masses.items():
                z[k] = log_mass + size - self._given_masses[i]
            starts.append(self.unpivoted(z))
        rough = [self.descend(start, most=5) for start in np.unique(starts, axis=0)]
        return min(
            (self.descend(found.x) for found in sorted(rough, key=lambda found: found.cost)[:2]),
            key=lambda found: found.cost,
        )

    def with_modes(self, x: Array) -> tuple["Landscape", Array]:
        """The landscape with the density's modes that matter at x as coordinates, and x in it."""
        low, high = self.tracer.search.objective.prior.span
        mesh = self.tracer.grid.mesh
        near = np.exp(-np.maximum(np.maximum(low - mesh, mesh - high), 0))
        tried = np.linalg.svd(near[:, None] * self.tracer.modes)[2][:TRIED_MODES].T
        wide, point = replace(self, modes=tried), np.append(x, np.zeros(tried.shape[1]))
        is_mode = np.arange(len(point)) >= len(x)
        jacobian = derivatives(wide.cost, point, wide.cost(point), wide.bounds[1], is_mode)[1]
        axes, sizes, _ = np.linalg.svd(jacobian[:, len(point) + len(mesh) :], full_matrices=False)
        count = min(int(np.sum(sizes > FELT)), MOST_MODES)
        return replace(self, modes=tried @ axes[:, :count]), np.append(x, np.zeros(count))
