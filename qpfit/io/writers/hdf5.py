"""HDF5 initial conditions for Gadget-4, AREPO and SWIFT."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.atomic import replacing
from qpfit.errors import InputError
from qpfit.io.writers.streams import SINGLE_PRECISION, TYPE_COUNT, FileContents
from qpfit.io.writers.unit_systems import MASS_UNIT_MSUN, cgs_units, gadget_units

BOX_MARGIN = 1.05  # keeps the outermost particle off the wall of a default box
SHIFT_PRECISION = 1e-5  # the rounding that the shift may cause, as a fraction of a stream's median radius
PROVENANCE_GROUP = "Provenance"
SHIFT_KEY = "CoordinateShift"
SMALLER_BOX = (
    "the box is too large. Keep every particle within {reach:.2g} of the origin, with a truncated model or "
    "r_range (--rmax), and let box_size (--box-size) be at most about twice that"
)

# Name, type and shape of a row, and the powers of length, mass and time.
FIELDS = {
    "Coordinates": ("<f8", (3,), (1, 0, 0)),
    "Velocities": ("<f8", (3,), (1, 0, -1)),
    "Masses": ("<f8", (), (0, 1, 0)),
    "ParticleIDs": ("<u8", (), (0, 0, 0)),
}


class _Skeleton(io.RawIOBase):
    """A sparse file in memory, on which HDF5 lays out its groups and empty datasets.

    The HDF5 library cannot close a file on a full disk, and may then crash. So it never touches the disk: the
    particles go to the datasets' offsets by ordinary writes.
    """

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.position = 0
        self.size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to an offset from the start, the present position or the end, and return the new position."""
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self) -> int:
        """Return the present position, in bytes."""
        return self.position

    def write(self, data: Any) -> int:
        """Record the bytes with their offset, and return their number."""
        written = bytes(data)
        self.writes.append((self.position, written))
        self.position += len(written)
        self.size = max(self.size, self.position)
        return len(written)

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer from the recorded writes, with zeros where nothing was written."""
        start, found = self.position, bytearray(len(buffer))
        for offset, data in self.writes:
            low, high = max(start, offset), min(start + len(found), offset + len(data))
            if low < high:
                found[low - start : high - start] = data[low - offset : high - offset]
        buffer[:] = found
        self.position += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        """Set the file's size, by default to the present position. The recorded writes are kept."""
        self.size = self.position if size is None else size
        return self.size


def write_hdf5(path: Path, contents: FileContents, code: str) -> None:
    """Write the particles as HDF5 initial conditions for `code`, which is "gadget4", "arepo" or "swift"."""
    box = box_side(contents, code)
    skeleton, offsets = _lay_out(contents, code, box)
    mass_unit = MASS_UNIT_MSUN if contents.physical else 1.0
    with replacing(path) as temporary, open(temporary, "wb") as file:
        for offset, data in skeleton.writes:
            file.seek(offset)
            file.write(data)
        for block in contents.blocks():
            if code == "swift":  # it computes pair forces from unshifted positions in single precision
                block.check_resolved(box / 2, np.float32, SINGLE_PRECISION, SMALLER_BOX)
            block.check_resolved(box / 2, np.float64, SHIFT_PRECISION, SMALLER_BOX)
            columns = {
                "Coordinates": shifted(block.positions, box),
                "Velocities": block.velocities,
                "Masses": block.masses / mass_unit,
                "ParticleIDs": block.ids,
            }
            for name, values in columns.items():
                file.seek(offsets[block.stream.particle_type, name])
                offsets[block.stream.particle_type, name] += file.write(values.astype(FIELDS[name][0]).tobytes())
        file.truncate(skeleton.size)


def box_side(contents: FileContents, code: str) -> float:
    """Return the side of the box, or 0 for particles about the origin in open space."""
    if contents.box_size is not None or code != "swift":
        return contents.box_size or 0.0
    box = 2 * BOX_MARGIN * max(stream.max_radius for stream in contents.streams)
    if not math.isfinite(box):
        raise InputError("SWIFT needs a box, and these particles have no largest radius: sample within one")
    return box or 1.0


def shifted(positions: np.ndarray, box: float) -> np.ndarray:
    """Return positions (particles, 3) with the origin moved to the middle of the box, if there is a box."""
    if not box:
        return positions
    inside = positions + box / 2
    if inside.min() < 0 or inside.max() >= box:
        raise InputError(f"a particle lies outside the box of size {box:g}: give a larger box_size (--box-size)")
    return inside


def _lay_out(contents: FileContents, code: str, box: float) -> tuple[_Skeleton, dict[tuple[int, str], int]]:
    """Return the file without its particles, and the offset of each dataset by type and name."""
    import h5py

    cgs = cgs_units(contents.physical)
    counts = np.array(contents.counts_by_type(), dtype=np.int64)
    groups = _swift_groups(counts, box, cgs) if code == "swift" else _gadget_groups(counts, box, cgs, code)
    groups[PROVENANCE_GROUP] = {**contents.description(), SHIFT_KEY: np.full(3, box / 2)}

    skeleton, offsets = _Skeleton(), {}
    with h5py.File(skeleton, "w") as file:
        for name, attributes in groups.items():
            file.create_group(name).attrs.update(attributes)
        if code == "swift":
            _add_single_cell(file, counts, box)
        for number in contents.types:
            for name, (dtype, row, powers) in FIELDS.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(
                    f"PartType{number}/{name}", (counts[number], *row), dtype, dcpl=layout, fill_time="never"
                )
                if code == "swift":
                    dataset.attrs.update(_swift_field_units(name, powers, cgs))
                offsets[number, name] = dataset.id.get_offset()
    return skeleton, offsets


def _swift_units(cgs: tuple[float, float, float]) -> dict[str, float]:
    return {
        "Unit length in cgs (U_L)": cgs[0],
        "Unit mass in cgs (U_M)": cgs[1],
        "Unit time in cgs (U_t)": cgs[2],
        "Unit current in cgs (U_I)": 1.0,
        "Unit temperature in cgs (U_T)": 1.0,
    }


def _gadget_groups(counts: np.ndarray, box: float, cgs: tuple[float, float, float], code: str) -> dict[str, dict]:
    """Return the attributes of each group that describes a Gadget-4 or AREPO file."""
    units = gadget_units(cgs)
    flags = ("Flag_Sfr", "Flag_Cooling", "Flag_StellarAge", "Flag_Metals", "Flag_Feedback")
    header = {
        "NumPart_ThisFile": counts.astype(np.uint64 if code == "gadget4" else np.int32),
        "NumPart_Total": counts.astype(np.uint64 if code == "gadget4" else np.uint32),
        "NumPart_Total_HighWord": np.zeros(TYPE_COUNT, np.uint32),
        "MassTable": np.zeros(TYPE_COUNT),
        "Time": 0.0,
        "Redshift": 0.0,
        "BoxSize": box,
        "NumFilesPerSnapshot": np.int32(1),
        "Omega0": 0.0,
        "OmegaLambda": 0.0,
        "HubbleParam": 1.0,
        "Flag_DoublePrecision": np.int32(1),
        **dict.fromkeys(flags, np.int32(0)),
        **units,
    }
    # Without Time_GYR, pynbody makes up an age of the universe.
    parameters = {"ComovingIntegrationOn": np.int32(0), "BoxSize": box, "Time_GYR": 0.0, **units}
    return {"Header": header, "Parameters": parameters, "Units": units | _swift_units(cgs)}


def _swift_groups(counts: np.ndarray, box: float, cgs: tuple[float, float, float]) -> dict[str, dict]:
    """Return the attributes of each group that describes a SWIFT file.

    SWIFT itself reads only Header and Units; the rest lets swiftsimio and pynbody open the file as a snapshot. Units
    has no Gadget spellings here, because swiftsimio fails on a name that it does not know.
    """
    units = {name: [value] for name, value in _swift_units(cgs).items()}
    header = {
        "Code": np.bytes_("SWIFT"),
        "BoxSize": np.full(3, box),
        "Dimension": np.array([3], np.int32),
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts.astype(np.uint32),
        "NumPart_Total_HighWord": np.zeros(TYPE_COUNT, np.uint32),
        "MassTable": np.zeros(TYPE_COUNT),
        "Flag_Entropy_ICs": np.zeros(TYPE_COUNT, np.uint32),
        "Virtual": np.array([0], np.int32),
        "NumFilesPerSnapshot": np.array([1], np.int32),
        "Time": [0.0],
        "Redshift": [0.0],
        "Scale-factor": [1.0],
    }
    return {
        "Header": header,
        "Units": units,
        "InternalCodeUnits": units,
        "Cosmology": {"Cosmological run": np.array([0], np.int32)},
        "Policy": {"cosmological integration": np.array([0], np.int32)},
        "Parameters": {},
    }


def _add_single_cell(file: Any, counts: np.ndarray, box: float) -> None:
    """Add a spatial index of one cell, since pynbody finds a SWIFT file's particle types there."""
    file["Cells/Centres"] = np.full((1, 3), box / 2)
    file.create_group("Cells/Meta-data").attrs.update(
        {"dimension": np.ones(3, np.int32), "nr_cells": np.ones(1, np.int32), "size": np.full(3, box)}
    )
    for number in np.flatnonzero(counts):
        file[f"Cells/Counts/PartType{number}"] = counts[[number]]
        file[f"Cells/OffsetsInFile/PartType{number}"] = [0]
        file[f"Cells/Files/PartType{number}"] = [0]


def _swift_field_units(name: str, powers: tuple[int, int, int], cgs: tuple[float, float, float]) -> dict[str, Any]:
    """Return SWIFT's attributes for the unit of a dataset with these powers of length, mass and time."""
    factor = math.prod(unit**power for unit, power in zip(cgs, powers, strict=True))
    exponents = dict(zip(("U_L", "U_M", "U_t"), powers, strict=True)) | {"U_I": 0, "U_T": 0, "a-scale": 0, "h-scale": 0}
    return {f"{base} exponent": [float(power)] for base, power in exponents.items()} | {
        "Conversion factor to CGS (not including cosmological corrections)": [factor],
        "Conversion factor to physical CGS (including cosmological corrections)": [factor],
        "Description": np.bytes_(name),
    }
