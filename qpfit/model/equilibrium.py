"""A sum of parts in one potential, in internal numbers. This is the core that every layer passes about."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp

from qpfit.components.basis import Basis
from qpfit.model.local_part import LocalPart
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import finest_mesh, integral
from qpfit.profiles.mass import Law, MassCurve
from qpfit.profiles.well import Well

BOTTOM = 1e-9  # an energy this far, relatively, below the bottom of the well is at the bottom
SUM_STEP = 0.1  # in t: resolves the bend where one part's power law overtakes another's
SLOPE_STEP = 1e-4  # in t, of the central difference that gives the density's slope

AnyPart = Part | LocalPart


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A model in internal numbers: a sum of parts in one potential, with its density, moments and F.

    t is the radial coordinate of the well's axis, which is ln r if there is no edge.
    """

    parts: tuple[AnyPart, ...]
    known_mass: MassCurve | None = None  # this density's M(r), if the fit has it already
    _moments: dict[tuple[int, int], Function] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if not self.parts or any(part.well is not self.well for part in self.parts):
            raise ValueError("a model needs at least one part, and all of them in one potential")

    @classmethod
    def of(cls, basis: Basis, weights: Array, known_mass: MassCurve | None = None) -> "Equilibrium":
        """Return the model with a single part, which has these weights in this basis."""
        return cls((Part(basis, weights),), known_mass)

    @property
    def well(self) -> Well:
        """Return the potential that all the parts share, with any external masses."""
        return self.parts[0].well

    @property
    def only_part(self) -> Part:
        """Return the model's single `Part`, for code that fits one anisotropy. Any other model raises an error."""
        (part,) = self.parts
        assert isinstance(part, Part)
        return part

    @property
    def size(self) -> int:
        """The number of components."""
        return sum(part.basis.size for part in self.parts)

    @property
    def weights(self) -> Array:
        """Return the weights of all the parts in order, (components,)."""
        return np.concatenate([part.weights for part in self.parts])

    @property
    def is_sum(self) -> bool:
        """Return whether the model has more than one part."""
        return len(self.parts) > 1

    @property
    def has_free_beta(self) -> bool:
        """Whether β(r) is anything but one `Anisotropy`."""
        return self.is_sum or isinstance(self.parts[0], LocalPart)

    @cached_property
    def mesh(self) -> Array:
        """Values of t between which ln ρ can be interpolated, and beyond which it is a power law."""
        return self.wide_mesh if self.is_sum else self.parts[0].mesh

    @cached_property
    def wide_mesh(self) -> Array:
        """Return the mesh in t for the higher moments, which follow the potential further than ρ does."""
        meshes = [part.wide_mesh for part in self.parts]
        return finest_mesh(meshes, SUM_STEP) if self.is_sum else meshes[0]

    def log_moment(self, n: int, m: int) -> Function:
        """Return ln ∫ F v_r^(2n) v_T^(2m) d³v as a function of the radial coordinate t.

        A sum is tabulated once, so that using it costs no more than using one part.
        """
        if not self.is_sum:
            return partial(self.parts[0].log_moment, n, m)
        if (n, m) not in self._moments:
            logs = [part.log_moment(n, m, self.mesh) for part in self.parts]
            self._moments[n, m] = Curve.through(self.mesh, logsumexp(logs, axis=0))
        return self._moments[n, m]

    @property
    def log_density(self) -> Function:
        """Return ln ρ as a function of the radial coordinate t."""
        return self.log_moment(0, 0) if self.is_sum else self.parts[0].log_density

    def density_slope(self, log_r: Array) -> Array:
        """dln ρ/dln r, or NaN beyond the edge."""
        axis, t = self.well.axis, self.well.axis.t(log_r)
        by_t = (self.log_density(t + SLOPE_STEP) - self.log_density(t - SLOPE_STEP)) / (2 * SLOPE_STEP)
        return np.where(log_r < np.log(axis.edge), by_t * np.exp(-axis.log_stretch(t)), np.nan)

    def density_shares(self, t: Array) -> Array:
        """Each part's share of the density, (parts, *t.shape)."""
        logs = np.array([part.log_density(t) for part in self.parts])
        shares = np.exp(logs - logs.max(axis=0))
        return shares / shares.sum(axis=0)

    def one_minus_beta(self, log_r: Array) -> Array:
        """Return 1 − β = σ_t²/(2σ_r²) at each ln r. A free β(r) keeps its last value beyond the mesh."""
        if not self.has_free_beta:
            return self.only_part.anisotropy.one_minus_beta(log_r)
        t = np.clip(self.well.axis.t(log_r), self.mesh[0], self.mesh[-1])
        return np.exp(self.log_moment(0, 1)(t) - self.log_moment(1, 0)(t)) / 2

    def as_law(self) -> Law:
        """Return the model's density as a `Law`."""
        axis = self.well.axis
        return Law(lambda log_r: self.log_density(axis.t(log_r)), (float(np.exp(self.centre)),), axis)

    def with_mass(self, mass: MassCurve) -> "Equilibrium":
        """Return a copy that takes this curve as its own M(r). The potential does not change."""
        twin = copy(self)  # keeps the tables that are already built
        object.__setattr__(twin, "known_mass", mass)
        return twin

    @property
    def mass(self) -> MassCurve:
        """Return the model's own M(r): the known one, or else the integral of its density."""
        return self.known_mass or self._integrated_mass

    @cached_property
    def _integrated_mass(self) -> MassCurve:
        return MassCurve.from_density(self.log_density, self.well.axis, self.well.mesh)

    @cached_property
    def centre(self) -> float:
        """ln r of the shell that holds the most binding energy, a typical radius even when the mass is infinite."""
        t = self.mesh
        log_r = self.well.axis.log_r(t)
        return float(log_r[np.argmax(self.log_density(t) + 3 * log_r + self.well.log_slope(t) / 4)])

    def inside(self, values: Array, log_r: Array) -> Array:
        """Return `values`, which are given at each ln r, with zero beyond the model's edge."""
        edge = self.well.axis.edge
        return values if edge == np.inf else np.where(log_r < np.log(edge), values, 0.0)

    def moment(self, n: int, m: int, log_r: Array, per_mass: bool = False) -> Array:
        """μ_{2n,2m} = ∫ F v_r^(2n) v_T^(2m) d³v, divided by ρ if `per_mass`."""
        t = self.well.axis.t(log_r)
        logs = self.log_moment(n, m)(t)
        return self.inside(np.exp(logs - self.log_density(t) if per_mass else logs), log_r)

    def locate(self, E: Array) -> tuple[Array, Array]:
        """Return each binding energy's height E − ψ(edge) and depth ψ₀ − E, which is ∞ in a well with no bottom."""
        height = E - self.well.floor if self.well.floor else E
        if not self.well.is_finite:
            return height, np.full(E.shape, np.inf)
        depth = self.well.span - height
        if depth.size and not depth.min() > 0:
            depth[(depth <= 0) & (depth > -BOTTOM * self.well.span)] = 1e-300
        return height, depth

    def df(self, height: Array, depth: Array, L: Array, tolerance: float | None = None) -> Array:
        """Return the sum of the parts' F by quadrature, for the arguments of `Part.df`."""
        return np.sum([part.df(height, depth, L, tolerance) for part in self.parts], axis=0)

    @cached_property
    def energies(self) -> tuple[float, float, float]:
        """Return the radial and tangential kinetic energies T_r and T_t, and W = ∫ ρ r dψ/dr dV, which is negative."""
        axis = self.well.axis

        def over_volume(log_value: Function) -> float:
            return integral(lambda t: log_value(t) + axis.log_volume(t), self.wide_mesh)

        virial = -over_volume(lambda t: self.log_density(t) + self.well.log_vc2(axis.log_r(t)))
        return over_volume(self.log_moment(1, 0)) / 2, over_volume(self.log_moment(0, 1)) / 2, virial

    @property
    def radial_orbit_ratio(self) -> float:
        """Return 2T_r/T_t, the ratio of kinetic energies that is 1 for isotropic orbits."""
        radial, tangential, _ = self.energies
        return 2 * radial / tangential
