"""Decide what a fit to tables varies, and which series it uses."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.free_externals import external_parameter, free_externals
from qpfit.fitting.search.parameters import FLAT, Parameter, Parameters, anisotropy_parameter
from qpfit.measurements.background import background_level, find_plateau
from qpfit.measurements.gathered import Measured
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import Series, data_span
from qpfit.measurements.stars.sample import StarSample
from qpfit.measurements.structure import choose_structure
from qpfit.measurements.unit_system import UnitSystem
from qpfit.options import FitOptions, wants_fit
from qpfit.units import has_unit, positive
from qpfit.wording import percent


@dataclass(frozen=True, eq=False)
class SearchProblem:
    structure: list[Series]  # these fix the density
    kinematics: list[Series]  # these fix the anisotropy and any mass
    compared: list[Series]  # these are only predicted
    parameters: Parameters
    span: tuple[float, float]  # the range of ln r over which the density is measured
    star_lists: list[StarSample]
    fits_stars: bool  # their velocities are fitted, and not only compared
    distance: float | None

    @property
    def stars(self) -> list[StarSample]:
        return self.star_lists if self.fits_stars else []

    @property
    def star_bins(self) -> list[Series]:
        return [series for sample in self.stars for series in sample.dispersions]


def pose_problem(
    measured: Measured, system: UnitSystem, assumptions: Assumptions, options: FitOptions
) -> SearchProblem:
    structure, others = choose_structure(measured.series, system)
    others += [series for sample in measured.stars for series in sample.dispersions]
    if measured.stars and options.is_free:
        raise InputError(
            'a free beta(r) fitted to single stars would bias the mass; use anisotropy="fit" (--anisotropy fit)'
        )
    assumptions = replace(assumptions, table_radii=structure[0].radius_display)
    given, free = _anisotropy(others, system, options)
    external = free_externals(options, assumptions)
    wanted = _fitted_kinematics(others, options, fits_anisotropy=bool(free), fits_external=bool(external))
    kinematics = [series for series in wanted if not series.of_stars]
    compared = [series for series in others if series not in kinematics]

    if wants_fit(options.mass_scale) and not assumptions.self_gravity:
        raise InputError("a tracer has no gravity, so the dispersions cannot fix its mass_scale")
    given["mass_scale"] = _mass_scale(structure[0], system, assumptions, options.mass_scale)
    if wants_fit(options.mass_scale):
        free.append(Parameter("mass_scale", 0.0, 10 * FLAT, logarithmic=True))
    speeds, laws = [series for series in wanted if series.role != "beta"], assumptions.external_laws
    for i, name in external:
        law = laws[i]
        assert law is not None
        free.append(external_parameter(law, i, name, speeds, is_halo=bool(options.halo) and law is laws[-1]))
        given[free[-1].name] = law.given[name]

    structure = [_noisy(series, system) for series in structure]
    kinematics = [_noisy(series, system) for series in kinematics]
    if options.background is not None and not any(series.is_projected for series in structure):
        raise InputError("a background applies to a surface density; if the table is one, say so with --projected")
    background = "fit" if options.background is None and measured.has_raw_counts else options.background
    last_radii = [series.radius[-1] for series in structure]
    for i, series in enumerate(structure):
        if series.amount != structure[0].amount:
            given[f"gain{i}"] = _first_gain(series, structure[0])
            free.append(Parameter(f"gain{i}", 0.0, FLAT, logarithmic=True, size=given[f"gain{i}"]))
            system.notes.append(
                f"{series.source} measures something other than {structure[0].source}; their ratio was fitted."
            )
        if background is not None and series.is_projected:
            structure[i], last_radii[i], level = _above_background(series, background, system, assumptions)
            given[f"background{i}"] = level
            if wants_fit(background):
                free.append(_background_parameter(f"background{i}", series, level))
    innermost = data_span(structure)[0]
    span = innermost, float(max(np.log(max(last_radii)), innermost + 0.4))
    parameters, fits_stars = Parameters(tuple(free), given, assumptions), len(wanted) > len(kinematics)
    return SearchProblem(structure, kinematics, compared, parameters, span, measured.stars, fits_stars, system.distance)


def _fitted_kinematics(
    others: list[Series], options: FitOptions, *, fits_anisotropy: bool, fits_external: bool
) -> list[Series]:
    speeds = [series for series in others if series.role.startswith("sigma")]
    betas = [series for series in others if series.role == "beta" and fits_anisotropy]
    fits_mass = wants_fit(options.mass_scale) or fits_external
    if fits_mass and not speeds:
        raise InputError(
            "fitting a mass (mass_scale or an external one) needs velocity dispersions, or stars' velocities"
        )
    if not (fits_mass or (fits_anisotropy and (wants_fit(options.anisotropy) or options.is_free))):
        return betas
    redundant: tuple[str, ...] = ()
    if betas:  # β already holds the ratio of σ_t to σ_r, and needs no mass
        redundant = ("sigma_t",) if fits_mass else ("sigma_t", "sigma_r")
    return betas + [series for series in speeds if series.role not in redundant]


def _above_background(
    series: Series, wish: Scalar | Literal["fit"], system: UnitSystem, assumptions: Assumptions
) -> tuple[Series, float, float]:
    """The series with any unevenness in its errors, the last radius at which it shows the object, and the level."""
    level = _background(series, wish)
    plateau = find_plateau(series, None if wants_fit(wish) else level)
    if plateau is None:
        return series, series.radius[-1], level
    where = assumptions.radius_display.radii(plateau.last_radius, plateau.last_radius)
    note = f"{series.source} sinks into its background at {where}."
    if plateau.unevenness:
        note += f" It is uneven by {percent(plateau.unevenness / plateau.level)}, which was added to the errors."
    system.notes.append(note)
    return plateau.series, plateau.last_radius, plateau.level if wants_fit(wish) else level


def _background_parameter(name: str, series: Series, level: float) -> Parameter:
    assert series.error is not None
    size = max(abs(level), float(np.median(series.error[0, -3:])))
    lowest = -np.inf if series.value.min() <= 0 else 0.0  # negative bins show that one was subtracted
    return Parameter(name, 0.0, FLAT, lowest, size=size)


def _noisy(series: Series, system: UnitSystem) -> Series:
    series, note = with_noise(series)
    system.notes.extend([note] if note else [])
    return series


def _anisotropy(
    others: list[Series], system: UnitSystem, options: FitOptions
) -> tuple[dict[str, float], list[Parameter]]:
    asked, fixed = options.anisotropy, dict(options.fixed or {})
    if isinstance(asked, Anisotropy):
        fixed = {name: getattr(asked, name) for name in ANISOTROPY_NAMES}
    kinematic = [series for series in others if series.is_kinematic]
    if isinstance(asked, str) and not kinematic:
        raise InputError(f'anisotropy="{asked}" needs kinematics: beta or velocity dispersions')
    fitted = isinstance(asked, str) or (asked is None and any(series.role == "beta" for series in kinematic))
    free = [
        anisotropy_parameter(name, data_span(kinematic)) for name in ANISOTROPY_NAMES if fitted and name not in fixed
    ]

    # The search starts from the mildest anisotropy that the fixed values allow.
    start = {"beta0": min(fixed.get("beta_inf", 0.0), 0.0)} if any(p.name == "beta0" for p in free) else {}
    start |= {p.name: p.value(p.mean) for p in free if p.name in ("r_a", "delta")}
    anisotropy = Anisotropy(**(start | fixed))
    given = {name: getattr(anisotropy, name) for name in ANISOTROPY_NAMES}
    if "r_a" not in start:
        given["r_a"] = system.radius(anisotropy.r_a, "r_a")
        if system.radius_unit is not None and not has_unit(anisotropy.r_a) and (free or not anisotropy.is_constant):
            system.notes.append(
                f"r_a has no unit, so it was taken in the table's: {anisotropy.r_a:g} {system.radius_unit}."
            )
    if asked is None and not fitted and not fixed:
        system.notes.append("No anisotropy was given and no beta is tabulated, so the model is isotropic.")
    return given, free


def _mass_scale(series: Series, system: UnitSystem, assumptions: Assumptions, value: Scalar | Literal["fit"]) -> float:
    if wants_fit(value):
        return 1.0
    if has_unit(value):
        from astropy import units as u

        per = {"Lsun": u.Msun / u.Lsun, "Msun": u.one}.get(series.amount, u.Msun)
        if system.units is None or not value.unit.is_equivalent(per):
            raise InputError(f"mass_scale is the mass per unit of the density column, so {value.unit} does not fit it")
        return positive(value.to_value(per), "mass_scale")
    scale = positive(value, "mass_scale")
    if system.units is not None and series.amount != "Msun" and scale == 1:
        if series.amount == "unit" and not series.is_projected and assumptions.self_gravity:
            raise InputError(
                f"the radii of {series.source} have a unit but its {series.role} has none; give it, such as --units "
                f'"{series.role}=Msun{"/kpc3" * (series.role == "density")}", or give or fit mass_scale'
            )
        each = "solar luminosity" if series.amount == "Lsun" else "count"
        effect = " Masses scale with it, and velocities with its square root." * assumptions.self_gravity
        system.notes.append(f"mass_scale is 1: one solar mass for each {each} in {series.source}.{effect}")
    return scale


def _first_gain(series: Series, leading: Series) -> float:
    if series.role != leading.role:
        raise InputError(
            f"{series.source} and {leading.source} give different kinds of density in different units; fit one of them"
        )
    own, other = series.take(series.value > 0), leading.take(leading.value > 0)
    return float(
        np.exp(np.median(np.log(own.value) - np.interp(np.log(own.radius), np.log(other.radius), np.log(other.value))))
    )


def _background(series: Series, level: Scalar | Literal["fit"]) -> float:
    if wants_fit(level):
        outermost = series.value[-max(len(series) // 8, 2) :]
        return max(0.8 * min(float(np.median(outermost)), float(outermost[-2:].mean())), 0.0)
    level = background_level(series, level)
    if np.sum(series.value > level) < 3:
        raise InputError(f"the background is above nearly all of the surface density in {series.source}")
    return level


def needs_many_starts(problem: SearchProblem) -> bool:
    return bool(problem.stars) or any(name.startswith("external") for name in problem.parameters.names)


def has_valley(problem: SearchProblem) -> bool:
    """Whether different masses may fit alike, so that the curvature at the best fit says little."""
    names, roles = problem.parameters.names, {series.role for series in problem.kinematics}
    trades_with_beta = "mass_scale" in names and not set(names).isdisjoint(ANISOTROPY_NAMES) and len(roles) == 1
    return needs_many_starts(problem) or trades_with_beta
