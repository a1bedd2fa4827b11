"""Particles from a pynbody snapshot, which pynbody holds in memory."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.errors import InputError, import_extra
from qpfit.io.file_types import reporting_damage
from qpfit.io.snapshots.conventions import HUBBLE_100, SnapshotCosmology, expansion_rate, first_piece
from qpfit.io.snapshots.gadget import header_of, is_gadget
from qpfit.io.snapshots.gadget_header import GadgetHeader, has_own_gravity, read_cosmology, stated_units
from qpfit.io.snapshots.in_memory import from_arrays
from qpfit.io.snapshots.particle_types import NUMBERS, choose_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.measurements.particles.chunks import ParticleSource, Scales
from qpfit.thread_safety import ignoring_warnings, one_at_a_time

ARRAYS = {"length": ("pos", "kpc"), "velocity": ("vel", "km s^-1"), "mass": ("mass", "Msol")}
FIRST_SPARE_TYPE = 6  # for families that Gadget does not number


def is_pynbody(source: object) -> bool:
    """Return whether the source is a pynbody snapshot, without importing pynbody."""
    module = sys.modules.get("pynbody")
    return module is not None and isinstance(source, module.snapshot.SimSnap)


def load_with_pynbody(path: Path) -> Any:
    """Return pynbody's snapshot of a file in a format that qpfit does not read itself."""
    pynbody = import_extra("pynbody", "snapshots", f"{path} is in no format that qpfit reads itself; trying others")
    try:
        with one_at_a_time(), ignoring_warnings():
            return pynbody.load(str(path))
    except Exception as error:  # each of its readers fails in its own way
        raise InputError(f"{path} is not a snapshot that qpfit or pynbody can read ({error})") from error


def read_pynbody(snapshot: Any, choices: ReadingChoices) -> ParticleSource:
    """Return the particles of the chosen families of a pynbody snapshot, with their units, box and cosmology."""
    with reporting_damage("pynbody's snapshot", "particles"), one_at_a_time(), ignoring_warnings():
        return _read(snapshot, choices)


def _read(snapshot: Any, choices: ReadingChoices) -> ParticleSource:
    name = str(snapshot.ancestor.filename)
    families = {
        NUMBERS.get(family.name, FIRST_SPARE_TYPE + index): snapshot[family]
        for index, family in enumerate(snapshot.families())
    }
    chosen = choose_types({number: len(part) for number, part in families.items()}, choices)
    path = first_piece(Path(name))
    header = header_of(path) if path.is_file() and is_gadget(path) else None
    cosmology = _cosmology(snapshot, header, choices)
    if header is not None:
        _check_gadget_file(snapshot, header, choices)
    context = {"a": cosmology.a, "h": cosmology.h} if cosmology else {"a": 1.0, "h": 1.0}
    if cosmology:
        choices.notes.append(f"The run is cosmological, with a = {cosmology.a:.6g} and h = {cosmology.h:.6g}.")

    parts = [_family(families[number], name, context, choices) for number in chosen]
    first = parts[0]
    if len({(part.has_velocities, part.has_masses, *part.scales.items()) for part in parts}) > 1:
        raise InputError("the chosen families differ in their arrays or units: call physical_units() on the snapshot")
    if first.physical:
        choices.notes.append(f"Positions are in {snapshot['pos'].units}, according to pynbody.")
    return replace(
        first,
        count=sum(part.count for part in parts),
        chunks=lambda: (chunk for part in parts for chunk in part.chunks()),
        box=_box(snapshot, context),
        cosmology=cosmology.as_facts() if cosmology and first.physical else {},
    )


def _family(part: Any, name: str, context: dict[str, float], choices: ReadingChoices) -> ParticleSource:
    """Return the particles of one family. `context` holds the a and h with which pynbody converts units."""
    available = {*part.keys(), *part.loadable_keys()}
    arrays = {key: part[array] for key, (array, _) in ARRAYS.items() if array in available or key == "length"}
    # pynbody.new() makes these arrays of zeros whether or not they are ever filled.
    arrays = {key: array for key, array in arrays.items() if key == "length" or np.asarray(array).any()}
    stated: Scales = {}
    for key, array in arrays.items():
        if _has_unit(array.units):
            stated[key] = float(array.units.ratio(ARRAYS[key][1], **context))
    scales = choices.scales_over(stated)
    return from_arrays(name, arrays["length"], arrays.get("velocity"), arrays.get("mass"), scales)


def _has_unit(unit: Any) -> bool:
    return type(unit).__name__ != "NoUnit" and not unit.is_dimensionless()


def _check_gadget_file(snapshot: Any, header: GadgetHeader, choices: ReadingChoices) -> None:
    """Refuse a Gadget-like file that pynbody misreads, and note guessed units or missing pieces.

    pynbody guesses units, and may load one piece, with little or no warning.
    """
    subsampled = np.any(np.ravel(header.values.get("SubSampleFractions", 1)) < 1)
    if subsampled or (not choices.scales and (has_own_gravity(header) or _misreads_gizmo(snapshot, header))):
        raise InputError("pynbody does not apply this file's units, G or sub-sampling: pass the path instead")
    if not stated_units(header, {}) and not choices.scales:
        choices.notes.append("The file states no units, so these are pynbody's guess: check them, or pass the path.")
    total = int(np.sum(header.values.get("NumPart_Total", 0), dtype=np.int64))
    if header.number("NumFilesPerSnapshot") > 1 and len(snapshot.ancestor) < total:
        choices.notes.append(
            f"pynbody loaded only {len(snapshot.ancestor):,} of the {total:,} particles of this multi-file snapshot, "
            "so the density may be too low: pass the path to read every piece."
        )


def _misreads_gizmo(snapshot: Any, header: GadgetHeader) -> bool:
    """Return whether pynbody's units for a GIZMO file are more than 1% off the header's."""
    stated = stated_units(header, {}) if header.gizmo else {}
    context = {"a": 1.0, "h": header.number("HubbleParam") if header.number("ComovingIntegrationOn") else 1.0}
    read = {key: snapshot.infer_original_units(ARRAYS[key][1]).ratio(ARRAYS[key][1], **context) for key in stated}
    return any(abs(read[key] / stated[key] - 1) > 0.01 for key in stated)


def _cosmology(snapshot: Any, header: GadgetHeader | None, choices: ReadingChoices) -> SnapshotCosmology | None:
    """Return the cosmology from a Gadget-like header or else from pynbody, or None if the run has none."""
    # pynbody gives factors of a and h to any Gadget file with a HubbleParam, so the file has the last word.
    if header is not None:
        return read_cosmology(header, choices)
    properties = dict(snapshot.properties)
    symbols = {symbol for unit in _length_units(snapshot) for symbol in re.findall("[A-Za-z]+", str(unit))}
    a, h = float(properties.get("a", 1.0)), float(properties.get("h", 1.0))
    if not symbols & {"a", "h"} and a == 1:
        return None
    if "h" in symbols and "h" not in properties:
        raise InputError("the snapshot's units hold h, but its properties do not")
    if not ("a" in symbols or a != 1) or not {"omegaM0", "h"} <= set(properties):
        choices.notes.append(
            "The snapshot has no comoving lengths or no cosmological parameters: no Hubble flow was added."
        )
        return SnapshotCosmology(a, h, 0.0, 0.0)
    matter = float(properties["omegaM0"])
    rate = HUBBLE_100 * h * expansion_rate(a, matter, float(properties.get("omegaL0", 1 - matter)))
    return SnapshotCosmology(a, h, matter, rate)


def _length_units(snapshot: Any) -> list[Any]:
    """Return the unit of the positions now, and any that they have on disk.

    physical_units() removes the a that marks a cosmological run.
    """
    units = [snapshot["pos"].units]
    if Path(str(snapshot.ancestor.filename)).exists() and _has_unit(units[0]):
        units.append(snapshot.infer_original_units("kpc"))
    return units


def _box(snapshot: Any, context: dict[str, float]) -> np.ndarray | None:
    """Return the three sides of the box in the unit of the positions, or None if there is no box."""
    size = dict(snapshot.properties).get("boxsize")
    if size is None:
        return None
    if hasattr(size, "in_units"):
        size = size.in_units(snapshot["pos"].units, **context)
    return np.full(3, float(size)) if float(size) > 0 else None
