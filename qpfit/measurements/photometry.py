"""From magnitudes per square arcsecond to solar luminosities."""

from dataclasses import dataclass

from astropy import units as u

from qpfit.errors import InputError
from qpfit.measurements.display import Display
from qpfit.measurements.unit_system import UnitSystem
from qpfit.units import G

# The Sun's absolute magnitude in the systems of Vega and AB, from Willmer (2018, ApJS 236, 47), but for the customary
# 4.83 in V. The bands of different cameras that share a name agree to 0.05.
IN_VEGA_BY_DEFAULT = {
    "U": (5.61, 6.33), "B": (5.44, 5.31), "V": (4.83, 4.82), "R": (4.43, 4.61), "I": (4.10, 4.51),
    "J": (3.67, 4.54), "H": (3.32, 4.66), "K": (3.27, 5.08), "Ks": (3.27, 5.08), "W1": (3.26, 5.91), "W2": (3.28, 6.57),
}  # fmt: skip
IN_AB_BY_DEFAULT = {
    "u": (5.49, 6.39), "g": (5.23, 5.11), "r": (4.53, 4.65), "i": (4.19, 4.53), "z": (4.01, 4.50), "y": (3.98, 4.50),
    "FUV": (15.22, 17.30), "NUV": (8.53, 10.16),
    "F336W": (5.49, 6.64), "F390W": (5.66, 5.85), "F435W": (5.48, 5.35), "F438W": (5.50, 5.32), "F450W": (5.31, 5.20),
    "F475W": (5.21, 5.09), "F555W": (4.87, 4.84), "F606W": (4.66, 4.72), "F625W": (4.49, 4.63), "F702W": (4.33, 4.57),
    "F775W": (4.16, 4.52), "F814W": (4.12, 4.52), "F850LP": (4.01, 4.50), "F105W": (3.89, 4.53), "F110W": (3.82, 4.52),
    "F125W": (3.66, 4.54), "F140W": (3.51, 4.56), "F160W": (3.37, 4.60),
    "F090W": (4.02, 4.50), "F115W": (3.77, 4.53), "F150W": (3.41, 4.59), "F200W": (3.28, 4.93), "F277W": (3.26, 5.53),
    "F356W": (3.26, 6.02), "F444W": (3.27, 6.46),
}  # fmt: skip
SOLAR_MAGNITUDES = IN_VEGA_BY_DEFAULT | IN_AB_BY_DEFAULT


@dataclass(frozen=True)
class Band:
    """The passband and the magnitude system that a column's name states."""

    name: str = ""
    stated_system: str = ""  # "Vega" or "AB"

    @property
    def is_unknown(self) -> bool:
        """Whether a band was named in which the Sun's magnitude is not tabulated."""
        return bool(self.name) and self.name not in SOLAR_MAGNITUDES

    def solar_magnitude(self) -> tuple[float, str]:
        """Return the Sun's absolute magnitude, and in words its band: this one if it is known, or else V."""
        if self.name not in SOLAR_MAGNITUDES:
            return SOLAR_MAGNITUDES["V"][0], "in V" + ", since the column names no band" * (not self.name)
        system = self.stated_system or ("Vega" if self.name in IN_VEGA_BY_DEFAULT else "AB")
        return SOLAR_MAGNITUDES[self.name][system == "AB"], f"in {self.name}, in the {system} system"


def magnitudes_display(system: UnitSystem, band: Band, name: str) -> Display:
    """Return the display of a surface brightness, whose factor is the surface density of magnitude zero."""
    if system.radius_unit is None:
        raise InputError(f"{name} is in magnitudes, so the radius needs a unit, such as --units radius=arcsec")
    if system.units is None:
        return Display(system.length(u.arcsec, name) ** -2, "mag / arcsec2", True)
    solar, whose = band.solar_magnitude() if system.solar_magnitude is None else (system.solar_magnitude, "as given")
    note = (
        f"Magnitudes became solar luminosities with M_sun = {solar:g} {whose} (--solar-magnitude), and no correction "
        "for extinction."
    )
    dimming = (1 + (system.redshift or 0)) ** 4
    if system.redshift:
        note += (
            f" They were brightened by (1 + z)^4 = {dimming:.3g} for cosmological dimming. No K-correction was made: "
            "add any to solar_magnitude."
        )
    system.notes.append(note)
    # Magnitude zero in a square arcsecond, seen from 10 pc.
    return Display(dimming * G * 10 ** (0.4 * solar) / (0.01 * u.arcsec.to(u.rad)) ** 2, "mag / arcsec2", True)
