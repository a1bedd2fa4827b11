"""What the header of a Gadget, AREPO or SWIFT snapshot says of its units, cosmology, box and softening."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import (
    GADGET_POWERS,
    HUBBLE_100,
    SWIFT_POWERS,
    Cosmology,
    Powers,
    expansion_rate,
    gadget_units,
    looks_cosmological,
    physical_scales,
)
from qpfit.io.snapshots.particle_types import BLACK_HOLE, DARK, STAR
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.writers.hdf5 import PROVENANCE_GROUP, SHIFT_KEY
from qpfit.io.writers.unit_systems import KM_IN_CM, KPC_IN_CM, MODEL, MSUN_IN_G, UNITS_KEY
from qpfit.measurements.particles.chunks import (
    ParticleSource,
    Scales,
)

GROUPS = ("Header", "Cosmology", "Units", "Parameters", "RuntimePars", "Policy", "GravityScheme")
CGS = {"length": KPC_IN_CM, "velocity": KM_IN_CM, "mass": MSUN_IN_G}
GADGET_UNIT_KEYS = {"length": "UnitLength_in_cm", "velocity": "UnitVelocity_in_cm_per_s", "mass": "UnitMass_in_g"}
DATASET_CGS_KEYS = (
    "to_cgs",
    "CGSConversionFactor",
    "Conversion factor to CGS (not including cosmological corrections)",
)
DATASET_A_KEYS = ("a_scaling", "aexp-scale-exponent", "a-scale exponent")
DATASET_H_KEYS = ("h_scaling", "h-scale-exponent", "h-scale exponent")
GADGET2_TYPE_NAMES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")


@dataclass(frozen=True)
class Attributes:
    values: dict[str, Any]

    def number(self, *names: str, default: float = math.nan) -> float:
        """The first of these attributes that is present; codes store them as scalars, arrays or text."""
        for name in names:
            try:
                return float(np.ravel(self.values[name])[0])
            except (KeyError, IndexError, TypeError, ValueError):
                continue
        return default


@dataclass(frozen=True)
class Header(Attributes):
    swift: bool
    provenance: dict[str, Any]

    @property
    def box(self) -> np.ndarray | None:
        """The sides of the box, unless the run says that it is not periodic."""
        sides = np.ravel(self.values.get("BoxSize", 0.0)).astype(float)
        periodic = self.number("PeriodicBoundariesOn", "InitialConditions:periodic", default=1)
        return np.broadcast_to(sides, 3) if periodic and np.all((sides > 0) & np.isfinite(sides)) else None


def read_header(file: Any) -> Header:
    values: dict[str, Any] = {}
    for group in reversed(GROUPS):
        if group in file:
            values.update(file[group].attrs)
    swift = (
        "swift" in str(values.get("Code", "")).lower()
        or any(name in values for name in ("Cosmological run", "Scale-factor"))
        or ("Unit length in cgs (U_L)" in values and "UnitLength_in_cm" not in values)
    )
    return Header(values, swift, dict(file[PROVENANCE_GROUP].attrs) if PROVENANCE_GROUP in file else {})


def apply_header(
    stored: ParticleSource,
    header: Header,
    datasets: dict[str, Attributes],
    chosen: list[int],
    total_mass: Callable[[], float],
    choices: ReadingChoices,
) -> ParticleSource:
    """The particles of the `chosen` types, with all that is needed to make their numbers physical."""
    cosmology = read_cosmology(header, choices.notes)
    if header.provenance.get(UNITS_KEY) == MODEL and not choices.scales:
        base = {}
        choices.notes.append("The file is marked as being in model units, with G = 1.")
    else:
        box = header.number("BoxSize", default=0)
        base = gadget_units(stated_units(header, datasets), cosmology, box, total_mass, choices)
    scales = physical_scales(base, cosmology, _read_powers(header, datasets), choices.notes)
    a = cosmology.a if cosmology else None
    return replace(
        stored,
        scales=scales,
        box=header.box,
        origin=np.asarray(header.provenance.get(SHIFT_KEY, np.zeros(3)), float),
        softening=max(_read_softening(header, number, a, scales, base) for number in chosen),
        hubble_rate=cosmology.hubble_rate if cosmology else 0.0,
    )


def stated_units(header: Header, datasets: dict[str, Attributes]) -> Scales:
    length, time = header.number("Unit length in cgs (U_L)"), header.number("Unit time in cgs (U_t)")
    swift = {
        "length": length,
        "velocity": length / time if time else math.nan,
        "mass": header.number("Unit mass in cgs (U_M)"),
    }
    scales = {}
    for key, cgs in CGS.items():
        own = datasets[key].number(*DATASET_CGS_KEYS) if key in datasets else math.nan
        for value in (header.number(GADGET_UNIT_KEYS[key]), swift[key], own):
            if 0 < value < math.inf:
                scales[key] = value / cgs
                break
    return scales


def _read_powers(header: Header, datasets: dict[str, Attributes]) -> Powers:
    """A dataset's own powers of a and h come before the code's convention."""
    powers = dict(SWIFT_POWERS if header.swift else GADGET_POWERS)
    for key, attributes in datasets.items():
        a, h = powers[key]
        powers[key] = attributes.number(*DATASET_A_KEYS, default=a), attributes.number(*DATASET_H_KEYS, default=h)
    return powers


def read_cosmology(header: Header, notes: list[str]) -> Cosmology | None:
    """None for a run that is not cosmological."""
    time, redshift = header.number("Time"), header.number("Redshift")
    omega_matter = header.number(
        "Omega0",
        "Omega_m",
        "Omega_Matter",
        default=header.number("Omega_cdm") + header.number("Omega_b", default=0),
    )
    h = header.number("HubbleParam", "h", default=1.0 if header.swift else math.nan)
    from_redshift = 1 / (1 + redshift) if redshift > -1 else math.nan
    a = header.number("Scale-factor", "ExpansionFactor", default=from_redshift if header.swift else time)
    if math.isnan(a):
        a = from_redshift
    flag = header.number("ComovingIntegrationOn", "Cosmological run", "cosmological integration")
    if math.isnan(flag):
        flag = looks_cosmological(a, redshift, omega_matter, header.number("BoxSize"))
        verdict = "cosmological" if flag else "not cosmological"
        notes.append(f"The file has no flag for it, but by its time, redshift and Omega the run is {verdict}.")
    if not flag:
        if h > 0 and h != 1:
            notes.append(f"The run is not cosmological, so its h = {h:g} was not applied.")
        return None
    if abs(a / from_redshift - 1) > 0.01:
        raise InputError(f"the snapshot is cosmological, but its a = {a:g} and redshift {redshift:g} disagree")
    if math.isnan(h):
        raise InputError("the snapshot is cosmological, but has no HubbleParam")
    return Cosmology(a, h, omega_matter, _hubble_rate(header, a, h, omega_matter, notes))


def _hubble_rate(header: Header, a: float, h: float, omega_matter: float, notes: list[str]) -> float:
    units = stated_units(header, {})
    inverse_time = units.get("velocity", math.nan) / units.get("length", math.nan)
    stated = header.number("H [internal units]") * inverse_time
    if stated > 0:
        return stated
    omega_lambda = header.number("OmegaLambda", "Omega_lambda", "Omega_Lambda", default=1 - omega_matter)
    # Gadget-4 can run without h: HubbleParam is then 1, and Hubble holds H0.
    per_h = header.number("Hubble") * inverse_time
    rate = (per_h if per_h > 0 else HUBBLE_100) * h * expansion_rate(a, omega_matter, omega_lambda)
    if math.isnan(rate) or not any(name in header.values for name in ("HubbleParam", "h")):
        notes.append("The file does not give its cosmological parameters, so the velocities lack the Hubble flow.")
        return 0.0
    return rate


def _read_softening(header: Header, number: int, a: float | None, scales: Scales, base: Scales) -> float:
    """The Plummer-equivalent softening of one type in the table's units, or 0 if the file gives none."""
    if "softening" in header.provenance:
        return float(header.provenance["softening"]) * scales.get("length", 1.0)
    if header.swift:
        kind = "DM" if number == DARK else "baryon" if number in (0, STAR, BLACK_HOLE) else None
        comoving = header.number(f"Gravity:comoving_{kind}_softening")
        largest = header.number(f"Gravity:max_physical_{kind}_softening")
        # The parameters are in the run's internal units, which need not be the snapshot's.
        internal = header.number("InternalUnitSystem:UnitLength_in_cgs") / KPC_IN_CM
        unit = internal if internal > 0 else base.get("length", 1.0)
    else:
        index = header.number(f"SofteningClassOfPartType{number}", f"SofteningTypeOfPartType{number}", default=number)
        old = GADGET2_TYPE_NAMES[number] if number < len(GADGET2_TYPE_NAMES) else ""
        comoving = header.number(
            f"SofteningComovingClass{index:.0f}", f"SofteningComovingType{index:.0f}", f"Softening{old}"
        )
        largest = header.number(
            f"SofteningMaxPhysClass{index:.0f}", f"SofteningMaxPhysType{index:.0f}", f"Softening{old}MaxPhys"
        )
        unit = scales.get("length", 1.0) / (a or 1.0)
    lengths = [comoving * a, largest] if a else [largest if header.swift else comoving]
    return unit * min((length for length in lengths if length > 0), default=0.0)
