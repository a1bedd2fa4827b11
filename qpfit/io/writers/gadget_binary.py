"""Gadget's binary format 2: labelled, little-endian blocks in single precision."""

import json
import struct
from pathlib import Path

import numpy as np

from qpfit.atomic import replacing_with_companions
from qpfit.errors import InputError
from qpfit.io.writers.hdf5 import SHIFT_KEY, shifted
from qpfit.io.writers.streams import SINGLE_PRECISION, FileContents, check_single_precision
from qpfit.io.writers.tables import companion_path
from qpfit.io.writers.unit_systems import G1_VELOCITY_KMS, MASS_UNIT_MSUN, cgs_units, gadget_units

HEADER_BYTES = 256
BYTES_PER_PARTICLE = {"POS": 12, "VEL": 12, "ID": 4, "MASS": 4}
MOST_PARTICLES = (2**31 - 1 - 8) // 12  # a block's size is a 32-bit integer
REMEDY = "keep every system within {reach:.2g} of the origin, in a box of twice that at most, or write HDF5"


def write_gadget_binary(path: Path, contents: FileContents) -> None:
    """Write the particles in Gadget's binary format 2.

    The header has no room for units or provenance, so they go into a JSON file, and into one for pynbody.
    """
    if contents.count > MOST_PARTICLES:
        raise InputError(f"one file in Gadget's binary format holds at most {MOST_PARTICLES:,} particles; write HDF5")
    box, mass_unit = contents.box_size or 0.0, MASS_UNIT_MSUN if contents.physical else 1.0
    facts = {
        "rows": contents.count,
        "parameters": gadget_units(cgs_units(contents.physical)) | {"ComovingIntegrationOn": 0},
        "provenance": contents.description() | {SHIFT_KEY: [box / 2] * 3},
    }
    speed = 1.0 if contents.physical else G1_VELOCITY_KMS
    for_pynbody = f"pos: kpc\nvel: {speed!r} km s^-1\nmass: {MASS_UNIT_MSUN:e} Msol\n"

    def companions(name: Path) -> dict[Path, str]:
        return {companion_path(name): json.dumps(facts, indent=2) + "\n", Path(f"{name}.units"): for_pynbody}

    with replacing_with_companions(path, companions) as temporary, open(temporary, "wb") as file:
        offsets = {}
        sizes = {"HEAD": HEADER_BYTES} | {name: each * contents.count for name, each in BYTES_PER_PARTICLE.items()}
        for name, size in sizes.items():
            file.write(struct.pack("<i4siii", 8, name.ljust(4).encode(), size + 8, 8, size))
            offsets[name] = file.tell()
            file.seek(offsets[name] + size)
            file.write(struct.pack("<i", size))
        file.seek(offsets["HEAD"])
        file.write(_header(contents, box))
        for block in contents.blocks():
            block.check_resolved(box / 2, np.float32, SINGLE_PRECISION, REMEDY)
            floats = {
                "POS": shifted(block.positions, box),
                "VEL": block.velocities,
                "MASS": block.masses / mass_unit,
            }
            check_single_precision(floats["MASS"], floats["POS"], floats["VEL"])
            columns = {name: values.astype("<f4") for name, values in floats.items()}
            for name, values in (columns | {"ID": block.ids.astype("<u4")}).items():
                file.seek(offsets[name])
                offsets[name] += file.write(values.tobytes())


def _header(contents: FileContents, box: float) -> bytes:
    counts = contents.counts_by_type()
    # The mass table, the time, the redshift and the flags are zero; there is one file; Ω₀ = Ω_Λ = 0 and h = 1.
    fields = struct.pack("<6i72x6I4xi4d", *counts, *counts, 1, box, 0.0, 0.0, 1.0)
    return fields.ljust(HEADER_BYTES, b"\0")
