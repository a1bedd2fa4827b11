"""The protocol that both component families meet."""

from dataclasses import dataclass
from typing import Any, Protocol

from qpfit.anisotropy import Anisotropy
from qpfit.components.energy import EnergyFunction
from qpfit.components.kernel import Kernel, kernel_for, mixture_exponent
from qpfit.numerics.arrays import Array
from qpfit.profiles.well import Well


@dataclass(frozen=True, eq=False)
class Setting:
    """What the components of one library share: the potential, the anisotropy, and the exponent b of the mixture."""

    well: Well
    anisotropy: Anisotropy
    b: float

    @classmethod
    def of(cls, well: Well, anisotropy: Anisotropy) -> "Setting":
        """Return the setting with the largest exponent b that is known to give a non-negative kernel."""
        return cls(well, anisotropy, mixture_exponent(anisotropy))

    @property
    def order(self) -> float:
        """Return ν = 3/2 − b, the order of the fractional derivative in h = D^ν f."""
        return 1.5 - self.b

    @property
    def kernel(self) -> Kernel:
        """Return the kernel μ(u), which turns the energy function h into F(E, L)."""
        return kernel_for(self.anisotropy, self.b)

    def log_g(self, t: Array) -> Array:
        """Return ln g, the radial factor of the augmented density f(ψ) g(r), at the radial coordinate t."""
        return self.anisotropy.log_g(self.well.axis.log_r(t))


class Basis(Protocol):
    """A library of components f_ℓ(ψ) that share one potential and one anisotropy."""

    @property
    def name(self) -> str:
        """Return the name of the family, as a model file has it."""

    @property
    def setting(self) -> Setting:
        """Return the potential and the anisotropy that the components share."""

    @property
    def size(self) -> int:
        """Return the number of components."""

    def mesh(self, weights: Array) -> Array:
        """Return the radial coordinates t between which the ln ρ of this weighted sum can be interpolated.

        Beyond them it is a power law.
        """

    def density_columns(self, mesh: Array) -> tuple[Array, Array]:
        """Return each component's density f_ℓ g on the mesh, as ln scale (radii,) and a matrix (radii, components).

        The density is exp(ln scale) times the matrix.
        """

    def h_columns(self, t: Array) -> Array:
        """Return each component's energy function h_ℓ at the energies ψ(t), (energies, components).

        Each row is scaled by some positive factor.
        """

    def energy_function(self, weights: Array) -> EnergyFunction:
        """Return the energy function h = D^ν f of the sum with these weights."""

    def moved_to(self, well: Well) -> "Basis":
        """Return a basis of the same components in another potential."""

    def describe(self, weights: Array) -> list[dict[str, float]]:
        """Return each component's parameters and weight, or [] if they are not worth publishing."""

    def to_dict(self) -> dict[str, Any]:
        """Return the components as plain data for a model file, without the setting."""
