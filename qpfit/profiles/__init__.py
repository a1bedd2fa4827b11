"""Density laws, and the potentials that they make."""

from qpfit.profiles.base import PointMass, Profile
from qpfit.profiles.gaussians import MultiGaussian
from qpfit.profiles.laws import (
    NFW,
    AlphaBetaGamma,
    Dehnen,
    DehnenMcLaughlin,
    Einasto,
    Hernquist,
    Isochrone,
    Jaffe,
    Plummer,
    Veltmann,
)
from qpfit.profiles.numerical import King, Sersic

__all__ = [
    "NFW",
    "AlphaBetaGamma",
    "Dehnen",
    "DehnenMcLaughlin",
    "Einasto",
    "Hernquist",
    "Isochrone",
    "Jaffe",
    "King",
    "MultiGaussian",
    "Plummer",
    "PointMass",
    "Profile",
    "Sersic",
    "Veltmann",
]
