"""Particles as plain tables: ECSV, CSV, whitespace-separated text and npy."""

import io
import json
from pathlib import Path

import numpy as np

from qpfit.atomic import replacing, replacing_with_companions
from qpfit.io.writers.streams import FileContents, ParticleBlock
from qpfit.thread_safety import one_at_a_time

COLUMNS = ("x", "y", "z", "vx", "vy", "vz", "mass", "id", "type")
PHYSICAL_UNITS = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}
COLUMN_UNITS = ("kpc",) * 3 + ("km/s",) * 3 + ("Msun", None, None)
NUMBER_FORMATS = ("%r",) * 7 + ("%d",) * 2  # repr gives back the same float64


def companion_path(path: Path) -> Path:
    """Return the path of the JSON file beside an npy or Gadget binary file.

    It keeps the units and the provenance, and for npy the columns.
    """
    return path.with_name(path.name + ".json")


def write_text_table(path: Path, contents: FileContents, style: str) -> None:
    """Write a line for each particle, in the `style` "ecsv", "csv" or "txt"."""
    separator = "," if style == "csv" else " "
    line = separator.join(NUMBER_FORMATS) + "\n"
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="\n") as file:
        file.write(_ecsv_header(contents) if style == "ecsv" else _comment_header(contents, style))
        for block in contents.blocks():
            file.write(line * len(block) % tuple(_rows(block).ravel().tolist()))


def write_npy(path: Path, contents: FileContents) -> None:
    """Write one array of shape (particles, columns), and a JSON file with its columns, units and provenance."""
    shape = (int(contents.count), len(COLUMNS))
    facts = {
        "columns": COLUMNS,
        "rows": shape[0],
        "units": PHYSICAL_UNITS if contents.physical else {},
        "provenance": contents.description(),
    }

    def companions(name: Path) -> dict[Path, str]:
        return {companion_path(name): json.dumps(facts, indent=2) + "\n"}

    with replacing_with_companions(path, companions) as temporary, open(temporary, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for block in contents.blocks():
            file.write(_rows(block).astype("<f8").tobytes())


def _rows(block: ParticleBlock) -> np.ndarray:
    """Return a block as an array of shape (particles, columns), in the order of `COLUMNS`."""
    rows = np.empty((len(block), len(COLUMNS)))
    rows[:, 0:3] = block.positions
    rows[:, 3:6] = block.velocities
    rows[:, 6] = block.masses
    rows[:, 7] = block.ids
    rows[:, 8] = block.stream.particle_type
    return rows


@one_at_a_time()
def _ecsv_header(contents: FileContents) -> str:
    from astropy.table import Table

    units = COLUMN_UNITS if contents.physical else None
    empty = Table(names=COLUMNS, dtype=["f8"] * 7 + ["i8"] * 2, units=units, meta=contents.description())
    header = io.StringIO()
    empty.write(header, format="ascii.ecsv")
    return "\n".join(header.getvalue().splitlines()) + "\n"


def _comment_header(contents: FileContents, style: str) -> str:
    lines = [f"# {key}: {value}" for key, value in contents.description().items()]
    if contents.physical:
        lines.append("# units: " + ", ".join(f"{key}={unit}" for key, unit in PHYSICAL_UNITS.items()))
    lines.append(",".join(COLUMNS) if style == "csv" else "# " + " ".join(COLUMNS))
    return "\n".join(lines) + "\n"
