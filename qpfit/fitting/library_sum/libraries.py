"""A sum of libraries of different anisotropy on shared knots, in one potential.

Each library has a constant β or Cuddeford's, so its kernel is a point mass and F needs no quadrature.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.fractional import FractionalSum, rule_for
from qpfit.components.spline import GAUSS_POINTS, SplineBasis
from qpfit.fitting.weights.envelope import basis_following
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.bsplines import centres
from qpfit.numerics.quadrature import subdivide
from qpfit.profiles.well import Well

CONSTANT = (-5.0, -2.0, -0.7, 0.25, 0.45)  # β of the libraries beside the isotropic one
TANGENTIAL_CENTRE = -1.5  # β₀ of every other radial library; the rest start isotropic
INSIDE_R_A, OUTSIDE_R_A = 2.0, 3.5  # e-folds from r_a within which a radial library's weights are separate unknowns
SEPARATE_BEYOND = 1.5  # the same for any library but the isotropic one, from the range that is fitted
NEGLIGIBLE = 1e-4  # a library that never supplies this share of ρ or of a pressure is dropped


def spread_of_anisotropies(
    span: tuple[float, float], step: float, most: int, inner_slope: float, extra: tuple[float, ...] = ()
) -> list[Anisotropy]:
    """Return the anisotropies of a sum's libraries: the isotropic one, other constant ones, and radial ones.

    The radial ones' ln r_a covers `span` in up to `most` steps.
    """
    # Any weight at all on a constant β > 0 makes a central cusp of r^(−2β).
    allowed = sorted(
        {round(beta, 6) for beta in (*CONSTANT, *extra) if beta <= max(-inner_slope / 2 + 1e-4, 0)} - {0.0}
    )
    radii = np.exp(np.linspace(*span, int(np.clip(round((span[1] - span[0]) / step), 2, most)) + 1))
    radial = [Anisotropy(0.0, 1.0, r_a) for r_a in radii] + [
        Anisotropy(TANGENTIAL_CENTRE, 1.0, r_a) for r_a in radii[1::2]
    ]
    return [Anisotropy(), *map(Anisotropy, allowed), *radial]


@dataclass(frozen=True, eq=False)
class LibrarySum:
    """Spline libraries of several anisotropies, whose weights are the unknowns of one fit.

    `unknown_of[k, ℓ]` numbers the unknown that is the weight of library k's component ℓ. Far ones share one.
    """

    bases: tuple[SplineBasis, ...]
    unknown_of: Array
    log_density: Function  # of t: the density that the envelopes follow

    @classmethod
    def over(
        cls, anisotropies: list[Anisotropy], well: Well, breaks: Array, log_density: Function, span: tuple[float, float]
    ) -> "LibrarySum":
        """Return a library for each anisotropy, with envelopes that follow this density.

        `span` is the range of the radial coordinate t that is fitted.
        """
        at, bases = centres(breaks), []
        unknown_of: list[Array] = []
        for anisotropy in anisotropies:
            bases.append(basis_following(Setting.of(well, anisotropy), breaks, log_density))
            low, high = (
                (-np.inf, np.inf)
                if anisotropy == Anisotropy()
                else (span[0] - SEPARATE_BEYOND, span[1] + SEPARATE_BEYOND)
            )
            if not anisotropy.is_constant:
                t_a = float(well.axis.t(np.log(anisotropy.r_a)))
                low, high = max(low, t_a - INSIDE_R_A), min(high, t_a + OUTSIDE_R_A)
            separate = np.cumsum((at > low) & (at < high))
            unknown_of.append(separate - separate[0] + (unknown_of[-1][-1] + 1 if unknown_of else 0))
        return cls(tuple(bases), np.array(unknown_of), log_density)

    @property
    def well(self) -> Well:
        """The potential that all the libraries share."""
        return self.bases[0].setting.well

    @property
    def breaks(self) -> Array:
        """The knots that all the libraries share, in the radial coordinate t."""
        return self.bases[0].breaks

    @property
    def size(self) -> int:
        """The number of unknowns, which is at most the number of components."""
        return int(self.unknown_of[-1, -1]) + 1

    @cached_property
    def mesh(self) -> Array:
        """The values of t at which the moments are given: the knots and their midpoints."""
        return subdivide(self.breaks, 2)

    def moved_to(self, well: Well) -> "LibrarySum":
        """Return the same libraries in another potential."""
        return replace(self, bases=tuple(basis.moved_to(well) for basis in self.bases))

    def joined(self, columns: list[Array]) -> Array:
        """Add up the columns of each library's components into one column for each unknown."""
        firsts = np.flatnonzero(np.diff(self.unknown_of.ravel(), prepend=-1))
        return np.add.reduceat(np.concatenate(columns, axis=-1), firsts, axis=-1)

    def columns(self, integrals: int = 0) -> list[Array]:
        """Return each library's `density_columns` over the envelopes' density, (mesh, components).

        With `integrals` = 1 they are those of ρσ_r². Libraries of one order share the costly part of the work.
        """
        rule = rule_for(self.mesh, GAUSS_POINTS, self.breaks)
        log_slope, log_density = self.well.log_slope(rule.nodes), self.log_density(self.mesh)
        shared, found = {}, []
        for basis in self.bases:
            order, log_measure = basis.setting.order, basis.log_measure(rule.nodes, log_slope)
            if order not in shared:
                shared[order] = log_measure, FractionalSum(rule, log_measure, log_slope, order + integrals)
            first_measure, terms = shared[order]
            scale = np.exp(np.minimum(terms.log_scale + basis.setting.log_g(self.mesh) - log_density, 200))
            found.append(scale[:, None] * terms.columns(np.exp(np.minimum(log_measure - first_measure, 200))))
        return found

    @cached_property
    def density(self) -> Array:
        """Each unknown's ρ over the density that the envelopes follow, (mesh, unknowns)."""
        return self.joined(self.columns())

    @cached_property
    def pressures(self) -> tuple[Array, Array]:
        """Each unknown's ρσ_r² and ρσ_t² over the density that the envelopes follow, both (mesh, unknowns)."""
        radial, log_r = self.columns(1), self.well.axis.log_r(self.mesh)
        ratios = (2 * basis.setting.anisotropy.one_minus_beta(log_r) for basis in self.bases)
        return self.joined(radial), self.joined([p * ratio[:, None] for p, ratio in zip(radial, ratios, strict=True)])

    @cached_property
    def isotropic(self) -> Array:
        """Unknowns that give roughly the density from the isotropic library alone."""
        unknowns, at = np.zeros(self.size), centres(self.breaks)
        unknowns[: len(at)] = 1.0
        for _ in range(2):
            unknowns[: len(at)] /= np.interp(at, self.mesh, self.density @ unknowns)
        return unknowns

    @cached_property
    def start(self) -> Array:
        """Positive unknowns that give roughly the density, half of it from the isotropic library."""
        return (self.isotropic + 1 / np.maximum(self.density.max(axis=0), 1) / len(self.bases)) / 2

    def beta(self, unknowns: Array) -> Array:
        """Return β on the mesh, for these unknowns."""
        radial, tangential = (pressure @ unknowns for pressure in self.pressures)
        return 1 - tangential / (2 * radial)

    def pruned(self, unknowns: Array) -> tuple["LibrarySum", list[Array]]:
        """Return the sum of only the libraries that matter, and the weights of each."""
        firsts = self.unknown_of[:, 0]
        shares = [
            np.add.reduceat(field * unknowns, firsts, axis=1) / (field @ unknowns)[:, None]
            for field in (self.density, *self.pressures)
        ]
        kept = np.flatnonzero(np.max(shares, axis=(0, 1)) > NEGLIGIBLE)
        libraries = replace(self, bases=tuple(self.bases[k] for k in kept), unknown_of=self.unknown_of[kept])
        return libraries, list(unknowns[libraries.unknown_of])

    def parts(self, weights: list[Array]) -> tuple[Part, ...]:
        """Return one part of a model for each library, with these weights."""
        return tuple(map(Part, self.bases, weights))
