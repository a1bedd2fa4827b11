"""Standard (big-endian) Tipsy files, with their parameter file."""

import struct
from pathlib import Path

import numpy as np

from qpfit.atomic import replacing
from qpfit.errors import InputError
from qpfit.io.writers.streams import Block, Contents
from qpfit.io.writers.unit_systems import G1_VELOCITY_KMS, MASS_UNIT_MSUN

SIGNATURE = "# Units of a Tipsy file written by qpfit: "
BLACK_HOLE_FORMATION_TIME = -1.0  # Gasoline and ChaNGa take a star with a negative formation time for a black hole
DARK_WIDTH, STAR_WIDTH = 9, 11
FORMATION_TIME_COLUMN, SOFTENING_COLUMN = 8, -2


def write_tipsy(path: Path, contents: Contents) -> None:
    dark, stars = contents.count_of("dark"), contents.count_of("star", "black_hole")
    with replacing(_parameter_path(path)) as companion:
        companion.write_text(_parameters(path, contents), encoding="utf-8", errors="replace")
        with replacing(path) as temporary, open(temporary, "wb") as file:
            file.write(struct.pack(">d6i", 0.0, dark + stars, 3, 0, dark, stars, 0))
            for block in contents.blocks():
                file.write(_records(block, contents).tobytes())


def _parameter_path(path: Path) -> Path:
    """halo.param for halo.tipsy; but halo.tipsy.param if halo.param belongs to a run or to another file."""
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


def _parameters(path: Path, contents: Contents) -> str:
    # The units are the same in every file, because pynbody takes whichever .param file it finds first.
    lines = [
        SIGNATURE + path.name,
        *(f"# {key}: {value}" for key, value in contents.description().items()),
        f"achInFile = {path.name}",
        "dKpcUnit = 1.0",
        f"dMsolUnit = {MASS_UNIT_MSUN:e}",
        "bComove = 0",
        f"bPeriodic = {int(contents.box_size is not None)}",
    ]
    if contents.box_size is not None:
        lines.append(f"dPeriod = {contents.box_size!r}")
    return "\n".join(lines) + "\n"


def _records(block: Block, contents: Contents) -> np.ndarray:
    mass_unit, velocity_unit = (MASS_UNIT_MSUN, G1_VELOCITY_KMS) if contents.physical else (1.0, 1.0)
    records = np.zeros((len(block), DARK_WIDTH if block.stream.kind == "dark" else STAR_WIDTH))
    records[:, 0] = mass = block.stream.particle_mass / mass_unit
    records[:, 1:4] = block.positions
    records[:, 4:7] = block.velocities / velocity_unit
    records[:, SOFTENING_COLUMN] = contents.softening or 0.0
    if block.stream.kind == "black_hole":
        records[:, FORMATION_TIME_COLUMN] = BLACK_HOLE_FORMATION_TIME
    single = np.finfo(np.float32)
    if np.abs(records).max() > float(single.max) or 0 < mass < float(single.tiny):
        raise InputError("these numbers do not fit Tipsy's single precision: choose another format or other units")
    return records.astype(">f4")
