"""The redshift of an observed population, and the distance that goes with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.cosmology import Universe, angular_diameter_distance
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.measurements.stars.sample import StarSample
from qpfit.units import LIGHT, has_unit

LEAST_REDSHIFT = 0.01  # a smaller one that velocities show says little of the distance, and changes nothing else
PECULIAR = 600.0  # km/s; with the spread of measured Hubble constants, it is what a distance may be off by
HUBBLE_SPREAD = 0.07  # that spread, as a share of the distance
OFF_CENTRE = 1000.0  # km/s, by which a catalogue's redshift of a cluster may differ from the mean of its members


def rough_redshift(tables: list[Table]) -> float | None:
    """Return the redshift of the median velocity in any lists of galaxies, if it is cosmological."""
    lists = [table["v_los"] for table in tables if table.meta.get("stars") and "v_los" in table.colnames]
    speeds = [column.quantity.to_value(u.km / u.s) for column in lists if column.unit is not None]
    return _if_cosmological(float(np.nanmedian(np.concatenate(speeds)))) if speeds else None


def redshift_of_members(samples: list[StarSample]) -> float | None:
    """Return the redshift of the list with the most members, if it is cosmological."""
    along_sight = [sample for sample in samples if "v_los" in sample.systemic]
    fullest = max(along_sight, key=lambda sample: sample.mixture.membership.sum(), default=None)
    return _if_cosmological(float(fullest.systemic["v_los"][0])) if fullest else None


def _if_cosmological(speed: float) -> float | None:
    """Return the redshift of a speed cz in km/s; None unless it exceeds LEAST_REDSHIFT."""
    return speed / LIGHT if speed > LEAST_REDSHIFT * LIGHT else None


def distance_note(distance: Any, redshift: float, cosmology: Any) -> str:
    """Return the report's sentence on a distance that follows from the redshift."""
    universe = Universe.of(redshift, cosmology, None).name
    return f"The distance is {distance.to(u.Mpc):.5g}, the angular-diameter distance for {universe} (--cosmology)."


def check_redshift(redshift: float | None, samples: list[StarSample]) -> Iterator[Finding]:
    """Warn if the members are at another redshift. Velocities about zero are relative ones, and say nothing of it."""
    measured = redshift_of_members(samples)
    if redshift is not None and measured and abs(measured - redshift) * LIGHT > OFF_CENTRE * (1 + measured):
        yield Finding(What.REDSHIFT_CONFLICT, Severity.WARNING, measured, details={"given": redshift})


def check_distance(distance: Any, redshift: float | None, cosmology: Any) -> Iterator[Finding]:
    """Warn if a distance that was given is not the angular-diameter distance of the redshift."""
    if not (has_unit(distance) and redshift and redshift > 0):
        return
    expected = angular_diameter_distance(redshift, cosmology)
    ratio = float(distance.to_value(u.kpc) / expected)
    if abs(np.log(ratio)) > HUBBLE_SPREAD + PECULIAR / (LIGHT * redshift):
        likenesses = {2: "; it looks like the luminosity distance", 1: "; it looks like the comoving distance"}
        power = np.log(ratio) / np.log1p(redshift)
        details: dict[str, float | str] = {
            "universe": Universe.of(redshift, cosmology, None).name,
            "expected": f"{expected / 1e3:.4g} Mpc",
            "likeness": likenesses.get(round(power), "") if abs(power - round(power)) < 0.3 else "",
        }
        yield Finding(What.DISTANCE_CONFLICT, Severity.WARNING, ratio, details=details)
