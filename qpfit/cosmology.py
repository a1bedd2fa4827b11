"""What follows from a redshift: the densities that define a halo, and the distance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.quadrature import gauss
from qpfit.overdensity import Overdensity
from qpfit.units import LIGHT, scalar

HUBBLE, OMEGA_MATTER = 0.07, 0.3  # H₀ in km/s/kpc, and Ω_m of a flat universe: the default cosmology


@dataclass(frozen=True)
class Universe:
    """Enough of a cosmology for the critical density, which is 3H²/8πG, and the mean one."""

    hubble_rate: float  # H(z) in km/s/kpc
    omega_matter: float  # at that redshift
    name: str

    @classmethod
    def of(cls, redshift: float | None, cosmology: Any, header: Mapping[str, float] | None) -> "Universe":
        """Return the universe at a redshift.

        What is not given comes from a snapshot's `header`, or else from the default cosmology.
        """
        z = (header["redshift"] if header else 0.0) if redshift is None else scalar(redshift, "redshift")
        if not z > -1:
            raise InputError(f"redshift must be above -1, not {z:g}")
        if cosmology is not None:
            known = _astropy_cosmology(cosmology)
            name = f"{known.name or 'the cosmology given'} at z = {z:g}"
            return cls(float(known.H(z).to_value("km / (s kpc)")), float(known.Om(z)), name)
        today, matter = (0.1 * header["h"], header["omega_matter"]) if header else (HUBBLE, OMEGA_MATTER)
        if header and redshift is None:
            rate, name = header["hubble_rate"], f"the snapshot's cosmology at z = {z:.4g}"
        else:
            rate = float(today * np.sqrt(1 + matter * ((1 + z) ** 3 - 1)))
            name = f"H0 = {1e3 * today:.4g} km/s/Mpc and a flat Omega_m = {matter:.4g} at z = {z:g}"
        return cls(rate, matter * (1 + z) ** 3 * (today / rate) ** 2, name)

    def mass_per_cube(self, overdensity: Overdensity) -> float:
        """Return GM/r³ of a halo at that overdensity."""
        if not (ratio := overdensity.over_critical(self.omega_matter)) > 0:
            raise InputError(f"the overdensity {overdensity.name} needs Omega_m; give a cosmology (--cosmology)")
        return ratio * self.hubble_rate**2 / 2


def _astropy_cosmology(cosmology: Any) -> Any:
    """Return the Astropy cosmology that was given, as an object or by name."""
    from astropy.cosmology import FLRW, realizations

    names = {name.lower(): name for name in realizations.available}
    if isinstance(cosmology, str) and cosmology.lower() in names:
        return getattr(realizations, names[cosmology.lower()])
    if not isinstance(cosmology, FLRW):
        raise InputError(
            f"cosmology must be one of Astropy's, or one of {', '.join(names.values())}, not {cosmology!r}"
        )
    return cosmology


def angular_diameter_distance(redshift: float, cosmology: Any) -> float:
    """Return the angular-diameter distance in kpc, by default for a flat universe with HUBBLE and OMEGA_MATTER."""
    if cosmology is not None:
        return float(_astropy_cosmology(cosmology).angular_diameter_distance(redshift).to_value("kpc"))
    nodes, weights = gauss(24)  # in ln(1 + z); Astropy's cosmologies take a third of a second to load
    stretch = (1 + redshift) ** nodes
    comoving = np.log1p(redshift) * weights @ (stretch / np.sqrt(1 + OMEGA_MATTER * (stretch**3 - 1)))
    return float(LIGHT / HUBBLE * comoving / (1 + redshift))


def distance_for(given: Any, redshift: float | None, cosmology: Any) -> Any:
    """Return the distance that was given, or else the angular-diameter distance of any redshift above zero."""
    if given is not None or redshift is None or not scalar(redshift, "redshift") > 0:
        return given
    from astropy import units as u

    return angular_diameter_distance(redshift, cosmology) / 1e3 * u.Mpc
