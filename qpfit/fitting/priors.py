"""The one place for priors: every parameter with its default, and how a user's prior replaces that.

docs/intervals.md lists the defaults. They come from the data's range, and never from a starting value.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.parameters import FLAT, CoordinatePrior, Kind, Owner, Parameter
from qpfit.measurements.display import Display
from qpfit.measurements.series import Series, data_span
from qpfit.numerics.arrays import Array
from qpfit.prior_choices import GivenPrior
from qpfit.profiles.adjustable import Adjustable, dimension_of
from qpfit.units import LENGTH, MASS, Units

PRIOR_SHARE = 0.55  # an interval that is still this share of the default prior's has learnt little from the data
OWN_PRIOR_SHARE = 0.7  # the same for a user's prior, which then holds as much information as the data
WIDE_BETA = 0.2  # a half-width of β above this cannot tell radial from tangential orbits
LIGHTEST, HEAVIEST = -9.2, 16.0  # e-folds from the mass that the innermost, and the outermost, dispersions imply
MOST_TANGENTIAL, MOST_RADIAL_CENTRE = -20.0, 0.97
UNBOUNDED_LOGARITHM = 14.0  # e-folds below its top at which a prior that reaches zero is cut, for a positive parameter
TAIL = 1e-12  # the share of a user's distribution that is cut from an open end
USUAL_VARIATION, VARIATION_SPREAD = 0.35, 0.8  # a log-normal prior on the rms of dln(M/L)/dln r
UNTESTED_VARIATION = 0.5  # the least, for data that cannot show it
CONSTANT_RATIO = 0.7  # the prior probability that it is zero instead

HALO_NAMES = ("mass", "scale", "gamma", "alpha")
# Chosen on 14 samples of 1,000 stars from seven mock dwarfs. With γ from 0, a core would lie on the prior's edge, and
# every band would lie above it. From 1.5 the J-factor diverges.
HALO_SHAPES = {
    "gamma": Parameter("", CoordinatePrior(0.3, 0.75, -0.8, 1.4, is_uniform=True), limits=(-1.0, 2.8)),
    "alpha": Parameter("", CoordinatePrior(0.0, 0.6, np.log(0.4), np.log(4.0)), logarithmic=True, limits=(-1.7, 2.1)),
}
SCALE_WIDTH, HALO_SCALE_WIDTH = 1.5, 2.5  # the least, in the logarithm
# kpc: about the scale of a halo of 1e8 Msun, the least that forms stars. A faint galaxy fills only its centre.
SMALLEST_USUAL_HALO = 0.4


def _judged_by_prior(parameter: Parameter) -> Parameter:
    return replace(parameter, widest=min(PRIOR_SHARE * parameter.prior.half_interval, 1.0))


def anisotropy_parameter(name: str, span: tuple[float, float], units: Units | None) -> Parameter:
    """`span` is the range of ln r that the kinematics cover."""
    if name == "beta0":
        return Parameter(
            name,
            CoordinatePrior(0, 0.7, -4, 0.9),
            limits=(MOST_TANGENTIAL, MOST_RADIAL_CENTRE),
            widest=WIDE_BETA,
            kind=Kind.BETA,
        )
    if name == "beta_inf":
        return Parameter(
            name, CoordinatePrior(0, 1, -4, 1), limits=(MOST_TANGENTIAL, 1), widest=WIDE_BETA, kind=Kind.BETA
        )
    if name == "delta":
        return Parameter(
            name,
            CoordinatePrior(0.8, 0.35, 0.2, 1),
            limits=(0.05, 1),
            widest=PRIOR_SHARE * 0.35,
            kind=Kind.BETA_SHARPNESS,
        )
    prior = CoordinatePrior(sum(span) / 2, max((span[1] - span[0]) / 2, 1.0), span[0] - 1, span[1] + 1.5)
    return Parameter(
        name,
        prior,
        True,
        display=Display.of(LENGTH, units),
        widest=min(PRIOR_SHARE * prior.width, 1),
        kind=Kind.BETA_RADIUS,
    )


def log_measure(parameter: Parameter, x: float) -> float:
    """What the sampler adds to ln p. The default priors of β are densities in β/(2 − β).

    In β itself tangential orbits have more room than radial ones, and would fill any valley.
    """
    prior = parameter.prior
    if prior.is_uniform:
        return prior.residual(x) ** 2 / 2
    if prior.table is not None and prior.tilt is not None:
        return float(np.interp(x, prior.table[0], prior.tilt))
    return -2 * float(np.log(2 - x)) if parameter.kind is Kind.BETA and not prior.text else 0.0


def mass_scale_parameter() -> Parameter:
    return Parameter("mass_scale", CoordinatePrior(0, 10 * FLAT), logarithmic=True, widest=1.0, kind=Kind.MASS_SCALE)


def ratio_mode(index: int) -> Parameter:
    """The search sets its width, from the evidence and the next function."""
    return Parameter(f"ratio_mode{index}", CoordinatePrior(0, UNTESTED_VARIATION), kind=Kind.RATIO_MODE)


def variation_prior() -> tuple[Array, Array]:
    """Values of the rms slope of a free ratio's logarithm, and their probabilities. The first is nearly no slope."""
    values = np.geomspace(0.01, 2, 60)
    varying = np.exp(-((np.log(values / USUAL_VARIATION) / VARIATION_SPREAD) ** 2) / 2)
    return values, (1 - CONSTANT_RATIO) * varying / varying.sum() + CONSTANT_RATIO * (values == values[0])


def distance_parameter(kpc: float) -> Parameter:
    return Parameter(
        "distance",
        CoordinatePrior(0, 10 * FLAT),
        True,
        kpc,
        display=Display(1.0, "kpc"),
        widest=0.3,
        kind=Kind.DISTANCE,
        owner=Owner("system"),
    )


def gain_parameter(index: int, guess: float) -> Parameter:
    """The ratio of a table to the first, if they measure different things. Users count tables from 1."""
    return Parameter(
        f"gain{index}",
        CoordinatePrior(0, FLAT),
        True,
        guess,
        f"ratio{index + 1}",
        kind=Kind.DENSITY_NUISANCE,
        owner=Owner("data", index),
    )


def background_parameter(index: int, series: Series, guess: float) -> Parameter:
    assert series.error is not None
    size, shown = max(abs(guess), float(np.median(series.error[0, -3:]))), series.value_display
    lowest = -np.inf if series.value.min() <= 0 else 0.0  # negative bins show that one was subtracted
    return Parameter(
        f"background{index}",
        CoordinatePrior(0, FLAT, lowest),
        size=size,
        label=f"background{index + 1 if index else ''}",
        display=Display(shown.factor, "10^(-0.4 mag) / arcsec2" if shown.magnitudes else shown.unit),
        kind=Kind.DENSITY_NUISANCE,
        owner=Owner("data", index),
    )


def foreground_parameter(index: int, number: int | str) -> Parameter:
    """A shift of the ln odds that a star is no member, from those that its list shows without any model."""
    return Parameter(
        f"foreground_shift{number}", CoordinatePrior(0, 3, -10, 5), limits=(-30, 30), owner=Owner("data", index)
    )


def density_mode(index: int) -> Parameter:
    """A change of the density, in units of the error that its own rows and its smoothing leave."""
    return Parameter(f"mode{index}", CoordinatePrior(0, 1, -5, 5), kind=Kind.DENSITY_MODE)


def log_virial_mass(speeds: list[Series], log_r: float) -> float:
    """ln of the mass within this radius that the nearest dispersions suggest, 2.5 σ² r."""
    radii, values = (np.concatenate([getattr(series, name) for series in speeds]) for name in ("radius", "value"))
    nearest = np.argsort(np.abs(np.log(radii) - log_r))[:3]
    return float(np.log(2.5 * np.mean(values[nearest] ** 2)) + log_r)


def external_parameter(law: Adjustable, index: int, name: str, speeds: list[Series], is_halo: bool) -> Parameter:
    """The logarithm of a mass is uniform, a length is log-normal, and any other number is uniform in its range."""
    (inner, outer), size = data_span(speeds), law.given[name]
    if name == "mass":
        least, most = (log_virial_mass(speeds, end) - np.log(size) for end in (inner, outer))
        prior = CoordinatePrior(most, FLAT, min(least, most) + LIGHTEST, most + HEAVIEST)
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
        low, high = law.range_of(name)
        found = Parameter(
            "", CoordinatePrior((low + high) / 2, FLAT * (high - low), low, high), limits=law.limits_of(name)
        )
    label = f"halo_{name}" if is_halo else f"external{index + 1}_{name}"
    kind = {"mass": Kind.EXTERNAL_MASS, "scale": Kind.EXTERNAL_SCALE}.get(name, Kind.EXTERNAL_SHAPE)
    found = replace(found, name=f"external{index}_{name}", label=label, attribute=name)
    return _judged_by_prior(replace(found, kind=kind, owner=Owner("external", index)))


def with_given_priors(free: list[Parameter], given: dict[str, GivenPrior], distance: float | None) -> list[Parameter]:
    """`distance` turns an angle into a length."""
    names = [parameter.public_name for parameter in free if parameter.kind is not Kind.RATIO_MODE]
    for name in (name for name in given if name not in names):
        fitted = f"it varies {', '.join(names)}" if names else "it varies no parameter"
        raise InputError(f"a prior was given for {name!r}, which is not a parameter that this fit varies; {fitted}")
    return [_with_prior(p, given[p.public_name], distance) if p.public_name in given else p for p in free]


def _with_prior(parameter: Parameter, given: GivenPrior, distance: float | None) -> Parameter:
    """The user's distribution of the value becomes a table of −2 ln p of the coordinate."""
    distribution, unit = given.in_unit(parameter.display.unit, distance), parameter.display.factor
    levels = np.concatenate([np.geomspace(TAIL, 0.01, 60), np.linspace(0.01, 0.99, 400)[1:-1]])
    values = distribution.quantile(np.concatenate([[0], levels, 1 - levels[59::-1], [1]])) * unit / parameter.size
    values = values[np.isfinite(values)]
    if parameter.logarithmic and len(values) and values[-1] > 0:
        floor = values[-1] * np.exp(-UNBOUNDED_LOGARITHM) if values[0] <= 0 else values[0]
        values = np.log(np.maximum(values, floor))
    elif parameter.logarithmic:
        values = values[:0]
    x = np.unique(np.clip(values, *parameter.limits))
    if len(x) < 2:
        least, most = (parameter.value(end) / unit for end in parameter.limits)
        raise InputError(f"the prior on {given.name}, {given}, lies outside its possible values, {least:g} to {most:g}")

    x = np.union1d(x, np.linspace(x[0], x[-1], 2001))
    inside = np.clip(x, x[0] + 1e-9 * np.ptp(x), x[-1] - 1e-9 * np.ptp(x))
    shown = np.array([parameter.value(v) for v in inside]) / unit
    of_value = distribution.log_density(shown)
    log_p = of_value + parameter.logarithmic * x
    log_p = np.maximum(log_p - log_p.max(), -700)
    shares = np.append(0, np.cumsum((np.exp(log_p[1:]) + np.exp(log_p[:-1])) * np.diff(x)))
    low, median, high = np.interp([0.15865, 0.5, 0.84135], shares / shares[-1], x)
    # To the search, a prior that is uniform in the value or in its logarithm is only a pair of bounds. In the other
    # coordinate it peaks at one of them, which would pass for a measurement.
    is_flat = min(np.ptp(of_value), np.ptp(of_value + np.log(np.abs(shown) + 1e-300))) < 1e-6
    tilt, log_p = (log_p, 0 * log_p) if is_flat else (None, log_p)
    peak = median if log_p.min() > -1e-6 else x[np.argmax(log_p)]
    # The second term gives a flat prior some curvature, as FLAT does.
    residuals = np.sign(x - peak) * np.sqrt(-2 * log_p + ((x - peak) / (FLAT * np.ptp(x))) ** 2)
    prior = CoordinatePrior(median, (high - low) / 2, x[0], x[-1], (x, residuals), str(given), tilt)
    return replace(parameter, prior=prior, widest=min(parameter.widest, OWN_PRIOR_SHARE * prior.width))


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
        mean, low, high = (parameter.value(x) / shown.factor for x in (prior.mean, prior.low, prior.high))
        if prior.text:
            shape = prior.text
        elif prior.is_uniform or prior.width >= FLAT * min(prior.high - prior.low, 1):
            shape = "uniform in its logarithm" if parameter.logarithmic else "uniform"
        elif parameter.logarithmic:
            shape = f"log-normal about {mean:.3g}, within a factor of {np.exp(prior.width):.3g}"
        else:
            shape = f"normal, {mean:.3g} +- {prior.width:.3g}"
        if not prior.text and parameter.kind is Kind.BETA:
            shape += ", as a density in beta/(2 - beta)"
        return cls(shape, low, high, shown.unit, bool(prior.text))

    def __str__(self) -> str:
        return f"{self.description}; from {self.low:.3g} to {self.high:.3g} {self.unit}".rstrip()
