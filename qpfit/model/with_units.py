"""The handling of units that all the methods of the public Model share."""

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.errors import InputError
from qpfit.model.contents import Contents
from qpfit.numerics.arrays import Array, Function
from qpfit.profiles.base import radial
from qpfit.units import Dimension, attach, non_negative

LIMIT_REACH = 60.0  # e-folds from the typical radius at which r = 0 and r = ∞ are probed


def broadcast(**arrays: Array) -> list[Array]:
    """Return the arrays broadcast to one shape, or raise an InputError that names them."""
    try:
        return list(np.broadcast_arrays(*arrays.values()))
    except ValueError as error:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes of {shapes} do not broadcast") from error


class WithUnits:
    """The base of `Model`, which holds its contents and converts between the user's units and internal numbers."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._core, self._units, self._record = contents.core, contents.units, contents.record

    def _out(self, value: Array | float, dimension: Dimension) -> Result:
        """Return an internal value in the model's units, or as plain numbers if it has none."""
        return attach(value, dimension, self._units)

    def _radial(self, function: Function, r: Values, dimension: Dimension) -> Result:
        """Return an internal function of ln r at the user's radii r, with units and with its limits at 0 and ∞."""
        radii = non_negative(r, "the radius", dim.LENGTH, self._units)
        return self._out(radial(function, radii, self._core.centre, LIMIT_REACH), dimension)
