"""Decide what a fit to data varies, and which measurements it fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting import priors
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.free_externals import free_externals
from qpfit.fitting.given_priors import with_given_priors
from qpfit.fitting.likelihood.columns import of_own_kinds
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.counted import CountedShells
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.likelihood.total_mass import TotalMass
from qpfit.fitting.parameters import Parameter, ParameterKind, Parameters, ParameterValues
from qpfit.measurements.background import background_level, find_plateau
from qpfit.measurements.gathered import GatheredData
from qpfit.measurements.merging import MERGED_ROWS
from qpfit.measurements.noise import with_noise
from qpfit.measurements.series import OF_ALL_MASS, Series, data_span
from qpfit.measurements.stars.overall import OverallDispersion
from qpfit.measurements.stars.sample import StarSample
from qpfit.measurements.structure import choose_structure
from qpfit.measurements.unit_system import DIMENSIONS, UnitSystem
from qpfit.options import FitOptions, MassScale, wants_fit
from qpfit.prior_choices import read_priors
from qpfit.profiles.mass_ratio import RatioModes
from qpfit.units import has_unit, positive
from qpfit.wording import percent

if TYPE_CHECKING:
    from qpfit.fitting.likelihood.stars import StarVelocities


@dataclass(frozen=True, eq=False)
class FitProblem:
    """A fit to data as it is posed: the measurements, sorted by what they fix, and the parameters."""

    structure: list[Tabulated]  # these fix the density
    kinematics: list[Tabulated]  # these fix the anisotropy and any mass
    others: list[Measurement]  # and so do these, which the joint search cannot take
    compared: list[Measurement]  # these are only judged
    parameters: Parameters
    span: tuple[float, float]  # the range of ln r over which the density is measured
    fitted_span: tuple[float, float]  # the same without the shells in which particles were only counted
    measured: GatheredData
    star_measurements: "list[StarVelocities]"  # among `others` or `compared`
    distance: float | None
    notes: list[str]  # what was assumed in posing it
    is_joint: bool = False  # it is one population of several in one posterior

    @property
    def dispersions(self) -> list[Series]:
        """The velocity dispersions of all the measurements that are fitted."""
        return [series for measurement in (*self.kinematics, *self.others) for series in measurement.dispersions]

    @property
    def star_lists(self) -> list[StarSample]:
        """The samples of single stars, whether they are fitted or only compared."""
        return self.measured.stars

    @cached_property
    def unresolved(self) -> OverallDispersion | None:
        """The stars' dispersion, if they alone set a mass and cannot tell that from none."""
        has_free_mass = self.parameters.vary(ParameterKind.MASS)
        if (
            self.is_joint
            or not (self.fits_stars and has_free_mass)
            or any(table.dispersions for table in self.kinematics)
        ):
            return None
        overall = OverallDispersion.of(self.star_lists)
        return overall if overall and not overall.is_resolved else None

    def for_keeping(self) -> "FitProblem":
        """Return the problem without the megabytes that its tables cached, and without what is only compared."""
        structure, kinematics = ([replace(table) for table in tables] for tables in (self.structure, self.kinematics))
        return replace(self, structure=structure, kinematics=kinematics, compared=[])

    @property
    def fits_stars(self) -> bool:
        """Whether the velocities of single stars are fitted, and not only compared."""
        return bool(self.star_lists and self.others)

    @property
    def has_line_profiles(self) -> bool:
        """Whether any fitted table holds Gauss–Hermite moments, which the Jeans equation cannot give."""
        return any(table.series.is_gauss_hermite for table in self.kinematics)

    @property
    def needs_many_starts(self) -> bool:
        """Whether there may be several peaks, or data that the joint search cannot take."""
        return self.is_joint or bool(self.others) or self.parameters.vary(ParameterKind.EXTERNAL)


def speeds_in(measured: GatheredData, ready: list[Measurement]) -> list[Series]:
    """Return every dispersion that these measurements show without a model."""
    binned = [series for own in (*measured.stars, *ready) for series in own.dispersions]  # type: ignore[attr-defined]
    return _speeds_shown(measured.series) + binned


def _speeds_shown(columns: list[Series]) -> list[Series]:
    """Return the dispersions among these, and those that any rows of the total mass imply."""
    of_mass = [speeds for series in columns if series.role in OF_ALL_MASS for speeds in TotalMass(series).dispersions]
    return [series for series in columns if series.is_dispersion] + of_mass


def pose_problem(
    measured: GatheredData,
    ready: list[Measurement],
    system: UnitSystem,
    assumptions: Assumptions,
    options: FitOptions,
    all_speeds: list[Series] | None = None,
) -> FitProblem:
    """Return the problem that these measurements and options pose: what is fitted, and what varies.

    `ready` are measurements that needed no reader. In a joint fit, `all_speeds` are the dispersions of every
    population.
    """
    densities, columns = choose_structure(measured.series, system)
    assumptions = replace(assumptions, table_radii=densities[0].radius_display)
    stars = _star_lists(measured.stars, wants_fit(options.error_scale))
    unbinned = [*stars, *ready]
    binned = [series for measurement in unbinned for series in measurement.dispersions]
    given, free = _anisotropy(columns + binned, system, options)
    external = free_externals(options, assumptions)

    fits_mass, fits_distance = options.fits_mass_scale or bool(external or all_speeds), wants_fit(options.distance)
    fits_speeds = (
        fits_mass or fits_distance or wants_fit(options.error_scale) or (bool(free) and options.fits_anisotropy)
    )
    wanted = _fitted_columns(columns, fits_beta=bool(free), fits_speeds=fits_speeds, fits_mass=fits_mass)
    others = unbinned if fits_speeds else []
    speeds = all_speeds or _speeds_shown(wanted) + binned * fits_speeds
    if not speeds and (external or (fits_mass and not others)):
        raise InputError(
            "fitting a mass (mass_scale or an external one) needs velocity dispersions, or stars' velocities"
        )

    given["mass_scale"] = _mass_scale(densities[0], system, assumptions, options.mass_scale)
    free += [priors.mass_scale_parameter(bool(external or all_speeds))] if options.fits_mass_scale else []
    ratio_modes = RatioModes.over(data_span(speeds or densities)) if options.has_free_ratio else None
    free += map(priors.ratio_mode, range(len(ratio_modes or ())))
    posed_at = None
    if fits_distance and system.distance:
        _check_fixes_distance(speeds)
        free.append(priors.distance_parameter(system.distance))
        posed_at = system.distance, densities[0].distance_power + DIMENSIONS[densities[0].role]
        given["distance"] = system.distance
    for i, name in external:
        law = assumptions.external_laws[i]
        assert law is not None
        free.append(priors.external_parameter(law, i, name, speeds, assumptions.hosts[i]))
        given[free[-1].name] = law.given[name]

    background = "fit" if options.background is None and measured.has_raw_counts else options.background
    structure, levels, span = _structure(densities, background, system, assumptions, options)
    fitted_span, outside = span, measured.outside if len(densities) == 1 else []
    structure += [CountedShells(own) if own.role == "density" else Tabulated(own, is_robust=False) for own in outside]
    outside = [own for own in outside if own.role == "density"]
    span = (
        min([span[0], *(np.log(s.radius[0]) for s in outside)]),
        max([span[1], *(np.log(s.radius[-1]) for s in outside)]),
    )
    all_own = [series for series in columns if series.is_dispersion] + binned
    kinematics = of_own_kinds([Tabulated.of(_noisy(series, system)) for series in wanted], all_own)
    if any(table.as_given for table in structure + kinematics):
        system.notes.append(f"Neighbouring rows were averaged into at most {MERGED_ROWS} bins for the fit.")
    unfitted = [replace(Tabulated.of(with_noise(s)[0]), as_given=s) for s in columns if s not in wanted]
    compared: list[Measurement] = [*of_own_kinds(unfitted, all_own)]
    free += [parameter for measurement in (*structure, *others) for parameter in measurement.nuisance]
    free = with_given_priors(free, read_priors(options.priors), system.distance)
    parameters = Parameters(tuple(free), _starting_values(free, given | levels), assumptions, ratio_modes, posed_at)
    compared += [] if fits_speeds else unbinned
    return FitProblem(
        structure,
        kinematics,
        others,
        compared,
        parameters,
        span,
        fitted_span,
        measured,
        stars,
        system.distance,
        system.notes,
        is_joint=bool(all_speeds),
    )


def _check_fixes_distance(speeds: list[Series]) -> None:
    """Raise an `InputError` unless there are both line-of-sight dispersions and tabulated proper motions."""
    across = [series for series in speeds if series.role.startswith("sigma_pm")]
    lacking = "proper motions" if not across else None
    lacking = lacking or (None if any(series.role == "sigma_los" for series in speeds) else "line-of-sight velocities")
    if lacking:
        raise InputError(
            'distance="fit" compares proper motions with line-of-sight velocities, and there are no '
            f"{lacking}; add them, or give the distance"
        )
    for series in (series for series in across if series.of_stars or not series.is_proper_motion):
        raise InputError(
            f'distance="fit" needs proper motions as a table of dispersions in an angle per time, such as mas/yr, but '
            f"{series.name} is {'of single stars' if series.of_stars else 'a speed, which assumes a distance'}"
        )


def _star_lists(samples: list[StarSample], fits_errors: bool) -> "list[StarVelocities]":
    if not samples:
        return []
    from qpfit.fitting.likelihood.stars import StarVelocities  # it loads Numba

    return [
        StarVelocities(sample, number if len(samples) > 1 else "", fits_errors)
        for number, sample in enumerate(samples, 1)
    ]


def _starting_values(free: list[Parameter], guesses: ParameterValues) -> ParameterValues:
    """Return the values from which the search starts: the guesses, or the middles of the priors.

    A user's prior knows better than a guess that lies outside its bulk.
    """
    values = dict(guesses)
    for parameter in free:
        prior, middle = parameter.prior, parameter.value(parameter.prior.mean)
        x = parameter.coordinate(values.setdefault(parameter.name, middle))
        if not prior.text or parameter.kind is ParameterKind.DISTANCE:
            continue
        if (
            parameter.kind in ParameterKind.MASS | ParameterKind.BETA | ParameterKind.DENSITY_NUISANCE
        ):  # a wide prior's middle may be absurd
            values[parameter.name] = parameter.value(prior.start_near(x))
        elif not (prior.low < x < prior.high and abs(x - prior.mean) < prior.width):
            values[parameter.name] = middle
    return values


def _fitted_columns(columns: list[Series], *, fits_beta: bool, fits_speeds: bool, fits_mass: bool) -> list[Series]:
    """Return the kinematic columns to fit, leaving out those that repeat what others hold."""
    betas = [series for series in columns if series.role == "beta" and fits_beta]
    if fits_mass:  # particles' σ_r and σ_t hold their β, and unlike it are independent of each other
        betas = [series for series in betas if not series.is_sampled]
    redundant: tuple[str, ...] = ()
    if betas:  # β already holds the ratio of σ_t to σ_r, and needs no mass
        redundant = ("sigma_t",) if fits_mass else ("sigma_t", "sigma_r")
    speeds = [series for series in columns if series.is_dispersion and series.role not in redundant]

    def repeats_its_table(ratio: Series) -> bool:
        return {"sigma_pmr", "sigma_pmt"} <= {series.role for series in speeds if series.source == ratio.source}

    ratios = [series for series in columns if series.role == "pm_ratio" and not repeats_its_table(series)]
    shapes = [series for series in columns if series.role == "h4"]
    masses = [series for series in columns if series.role in OF_ALL_MASS]
    return betas + (speeds + ratios + shapes) * fits_speeds + masses * fits_mass


def _structure(
    densities: list[Series],
    background: Scalar | Literal["fit"] | None,
    system: UnitSystem,
    assumptions: Assumptions,
    options: FitOptions,
) -> tuple[list[Tabulated], ParameterValues, tuple[float, float]]:
    """Return the density's tables, the given or first values of their gains and backgrounds, and their span in ln r."""
    if options.background is not None and not any(series.is_projected for series in densities):
        raise InputError("a background applies to a surface density; if the table is one, say so with --projected")
    densities = [_noisy(series, system) for series in densities]
    tables, values, last_radii = [], {}, []
    for i, series in enumerate(densities):
        nuisance, last_radius = [], series.radius[-1]
        if series.amount != densities[0].amount or len({series.band, densities[0].band} - {""}) > 1:
            values[f"gain{i}"] = _first_gain(series, densities[0])
            nuisance.append(priors.gain_parameter(i, values[f"gain{i}"]))
            system.notes.append(
                f"{series.source} measures something other than {densities[0].source}; their ratio was fitted."
            )
        if background is not None and series.is_projected:
            given = series
            series, last_radius, values[f"background{i}"] = _above_background(given, background, system, assumptions)
            if wants_fit(background):
                nuisance.append(priors.background_parameter(i, given, values[f"background{i}"]))
        tables.append(Tabulated.of(series, i, tuple(nuisance)))
        last_radii.append(last_radius)
    innermost = data_span(densities)[0]
    return tables, values, (innermost, float(max(np.log(max(last_radii)), innermost + 0.4)))


def _above_background(
    series: Series, wish: Scalar | Literal["fit"], system: UnitSystem, assumptions: Assumptions
) -> tuple[Series, float, float]:
    """Separate a surface density from its background.

    Return the series with any unevenness in its errors, the last radius at which it shows the object, and the
    background's level.
    """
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


def _noisy(series: Series, system: UnitSystem) -> Series:
    """Return the series with errors, and add any note on how they were found to the system's."""
    series, note = with_noise(series)
    system.notes.extend([note] if note else [])
    return series


def _anisotropy(
    others: list[Series], system: UnitSystem, options: FitOptions
) -> tuple[dict[str, float], list[Parameter]]:
    """Return the given or starting values of the anisotropy's parameters, and those that are free."""
    asked, fixed = options.anisotropy, dict(options.fixed or {})
    if isinstance(asked, Anisotropy):
        fixed = {name: getattr(asked, name) for name in ANISOTROPY_NAMES}
    kinematic = [series for series in others if series.is_kinematic and series.role not in OF_ALL_MASS]
    if isinstance(asked, str) and not kinematic:
        raise InputError(f'anisotropy="{asked}" needs kinematics: beta or velocity dispersions')
    fitted = isinstance(asked, str) or (asked is None and any(series.role == "beta" for series in kinematic))
    if options.fits_constant_beta:
        isotropic = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES}
        return isotropic | {"beta": 0.0}, [priors.anisotropy_parameter("beta", data_span(kinematic), system.units)]
    free = [
        priors.anisotropy_parameter(name, data_span(kinematic), system.units)
        for name in ANISOTROPY_NAMES
        if fitted and name not in fixed
    ]

    # The search starts from the mildest anisotropy that the fixed values allow.
    start = {"beta0": min(fixed.get("beta_inf", 0.0), 0.0)} if any(p.name == "beta0" for p in free) else {}
    start |= {p.name: p.value(p.prior.mean) for p in free if p.name in ("r_a", "delta")}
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


def _mass_scale(series: Series, system: UnitSystem, assumptions: Assumptions, value: MassScale) -> float:
    """Return `mass_scale` as a plain number, checked against the density's unit; 1 if it is to be fitted."""
    if isinstance(value, str):
        if value not in ("fit", "free"):
            raise InputError(f'mass_scale must be a number, "fit" or "free", not {value!r}')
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
    """Return the median ratio of a density table to the leading one, as the start of its gain."""
    if series.role != leading.role:
        raise InputError(
            f"{series.source} and {leading.source} give different kinds of density in different units; fit one of them"
        )
    own, other = series.take(series.value > 0), leading.take(leading.value > 0)
    return float(
        np.exp(np.median(np.log(own.value) - np.interp(np.log(own.radius), np.log(other.radius), np.log(other.value))))
    )


def _background(series: Series, level: Scalar | Literal["fit"]) -> float:
    """Return the background's level as it was given, or a first guess from the outermost rows if it is fitted."""
    if wants_fit(level):
        outermost = series.value[-max(len(series) // 8, 2) :]
        return max(0.8 * min(float(np.median(outermost)), float(outermost[-2:].mean())), 0.0)
    level = background_level(series, level)
    if np.sum(series.value > level) < 3:
        raise InputError(f"the background is above nearly all of the surface density in {series.source}")
    return level
