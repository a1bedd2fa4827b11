"""Read Gadget's unformatted binary snapshots (SnapFormat 1 and 2), in one file or several."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.conventions import all_pieces
from qpfit.io.snapshots.gadget_header import Header, apply_header
from qpfit.io.snapshots.particle_types import choose_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.measurements.particles.chunks import (
    Chunk,
    ParticleSource,
    row_slices,
)

HEADER_BYTES, LABEL_BYTES = 256, 8
UNLABELLED_ORDER = ("HEAD", "POS", "VEL", "ID", "MASS")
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
class _Piece:
    path: Path
    order: str
    header: Header
    blocks: dict[str, tuple[int, int]]  # offset and size in bytes

    @property
    def counts(self) -> np.ndarray:
        return self.header.values["NumPart_ThisFile"].astype(np.int64)

    def read(self, block: str, number: int, rows: slice) -> np.ndarray:
        table = self.header.values["MassTable"]
        length = rows.stop - rows.start
        if block == "MASS" and table[number]:
            return np.full(length, table[number])
        counts, width = (self.counts * (table == 0), 1) if block == "MASS" else (self.counts, 3)
        offset, size = self.blocks.get(block, (0, 0))
        item, excess = divmod(size, int(counts.sum()) * width)
        if excess or item not in (4, 8):
            raise InputError(f"{self.path} is damaged: its {block} block is missing or does not match the header")
        start = offset + (int(counts[:number].sum()) + rows.start) * width * item
        values = np.fromfile(self.path, f"{self.order}f{item}", length * width, offset=start)
        return values if width == 1 else values.reshape(length, 3)


def gadget_byte_order(path: Path) -> Literal["<", ">"] | None:
    """'<' or '>' if the file starts as a Gadget snapshot does, else None."""
    with open(path, "rb") as file:
        start = file.read(HEADER_BYTES + 8)
    for order in ("<", ">"):
        header, label = (np.array(size, f"{order}u4").tobytes() for size in (HEADER_BYTES, LABEL_BYTES))
        if start.startswith(label + b"HEAD") or start[:4] == start[HEADER_BYTES + 4 :] == header:
            return order
    return None


def binary_header_of(path: Path) -> Header:
    return _scan(path).header


def read_gadget_binary(path: Path, choices: ReadingChoices) -> ParticleSource:
    header = binary_header_of(path)
    pieces = [_scan(piece) for piece in all_pieces(path, int(header.number("NumFilesPerSnapshot")))]
    counts = np.sum([piece.counts for piece in pieces], axis=0)
    if len(pieces) > 1:
        times = {piece.header.number("Time") for piece in pieces}
        if len(times) > 1 or np.any(counts % 2**32 != header.values["NumPart_Total"]):
            raise InputError(f"the pieces of {path} do not add up to one snapshot")
        choices.notes.append(f"Read all {len(pieces)} pieces of the snapshot.")
    chosen = choose_types(dict(enumerate(counts.tolist())), choices)

    def parts(numbers: Iterable[int]) -> Iterator[tuple[_Piece, int, slice]]:
        return ((piece, n, rows) for piece in pieces for n in numbers for rows in row_slices(int(piece.counts[n])))

    def total_mass() -> float:
        return sum(float(piece.read("MASS", n, rows).sum(dtype=float)) for piece, n, rows in parts(range(6)))

    def chunks() -> Iterator[Chunk]:
        for piece, number, rows in parts(chosen):
            yield Chunk(*(piece.read(block, number, rows) for block in ("POS", "VEL", "MASS")))

    stored = ParticleSource(str(path), int(counts[chosen].sum()), chunks, True, True)
    return apply_header(stored, header, {}, chosen, total_mass, choices)


def _scan(path: Path) -> _Piece:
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
    return _Piece(path, order, Header({name: record[name] for name in HEADER.names or ()}, False, {}), blocks)
