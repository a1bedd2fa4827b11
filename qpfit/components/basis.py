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
        return cls(well, anisotropy, mixture_exponent(anisotropy))

    @property
    def order(self) -> float:
        """ν in h = D^ν f."""
        return 1.5 - self.b

    @property
    def kernel(self) -> Kernel:
        return kernel_for(self.anisotropy, self.b)

    def log_g(self, t: Array) -> Array:
        return self.anisotropy.log_g(self.well.axis.log_r(t))


class Basis(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def setting(self) -> Setting: ...

    @property
    def size(self) -> int: ...

    def mesh(self, weights: Array) -> Array:
        """Values of t between which this sum's ln ρ can be interpolated, and beyond which it is a power law."""

    def density_columns(self, mesh: Array) -> tuple[Array, Array]:
        """ln scale (n,) and a matrix (n, size) such that f_ℓ g = exp(ln scale) · matrix on the mesh."""

    def h_columns(self, t: Array) -> Array:
        """h_ℓ at the energies ψ(t), (n, size), each row times some positive factor."""

    def energy_function(self, weights: Array) -> EnergyFunction: ...

    def moved_to(self, well: Well) -> "Basis":
        """The same components in another potential."""

    def describe(self, weights: Array) -> list[dict[str, float]]:
        """The components with their weights, if they are worth publishing."""

    def to_dict(self) -> dict[str, Any]: ...
