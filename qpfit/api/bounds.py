"""`FitResult.bounds`: units in and out, around the linear programmes."""

from functools import partial

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.errors import InputError
from qpfit.model.model import moment_dimension
from qpfit.numerics.blas import serial_blas
from qpfit.report.reported import Reported

ARGUMENTS = {"moment": "n, m, r", "kurtosis_los": "R", "energy_distribution": "E"}


def bounds_of(reported: Reported, name: str, arguments: tuple[Values, ...]) -> tuple[Result, Result]:
    """Return the least and the greatest value of a quantity over all F ≥ 0 that fit the tables, with units."""
    if reported.bounds is None:
        raise InputError("bounds need a fit to tables; a law, single stars and Gauss-Hermite moments have none")
    if name not in ARGUMENTS or len(arguments) != len(ARGUMENTS[name].split()):
        raise InputError(f"bounds takes {', or '.join(f'({key!r}, {text})' for key, text in ARGUMENTS.items())}")
    (*orders, given), units = arguments, reported.units
    dimension = moment_dimension(*orders) if orders else dim.NUMBER  # type: ignore[arg-type]
    if name == "energy_distribution":
        places, dimension = dim.strip(given, dim.ENERGY, units, "E"), dim.MASS_PER_ENERGY
    else:
        with np.errstate(divide="ignore"):
            places = np.log(dim.non_negative(given, "the radius", dim.LENGTH, units))
    if not np.isfinite(places).all():
        raise InputError("bounds need finite energies, and radii that are positive and finite")
    with serial_blas():
        ends = list(map(partial(getattr(reported.bounds, name), *orders), places.ravel()))
    low, high = np.reshape(ends, (-1, 2)).T.reshape(2, *places.shape)
    return dim.attach(low, dimension, units), dim.attach(high, dimension, units)
