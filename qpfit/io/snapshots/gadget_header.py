"""What the header of a Gadget, AREPO, GIZMO or SWIFT snapshot says of its units, gravity, cosmology and box."""

import math
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import (
    HUBBLE_100,
    SnapshotCosmology,
    expansion_rate,
    looks_cosmological,
)
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.writers.hdf5 import PROVENANCE_GROUP
from qpfit.io.writers.unit_systems import KM_IN_CM, KPC_IN_CM, MSUN_IN_G
from qpfit.measurements.particles.chunks import Scales
from qpfit.units import G

GROUPS = (
    "Header",
    "Cosmology",
    "Units",
    "FOF",
    "Parameters",
    "RuntimePars",
    "Policy",
    "GravityScheme",
    "PhysicalConstants/InternalUnits",
)
CGS = {"length": KPC_IN_CM, "velocity": KM_IN_CM, "mass": MSUN_IN_G}
GADGET_UNIT_KEYS = {"length": "UnitLength_in_cm", "velocity": "UnitVelocity_in_cm_per_s", "mass": "UnitMass_in_g"}
GIZMO_UNIT_KEYS = {"length": "UnitLength_In_CGS", "velocity": "UnitVelocity_In_CGS", "mass": "UnitMass_In_CGS"}
GRAVITY_KEYS = ("GravityConstantInternal", "Gravitational_Constant_In_Code_Inits", "newton_G")
GRAVITY_TOLERANCE = 0.01  # the codes' constants differ by about 0.1%
DATASET_CGS_KEYS = (
    "to_cgs",
    "CGSConversionFactor",
    "Conversion factor to CGS (not including cosmological corrections)",
)


@dataclass(frozen=True)
class Attributes:
    """The named values of a header, a dataset or a parameter file."""

    values: dict[str, Any]

    def number(self, *names: str, default: float = math.nan) -> float:
        """Return the first of these attributes that is present, as a float.

        Codes store them as scalars, arrays or text.
        """
        for name in names:
            try:
                return float(np.ravel(self.values[name])[0])
            except (KeyError, IndexError, TypeError, ValueError):
                continue
        return default


@dataclass(frozen=True)
class GadgetHeader(Attributes):
    """The attributes of all the groups that describe a snapshot, and which code's conventions they follow."""

    swift: bool = False
    provenance: dict[str, Any] = field(default_factory=dict)
    groups_only: bool = False  # SUBFIND's output, whose header counts the particles of the whole box
    internal: Scales = field(default_factory=dict)  # SWIFT's units for the run, which need not be the snapshot's

    @property
    def gizmo(self) -> bool:
        """Return whether the header names its units as GIZMO does."""
        return GIZMO_UNIT_KEYS["length"] in self.values

    def kept_share(self, number: int) -> float:
        """Return the share of this type's particles that a sub-sampled snapshot holds."""
        shares = np.ravel(self.values.get("SubSampleFractions", ()))
        share = float(shares[number]) if number < len(shares) else 1.0
        if not 0 < share <= 1:
            raise InputError(f"the snapshot has particles of type {number}, but says that it kept {share:g} of them")
        return share

    @property
    def box(self) -> np.ndarray | None:
        """Return the sides of the box, unless the run says that it is not periodic."""
        sides = np.ravel(self.values.get("BoxSize", 0.0)).astype(float)
        periodic = self.number("PeriodicBoundariesOn", "InitialConditions:periodic", default=1)
        return np.broadcast_to(sides, 3) if periodic and np.all((sides > 0) & np.isfinite(sides)) else None


def read_header(file: h5py.File) -> GadgetHeader:
    """Return the header of an HDF5 snapshot. Where two of `GROUPS` share an attribute, the earlier counts."""
    values: dict[str, Any] = {}
    for group in reversed(GROUPS):
        if group in file:
            values.update(file[group].attrs)
    swift = (
        "swift" in str(values.get("Code", "")).lower()
        or any(name in values for name in ("Cosmological run", "Scale-factor"))
        or ("Unit length in cgs (U_L)" in values and "UnitLength_in_cm" not in values)
    )
    provenance, internal = (
        dict(file[name].attrs) if name in file else {} for name in (PROVENANCE_GROUP, "InternalCodeUnits")
    )
    units = _swift_units(Attributes(internal)) or _swift_parameter_units(Attributes(values))
    return GadgetHeader(values, swift, provenance, holds_groups_only(file), units)


def holds_groups_only(file: h5py.File) -> bool:
    """Return whether the particles lie under FOF/, and not at the top."""
    tops = (file, file.get("FOF"))
    here, in_groups = (isinstance(top, h5py.Group) and any(n.startswith("PartType") for n in top) for top in tops)
    return in_groups and not here


def stated_units(header: GadgetHeader, datasets: dict[str, Attributes]) -> Scales:
    """Return the header's units, and for the rest those of the datasets."""
    of_datasets = _from_cgs({key: attributes.number(*DATASET_CGS_KEYS) for key, attributes in datasets.items()})
    gadget = _from_cgs({key: header.number(GIZMO_UNIT_KEYS[key], GADGET_UNIT_KEYS[key]) for key in CGS})
    return of_datasets | _swift_units(header) | gadget


def internal_units(header: GadgetHeader) -> Scales:
    """Return the units of the run's parameters and constants."""
    return stated_units(header, {}) | header.internal


def _swift_units(group: Attributes) -> Scales:
    length, time = group.number("Unit length in cgs (U_L)"), group.number("Unit time in cgs (U_t)")
    velocity = length / time if time else math.nan
    return _from_cgs({"length": length, "velocity": velocity, "mass": group.number("Unit mass in cgs (U_M)")})


def _swift_parameter_units(parameters: Attributes) -> Scales:
    return _from_cgs({key: parameters.number(f"InternalUnitSystem:Unit{key.title()}_in_cgs") for key in CGS})


def _from_cgs(sizes: dict[str, float]) -> Scales:
    """Convert units from cgs to kpc, km/s and Msun, leaving out any that is not positive and finite."""
    return {key: size / CGS[key] for key, size in sizes.items() if 0 < size < math.inf}


def stated_gravity(header: GadgetHeader) -> float:
    """Return the run's G in the snapshot's numbers, or NaN if the file does not say."""
    gravity = header.number(*GRAVITY_KEYS)
    if gravity == 0:  # Gadget then takes G from the units
        return _gravity_in(stated_units(header, {}))
    if header.internal:
        gravity *= _gravity_in(stated_units(header, {})) / _gravity_in(internal_units(header))
    return gravity if 0 < gravity < math.inf else math.nan


def units_match_g(units: Scales, gravity: float) -> bool:
    """Return whether nature's G, in these units, is `gravity` to within the tolerance."""
    return abs(_gravity_in(units) / gravity - 1) < GRAVITY_TOLERANCE


def has_own_gravity(header: GadgetHeader) -> bool:
    """Return whether the run's G is not nature's, so that the units that it states mean nothing."""
    gravity = stated_gravity(header)
    return gravity > 0 and not units_match_g(stated_units(header, {}), gravity)


def _gravity_in(units: Scales) -> float:
    """Return nature's G in these units, or NaN if one of them is missing."""
    length, velocity, mass = (units.get(key, math.nan) for key in CGS)
    return G * mass / (length * velocity**2)


def read_cosmology(header: GadgetHeader, choices: ReadingChoices) -> SnapshotCosmology | None:
    """Return the snapshot's cosmology, or None for a run that is not cosmological."""
    notes = choices.notes
    time, redshift = header.number("Time"), header.number("Redshift")
    omega_matter = header.number(
        "Omega0",
        "Omega_m",
        "Omega_Matter",
        default=header.number("Omega_cdm") + header.number("Omega_b", default=0),
    )
    h = header.number("HubbleParam", "h", default=1.0 if header.swift else math.nan)
    if choices.h is not None:
        if h > 0 and not math.isclose(h, choices.h):
            notes.append(f"The h given replaces the file's {h:g}.")
        h = choices.h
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
    if math.isnan(h) or h == 0:
        h = 1.0
        notes.append(
            "The file gives no h, so h = 1 was used: the table's kpc are kpc/h and its Msun are Msun/h. "
            "Give h in units (--units h=0.7) to remove it."
        )
    return SnapshotCosmology(a, h, omega_matter, _hubble_rate(header, a, h, omega_matter, choices))


def _hubble_rate(header: GadgetHeader, a: float, h: float, omega_matter: float, choices: ReadingChoices) -> float:
    """Return H in km/s/kpc at the scale factor `a`, or 0 with a note if the file does not give enough."""
    units = choices.scales if has_own_gravity(header) else internal_units(header)
    inverse_time = units.get("velocity", math.nan) / units.get("length", math.nan)
    stated = header.number("H [internal units]") * inverse_time
    if stated > 0:
        return stated
    omega_lambda = header.number("OmegaLambda", "Omega_lambda", "Omega_Lambda", default=1 - omega_matter)
    # Gadget-4 can run without h: HubbleParam is then 1, and Hubble holds H0.
    per_h = header.number("Hubble") * inverse_time
    rate = (per_h if per_h > 0 else HUBBLE_100) * h * expansion_rate(a, omega_matter, omega_lambda)
    swift_lacks_h = header.swift and "h" not in header.values and choices.h is None
    if math.isnan(rate) or swift_lacks_h or omega_matter == omega_lambda == 0:
        choices.notes.append(
            "The file does not give its cosmological parameters, so the velocities lack the Hubble flow."
        )
        return 0.0
    return rate
