"""Recognise a source of particles, and hand it to its reader."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias, Union

import numpy as np

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.io.file_types import is_hdf5, is_npy, is_npz, reporting_damage
from qpfit.io.snapshots.array_lists import open_hdf5_lists, open_npy, open_npz
from qpfit.io.snapshots.conventions import first_piece, with_provenance
from qpfit.io.snapshots.cut_outs import CutOut
from qpfit.io.snapshots.from_pynbody import is_pynbody, load_with_pynbody, read_pynbody
from qpfit.io.snapshots.gadget import is_gadget, read_gadget
from qpfit.io.snapshots.in_memory import is_list, lists_particles, open_list, read_arrays
from qpfit.io.snapshots.list_columns import looks_like_particles, names_positions, names_profile
from qpfit.io.snapshots.particle_lists import ParticleList, open_text_list, read_list
from qpfit.io.snapshots.particle_types import refuse_types
from qpfit.io.snapshots.reading_choices import ReadingChoices
from qpfit.io.snapshots.text_lists import HEAD_ROWS, read_head
from qpfit.io.snapshots.tipsy import read_tipsy, tipsy_header
from qpfit.io.tables.row_per_object import holds_row_per_object
from qpfit.measurements.particles.chunks import ParticleSource
from qpfit.wording import listing

if TYPE_CHECKING:
    from pynbody.snapshot import SimSnap


class HasPositions(Protocol):
    """Any object with particles' `positions`. Its `velocities` and `masses` are used if it has them."""

    @property
    def positions(self) -> Values:
        """Return the positions, of shape (N, 3)."""


Snapshot: TypeAlias = Union[str, os.PathLike[str], Values, HasPositions, "SimSnap"]
"""A path, positions of shape (N, 3), a pynbody snapshot, or an object with `.positions`, `.velocities`, `.masses`."""


def is_snapshot(source: object) -> bool:
    """Return whether `source` holds particles rather than a radial profile. It reads little, and never raises."""
    try:
        if isinstance(source, str | os.PathLike):
            return _is_snapshot_file(first_piece(Path(source)))
        if is_list(source) and not is_pynbody(source):
            return lists_particles(source)
        if isinstance(source, np.ndarray):
            return source.shape[1:] == (3,) and looks_like_particles(np.array(source[:HEAD_ROWS], float))
        return isinstance(source, CutOut) or is_pynbody(source) or _holds_particles(source)
    except Exception:  # the reader that the caller tries next says what is wrong
        return False


@contextmanager
def open_particles(
    source: Snapshot, velocities: Values | None, masses: Values | None, choices: ReadingChoices
) -> Iterator[ParticleSource]:
    """Yield the particles of any source. Those of a file can be read only within the block."""
    if isinstance(source, CutOut):
        yield source.opened(choices)
        return
    is_path = isinstance(source, str | os.PathLike)
    has_own = is_path or is_pynbody(source) or _holds_particles(source)
    if has_own and not (velocities is None and masses is None):
        raise InputError("velocities and masses go only with an array of positions; this source has its own")
    if isinstance(source, str | os.PathLike):
        with reporting_damage(os.fsdecode(source), "particles"), ExitStack() as stack:
            yield _read_file(first_piece(Path(source)), choices, stack)
        return
    _refuse_h(choices)
    if not has_own and is_list(source) and velocities is None and masses is None:
        yield read_list("the array" if isinstance(source, np.ndarray) else "the table", open_list(source), choices)
        return
    _refuse_columns(choices)
    if is_pynbody(source):
        yield read_pynbody(source, choices)
        return
    refuse_types(choices)
    if _holds_particles(source):
        velocities, masses = getattr(source, "velocities", None), getattr(source, "masses", None)
    particles = read_arrays(getattr(source, "positions", source), velocities, masses, choices)
    yield with_provenance(getattr(source, "provenance", None), particles)


def _holds_particles(source: object) -> bool:
    """Return whether the object has an attribute `positions`."""
    # The class is asked first, so that a lazy property is not evaluated.
    return hasattr(type(source), "positions") or hasattr(source, "positions")


def _is_snapshot_file(path: Path) -> bool:
    if path.is_dir():
        return any(path.glob("info_*.txt")) or (path / "description.xml").is_file()  # RAMSES and NChilada
    if not path.is_file():
        return False
    if is_npy(path):
        return open_npy(path).holds_particles()
    if is_gadget(path) or tipsy_header(path):
        return True
    with ExitStack() as stack:
        if is_npz(path):
            return open_npz(path, stack).holds_particles()
        if is_hdf5(path):
            if holds_row_per_object(path):
                return False
            lists = open_hdf5_lists(path, stack).values()
            has_table = any(names_profile(table.names) and not names_positions(table.names) for table in lists)
            return not has_table and any(table.holds_particles() for table in lists)
    if (head := read_head(path)) is None:
        return False
    return names_positions(head.names) or (not head.names_profile and looks_like_particles(head.sample))


def _read_file(path: Path, choices: ReadingChoices, stack: ExitStack) -> ParticleSource:
    """Return the particles of a file or folder, from the reader for its format or else from pynbody."""
    if not path.exists():
        raise InputError(f"there is no file {path}")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is not an ordinary file, and particles are read more than once")
    if path.is_file() and is_gadget(path):
        _refuse_columns(choices)
        return read_gadget(path, choices)
    _refuse_h(choices)
    if path.is_dir():
        return read_pynbody(load_with_pynbody(path), choices)
    if is_npy(path):
        return read_list(str(path), open_npy(path), choices)
    if is_npz(path):
        return read_list(str(path), open_npz(path, stack), choices)
    if is_hdf5(path) and (lists := open_hdf5_lists(path, stack)):
        return _read_group(path, lists, choices)
    if header := tipsy_header(path):
        _refuse_columns(choices)
        return read_tipsy(path, header, choices)
    wanted = list(choices.columns.values()) if isinstance(choices.columns, Mapping) else []
    if head := read_head(path, [name for name in wanted if isinstance(name, str) and not name.isdecimal()]):
        return read_list(str(path), open_text_list(path, head, stack), choices)
    return read_pynbody(load_with_pynbody(path), choices)


def _read_group(path: Path, lists: dict[str, ParticleList], choices: ReadingChoices) -> ParticleSource:
    """Return the particles of one group of a plain HDF5 file, whose groups are the types of particle."""
    name = str(choices.particle_type)
    if name in lists:
        choices = replace(choices, particle_type=None)
    else:
        name, *others = [name for name, table in lists.items() if table.holds_particles()] or lists
        if others:
            raise InputError(
                f"{path} has lists in the groups {listing([name, *others], 12)}: "
                f"choose one with particle_type (--particle-type {name})"
            )
    choices.chosen.append(name)
    choices.left_out.extend(other for other, table in lists.items() if other != name and table.holds_particles())
    if len(lists) > 1:
        choices.notes.append(f"Read only the group {name!r}: the gravity of any other is not in this table.")
    return read_list(str(path), lists[name], choices)


def _refuse_h(choices: ReadingChoices) -> None:
    if choices.h is not None:
        raise InputError(
            "h in units (--units) is only for the path of a Gadget, AREPO, GIZMO or SWIFT snapshot; "
            "here, give it as a number in each unit, as in length='1.43 kpc'"
        )


def _refuse_columns(choices: ReadingChoices) -> None:
    if choices.columns is not None:
        raise InputError("columns (--columns) is only for lists of particles: text, npy, npz and plain HDF5")
