"""Tabulated distributions, as the compiled samplers read them."""

import numpy as np

from qpfit.numerics.arrays import Array, Inverse
from qpfit.numerics.curves import Curve, Packed


def inverse_table(mass: Array, edges: Array) -> Inverse:
    """From rows of masses in shared cells."""
    from qpfit.model.loops import search_guide

    mass = np.atleast_2d(mass)
    cdf = np.zeros((len(mass), mass.shape[1] + 1))
    np.cumsum(mass, axis=1, out=cdf[:, 1:])
    cdf /= cdf[:, -1:]
    return cdf, search_guide(cdf, 256 if len(mass) > 1 else 16384), edges


def row_curve(t: Array) -> Packed:
    """From t to the number of its row."""
    return Curve.linear(t, np.arange(len(t)) * (1 - 1e-12)).packed
