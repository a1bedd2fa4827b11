"""Standard (big-endian) Tipsy files, with their parameter file."""

import struct
import textwrap
from pathlib import Path

import numpy as np

from qpfit.atomic import replacing_with_companions
from qpfit.errors import InputError
from qpfit.io.writers.streams import (
    SINGLE_PRECISION,
    FileContents,
    ParticleBlock,
    ParticleStream,
    centre_and_size,
    check_single_precision,
)
from qpfit.io.writers.unit_systems import G1_VELOCITY_KMS, MASS_UNIT_MSUN

SIGNATURE = "# Units of a Tipsy file written by qpfit: "
BLACK_HOLE_FORMATION_TIME = -1.0  # Gasoline and ChaNGa take a star with a negative formation time for a black hole
LONGEST_LINE = 250  # bytes; ChaNGa aborts beyond 255
SPLINE_PER_PLUMMER = 1.4  # the spline's radius is 2 eps here, and 2.8 Plummer-equivalent lengths in Gadget
DEFAULT_SOFTENING = 0.1  # of median radius/N^(1/3): a twentieth of the spacing of the particles inside that radius
DARK_WIDTH, STAR_WIDTH = 9, 11  # numbers in the record of one particle
FORMATION_TIME_COLUMN, SOFTENING_COLUMN = 8, -2  # places in a record; only a star's has the first


def write_tipsy(path: Path, contents: FileContents) -> None:
    """Write the particles as a Tipsy file, and start a parameter file with its units."""
    dark, stars = contents.count_of("dark"), contents.count_of("star", "black_hole")
    eps = {id(stream): tipsy_softening(stream, contents) for stream in contents.streams}

    def companions(name: Path) -> dict[Path, str]:
        return {parameter_path(name): _parameters(name, contents)}

    with replacing_with_companions(path, companions) as temporary, open(temporary, "wb") as file:
        file.write(struct.pack(">d6i", 0.0, dark + stars, 3, 0, dark, stars, 0))
        for block in contents.blocks():
            file.write(_records(block, contents, eps[id(block.stream)]).tobytes())


def tipsy_softening(stream: ParticleStream, contents: FileContents) -> float:
    """Return the softening `eps` of a stream's particles.

    ChaNGa aborts on zero, so there is always one unless zero was asked for.
    """
    if stream.softening is not None:
        is_spline = contents.provenance.get("softening_kernel") == "spline"
        return stream.softening * (SPLINE_PER_PLUMMER if is_spline else 1)
    sizes = ((centre_and_size(np.asarray(next(s.chunks())[0]))[1], s.count) for s in contents.streams)
    return min((DEFAULT_SOFTENING * size / count ** (1 / 3) for size, count in sizes if size > 0), default=1.0)


def parameter_path(path: Path) -> Path:
    """Return the path of a Tipsy file's parameter file.

    It is halo.param for halo.tipsy; but halo.tipsy.param if halo.param belongs to a run or to another file.
    """
    if path.suffix.lower() == ".param":
        raise InputError(f"cannot write {path}: the suffix .param is that of a Tipsy file's parameter file")
    usual, own = path.with_suffix(".param"), path.with_name(path.name + ".param")
    if own.exists():
        return own
    try:
        with open(usual, encoding="utf-8", errors="replace") as file:
            return usual if file.readline().rstrip("\n") == SIGNATURE + path.name else own
    except FileNotFoundError:
        return usual
    except OSError:
        return own


def _parameters(path: Path, contents: FileContents) -> str:
    """Return the text of the parameter file: the provenance as comments, the units and any box."""
    # The units are the same in every file, because pynbody takes whichever .param file it finds first.
    lines = [
        SIGNATURE + path.name,
        *(f"# {line}" for key, value in contents.description().items() for line in _wrapped(f"{key}: {value}")),
        f"achInFile = {path.name}",
        "dKpcUnit = 1.0",
        f"dMsolUnit = {MASS_UNIT_MSUN:e}",
        "bComove = 0",
        f"bPeriodic = {int(contents.box_size is not None)}",
    ]
    if contents.box_size is not None:
        lines.append(f"dPeriod = {contents.box_size!r}")
    if all(stream.softening == 0 for stream in contents.streams):
        lines.append("dSoft = 0")
    if len(lines[0].encode(errors="replace")) >= LONGEST_LINE:
        raise InputError(
            f"the name {path.name} is too long for a line of ChaNGa's parameter file; choose a shorter one"
        )
    return "\n".join(lines) + "\n"


def _wrapped(text: str) -> list[str]:
    """Split text into lines short enough for ChaNGa, allowing four bytes a character unless it is ASCII."""
    return textwrap.wrap(text, (LONGEST_LINE - 10) // (1 if text.isascii() else 4), subsequent_indent="  ")


def _records(block: ParticleBlock, contents: FileContents, eps: float) -> np.ndarray:
    """Return a block as big-endian Tipsy records in the file's units, of shape (particles, fields)."""
    mass_unit, velocity_unit = (MASS_UNIT_MSUN, G1_VELOCITY_KMS) if contents.physical else (1.0, 1.0)
    records = np.zeros((len(block), DARK_WIDTH if block.stream.kind == "dark" else STAR_WIDTH))
    records[:, 0] = block.masses / mass_unit
    records[:, 1:4] = block.positions
    records[:, 4:7] = block.velocities / velocity_unit
    records[:, SOFTENING_COLUMN] = eps
    if block.stream.kind == "black_hole":
        records[:, FORMATION_TIME_COLUMN] = BLACK_HOLE_FORMATION_TIME
    check_single_precision(records[:, 0], records)
    block.check_resolved(0.0, np.float32, SINGLE_PRECISION, "keep it within {reach:.2g} of the origin, or write HDF5")
    return records.astype(">f4")
