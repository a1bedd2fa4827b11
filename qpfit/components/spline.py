"""The spline basis: local, non-negative pieces of h.

An energy is labelled by the t at which ψ(t) equals it. Then h_ℓ = W(t) B_ℓ(t) / (g |dψ/dt|^ν), with quintic B-splines
B_ℓ and a positive envelope W that is itself the exponential of a spline. W has the dimension and roughly the shape of
the density, so it hardly changes when the potential does, and no ψ₀ is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qpfit.components.basis import Setting
from qpfit.components.energy import EnergyFunction
from qpfit.components.fractional import FractionalSum, rule_for
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import design_matrix, knots_from
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import subdivide, uniform_mesh, widening_offsets
from qpfit.profiles.mass import TABLE_STEP
from qpfit.profiles.well import Well

GAUSS_POINTS = 8  # in each panel of the fractional integral
INNER_REACH, OUTER_REACH = 16.0, 4.0  # e-folds beyond the knots over which ρ settles to a power law
STEEPEST_PANEL = 2.5  # the largest change of ln W across a quadrature panel
MOST_PANELS = 12  # enough for weights that jump from one spline to the next
ROUGH = 0.1  # a fourth difference of ln W or of the relative weights above this calls for a finer mesh


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """A library whose energy functions h_ℓ are quintic B-splines in the energy's label t, times one envelope."""

    setting: Setting
    breaks: Array
    envelope: Array  # spline coefficients of ln W
    slopes: tuple[float, float]  # of ln W, inside and outside the breaks
    innermost: float = -np.inf  # inside this t, ρ continues as a power law instead of following h
    panels: int = 0  # of the mesh between two breaks; 0 leaves that to the weights
    name = "spline"

    @property
    def size(self) -> int:
        """Return the number of B-splines."""
        return len(self.envelope)

    @cached_property
    def log_w(self) -> Curve:
        """Return ln of the envelope W as a curve in t, continued by `slopes` beyond the breaks."""
        return Curve.from_bspline(knots_from(self.breaks), self.envelope).continued(*self.slopes)

    def mesh(self, weights: Array) -> Array:
        """Return the mesh in the radial coordinate t for ln ρ. Unless `panels` is set, rough weights make it finer."""
        if self.panels:
            return self.mesh_with(self.panels)
        size = np.convolve(np.abs(weights), np.full(5, 0.2), "valid") + 1e-300
        roughness = max(np.max(np.abs(np.diff(weights, 4)) / size), np.max(np.abs(np.diff(self.envelope, 4))) / 10)
        return self.mesh_with(4 if roughness > ROUGH else 2)

    def mesh_with(self, fewest: int) -> Array:
        """Return a mesh in t with at least `fewest` panels between two breaks, and widening ones beyond them."""
        steepness = np.abs(np.diff(self.log_w(self.breaks))).max() / STEEPEST_PANEL
        inner = subdivide(self.breaks, int(np.clip(np.ceil(steepness), fewest, max(fewest, 6))))
        left = widening_offsets(inner[1] - inner[0], INNER_REACH, 1.15, 0.6)
        outer_step = min(0.6, STEEPEST_PANEL / abs(self.slopes[1]))
        right = widening_offsets(inner[-1] - inner[-2], min(OUTER_REACH, 12 * outer_step), 1.15, outer_step)
        mesh = np.concatenate([inner[0] - left[::-1], inner, inner[-1] + right])
        return mesh[mesh >= self.innermost]

    def density_columns(self, mesh: Array) -> tuple[Array, Array]:
        """Return each spline's density on the mesh, as ln scale (radii,) and a matrix (radii, splines)."""
        return _density_columns(self, mesh.tobytes())

    def log_measure(self, t: Array, log_slope: Array) -> Array:
        """Return ln(h_ℓ |dψ/dt| / B_ℓ), which all splines share, at the energies ψ(t). `log_slope` is ln |dψ/dt|."""
        return self.log_w(t) - self.setting.log_g(t) + (1 - self.setting.order) * log_slope

    def h_columns(self, t: Array) -> Array:
        """Return the B-splines at the energies ψ(t), (energies, splines): the h_ℓ without their positive envelope."""
        return design_matrix(self.breaks, t)

    def log_h_envelope(self, t: Array) -> Array:
        """Return ln(h_ℓ/B_ℓ), the envelope that all the energy functions share, at the energies ψ(t)."""
        return self.log_w(t) - self.setting.log_g(t) - self.setting.order * self.setting.well.log_slope(t)

    @cached_property
    def _log_envelope(self) -> Curve:
        """Return ln(W / (g |dψ/dt|^ν)) as a curve, with a point at each break so that W is reproduced exactly."""
        setting, well = self.setting, self.setting.well
        pieces = [uniform_mesh(min(well.mesh[0], self.breaks[0] - 1), self.breaks[0], 2 * TABLE_STEP)[:-1]]
        pieces += [subdivide(self.breaks, 4)]
        pieces += [uniform_mesh(self.breaks[-1], max(well.mesh[-1], self.breaks[-1] + 1), 2 * TABLE_STEP)[1:]]
        mesh = np.concatenate(pieces)
        factor = Curve.through(mesh, -setting.log_g(mesh) - setting.order * well.log_slope(mesh))
        return factor.plus(self.log_w)

    def energy_function(self, weights: Array) -> EnergyFunction:
        """Return the energy function h of the sum with these weights."""
        well, shape = self.setting.well, Curve.from_bspline(knots_from(self.breaks), weights)
        return EnergyFunction(well.t_of_z, self._log_envelope, shape, well.log_slope, well.z, self.breaks)

    def moved_to(self, well: Well) -> "SplineBasis":
        """Return a basis with the same splines and envelope W in another potential."""
        return replace(self, setting=replace(self.setting, well=well))

    def describe(self, weights: Array) -> list[dict[str, float]]:
        """Return no rows, since splines are not worth publishing."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """Return the breaks, the envelope and the mesh's settings as plain data for a model file."""
        saved = {"breaks": self.breaks.tolist(), "envelope": self.envelope.tolist(), "slopes": list(self.slopes)}
        saved |= {"panels": self.panels} if self.panels else {}
        return saved | ({"innermost": self.innermost} if self.innermost > -np.inf else {})

    @classmethod
    def from_dict(cls, setting: Setting, saved: dict[str, Any]) -> "SplineBasis":
        """Return the basis that `to_dict` saved, in this setting."""
        inner, outer = saved["slopes"]
        arrays = np.array(saved["breaks"], float), np.array(saved["envelope"], float)
        if (panels := int(saved.get("panels", 0))) not in range(MOST_PANELS + 1):
            raise ValueError(f"its mesh has {panels} panels between two breaks")
        return cls(setting, *arrays, (inner, outer), float(saved.get("innermost", -np.inf)), panels)


@lru_cache(maxsize=1)  # a fit on the model's own mesh need not integrate again for the model's density
def _density_columns(basis: SplineBasis, points: bytes) -> tuple[Array, Array]:
    mesh, setting = np.frombuffer(points), basis.setting
    rule = rule_for(mesh, GAUSS_POINTS, basis.breaks)
    log_slope = setting.well.log_slope(rule.nodes)
    terms = FractionalSum(rule, basis.log_measure(rule.nodes, log_slope), log_slope, setting.order)
    return terms.log_scale + setting.log_g(mesh), terms.columns()
