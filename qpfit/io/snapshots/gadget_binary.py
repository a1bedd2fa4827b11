"""Present a file in Gadget's unformatted binary (SnapFormat 1 or 2) as the header and groups of an HDF5 one."""

import json
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.gadget_header import Attributes, GadgetHeader
from qpfit.io.writers.tables import companion_path
from qpfit.io.writers.unit_systems import UNITS_KEY

LABEL_BYTES = 8  # of the record that names each block in format 2
MOST_TYPES = 32  # particle types in a Gadget-4 header that can be recognised
PARAMETER_FILE = "parameters-usedvalues"
UNLABELLED_ORDER = ("HEAD", "POS", "VEL", "ID", "MASS")
DATASETS = {"POS": ("Coordinates", (3,)), "VEL": ("Velocities", (3,)), "MASS": ("Masses", ())}
# The fields take their HDF5 names, so that one set of rules interprets both.
GADGET2_HEADER = np.dtype(
    [
        ("NumPart_ThisFile", "u4", 6),
        ("MassTable", "f8", 6),
        ("Time", "f8"),
        ("Redshift", "f8"),
        ("Flags", "i4", 2),
        ("NumPart_Total", "u4", 6),
        ("Flag_Cooling", "i4"),
        ("NumFilesPerSnapshot", "i4"),
        ("BoxSize", "f8"),
        ("Omega0", "f8"),
        ("OmegaLambda", "f8"),
        ("HubbleParam", "f8"),
    ]
)


def _gadget4_header(types: int) -> np.dtype:
    """Return the layout of Gadget-4's binary header, for a build with this many particle types."""
    counts = [("NumPart_ThisFile", "i8", (types,)), ("NumPart_Total", "i8", (types,)), ("MassTable", "f8", (types,))]
    return np.dtype([*counts, ("Time", "f8"), ("Redshift", "f8"), ("BoxSize", "f8"), ("NumFilesPerSnapshot", "i4")])


# By their size in bytes. Gadget-4's ends in padding and two counts of merger trees.
HEADERS = {256: GADGET2_HEADER} | {24 * types + 48: _gadget4_header(types) for types in range(1, MOST_TYPES + 1)}


@dataclass(frozen=True)
class _Dataset:
    """One type's part of a block, which is read as an HDF5 dataset is."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[rows])


def gadget_byte_order(path: Path) -> Literal["<", ">"] | None:
    """Return the byte order, '<' or '>', if the file starts as a Gadget snapshot does, else None."""
    with open(path, "rb") as file:
        start = file.read(max(HEADERS) + 8).ljust(4)
    for order in ("<", ">"):
        (size,) = struct.unpack_from(f"{order}I", start)
        labelled = size == LABEL_BYTES and start[4:8] == b"HEAD"
        if labelled or (size in HEADERS and start[size + 4 : size + 8] == start[:4]):
            return order
    return None


def scan_binary(path: Path) -> tuple[GadgetHeader, dict[int, dict[str, _Dataset]]]:
    """Return a binary file's header, and each type's datasets by their HDF5 names, without reading particles."""
    order = gadget_byte_order(path)
    if order is None:
        raise InputError(f"{path} is not a piece of a Gadget snapshot")
    blocks = _find_blocks(path, order)
    offset, size = blocks.get("HEAD", (0, 0))
    if size not in HEADERS:
        raise InputError(f"{path} has a header of {size} bytes, which is not that of Gadget-2, 3 or 4: use HDF5 output")
    record = np.fromfile(path, HEADERS[size].newbyteorder(order), 1, offset=offset)[0]
    values = {name: record[name] for name in record.dtype.names}
    if values["NumFilesPerSnapshot"] <= 1:
        del values["NumPart_Total"]  # the blocks' sizes check a single file, and some programs leave this unset
    if HEADERS[size] is not GADGET2_HEADER:
        values = _run_parameters(path, Attributes(values)) | values

    groups: dict[int, dict[str, _Dataset]] = {}
    for block, (name, row) in DATASETS.items():
        counts = values["NumPart_ThisFile"].tolist()
        if block == "MASS":
            counts = [0 if shared else count for count, shared in zip(counts, values["MassTable"], strict=True)]
        offset, size = blocks.get(block, (0, 0))
        item, excess = divmod(size, max(sum(counts), 1) * math.prod(row))
        half_precision = block == "VEL" and item == 2
        if any(counts) and (excess or min(counts) < 0 or not (item in (4, 8) or half_precision)):
            raise InputError(f"{path} is damaged: its {block} block is missing or does not match the header")
        for number, count in enumerate(counts):
            if count:
                groups.setdefault(number, {})[name] = _Dataset(path, offset, np.dtype(f"{order}f{item}"), (count, *row))
                offset += count * math.prod(row) * item
    facts = _companion(path, int(values["NumPart_ThisFile"].sum()))
    return GadgetHeader(facts.get("parameters", {}) | values, provenance=facts.get("provenance", {})), groups


def _companion(path: Path, count: int) -> dict[str, Any]:
    """Return the units and provenance that qpfit saved beside a file of its own."""
    try:
        facts = json.loads(companion_path(path).read_bytes())
        is_ours = UNITS_KEY in facts["provenance"] and isinstance(facts["parameters"], dict) and facts["rows"] == count
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    return dict(facts) if is_ours else {}


def _find_blocks(path: Path, order: str) -> dict[str, tuple[int, int]]:
    """Return the offset and size of each block, in bytes."""
    blocks: dict[str, tuple[int, int]] = {}
    with open(path, "rb") as file:
        labelled, label = file.read(8)[4:] == b"HEAD", ""
        file.seek(0)
        while (labelled or len(blocks) < len(UNLABELLED_ORDER)) and (marker := file.read(4)):
            offset, size = file.tell(), int.from_bytes(marker, "little" if order == "<" else "big")
            start = file.read(4)
            file.seek(offset + size)
            if file.read(4) != marker:
                raise InputError(f"{path} is damaged or cut short")
            if labelled and not label:
                label = start.decode("latin-1").strip() or "?"
            else:
                blocks[label or UNLABELLED_ORDER[len(blocks)]] = offset, size
                label = ""
    return blocks


def _run_parameters(path: Path, header: Attributes) -> dict[str, str]:
    """Return the parameters that a Gadget-4 run saved beside its snapshots, or none if that file is absent.

    Gadget-4's header has no units and no cosmology.
    """
    here = path.absolute().parent
    folders = [here, here.parent] if here.name.startswith("snapdir") else [here]
    file = next((folder / PARAMETER_FILE for folder in folders if (folder / PARAMETER_FILE).is_file()), None)
    box = header.number("BoxSize")
    if file is None:
        if header.number("Time") == 1 and box > 0:
            raise InputError(
                f"{path} may be a cosmological run at z = 0 or another at t = 1: put the run's {PARAMETER_FILE} "
                "beside it, or a file of that name with the line 'ComovingIntegrationOn 0' (or 1)"
            )
        return {}
    lines = [line.split() for line in file.read_text(encoding="utf-8", errors="replace").splitlines()]
    parameters = {words[0]: words[1] for words in lines if len(words) > 1}
    if box and not math.isclose(Attributes(parameters).number("BoxSize", default=box), box, rel_tol=1e-4):
        raise InputError(f"{file} has another BoxSize than {path}: replace it with that of the snapshot's own run")
    return parameters | {PARAMETER_FILE: str(file)}
