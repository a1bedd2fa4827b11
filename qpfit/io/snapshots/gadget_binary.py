"""Present a file in Gadget's unformatted binary (SnapFormat 1 or 2) as the header and groups of an HDF5 one."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.gadget_header import Header

HEADER_BYTES, LABEL_BYTES = 256, 8
UNLABELLED_ORDER = ("HEAD", "POS", "VEL", "ID", "MASS")
DATASETS = {"POS": ("Coordinates", (3,)), "VEL": ("Velocities", (3,)), "MASS": ("Masses", ())}
# The fields take their HDF5 names, so that one set of rules interprets both.
HEADER = np.dtype(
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
    """'<' or '>' if the file starts as a Gadget snapshot does, else None."""
    with open(path, "rb") as file:
        start = file.read(HEADER_BYTES + 8)
    for order in ("<", ">"):
        header, label = (np.array(size, f"{order}u4").tobytes() for size in (HEADER_BYTES, LABEL_BYTES))
        if start.startswith(label + b"HEAD") or start[:4] == start[HEADER_BYTES + 4 :] == header:
            return order
    return None


def scan_binary(path: Path) -> tuple[Header, dict[int, dict[str, _Dataset]]]:
    order = gadget_byte_order(path)
    if order is None:
        raise InputError(f"{path} is not a piece of a Gadget snapshot")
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
    if blocks.get("HEAD", (0, 0))[1] != HEADER_BYTES:
        raise InputError(f"{path} does not have the 256-byte header of Gadget-2 and Gadget-3: use HDF5 output")
    record = np.fromfile(path, HEADER.newbyteorder(order), 1, offset=blocks["HEAD"][0])[0]
    values = {name: record[name] for name in HEADER.names or ()}
    if values["NumFilesPerSnapshot"] <= 1:
        del values["NumPart_Total"]  # the blocks' sizes check a single file, and some programs leave this unset
    groups: dict[int, dict[str, _Dataset]] = {}
    for block, (name, row) in DATASETS.items():
        counts = values["NumPart_ThisFile"].astype(np.int64)
        if block == "MASS":
            counts[values["MassTable"] != 0] = 0
        offset, size = blocks.get(block, (0, 0))
        for number in np.flatnonzero(counts).tolist():
            item, excess = divmod(size, int(counts.sum()) * math.prod(row))
            if excess or item not in (4, 8):
                raise InputError(f"{path} is damaged: its {block} block is missing or does not match the header")
            first = offset + int(counts[:number].sum()) * math.prod(row) * item
            dataset = _Dataset(path, first, np.dtype(f"{order}f{item}"), (int(counts[number]), *row))
            groups.setdefault(number, {})[name] = dataset
    return Header(values, False, {}), groups
