"""Turn a user's distribution of a parameter's value into a prior on its coordinate, over its whole range."""

from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.coordinate_prior import FLAT, CoordinatePrior, PriorVariable, central_quantiles
from qpfit.fitting.parameters import Parameter, ParameterKind
from qpfit.numerics.arrays import Array
from qpfit.prior_choices import GivenDistribution, GivenPrior

OWN_PRIOR_SHARE = 0.7  # an interval that is still this share of the prior's has learnt no more from the data
TAIL = 1e-12  # the table has a point at each of many quantiles, down to this one
# An open end then goes on by this many e-folds, or widths. Data can pull a fit far into a tail, but not that far.
FAR_LOGARITHM, FAR_WIDTHS = 20.0, 1e4
IMPOSSIBLE = 700.0  # by which ln p in a gap of the distribution is less than anywhere else


def with_given_priors(free: list[Parameter], given: dict[str, GivenPrior], distance: float | None) -> list[Parameter]:
    """Return the parameters, with the user's priors in place of the defaults. `distance` makes an angle a length."""
    names = [parameter.public_name for parameter in free if parameter.kind is not ParameterKind.RATIO_MODE]
    for name in (name for name in given if name not in names):
        fitted = f"it varies {', '.join(names)}" if names else "it varies no parameter"
        raise InputError(f"a prior was given for {name!r}, which is not a parameter that this fit varies; {fitted}")
    return [_with_prior(p, given[p.public_name], distance) if p.public_name in given else p for p in free]


def _with_prior(parameter: Parameter, given: GivenPrior, distance: float | None) -> Parameter:
    """Return the parameter with a user's distribution of its value tabulated as the prior on its coordinate."""
    distribution = given.in_unit(parameter.display.unit, distance)
    per_coordinate = parameter.size / parameter.display.factor
    x, open_ends = _places(parameter, distribution)
    if len(x) > 1:
        margin = 1e-9 * np.diff(x)[[0, -1]] + 1e-14 * np.abs(x[[0, -1]])  # so that rounding stays within the support
        inside = np.clip(x, x[0] + margin[0], x[-1] - margin[1])
        values = per_coordinate * (np.exp(inside) if parameter.logarithmic else inside)
        with np.errstate(all="ignore"):
            of_value = np.asarray(distribution.log_density(values), float)
        possible = np.flatnonzero(np.isfinite(of_value))
    if len(x) < 2 or len(possible) < 2:
        least, most = (parameter.value(end) / parameter.display.factor for end in parameter.limits)
        raise InputError(f"the prior on {given.name}, {given}, lies outside its possible values, {least:g} to {most:g}")
    lowest = of_value[possible].min() - IMPOSSIBLE
    x, values, of_value = (array[possible[0] : possible[-1] + 1] for array in (x, values, of_value))
    of_value = np.where(np.isfinite(of_value), of_value, lowest)

    log_p = of_value + parameter.logarithmic * x
    low, median, high = central_quantiles(x, log_p)
    prior = CoordinatePrior(median, (high - low) / 2, x[0], x[-1], text=str(given), open_ends=open_ends)
    # In the other variable, a flat prior would peak at a bound, which would pass for a measurement.
    if np.ptp(log_p) < 1e-6:
        prior = replace(prior, is_flat=True)
    elif np.ptp(of_value) < 1e-6:
        prior = replace(prior, is_flat=True, variable=PriorVariable.EXPONENTIAL)
    elif values.min() > 0 and np.ptp(of_value + np.log(values)) < 1e-6:
        prior = replace(prior, is_flat=True, variable=PriorVariable.LOGARITHM)
    else:
        offsets = x - x[np.argmax(log_p)]
        # The second term gives a plateau some curvature.
        residuals = np.sign(offsets) * np.sqrt(2 * (log_p.max() - log_p) + (offsets / (FLAT * np.ptp(x))) ** 2)
        prior = replace(prior, table=(x, residuals))
    return replace(parameter, prior=prior, widest=min(parameter.widest, OWN_PRIOR_SHARE * prior.width))


def _places(parameter: Parameter, distribution: GivenDistribution) -> tuple[Array, tuple[bool, bool]]:
    """Return the coordinates at which to tabulate the prior, and whether it goes on beyond the first and the last."""
    tail = np.geomspace(TAIL, 0.01, 60)
    levels = np.concatenate([[0], tail, np.linspace(0.01, 0.99, 400)[1:-1], 1 - tail[::-1], [1]])
    with np.errstate(all="ignore"):
        quantiles = distribution.quantile(levels) * parameter.display.factor / parameter.size
        quantiles = np.log(np.maximum(quantiles, 0)) if parameter.logarithmic else quantiles
    x = quantiles[np.isfinite(quantiles)]
    if not len(x):
        return x, (False, False)
    width = np.subtract(*np.percentile(x, [75, 25])) + 1e-12
    if parameter.logarithmic:  # the coordinate is 0 at the parameter's usual size
        far = min(x[0], 0) - FAR_LOGARITHM, max(x[-1], 0) + FAR_LOGARITHM
    else:
        far = x[0] - FAR_WIDTHS * width, x[-1] + FAR_WIDTHS * width
    pieces, is_open = [x, np.linspace(x[0], x[-1], 2001)], ~np.isfinite(quantiles[[0, -1]])
    for end, last, goes_on in zip(x[[0, -1]], far, is_open, strict=True):
        if goes_on:
            pieces.append(end + (last - end) * np.geomspace(min(0.01 * width / abs(last - end), 1e-3), 1, 600))
    x = np.unique(np.clip(np.concatenate(pieces), *parameter.limits))
    x = x[np.append(True, np.diff(x) > 1e-13 * np.abs(x[1:]))]
    return x, (bool(is_open[0] and x[0] > parameter.limits[0]), bool(is_open[1] and x[-1] < parameter.limits[1]))
