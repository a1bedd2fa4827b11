"""The files that decide what a path means to the readers."""

import re
from contextlib import suppress
from pathlib import Path

import h5py

from qpfit.io.file_types import is_hdf5
from qpfit.io.snapshots.conventions import first_piece
from qpfit.io.snapshots.gadget_binary import PARAMETER_FILE


def files_behind(path: Path) -> list[Path]:
    """Return the file, and every other that a reader may consult for it. Some of them need not exist."""
    path = first_piece(path.expanduser().absolute())
    here = path.parent
    found = [path, here / "ReadMe", Path(f"{path}.json")]  # a CDS catalogue's columns; the units of our own particles
    with suppress(OSError):  # the fit will say what is wrong with it
        for folder in (here, here.parent):
            found += [folder / PARAMETER_FILE, *sorted(folder.glob("*.param"))]  # Gadget-4's and Tipsy's
        if piece := re.fullmatch(r"(.*\.)\d+(\.hdf5|\.h5|\.hdf|)", path.name):
            found += sorted(file for file in here.iterdir() if file.name.startswith(piece[1]))
        if path.is_dir():
            found += sorted(path.rglob("*"))
        elif path.name.lower() == "readme":
            found += sorted(here.iterdir())
        elif is_hdf5(path):
            found += _linked_files(path)
    return found


def _linked_files(path: Path) -> list[Path]:
    """Return the files in which an HDF5 file keeps data, through virtual datasets or external links."""
    names: set[str] = set()

    def note(name: str, link: h5py.HardLink | h5py.SoftLink | h5py.ExternalLink) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif isinstance(link, h5py.HardLink) and getattr(node := file[name], "is_virtual", False):
            names.update(source.file_name for source in node.virtual_sources())

    with suppress(Exception), h5py.File(path) as file:  # a damaged file raises nearly every kind
        file.visititems_links(note)
    return [path.parent / name for name in sorted(names - {"."})]
