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
from qpfit.io import model_format
from qpfit.model import dark_matter, stability
from qpfit.model.contents import Contents
from qpfit.model.display import display_range
from qpfit.model.draw import ParticleDraw
from qpfit.model.in_phase_space import InPhaseSpace
from qpfit.model.mixed_anisotropy import MixedAnisotropy
from qpfit.model.on_the_sky import OnTheSky
from qpfit.model.particles import Particles, softening_entries
from qpfit.model.simulation_checks import warn_of_instability
from qpfit.numerics.arrays import Array
from qpfit.profiles.base import radial
from qpfit.units import Dimension, non_negative
from qpfit.version import __version__

if TYPE_CHECKING:
    from astropy.table import QTable

PROFILES = ("density", "enclosed_mass", "psi", "sigma_r", "sigma_t", "beta")
PROJECTED = ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt")
DERIVED = ("circular_speed", "density_slope", "pseudo_phase_space_density")
PROFILE_META = {"conventions": "psi > 0; sigma_t has two components; projected columns are at R = radius"}


def moment_dimension(n: int, m: int) -> Dimension:
    """Return the physical dimension of μ_{2n,2m}, or raise InputError unless n and m are whole numbers from 0."""
    if not all(isinstance(k, int | np.integer) and k >= 0 for k in (n, m)):
        raise InputError(f"n and m must be whole numbers of at least 0, not {n!r} and {m!r}")
    return Dimension("a moment", length=-3, mass=1, velocity=2 * (n + m))


class Model(InPhaseSpace, OnTheSky):
    """A spherical equilibrium with a non-negative F(E, L). Get one from `fit`, `analytic` or `load`.

    Masses are its own, but for `dynamical_mass`. Every method broadcasts like a ufunc.

    A model made from quantities takes and returns quantities; one made from plain
    numbers has G = 1. Radii r and R are lengths, E and ψ energies per unit mass, and L a length times a velocity.

    >>> model = qpfit.analytic.plummer(beta0=0, beta_inf=0.5)  # the examples below use it
    """

    def __reduce__(self) -> tuple[Callable[[str], "Model"], tuple[str]]:
        return from_text, (to_text(self),)

    @property
    def anisotropy(self) -> Anisotropy | MixedAnisotropy:
        """The four-parameter `Anisotropy`, or for a free or prescribed β(r) an object that has only `beta(r)`.

        >>> print(model.anisotropy)
        beta from 0 to 0.5, r_a = 1, delta = 1
        """
        if self._core.has_free_beta:
            return MixedAnisotropy(self._core, self._units)
        return self._core.only_part.anisotropy.in_units(self._units)

    @property
    def components(self) -> list[dict[str, Scalar]]:
        """p, q, s and weight (a density) of each of the paper's components; empty for the spline basis.

        >>> model.components[0]["p"]
        4.0
        """
        rows = [row for part in self._core.parts for row in part.basis.describe(part.weights)]
        return [row | {"weight": self._out(row["weight"], dim.DENSITY)} if self._units else row for row in rows]

    @property
    def fitted_range(self) -> Column:
        """The radii between which the model was fitted; it is an extrapolation outside.

        >>> model.fitted_range
        array([ 0., inf])
        """
        return self._out(np.array(self._record.fitted_range or (0, np.inf)), dim.LENGTH)

    def density(self, r: Values) -> Result:
        """ρ(r) = ∫ F d³v, a mass per volume.

        >>> model.density([0.5, 2]).round(3)
        array([0.137, 0.004])
        """
        return self.moment(0, 0, r)

    def density_slope(self, r: Values) -> Result:
        """dln ρ/dln r, a pure number; NaN beyond the model's edge.

        >>> model.density_slope([0.5, 2]).round(3)
        array([-1., -4.])
        """
        return self._radial(self._core.density_slope, r, dim.NUMBER)

    def pseudo_phase_space_density(self, r: Values) -> Result:
        """ρ/σ³, in the unit of F, with the one-dimensional dispersion σ² = (σ_r² + σ_t²)/3; NaN beyond the edge.

        >>> model.pseudo_phase_space_density([0.5, 2]).round(3)
        array([2.003, 0.254])
        """

        def ratio(log_r: Array) -> Array:
            square = (self._core.moment(1, 0, log_r, True) + self._core.moment(0, 1, log_r, True)) / 3
            with np.errstate(divide="ignore", invalid="ignore"):
                return self._core.moment(0, 0, log_r) / square**1.5

        return self._radial(ratio, r, dim.PHASE_DENSITY)

    def enclosed_mass(self, r: Values) -> Result:
        """The model's own mass within r, without any external mass.

        >>> model.enclosed_mass([0.5, 2]).round(3)
        array([0.089, 0.716])
        """
        radii, mass = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.mass
        values = radial(lambda log_r: np.exp(mass(log_r)), radii, self._core.centre)
        return self._out(np.where(radii == np.inf, mass.total, values), dim.MASS)

    def dynamical_mass(self, r: Values) -> Result:
        """All the mass that gravitates within r: the external masses, and the model's own unless it is a tracer.

        >>> model.dynamical_mass([0.5, 2]).round(3)
        array([0.089, 0.716])
        """
        radii, masses = non_negative(r, "the radius", dim.LENGTH, self._units), self._core.well.masses
        values = radial(lambda log_r: np.exp([mass(log_r) for mass in masses]).sum(axis=0), radii, self._core.centre)
        return self._out(np.where(radii == np.inf, sum(mass.total for mass in masses), values), dim.MASS)

    def projected_mass(self, R: Values) -> Result:
        """All the mass that gravitates within a cylinder of radius R, as a lens measures it.

        >>> model.projected_mass([0.5, 2]).round(3)
        array([0.2, 0.8])
        """
        radii, masses = non_negative(R, "the radius", dim.LENGTH, self._units), self._core.well.masses
        values = radial(lambda log_R: np.sum([m.in_cylinder(log_R) for m in masses], axis=0), radii, self._core.centre)
        return self._out(np.where(radii == np.inf, sum(mass.total for mass in masses), values), dim.MASS)

    def circular_speed(self, r: Values) -> Result:
        """√(−r dψ/dr), a velocity: that of a circular orbit in the whole potential, with any softening.

        >>> model.circular_speed([0.5, 2]).round(3)
        array([0.423, 0.598])
        """
        return self._radial(lambda log_r: np.exp(self._core.well.log_vc2(log_r) / 2), r, dim.VELOCITY)

    def external_density(self, r: Values) -> Result:
        """The density of the external masses that are dark, or of all if none is; a mass per volume.

        >>> hosted = qpfit.fit(qpfit.profiles.Jaffe(), external=qpfit.profiles.NFW(10, 5)).model
        >>> hosted.external_density([0.5, 2]).round(4)
        array([0.0526, 0.0081])
        """
        masses = dark_matter.dark_external(self._contents)
        return self._radial(lambda log_r: dark_matter.density_of(masses, log_r), r, dim.DENSITY)

    def j_factor(
        self, angle: Values, distance: Scalar, of: dark_matter.Whose | None = None, *, velocity_power: float = 0
    ) -> Result:
        """J = ∫∫ ρ² dl dΩ, within `angle` of the centre as seen from `distance`.

        `of` is the density that counts: `"own"`, `"external"`, or `"all"` that gravitates. By default it is the
        dark matter, or the model's own without any external mass. A warning says if a kind had to be guessed.

        `velocity_power` n, from −1 to 8, weighs ρ² by the mean nth power of the relative speed: 2 is p-wave
        annihilation, 4 d-wave and −1 Sommerfeld's limit. A physical model takes that speed in units of c. It needs the
        model's own F.

        A physical model gives GeV²/cm⁵, and needs a unit on the angle; otherwise a plain angle is in radians.

        >>> model.j_factor([0.01, 0.1], distance=50).round(7)
        array([9.50e-06, 1.76e-05])
        """
        sky = dark_matter.Aperture.checked(angle, distance, 2, self._units, velocity_power)
        return dark_matter.sky_factor_of_model(self._contents, of, sky)

    def d_factor(self, angle: Values, distance: Scalar, of: dark_matter.Whose | None = None) -> Result:
        """D = ∫∫ ρ dl dΩ, for decaying dark matter, with the arguments of `j_factor`. A physical model gives GeV/cm².

        >>> model.d_factor([0.01, 0.1], distance=50).round(6)
        array([8.00e-05, 3.85e-04])
        """
        sky = dark_matter.Aperture.checked(angle, distance, 1, self._units)
        return dark_matter.sky_factor_of_model(self._contents, of, sky)

    @property
    def verdict(self) -> Verdict:
        """That of the fit that made the model: "good", "approximate" or "failed".

        >>> model.verdict
        'good'
        """
        return self._record.verdict

    @property
    def mass(self) -> Scalar:
        """The model's own total mass, which may be infinite.

        >>> print(f"{model.mass:.3f}")
        1.000
        """
        return self._out(self._core.mass.total, dim.MASS)

    @cached_property
    def half_mass_radius(self) -> Scalar:
        """The radius that holds half of the model's own mass; infinite if that is.

        >>> print(f"{model.half_mass_radius:.3f}")
        1.305
        """
        mass = self._core.mass
        return self._out(mass.radius_enclosing(0.5) if mass.total < np.inf else np.inf, dim.LENGTH)

    @cached_property
    def half_light_radius(self) -> Scalar:
        """The projected radius that holds half of the model.

        >>> print(f"{model.half_light_radius:.3f}")
        1.000
        """
        mass = self._core.mass
        return self._out(mass.projected_half_radius() if mass.total < np.inf else np.inf, dim.LENGTH)

    def moment(self, n: int, m: int, r: Values) -> Result:
        """μ_{2n,2m} = ∫ F v_r^(2n) v_T^(2m) d³v, a density times a velocity to the power 2(n + m).

        >>> model.moment(1, 0, [0.5, 2]).round(5)
        array([0.02445, 0.00038])
        """
        dimension = moment_dimension(n, m)
        return self._radial(lambda log_r: self._core.moment(n, m, log_r), r, dimension)

    def sigma_r(self, r: Values) -> Result:
        """The radial dispersion √⟨v_r²⟩, a velocity.

        >>> model.sigma_r([0.5, 2]).round(3)
        array([0.423, 0.299])
        """
        return self._radial(lambda log_r: np.sqrt(self._core.moment(1, 0, log_r, True)), r, dim.VELOCITY)

    def sigma_t(self, r: Values) -> Result:
        """The two-component tangential dispersion: β = 1 − σ_t²/(2σ_r²).

        >>> model.sigma_t([0.5, 2]).round(3)
        array([0.567, 0.328])
        """
        return self._radial(lambda log_r: np.sqrt(self._core.moment(0, 1, log_r, True)), r, dim.VELOCITY)

    def beta(self, r: Values) -> Result:
        """β(r) = 1 − σ_t²/(2σ_r²), a pure number.

        >>> model.beta([0.5, 2]).round(3)
        array([0.1, 0.4])
        """
        radii, core = non_negative(r, "the radius", dim.LENGTH, self._units), self._core
        return (MixedAnisotropy(core, None) if core.has_free_beta else core.only_part.anisotropy).beta(radii)

    @property
    def virial_ratio(self) -> float:
        """The ratio of 2T to −W, with W = ∫ ρ r dψ/dr dV. It is 1 in equilibrium, and NaN if both diverge.

        >>> print(f"{model.virial_ratio:.3f}")
        1.000
        """
        radial_energy, tangential, virial = self._core.energies
        return -2 * (radial_energy + tangential) / virial

    @property
    def radial_orbit_ratio(self) -> float:
        """2T_r/T_t, which is 1 for isotropic orbits. `growth_rate` says whether radial ones are unstable.

        >>> print(f"{model.radial_orbit_ratio:.3f}")
        1.333
        """
        return self._core.radial_orbit_ratio

    def growth_rate(self) -> Scalar:
        """γ of the fastest ℓ = 2 mode that grows as exp(γt) without turning, or 0 if there is none.

        That is the radial-orbit instability. A physical model gives it per Myr. External masses stay fixed, and a
        tracer has no mode. One that takes over 100 half-mass crossing times to grow e-fold counts as none. A warning
        says if the rate has not converged.

        >>> radial = qpfit.fit(qpfit.profiles.Plummer(), qpfit.Anisotropy(0, 1, r_a=0.8)).model
        >>> print(f"{radial.growth_rate():.3f}", model.growth_rate())
        0.039 0.0
        """
        found = stability.stability_of(self._core) if self._record.self_gravity else stability.Stability()
        if found.doubt(self._units):
            warnings.warn(found.in_words(self._units, fastest=True), FitWarning, stacklevel=2)
        if not self._record.self_gravity and (text := stability.if_it_had_gravity(self._core, self._units)):
            warnings.warn(text, FitWarning, stacklevel=2)
        if (
            self._record.self_gravity
            and stability.holds_much_fixed(self._core)
            and stability.may_be_unstable(self._core)
        ):
            warnings.warn(stability.HELD_FIXED, FitWarning, stacklevel=2)
        if self._contents.own_gravity is not self._core.mass:
            warnings.warn(stability.VARYING_RATIO, FitWarning, stacklevel=2)
        return dim.per_megayear(found.rate) if self._units else found.rate

    def profiles(self, r: Values | None = None) -> "QTable":
        """An Astropy table of the radial profiles at the radii r, (n,); projected columns are at R = r.

        >>> model.profiles([0.5, 2])["beta"].value.round(3)
        array([0.1, 0.4])
        """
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

        >>> model.sample(1000, rng=1).positions.shape
        (1000, 3)
        """
        positions, velocities, masses = ParticleDraw(
            self._contents, n, rng, r_range, quiet_start, rotation, refine
        ).arrays()
        warn_of_instability([self._contents], stacklevel=3)
        provenance = {"generator": f"qpfit {__version__}", "model": repr(self), "seed": str(rng)}
        provenance |= softening_entries(self._core.well.softening) | ({} if refine is None else {"refine": str(refine)})
        columns = self._out(positions, dim.LENGTH), self._out(velocities, dim.VELOCITY), self._out(masses, dim.MASS)
        return Particles(*columns, provenance)

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, which `qpfit.load` reads.

        >>> model.save("plummer.json")
        """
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
    """Return the internal contents of a `Model`, for the calls that are handed a user's model."""
    return model._contents


def profiles_of(model: Model, r: Column) -> dict[str, Result]:
    """Return each of the model's intrinsic, projected and derived profiles at the radii r, by name."""
    return {name: getattr(model, name)(r) for name in (*PROFILES, *PROJECTED, *DERIVED)}


def profiles_with_radii(model: Model, r: Column) -> dict[str, Result]:
    """The columns of `Model.profiles`."""
    columns = {"radius": r} | profiles_of(model, r)
    low, high = model.fitted_range
    return columns | {"extrapolated": (r < low * (1 - 1e-9)) | (r > high * (1 + 1e-9))}


def to_text(model: Model) -> str:
    """Return the model as the JSON text of a model file."""
    return model_format.encode(model._contents.to_plain())


def from_text(text: str | bytes) -> Model:
    """Return the model in a model file's text. Pickles call this by name."""
    return Model(model_format.decode(text, Contents.from_plain))
