"""The unit systems that written files declare."""

import math

from astropy import units

from qpfit.units import G

KPC_IN_CM = float(units.kpc.to(units.cm))
MSUN_IN_G = float(units.Msun.to(units.g))
KM_IN_CM = 1e5

# With lengths in kpc, these two make G = 1.
MASS_UNIT_MSUN = 1e10
G1_VELOCITY_KMS = math.sqrt(G * MASS_UNIT_MSUN)

# Every file says which of these it holds, under the key UNITS_KEY.
UNITS_KEY = "qpfit_units"
PHYSICAL = "physical"
MODEL = "model"

MODEL_UNITS_TEXT = f"G = 1; one such system is 1 kpc, 1e10 Msun and {G1_VELOCITY_KMS:.7g} km/s"


def cgs_units(physical: bool) -> tuple[float, float, float]:
    """Return the units of length, mass and time of a Gadget-like file, in cm, g and s."""
    velocity = KM_IN_CM * (1.0 if physical else G1_VELOCITY_KMS)
    return KPC_IN_CM, MASS_UNIT_MSUN * MSUN_IN_G, KPC_IN_CM / velocity


def gadget_units(cgs: tuple[float, float, float]) -> dict[str, float]:
    """Return Gadget's three unit parameters, from the units of length, mass and time in cgs."""
    return {"UnitLength_in_cm": cgs[0], "UnitMass_in_g": cgs[1], "UnitVelocity_in_cm_per_s": cgs[0] / cgs[2]}
