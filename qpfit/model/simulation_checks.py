"""Warn of particles that will not hold still: in a potential that they do not make, unstable, or heated."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from qpfit.errors import FitWarning
from qpfit.model.contents import Contents
from qpfit.model.draw import ParticleDraw
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.placement import Placement
from qpfit.model.stability import joint_stability
from qpfit.numerics.arrays import Array

SAME_POTENTIAL = 0.01  # the relative error of the enclosed mass above which a warning is given
HEAVIER = 3.0  # below this ratio of particle masses, heating is no worse than ordinary relaxation
LONG_RUN = 1000.0  # crossing times: about the age of a galaxy
COULOMB_LOGARITHM = 5.0  # ln Λ in the heating time
NEAREST = 30  # particles that stand for a component, at the least


@dataclass(frozen=True, eq=False)
class WrittenComponent:
    """One component of a set of initial conditions."""

    name: str
    contents: Contents
    draw: ParticleDraw
    placement: Placement

    @property
    def model(self) -> Equilibrium:
        """Return the equilibrium from which the particles are drawn."""
        return self.draw.sampler.model

    @cached_property
    def _by_radius(self) -> tuple[Array, Array]:
        """Return the radii and masses of the first block of particles, from the centre outwards."""
        positions, _, masses = self.draw.arrays(0, 1)
        radii = np.linalg.norm(positions, axis=1)
        return np.sort(radii), masses[np.argsort(radii)]

    @property
    def half_mass_radius(self) -> float:
        """Return the half-mass radius of the particles as drawn, from their first block."""
        radii, masses = self._by_radius
        return float(np.interp(masses.sum() / 2, np.cumsum(masses), radii))

    def particle_mass(self, radius: float) -> float:
        """Σm²/Σm inside the radius, which sets the rate of heating there."""
        radii, masses = self._by_radius
        inside = masses[: max(int(radii.searchsorted(radius)), NEAREST)]
        return float(inside @ inside / inside.sum())

    def dispersion(self, log_r: Array) -> float:
        """Return the one-dimensional dispersion √((σ_r² + σ_t²)/3) at one ln r, given as (1,)."""
        return float(np.sqrt((self.model.moment(1, 0, log_r, True) + self.model.moment(0, 1, log_r, True))[0] / 3))


def check_gravity(system: list[WrittenComponent], point_mass: float) -> None:
    """Warn of each component whose potential is not that of the system's particles and its point mass."""
    for member in system:
        log_r = member.model.centre + np.linspace(-4, 2, 25)
        present = point_mass + sum(np.exp(other.model.mass(log_r)) for other in system)
        worst = np.abs(present / np.exp(member.model.well.log_mass(log_r)) - 1).max()
        if worst > SAME_POTENTIAL:
            warnings.warn(
                f"the particles in the file do not make the potential of {member.name}: their enclosed mass is off by "
                f"up to {worst:.0%}, so they are in equilibrium only if the simulation supplies the difference",
                FitWarning,
                stacklevel=4,
            )


def warn_of_instability(models: list[Contents], stacklevel: int) -> None:
    """Warn if the particles of these models, which lie in one potential, would form a bar together."""
    live = [model.core for model in models if model.record.self_gravity and model.record.ok]
    if (found := joint_stability(live, only_bars=True)).bar:
        whose = "the model is unstable" if len(live) == 1 else "the components are unstable together"
        warnings.warn(
            f"{whose}, so these particles will not stay spherical. {found.in_words(models[0].units)}",
            FitWarning,
            stacklevel=stacklevel,
        )


def check_heating(members: list[WrittenComponent]) -> None:
    """Warn if one component's heavier particles would heat another within LONG_RUN crossing times.

    It uses Chandrasekhar's heating time, 0.34 σ_light² σ_heavy/(m ρ ln Λ), at the lighter component's half-mass radius.
    """
    for light, heavy in permutations(members, 2):
        size = light.half_mass_radius
        distance = float(np.hypot(size, np.linalg.norm(light.placement.position - heavy.placement.position)))
        mass, here, there = heavy.particle_mass(distance), np.log([size]), np.log([distance])
        ratio, density = mass / light.particle_mass(size), float(heavy.model.moment(0, 0, there)[0])
        if ratio < HEAVIER or density == 0 or distance > heavy.draw.sampler.max_radius:
            continue
        time = 0.34 * light.dispersion(here) ** 2 * heavy.dispersion(there) / (mass * density * COULOMB_LOGARITHM)
        crossings = time * np.exp(light.model.well.log_vc2(here)[0] / 2) / size
        if crossings < LONG_RUN:
            warnings.warn(
                f"the particles of {heavy.name} are {ratio:.3g} times as heavy as those of {light.name}, and will "
                f"heat it in about {max(crossings, 1):.0f} of its crossing times; draw more of them, or make them "
                "lighter there with refine (--refine)",
                FitWarning,
                stacklevel=4,
            )
