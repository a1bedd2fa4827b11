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
MOST_TANGENTIAL, MOST_RADIAL_CENTRE = -20.0, 0.97  # the lowest β and the highest β₀, whatever the prior
USUAL_VARIATION, VARIATION_SPREAD = 0.35, 0.8  # a log-normal prior on the rms of dln(M/L)/dln r
UNTESTED_VARIATION = 0.5  # the least such rms, for data that cannot show it
CONSTANT_RATIO = 0.7  # the prior probability that the rms is zero instead

ERROR_SCALES = 0.3, 4.0  # the least and the greatest factor on the errors of stars

# Gaussians in β, each as its mean, its width and its two bounds.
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
SCALE_WIDTH, HALO_SCALE_WIDTH = 1.5, 2.5  # the least width of a length's log-normal prior, in e-folds
# kpc: about the scale of a halo of 1e8 Msun, the least that forms stars. A faint galaxy fills only its centre.
SMALLEST_USUAL_HALO = 0.4


def _judged_by_prior(parameter: Parameter) -> Parameter:
    """Return the parameter, set to count as unconstrained if its interval is a large share of its prior's."""
    return replace(parameter, widest=min(PRIOR_SHARE * parameter.prior.half_interval, 1.0))


def anisotropy_parameter(name: str, span: tuple[float, float], units: Units | None) -> Parameter:
    """Return the anisotropy's parameter of this name. `span` is the range of ln r that the kinematics cover."""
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
    """Return the mass per unit of the density column, with a prior that is uniform in its logarithm.

    If another free mass could replace it, that prior would put all its weight at zero, so it is then uniform in the
    value.
    """
    prior = replace(
        CoordinatePrior.flat(), variable=PriorVariable.EXPONENTIAL if is_replaceable else PriorVariable.COORDINATE
    )
    return Parameter("mass_scale", prior, logarithmic=True, widest=1.0, kind=ParameterKind.MASS_SCALE)


def ratio_mode(index: int) -> Parameter:
    """Return one amplitude of a mass-to-light ratio that varies with radius.

    The search sets the width of its prior, from the evidence and `variation_prior`.
    """
    return Parameter(f"ratio_mode{index}", CoordinatePrior(0, UNTESTED_VARIATION), kind=ParameterKind.RATIO_MODE)


def variation_prior() -> tuple[Array, Array]:
    """Return values of the rms of dln(M/L)/dln r, and their probabilities. The first is nearly no slope."""
    values = np.geomspace(0.01, 2, 60)
    varying = np.exp(-((np.log(values / USUAL_VARIATION) / VARIATION_SPREAD) ** 2) / 2)
    return values, (1 - CONSTANT_RATIO) * varying / varying.sum() + CONSTANT_RATIO * (values == values[0])


def distance_parameter(kpc: float) -> Parameter:
    """Return the distance as a parameter, whose coordinate is ln of its ratio to `kpc`."""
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
    """Return the parameter for the ratio of a table to the first, if they measure different things.

    Users count tables from 1.
    """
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
    """Return the parameter for the constant background of the table at this index."""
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
    """Return the parameter that shifts the ln odds that a star is no member.

    The shift is from the odds that its list shows without any model.
    """
    return Parameter(
        f"foreground_shift{number}", CoordinatePrior(0, 3, -10, 5), limits=(-30, 30), owner=Owner("data", index)
    )


def error_scale_parameter() -> Parameter:
    """Return the parameter that multiplies the stated errors of single stars."""
    low, high = np.log(ERROR_SCALES)
    prior = CoordinatePrior(0, 0.3, low, high)
    return _judged_by_prior(Parameter("error_scale", prior, True, limits=(low, high), owner=Owner("data")))


def gravity_factor() -> Parameter:
    """Return the parameter that multiplies all the mass that one population feels. Only the verdict varies it."""
    return Parameter("gravity_factor", CoordinatePrior.flat(-5, 5), logarithmic=True)


def density_mode(index: int) -> Parameter:
    """Return the amplitude of one change of the density, in units of the error that its rows and smoothing leave."""
    return Parameter(f"density_mode{index + 1}", CoordinatePrior(0, 1, -5, 5), kind=ParameterKind.DENSITY_MODE)


def log_virial_mass(speeds: list[Series], log_r: float) -> float:
    """Return ln of the mass within this radius that the nearest dispersions suggest, 2.5 σ² r."""
    radii, values = (np.concatenate([getattr(series, name) for series in speeds]) for name in ("radius", "value"))
    nearest = np.argsort(np.abs(np.log(radii) - log_r))[:3]
    return float(np.log(2.5 * np.mean(values[nearest] ** 2)) + log_r)


def external_parameter(law: Adjustable, index: int, name: str, speeds: list[Series], host: Host) -> Parameter:
    """Return the parameter `name` of the external mass at this index, with a prior scaled to the dispersions.

    The logarithm of a mass is uniform, a length is log-normal, and any other number is uniform in its range. A halo's
    shape has its own priors, in `HALO_SHAPES`.
    """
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
        """Return the description of a parameter's prior, in the user's units."""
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
