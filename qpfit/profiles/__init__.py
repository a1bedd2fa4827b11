"""Density laws, and the potentials that they make."""

from qpfit.profiles.base import PointMass, Profile
from qpfit.profiles.gaussians import MultiGaussian
from qpfit.profiles.laws import (
    NFW,
    AlphaBetaGamma,
    Burkert,
    CoredNFW,
    Dehnen,
    DehnenMcLaughlin,
    Einasto,
    Hernquist,
    Isochrone,
    Isothermal,
    Jaffe,
    Logarithmic,
    Plummer,
    PowerLaw,
    TaperedNFW,
    Veltmann,
)
from qpfit.profiles.numerical import King, Sersic

__all__ = [
    "NFW",
    "AlphaBetaGamma",
    "Burkert",
    "CoredNFW",
    "Dehnen",
    "DehnenMcLaughlin",
    "Einasto",
    "Hernquist",
    "Isochrone",
    "Isothermal",
    "Jaffe",
    "King",
    "Logarithmic",
    "MultiGaussian",
    "Plummer",
    "PointMass",
    "PowerLaw",
    "Profile",
    "Sersic",
    "TaperedNFW",
    "Veltmann",
]
