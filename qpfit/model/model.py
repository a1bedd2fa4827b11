"""The public Model: units in and out, around the array-only code of this package."""

import warnings
from collections.abc import Callable
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Column, RadialRange, Result, Scalar, Seed, Values, Verdict
from qpfit.anisotropy import Anisotropy
from qpfit.atomic import PathLike, write_text
from qpfit.errors import FitWarning, InputError
from qpfit.io import model_file
from qpfit.model import dark_matter, orbits, stability
from qpfit.model.contents import Contents
from qpfit.model.df_table import Distribution
from qpfit.model.display import display_range
from qpfit.model.draw import Draw
from qpfit.model.losvd import LineProfile
from qpfit.model.mixed_anisotropy import MixedAnisotropy
from qpfit.model.particles import Particles, softening_entries
from qpfit.model.projection import Projector
from qpfit.model.speeds import speed_density
from qpfit.numerics.arrays import Array, Function, Mask
from qpfit.profiles.base import radial
from qpfit.units import Dimension, attach, non_negative, positive, strip
from qpfit.version import __version__

if TYPE_CHECKING:
    from astropy.table import QTable

PROFILES = ("density", "enclosed_mass", "psi", "sigma_r", "sigma_t", "beta")
PROJECTED = ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt")
PROFILE_META = {"conventions": "psi > 0; sigma_t has two components; projected columns are at R = radius"}
LIMIT_REACH = 60.0  # e-folds from the typical radius at which r = 0 and r = ∞ are probed
CENTRAL_LINE = 25.0  # e-folds inside the typical radius at which a line of sight is taken to pass through the centre


def broadcast(**arrays: Array) -> list[Array]:
    try:
        return list(np.broadcast_arrays(*arrays.values()))
    except ValueError as error:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes of {shapes} do not broadcast") from error


def moment_dimension(n: int, m: int) -> Dimension:
    if not all(isinstance(k, int | np.integer) and k >= 0 for k in (n, m)):
        raise InputError(f"n and m must be whole numbers of at least 0, not {n!r} and {m!r}")
    return Dimension("a moment", length=-3, mass=1, velocity=2 * (n + m))


class Model:
    """A spherical equilibrium with a non-negative F(E, L). Get one from `fit`, `analytic` or `load`.

    Every method broadcasts like a ufunc. A model made from quantities takes and returns quantities; one made from plain
    numbers has G = 1. Radii r and R are lengths, E and ψ energies per unit mass, and L a length times a velocity.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._core, self._units, self._record = contents.core, contents.units, contents.record

    def __reduce__(self) -> tuple[Callable[[str], "Model"], tuple[str]]:
        return from_text, (to_text(self),)

    def _out(self, value: Array | float, dimension: Dimension) -> Result:
        return attach(value, dimension, self._units)

    def _radial(self, function: Function, r: Values, dimension: Dimension) -> Result:
        radii = non_negative(r, "the radius", dim.LENGTH, self._units)
        return self._out(radial(function, radii, self._core.centre, LIMIT_REACH), dimension)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self._core)

    @cached_property
    def _distribution(self) -> Distribution:
        return Distribution(self._core)

    @property
    def anisotropy(self) -> Anisotropy | MixedAnisotropy:
        """The four-parameter `Anisotropy`, or for a free or prescribed β(r) an object that has only `beta(r)`."""
        if self._core.has_free_beta:
            return MixedAnisotropy(self._core, self._units)
        return self._core.only_part.anisotropy.in_units(self._units)

    @property
    def components(self) -> list[dict[str, Scalar]]:
        """p, q, s and weight (a density) of each of the paper's components; empty for the spline basis."""
        rows = [row for part in self._core.parts for row in part.basis.describe(part.weights)]
        return [row | {"weight": self._out(row["weight"], dim.DENSITY)} if self._units else row for row in rows]

    @property
    def fitted_range(self) -> Column:
        """The radii between which the model was fitted; it is an extrapolation outside."""
        return self._out(np.array(self._record.fitted_range or (0, np.inf)), dim.LENGTH)

    def df(self, E: Values, L: Values, *, exact: bool = False) -> Result:
        """F(E, L), a mass per volume and velocity cubed, whose velocity integral is ρ.

        It is zero for E ≤ 0 and for E > ψ(0). Large arrays are interpolated in a table, to 1e-6, unless `exact`.
        """
        E, L = broadcast(
            E=strip(E, dim.ENERGY, self._units, "E"), L=non_negative(L, "L", dim.ANGULAR_MOMENTUM, self._units)
        )
        flat_E, flat_L = (np.require(array.ravel(), requirements="W") for array in (E, L))  # as compiled loops need
        return self._out(self._distribution(flat_E, flat_L, exact).reshape(E.shape), dim.PHASE_DENSITY)

    def df_at(self, positions: Values, velocities: Values, *, exact: bool = False) -> Result:
        """F at positions and velocities of the shape (..., 3), in the model's own frame; 0 for an unbound star."""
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
        """dM/dE = 8π² ∫ F T_r L dL, a mass per energy, with T_r the radial period."""
        E = strip(E, dim.ENERGY, self._units, "E")
        return self._out(orbits.energy_distribution(self._core, E.flatten()).reshape(E.shape), dim.MASS_PER_ENERGY)

    def circular_angular_momentum(self, E: Values) -> Result:
        """The largest L that an orbit of energy E can have; NaN for an energy at which the model has none."""
        E = strip(E, dim.ENERGY, self._units, "E")
        height, depth = self._core.locate(E.flatten())
        bound, L = (height > 0) & (depth > 0), np.full(E.size, np.nan)
        L[bound] = orbits.circular_orbit(self._core.well, height[bound], depth[bound])[1]
        return self._out(L.reshape(E.shape), dim.ANGULAR_MOMENTUM)

    def psi(self, r: Values) -> Result:
        """The total binding potential, external masses included: positive, and zero at infinity."""
        radii, well = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.well
        values = radial(well.psi, radii, self._core.centre)
        return self._out(np.where(radii == 0, well.floor + well.span, values), dim.ENERGY)

    def density(self, r: Values) -> Result:
        """ρ(r) = ∫ F d³v, a mass per volume."""
        return self.moment(0, 0, r)

    def enclosed_mass(self, r: Values) -> Result:
        """The model's own mass within r, without any external mass."""
        radii, mass = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.mass
        values = radial(lambda log_r: np.exp(mass(log_r)), radii, self._core.centre)
        return self._out(np.where(radii == np.inf, mass.total, values), dim.MASS)

    def dynamical_mass(self, r: Values) -> Result:
        """All the mass that gravitates within r: the external masses, and the model's own unless it is a tracer."""
        radii, masses = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.well.masses
        values = radial(lambda log_r: np.exp([mass(log_r) for mass in masses]).sum(axis=0), radii, self._core.centre)
        return self._out(np.where(radii == np.inf, sum(mass.total for mass in masses), values), dim.MASS)

    def circular_speed(self, r: Values) -> Result:
        """√(−r dψ/dr), a velocity: that of a circular orbit in the whole potential, with any softening."""
        return self._radial(lambda log_r: np.exp(self._core.well.log_vc2(log_r) / 2), r, dim.VELOCITY)

    def external_density(self, r: Values) -> Result:
        """The density of the external masses, such as a dark halo, a mass per volume. A point mass has none."""
        return self._radial(lambda log_r: dark_matter.density_of(self._contents.external, log_r), r, dim.DENSITY)

    def j_factor(self, angle: Values, distance: Scalar, of: dark_matter.Whose | None = None) -> Result:
        """J = ∫∫ ρ² dl dΩ, within `angle` of the centre as seen from `distance`.

        `of` is the density that counts: `"own"`, `"external"`, or `"all"` that gravitates. By default it is the
        external one if there is any external mass, and otherwise the model's own.

        A physical model gives GeV²/cm⁵, and needs a unit on the angle; otherwise a plain angle is in radians.
        """
        far = positive(distance, "distance", dim.LENGTH, self._units)
        angles = dark_matter.radians(angle, needs_unit=self._units is not None)
        masses = dark_matter.annihilating(self._contents, of)
        found = np.reshape([dark_matter.j_factor(masses, one, far) for one in angles.ravel()], angles.shape)
        return dark_matter.in_particle_units(found[()]) if self._units else found[()]

    @property
    def verdict(self) -> Verdict:
        """That of the fit that made the model: "good", "approximate" or "failed"."""
        return self._record.verdict

    @property
    def mass(self) -> Scalar:
        """The model's own total mass, which may be infinite."""
        return self._out(self._core.mass.total, dim.MASS)

    @cached_property
    def half_mass_radius(self) -> Scalar:
        """The radius that holds half of the model's own mass; infinite if that is."""
        mass = self._core.mass
        return self._out(mass.radius_enclosing(0.5) if mass.total < np.inf else np.inf, dim.LENGTH)

    @cached_property
    def half_light_radius(self) -> Scalar:
        """The projected radius that holds half of the model."""
        mass = self._core.mass
        return self._out(mass.projected_half_radius() if mass.total < np.inf else np.inf, dim.LENGTH)

    def moment(self, n: int, m: int, r: Values) -> Result:
        """μ_{2n,2m} = ∫ F v_r^(2n) v_T^(2m) d³v, a density times a velocity to the power 2(n + m)."""
        dimension = moment_dimension(n, m)
        return self._radial(lambda log_r: self._core.moment(n, m, log_r), r, dimension)

    def sigma_r(self, r: Values) -> Result:
        """The radial dispersion √⟨v_r²⟩, a velocity."""
        return self._radial(lambda log_r: np.sqrt(self._core.moment(1, 0, log_r, True)), r, dim.VELOCITY)

    def sigma_t(self, r: Values) -> Result:
        """The two-component tangential dispersion: β = 1 − σ_t²/(2σ_r²)."""
        return self._radial(lambda log_r: np.sqrt(self._core.moment(0, 1, log_r, True)), r, dim.VELOCITY)

    def beta(self, r: Values) -> Result:
        """β(r) = 1 − σ_t²/(2σ_r²), a pure number."""
        radii, core = non_negative(r, "the radius", dim.LENGTH, self._units), self._core
        return (MixedAnisotropy(core, None) if core.has_free_beta else core.only_part.anisotropy).beta(radii)

    def speed_distribution(self, v: Values, r: Values) -> Result:
        """f(v) = (v²/ρ) ∫ F dΩ at radius r, an inverse velocity that integrates to 1 over v ≥ 0.

        Speeds are in the model's rest frame. It is zero from the escape speed on, and NaN beyond the model's edge.
        """
        v, r = broadcast(
            v=non_negative(v, "the speed", dim.VELOCITY, self._units), r=non_negative(r, "r", dim.LENGTH, self._units)
        )
        if np.any(r == 0):
            raise InputError("the speed distribution needs r > 0")
        return self._out(speed_density(self._core, v.ravel(), r.ravel()).reshape(v.shape), dim.PER_VELOCITY)

    def surface_density(self, R: Values) -> Result:
        """Σ(R) = ∫ ρ dz along the line of sight, a mass per area."""
        return self._radial(lambda log_R: self._projector.mean("surface", log_R), R, dim.SURFACE_DENSITY)

    def _projected_sigma(self, direction: str, R: Values) -> Result:
        return self._radial(lambda log_R: np.sqrt(self._projector.mean(direction, log_R)), R, dim.VELOCITY)

    def sigma_los(self, R: Values) -> Result:
        """The line-of-sight dispersion, a velocity: Σ σ_los² = ∫ (1 − β R²/r²) ρ σ_r² dz."""
        return self._projected_sigma("los", R)

    def sigma_pmr(self, R: Values) -> Result:
        """The dispersion in the plane of the sky, along the projected radius, as a velocity."""
        return self._projected_sigma("pmr", R)

    def sigma_pmt(self, R: Values) -> Result:
        """The dispersion in the plane of the sky, across the projected radius, as a velocity."""
        return self._projected_sigma("pmt", R)

    def sigma_aperture(self, R: Values) -> Result:
        """The line-of-sight dispersion of everything inside the projected radius R."""
        return self._radial(lambda log_R: np.sqrt(self._projector.aperture_mean(log_R)), R, dim.VELOCITY)

    def kurtosis_los(self, R: Values) -> Result:
        """⟨v_los⁴⟩/σ_los⁴, which is 3 for a Gaussian; NaN beyond the model's edge."""

        def kurtosis(log_R: Array) -> Array:
            with np.errstate(invalid="ignore"):
                return self._projector.mean("fourth", log_R) / self._projector.mean("los", log_R) ** 2

        return self._radial(kurtosis, R, dim.NUMBER)

    def _by_line(self, R: Array, evaluate: Callable[[LineProfile, float, Mask], Array | float]) -> Array:
        values = np.full(R.shape, np.nan)
        for radius in np.unique(R[self._core.well.axis.edge > R]):
            if radius == 0 and np.isinf(np.asarray(self.surface_density(0.0))):
                raise InputError("the surface density is infinite at R = 0, so there is no line profile; use R > 0")
            log_R = np.log(radius) if radius > 0 else self._core.centre - CENTRAL_LINE
            values[radius == R] = evaluate(LineProfile(self._projector, log_R), log_R, radius == R)
        return values

    def losvd(self, v: Values, R: Values) -> Result:
        """The distribution of line-of-sight velocity at R, which integrates to 1 over v; NaN beyond the edge."""
        v, R = broadcast(v=strip(v, dim.VELOCITY, self._units, "v"), R=non_negative(R, "R", dim.LENGTH, self._units))
        return self._out(self._by_line(R, lambda line, _, here: line(v[here])), dim.PER_VELOCITY)

    def h4(self, R: Values) -> Result:
        """The Gauss–Hermite coefficient h₄ of the line profile."""

        def h4(line: LineProfile, log_R: float, _: Mask) -> float:
            return line.h4(float(np.sqrt(self._projector.mean("los", np.array([log_R]))[0])))

        return self._by_line(non_negative(R, "R", dim.LENGTH, self._units), h4)[()]

    @property
    def virial_ratio(self) -> float:
        """2T/|W|, with W = ∫ ρ r dψ/dr dV. It is 1 in equilibrium, and NaN if both diverge."""
        radial_energy, tangential, virial = self._core.energies
        return -2 * (radial_energy + tangential) / virial

    @property
    def radial_orbit_ratio(self) -> float:
        """2T_r/T_t, which is 1 for isotropic orbits. `growth_rate` says whether radial ones are unstable."""
        return self._core.radial_orbit_ratio

    def growth_rate(self) -> Scalar:
        """γ of the fastest ℓ = 2 mode that grows as exp(γt) without turning, or 0 if there is none.

        That is the radial-orbit instability. A physical model gives it per Myr. External masses stay fixed, and a
        tracer has no mode. One that takes over 100 half-mass crossing times to grow e-fold counts as none. A warning
        says if the rate has not converged.
        """
        found = stability.stability_of(self._core) if self._record.self_gravity else stability.Stability()
        if found.doubt(self._units):
            warnings.warn(found.in_words(self._units, fastest=True), FitWarning, stacklevel=2)
        if self._contents.own_gravity is not self._core.mass:
            warnings.warn(stability.VARYING_RATIO, FitWarning, stacklevel=2)
        return dim.per_megayear(found.rate) if self._units else found.rate

    def profiles(self, r: Values | None = None) -> "QTable":
        """An Astropy table of the radial profiles at the radii r, (n,); projected columns are at R = r."""
        from astropy.table import QTable

        if r is None:
            r = self._out(np.geomspace(*display_range(self._contents), 121), dim.LENGTH)
        return QTable(profiles_with_radii(self, np.atleast_1d(r)), meta=dict(PROFILE_META))

    def sample(
        self,
        n: int,
        rng: Seed = None,
        *,
        r_range: RadialRange = None,
        quiet_start: bool = False,
        rotation: float = 0.0,
        refine: Scalar | None = None,
    ) -> Particles:
        """Draw n particles, of equal mass unless they are refined.

        `quiet_start` draws mirror pairs, so that the centre of mass and the momentum are zero. `rotation`, from −1 to
        1, is the share of orbits whose L_z is flipped to one sign, which leaves the equilibrium as it is. `refine` is a
        radius: the orbits that reach it get lighter particles, so that about ten times as many lie inside it.
        """
        positions, velocities, masses = Draw(self._contents, n, rng, r_range, quiet_start, rotation, refine).arrays()
        provenance = {"generator": f"qpfit {__version__}", "model": repr(self), "seed": str(rng)}
        provenance |= softening_entries(self._core.well.softening) | ({} if refine is None else {"refine": str(refine)})
        columns = self._out(positions, dim.LENGTH), self._out(velocities, dim.VELOCITY), self._out(masses, dim.MASS)
        return Particles(*columns, provenance)

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, which `qpfit.load` reads."""
        write_text(path, to_text(self))

    def __repr__(self) -> str:
        return f"<qpfit.Model of {self._record.source}; {self.anisotropy}>"

    def _repr_html_(self) -> str:
        rows = {
            "Source": self._record.source,
            "Anisotropy": str(self.anisotropy),
            "Basis": f"{self._core.parts[0].basis.name}, {self._core.size} components",
            "Mass": f"{self.mass:.5g}",
            "Half-mass radius": f"{self.half_mass_radius:.5g}",
            "2T_r/T_t": f"{self.radial_orbit_ratio:.3f}",
            "Positivity": self._record.positivity,
        } | (
            {}
            if self.verdict == "good"
            else {"Approximate" if self._record.ok else "Not a good fit": self._record.message}
        )
        cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return "<table>" + "".join(cell.format(name, escape(text)) for name, text in rows.items()) + "</table>"


def contents_of(model: Model) -> Contents:
    """For the calls that are handed a user's model."""
    return model._contents


def profiles_of(model: Model, r: Column) -> dict[str, Result]:
    return {name: getattr(model, name)(r) for name in (*PROFILES, *PROJECTED, "circular_speed")}


def profiles_with_radii(model: Model, r: Column) -> dict[str, Result]:
    """The columns of `Model.profiles`."""
    columns = {"radius": r} | profiles_of(model, r)
    low, high = model.fitted_range
    return columns | {"extrapolated": (r < low * (1 - 1e-9)) | (r > high * (1 + 1e-9))}


def to_text(model: Model) -> str:
    return model_file.encode(model._contents.to_plain())


def from_text(text: str | bytes) -> Model:
    return Model(model_file.decode(text, Contents.from_plain))


def load(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote, in any release. `path` may also be the output directory of a fit."""
    return Model(model_file.read(path, Contents.from_plain))
