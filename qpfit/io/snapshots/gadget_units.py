"""Make the numbers of a Gadget-like snapshot physical: its units, its G, its factors of a and h, its softening."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import (
    GADGET_POWERS,
    SWIFT_POWERS,
    Powers,
    SnapshotCosmology,
    physical_scales,
    written_softening,
)
from qpfit.io.snapshots.gadget_header import (
    CGS,
    Attributes,
    GadgetHeader,
    internal_units,
    read_cosmology,
    stated_gravity,
    stated_units,
    units_match_g,
)
from qpfit.io.snapshots.particle_types import BLACK_HOLE, DARK, STAR
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.writers.hdf5 import SHIFT_KEY
from qpfit.io.writers.unit_systems import MODEL, UNITS_KEY
from qpfit.measurements.particles.chunks import UNIT_NAMES, Chunk, ParticleSource, Scales

CRITICAL_DENSITY = 277.5  # in h² Msun/kpc³
GADGET_MASS_UNIT = 1e10  # Msun/h; assumed for a cosmological run that states none
LARGEST_BOX_IN_MPC = 5000  # few runs are larger, so a larger BoxSize is in kpc/h
LIGHTEST_SYSTEM_IN_G = 1e20  # a small asteroid
DATASET_A_KEYS = ("a_scaling", "aexp-scale-exponent", "a-scale exponent")
DATASET_H_KEYS = ("h_scaling", "h-scale-exponent", "h-scale exponent")
GADGET2_TYPE_NAMES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")


def apply_header(
    stored: ParticleSource,
    header: GadgetHeader,
    datasets: dict[str, Attributes],
    chosen: list[int],
    total_mass: Callable[[], float],
    choices: ReadingChoices,
) -> ParticleSource:
    """Return the particles of the `chosen` types, with all that is needed to make their numbers physical."""
    cosmology = read_cosmology(header, choices)
    stated, gravity = stated_units(header, datasets), stated_gravity(header)
    if cosmology is None and math.isnan(gravity) and _are_placeholders(stated, total_mass):
        stated = {}
        choices.notes.append("The file's units are all 1 in cgs, which its masses rule out.")
    elif cosmology is None and gravity > 0 and not units_match_g(stated, gravity):
        stated = {}
    elif cosmology is not None and header.gizmo:
        # Its units of length and mass already hold the 1/h that every Gadget-like run gets below.
        h = header.number("HubbleParam") or 1.0
        stated = {key: scale * (1 if key == "velocity" else h) for key, scale in stated.items()}

    base: Scales = {}
    if header.provenance.get(UNITS_KEY) == MODEL and not choices.scales:
        choices.notes.append("The file is marked as being in model units, with G = 1.")
    elif cosmology is None and gravity > 0 and not stated and not choices.scales:
        stored = _with_unit_gravity(stored, gravity, choices.notes)
    else:
        base = _base_units(stated, cosmology, header.number("BoxSize", default=0), total_mass, choices)
        _check_gravity(base, gravity, choices)
    scales = physical_scales(base, cosmology, _read_powers(header, datasets), choices.notes)
    a = cosmology.a if cosmology else None
    return replace(
        stored,
        scales=scales,
        box=header.box,
        origin=np.asarray(header.provenance.get(SHIFT_KEY, np.zeros(3)), float),
        softening=max(_read_softening(header, number, a, scales, base) for number in chosen),
        softening_kernel=str(
            header.provenance.get("softening_kernel", "spline" * (header.number("Time", default=0) > 0))
        ),
        time=time if math.isfinite(time := header.number("Time")) else None,
        provenance=header.provenance,
        cosmology=cosmology.as_facts() if cosmology else {},
    )


def _are_placeholders(stated: Scales, total_mass: Callable[[], float]) -> bool:
    """Return whether the stated units are all 1 in cgs, although the total mass is then absurdly small."""
    all_one = bool(stated) and all(math.isclose(scale * CGS[key], 1) for key, scale in stated.items())
    return all_one and total_mass() < LIGHTEST_SYSTEM_IN_G


def _with_unit_gravity(stored: ParticleSource, gravity: float, notes: list[str]) -> ParticleSource:
    """Return the particles with their masses multiplied by the run's G, since a model in plain numbers has G = 1."""
    scaled = "" if gravity == 1 else f", except that masses were multiplied by {gravity:.6g} to make G = 1"
    notes.append(
        f"The run had G = {gravity:.6g}, which no units in the file give: its numbers are used as they are{scaled}."
    )

    def chunks() -> Iterator[Chunk]:
        for chunk in stored.chunks():
            yield chunk if chunk.masses is None else chunk._replace(masses=gravity * chunk.masses.astype(float))

    return replace(stored, chunks=chunks)


def _check_gravity(base: Scales, gravity: float, choices: ReadingChoices) -> None:
    """Refuse the file's units if they contradict the run's G. The user's units only get a note."""
    if math.isnan(gravity) or len(base) < len(CGS) or units_match_g(base, gravity):
        return
    if not choices.scales:
        raise InputError(
            f"the cosmological run had G = {gravity:.6g}, which its units do not give: say what its numbers are in "
            "units (--units), with length, velocity and mass"
        )
    choices.notes.append(
        f"The run had G = {gravity:.6g}, which the units given do not give: it is not in equilibrium in them."
    )


def _base_units(
    stated: Scales,
    cosmology: SnapshotCosmology | None,
    box: float,
    total_mass: Callable[[], float],
    choices: ReadingChoices,
) -> Scales:
    """Return the units before any factor of a and h. A cosmological run that states none gets Gadget's usual ones."""
    base = choices.scales_over(stated)
    if base:
        sizes = [f"{base[key]:.6g} {unit}" for key, unit in UNIT_NAMES.items() if key in base]
        choices.notes.append(f"One unit in the file is {', '.join(sizes)}.")
    if cosmology is None:
        if not base:
            choices.notes.append(
                "The file states no units, so its numbers are used as they are, as if G = 1. For Gadget's usual "
                "system, in which G is not 1, give units (--units) of length=kpc, velocity=km/s, mass=1e10 Msun."
            )
        return base
    for key, scale, text in (("velocity", 1.0, "km/s"), ("mass", GADGET_MASS_UNIT, "1e10 Msun/h")):
        if key not in base:
            base[key] = scale
            choices.notes.append(f"The file states no unit of {key}: assumed Gadget's usual {text}.")
    if "length" not in base:
        base["length"], reason = _guess_length_unit(cosmology, box, total_mass() * base["mass"])
        choices.notes.append(f"The file states no unit of length: assumed {reason}. Give units (--units) to change it.")
    return base


def _guess_length_unit(cosmology: SnapshotCosmology, box: float, mass: float) -> tuple[float, str]:
    """Return the unit of length in kpc/h, 1 or 1000, and the reason. `mass` is the whole box's, in Msun/h."""
    for scale, name in ((1.0, "kpc/h"), (1e3, "Mpc/h")):
        expected = cosmology.omega_matter * CRITICAL_DENSITY * (box * scale) ** 3
        if 0.5 * expected < mass < 2 * expected:
            return scale, f"{name}, which gives the box the cosmic mean density"
    if box > LARGEST_BOX_IN_MPC:
        return 1.0, f"kpc/h, because the box size is {box:g}"
    raise InputError(
        "the cosmological snapshot does not say whether its lengths are in kpc/h or Mpc/h: "
        "give units (--units) with length=kpc or length=Mpc; the factors of a and h are then applied"
    )


def _read_powers(header: GadgetHeader, datasets: dict[str, Attributes]) -> Powers:
    """Return the powers of a and h for each dimension: a dataset's own, or else the code's convention."""
    powers = dict(SWIFT_POWERS if header.swift else GADGET_POWERS)
    for key, attributes in datasets.items():
        a, h = powers[key]
        powers[key] = attributes.number(*DATASET_A_KEYS, default=a), attributes.number(*DATASET_H_KEYS, default=h)
    return powers


def _read_softening(header: GadgetHeader, number: int, a: float | None, scales: Scales, base: Scales) -> float:
    """Return the Plummer-equivalent softening of one type in the table's units, or 0 if the file gives none."""
    if (written := written_softening(header.provenance, number)) is not None:
        return float(written) * scales.get("length", 1.0)
    if header.swift:
        kind = "DM" if number == DARK else "baryon" if number in (0, STAR, BLACK_HOLE) else None
        comoving = header.number(
            f"Gravity:comoving_{kind}_softening",
            f"Comoving {kind} softening length (Plummer equivalent)  [internal units]",
        )
        largest = header.number(
            f"Gravity:max_physical_{kind}_softening",
            f"Maximal physical {kind} softening length (Plummer equivalent) [internal units]",
        )
        internal, own = (units.get("length", 1.0) for units in (internal_units(header), stated_units(header, {})))
        unit = base.get("length", 1.0) * internal / own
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
