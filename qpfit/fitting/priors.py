"""Every parameter, with its default prior.

docs/intervals.md lists the defaults. They come from the data's range, and never from a starting value.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.fitting.coordinate_prior import CoordinatePrior, PriorVariable
from qpfit.fitting.parameters import Owner, Parameter, ParameterKind
from qpfit.measurements.display import Display
from qpfit.measurements.series import Series, data_span
from qpfit.numerics.arrays import Array
from qpfit.profiles.adjustable import Adjustable, dimension_of
from qpfit.profiles.external import Host
from qpfit.units import LENGTH, MASS, Units

PRIOR_SHARE = 0.55  # an interval that is still this share of the default prior's has learnt little from the data
WIDE_BETA = 0.2  # a half-width of β above this cannot tell radial from tangential orbits
LIGHTEST, HEAVIEST = -9.2, 16.0  # e-folds from the mass that the innermost, and the outermost, dispersions imply
MOST_TANGENTIAL, MOST_RADIAL_CENTRE = -20.0, 0.97
USUAL_VARIATION, VARIATION_SPREAD = 0.35, 0.8  # a log-normal prior on the rms of dln(M/L)/dln r
UNTESTED_VARIATION = 0.5  # the least, for data that cannot show it
CONSTANT_RATIO = 0.7  # the prior probability that it is zero instead

ERROR_SCALES = 0.3, 4.0  # the least and the greatest factor on the errors of stars

BETA_PRIORS = {
    "beta0": CoordinatePrior(0, 0.7, -4, 0.9),
    "beta_inf": CoordinatePrior(0, 1, -4, 1),
    "beta": CoordinatePrior(0, 1, -4, 0.9),  # a constant one
}
# Chosen on 14 samples of 1,000 stars from seven mock dwarfs. With γ from 0, a core would lie on the prior's edge, and
# every band would lie above it. From 1.5 the J-factor diverges.
HALO_SHAPES = {
    "gamma": Parameter("", CoordinatePrior.flat(-0.8, 1.4), limits=(-1.0, 2.8)),
    "alpha": Parameter("", CoordinatePrior(0.0, 0.6, np.log(0.4), np.log(4.0)), logarithmic=True, limits=(-1.7, 2.1)),
}
SCALE_WIDTH, HALO_SCALE_WIDTH = 1.5, 2.5  # the least, in the logarithm
# kpc: about the scale of a halo of 1e8 Msun, the least that forms stars. A faint galaxy fills only its centre.
SMALLEST_USUAL_HALO = 0.4


def _judged_by_prior(parameter: Parameter) -> Parameter:
    return replace(parameter, widest=min(PRIOR_SHARE * parameter.prior.half_interval, 1.0))


def anisotropy_parameter(name: str, span: tuple[float, float], units: Units | None) -> Parameter:
    """`span` is the range of ln r that the kinematics cover."""
    if name in BETA_PRIORS:
        prior = replace(BETA_PRIORS[name], variable=PriorVariable.SYMMETRISED)
        limits = MOST_TANGENTIAL, 1 if name == "beta_inf" else MOST_RADIAL_CENTRE
        return Parameter(name, prior, limits=limits, widest=WIDE_BETA, kind=ParameterKind.BETA)
    if name == "delta":
        return Parameter(
            name,
            CoordinatePrior(0.8, 0.35, 0.2, 1),
            limits=(0.05, 1),
            widest=PRIOR_SHARE * 0.35,
            kind=ParameterKind.BETA_SHARPNESS,
        )
    prior = CoordinatePrior(sum(span) / 2, max((span[1] - span[0]) / 2, 1.0), span[0] - 1, span[1] + 1.5)
    return Parameter(
        name,
        prior,
        True,
        display=Display.of(LENGTH, units),
        widest=min(PRIOR_SHARE * prior.width, 1),
        kind=ParameterKind.BETA_RADIUS,
    )


def mass_scale_parameter(is_replaceable: bool) -> Parameter:
    """If another free mass could replace it, a prior uniform in its logarithm would put all its weight at zero."""
    prior = replace(
        CoordinatePrior.flat(), variable=PriorVariable.EXPONENTIAL if is_replaceable else PriorVariable.COORDINATE
    )
    return Parameter("mass_scale", prior, logarithmic=True, widest=1.0, kind=ParameterKind.MASS_SCALE)


def ratio_mode(index: int) -> Parameter:
    """The search sets its width, from the evidence and the next function."""
    return Parameter(f"ratio_mode{index}", CoordinatePrior(0, UNTESTED_VARIATION), kind=ParameterKind.RATIO_MODE)


def variation_prior() -> tuple[Array, Array]:
    """Values of the rms slope of a free ratio's logarithm, and their probabilities. The first is nearly no slope."""
    values = np.geomspace(0.01, 2, 60)
    varying = np.exp(-((np.log(values / USUAL_VARIATION) / VARIATION_SPREAD) ** 2) / 2)
    return values, (1 - CONSTANT_RATIO) * varying / varying.sum() + CONSTANT_RATIO * (values == values[0])


def distance_parameter(kpc: float) -> Parameter:
    return Parameter(
        "distance",
        CoordinatePrior.flat(),
        True,
        kpc,
        display=Display(1.0, "kpc"),
        widest=0.3,
        kind=ParameterKind.DISTANCE,
        owner=Owner("system"),
    )


def gain_parameter(index: int, guess: float) -> Parameter:
    """The ratio of a table to the first, if they measure different things. Users count tables from 1."""
    return Parameter(
        f"gain{index}",
        CoordinatePrior.flat(),
        True,
        guess,
        f"ratio{index + 1}",
        kind=ParameterKind.DENSITY_NUISANCE,
        owner=Owner("data", index),
    )


def background_parameter(index: int, series: Series, guess: float) -> Parameter:
    assert series.error is not None
    size, shown = max(abs(guess), float(np.median(series.error[0, -3:]))), series.value_display
    lowest = -np.inf if series.value.min() <= 0 else 0.0  # negative bins show that one was subtracted
    return Parameter(
        f"background{index}",
        CoordinatePrior.flat(lowest),
        size=size,
        label=f"background{index + 1 if index else ''}",
        display=Display(shown.factor, "10^(-0.4 mag) / arcsec2" if shown.magnitudes else shown.unit),
        kind=ParameterKind.DENSITY_NUISANCE,
        owner=Owner("data", index),
    )


def foreground_parameter(index: int, number: int | str) -> Parameter:
    """A shift of the ln odds that a star is no member, from those that its list shows without any model."""
    return Parameter(
        f"foreground_shift{number}", CoordinatePrior(0, 3, -10, 5), limits=(-30, 30), owner=Owner("data", index)
    )


def error_scale_parameter() -> Parameter:
    """A factor on the stated errors of single stars."""
    low, high = np.log(ERROR_SCALES)
    prior = CoordinatePrior(0, 0.3, low, high)
    return _judged_by_prior(Parameter("error_scale", prior, True, limits=(low, high), owner=Owner("data")))


def gravity_factor() -> Parameter:
    """A factor on all the mass that one population feels. Only the verdict varies it."""
    return Parameter("gravity_factor", CoordinatePrior.flat(-5, 5), logarithmic=True)


def density_mode(index: int) -> Parameter:
    """A change of the density, in units of the error that its own rows and its smoothing leave."""
    return Parameter(f"density_mode{index + 1}", CoordinatePrior(0, 1, -5, 5), kind=ParameterKind.DENSITY_MODE)


def log_virial_mass(speeds: list[Series], log_r: float) -> float:
    """ln of the mass within this radius that the nearest dispersions suggest, 2.5 σ² r."""
    radii, values = (np.concatenate([getattr(series, name) for series in speeds]) for name in ("radius", "value"))
    nearest = np.argsort(np.abs(np.log(radii) - log_r))[:3]
    return float(np.log(2.5 * np.mean(values[nearest] ** 2)) + log_r)


def external_parameter(law: Adjustable, index: int, name: str, speeds: list[Series], host: Host) -> Parameter:
    """The logarithm of a mass is uniform, a length is log-normal, and any other number is uniform in its range."""
    (inner, outer), size, is_halo = data_span(speeds), law.given[name], host.is_halo
    if name == "mass":
        least, most = (log_virial_mass(speeds, end) - np.log(size) for end in (inner, outer))
        prior = replace(CoordinatePrior.flat(min(least, most) + LIGHTEST, most + HEAVIEST), mean=most)
        found = Parameter("", prior, True, size, display=Display.of(MASS, law.units))
    elif dimension_of(name) == LENGTH:
        inner, outer = inner - np.log(size), outer - np.log(size)
        width = max(HALO_SCALE_WIDTH if is_halo else SCALE_WIDTH, (outer - inner) / 2.5)
        middle = outer - 0.15 * (outer - inner)
        if is_halo and law.units:
            middle = max(middle, min(np.log(SMALLEST_USUAL_HALO / size), outer + HALO_SCALE_WIDTH))
        prior = CoordinatePrior(middle, width, inner - 2, max(outer + 3 + is_halo, middle + 3))
        found = Parameter("", prior, True, size, display=Display.of(LENGTH, law.units))
    elif is_halo:
        found = HALO_SHAPES[name]
    else:
        found = Parameter("", CoordinatePrior.flat(*law.range_of(name)), limits=law.limits_of(name))
    label = f"{host.part or ('halo' if is_halo else f'external{index + 1}')}_{name}"
    kind = {"mass": ParameterKind.EXTERNAL_MASS, "scale": ParameterKind.EXTERNAL_SCALE}.get(
        name, ParameterKind.EXTERNAL_SHAPE
    )
    found = replace(found, name=f"external{index}_{name}", label=label, attribute=name)
    return _judged_by_prior(replace(found, kind=kind, owner=Owner("external", index)))


@dataclass(frozen=True)
class Prior:
    """What was assumed of a fitted number before the data. It is zero outside `low` to `high`, which are in `unit`."""

    description: str
    low: float
    high: float
    unit: str = ""
    given: bool = False  # by the user

    @classmethod
    def of(cls, parameter: Parameter) -> "Prior":
        prior, shown = parameter.prior, parameter.display
        ends = np.where(prior.open_ends, (-np.inf, np.inf), (prior.low, prior.high))
        mean, low, high = (parameter.value(x) / shown.factor for x in (prior.mean, *ends))
        if prior.text:
            shape = prior.text
        elif prior.is_flat:
            is_in_logarithm = parameter.logarithmic and prior.variable is PriorVariable.COORDINATE
            shape = "uniform in its logarithm" if is_in_logarithm else "uniform"
        elif parameter.logarithmic:
            shape = f"log-normal about {mean:.3g}, within a factor of {np.exp(prior.width):.3g}"
        else:
            shape = f"normal, {mean:.3g} +- {prior.width:.3g}"
        if prior.variable is PriorVariable.SYMMETRISED:
            shape += ", as a density in beta/(2 - beta)"
        return cls(shape, low, high, shown.unit, bool(prior.text))

    def __str__(self) -> str:
        return f"{self.description}; from {self.low:.3g} to {self.high:.3g} {self.unit}".rstrip()
