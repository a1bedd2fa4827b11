"""Read Tipsy snapshots, with the units in their parameter file."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import HUBBLE_100, Powers, SnapshotCosmology, expansion_rate, physical_scales
from qpfit.io.snapshots.particle_types import BLACK_HOLE, DARK, GAS, STAR, choose_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.writers.tipsy import SIGNATURE, SPLINE_PER_PLUMMER
from qpfit.io.writers.unit_systems import MODEL, UNITS_KEY
from qpfit.measurements.particles.chunks import Chunk, ParticleSource, Scales, check_limit, row_slices
from qpfit.units import G

TIPSY_POWERS: Powers = {"length": (1, 0), "velocity": (1, 0), "mass": (0, 0)}
TRAILING_FIELDS = {
    GAS: ("rho", "temp", "eps", "metals", "phi"),
    DARK: ("eps", "phi"),
    STAR: ("metals", "tform", "eps", "phi"),
}
PARAMETERS = ("dKpcUnit", "dMsolUnit", "bComove", "dHubble0", "dOmega0", "dLambda", "bPeriodic", "dPeriod")


@dataclass(frozen=True)
class TipsyHeader:
    """The byte order of a Tipsy file, its time, and its numbers of gas, dark and star particles."""

    order: str
    time: float
    counts: dict[int, int]


def tipsy_header(path: Path) -> TipsyHeader | None:
    """Return the file's header, or None if it does not start as Tipsy does in either byte order."""
    with open(path, "rb") as file:
        start = file.read(28)
    for order in "><" if len(start) == 28 else "":
        time, total, dimensions, *counts = struct.unpack(f"{order}d5I", start)
        if dimensions == 3 and total == sum(counts) > 0:
            return TipsyHeader(order, time, dict(zip(TRAILING_FIELDS, counts, strict=True)))
    return None


def read_tipsy(path: Path, header: TipsyHeader, choices: ReadingChoices) -> ParticleSource:
    """Return the chosen types of a Tipsy file, with the units and the cosmology of its parameter file."""
    sections = _sections(path, header)
    check_limit(header.counts[STAR])

    def records(number: int) -> Iterator[np.ndarray]:
        family = STAR if number == BLACK_HOLE else number
        offset, dtype = sections[family]
        for rows in row_slices(header.counts[family]):
            found = np.fromfile(path, dtype, rows.stop - rows.start, offset=offset + rows.start * dtype.itemsize)
            # A black hole is a star with a negative formation time.
            yield found[(found["tform"] < 0) == (number == BLACK_HOLE)] if family == STAR else found

    counts = Counter(header.counts)
    counts[BLACK_HOLE] = sum(map(len, records(BLACK_HOLE)))
    counts[STAR] -= counts[BLACK_HOLE]
    chosen = choose_types(counts, choices)

    def chunks() -> Iterator[Chunk]:
        return (Chunk(found["pos"], found["vel"], found["mass"]) for number in chosen for found in records(number))

    parameters = _find_parameters(path, choices)
    base = choices.scales_over(_units(parameters))
    if not base:
        choices.notes.append("The numbers are used as they are, with G = 1.")
    cosmology = _cosmology(parameters, header.time, base)
    scales = physical_scales(base, cosmology, TIPSY_POWERS, choices.notes)
    periodic = parameters.get("bPeriodic", cosmology is not None)
    softening = next(float(found["eps"].min()) for found in records(chosen[0]) if len(found))
    return ParticleSource(
        str(path),
        sum(counts[number] for number in chosen),
        chunks,
        True,
        True,
        scales,
        box=np.full(3, parameters.get("dPeriod", 1.0)) if periodic else None,
        softening=softening * scales.get("length", 1.0) / SPLINE_PER_PLUMMER if 0 < softening < math.inf else 0.0,
        softening_kernel="spline" * (header.time > 0),
        time=header.time,
        cosmology=cosmology.as_facts() if cosmology else {},
    )


def _sections(path: Path, header: TipsyHeader) -> dict[int, tuple[int, np.dtype]]:
    """Return the offset in bytes and the record type of each family.

    Only the file's size tells the header's padding and the precision.
    """
    size, single = path.stat().st_size, f"{header.order}f4"
    for offset, (position, velocity) in product((32, 28), (("f4", "f4"), ("f8", "f4"), ("f8", "f8"))):
        sections = {}
        for family, names in TRAILING_FIELDS.items():
            leading = [("mass", single), ("pos", header.order + position, 3), ("vel", header.order + velocity, 3)]
            dtype = np.dtype(leading + [(name, single) for name in names])
            sections[family] = offset, dtype
            offset += header.counts[family] * dtype.itemsize
        if offset == size:
            return sections
    raise InputError(f"{path} is damaged: its size does not match the {sum(header.counts.values()):,} particles in it")


def _find_parameters(path: Path, choices: ReadingChoices) -> dict[str, float]:
    """Return the parameters in the .param file of the same name, or else in the run's, here or one folder up."""
    here = path.absolute().parent
    for candidates in (
        [path.with_name(path.name + ".param")],
        [path.with_suffix(".param")],
        sorted(here.glob("*.param")),
        sorted(here.parent.glob("*.param")),
    ):
        texts = {file: file.read_text(encoding="utf-8", errors="replace") for file in candidates if file.is_file()}
        found = {
            file: _parse_parameters(text)
            for file, text in texts.items()
            if file.stem in (path.name, path.stem) or not text.startswith(SIGNATURE)
        }
        if not found:
            continue
        first, parameters = next(iter(found.items()))
        if any(other != parameters for other in found.values()):
            raise InputError(f"the parameter files in {first.parent} disagree: copy the right one to {path.name}.param")
        choices.notes.append(f"Took the units and the cosmology, if any, from {first.name}.")
        return parameters
    choices.notes.append("Found no .param file, so the run is taken not to be cosmological.")
    return {}


def _parse_parameters(text: str) -> dict[str, float]:
    """Return those of `PARAMETERS` that the text sets. A file in qpfit's model units loses its unit of length."""
    parameters = {}
    for line in text.splitlines():
        key, _, value = (part.strip() for part in line.split("#")[0].partition("="))
        if key in PARAMETERS:
            try:
                parameters[key] = float(value)
            except ValueError as error:
                raise InputError(f"{key} in the .param file is not a number: {value!r}") from error
    if f"# {UNITS_KEY}: {MODEL}" in text.splitlines():
        parameters.pop("dKpcUnit", None)
    return parameters


def _units(parameters: dict[str, float]) -> Scales:
    """Return the units of length and mass, and the unit of velocity that makes G = 1; or none if either lacks."""
    length, mass = parameters.get("dKpcUnit", 0.0), parameters.get("dMsolUnit", 0.0)
    if not (length > 0 and mass > 0):
        return {}
    return {"length": length, "mass": mass, "velocity": math.sqrt(G * mass / length)}


def _cosmology(parameters: dict[str, float], a: float, base: Scales) -> SnapshotCosmology | None:
    """Return the cosmology at the scale factor `a`, or None if the run is not comoving."""
    if not parameters.get("bComove"):
        return None
    if not {"length", "velocity"} <= set(base) or not {"dHubble0", "dOmega0"} <= set(parameters):
        raise InputError("a cosmological Tipsy snapshot needs dKpcUnit, dMsolUnit, dHubble0 and dOmega0 in its .param")
    today = parameters["dHubble0"] * base["velocity"] / base["length"]
    rate = today * expansion_rate(a, parameters["dOmega0"], parameters.get("dLambda", 0.0))
    return SnapshotCosmology(a, today / HUBBLE_100, parameters["dOmega0"], rate)
