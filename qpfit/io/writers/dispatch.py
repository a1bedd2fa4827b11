"""Check a request to write particles, and hand it to the writer of its format."""

import math
import os
import shutil
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from astropy import units

from qpfit.aliases import Scalar
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.io.writers.gadget_binary import write_gadget_binary
from qpfit.io.writers.hdf5 import write_hdf5
from qpfit.io.writers.run_settings import run_settings
from qpfit.io.writers.streams import PARTICLE_TYPES, SPARE_TYPES, FileContents, ParticleStream
from qpfit.io.writers.tables import write_npy, write_text_table
from qpfit.io.writers.tipsy import write_tipsy
from qpfit.progress import progress_bar

_WRITERS: dict[str, Callable[[Path, FileContents], None]] = {
    **{code: partial(write_hdf5, code=code) for code in ("gadget4", "arepo", "swift")},
    "gadget2": write_gadget_binary,
    "tipsy": write_tipsy,
    **{style: partial(write_text_table, style=style) for style in ("ecsv", "csv", "txt")},
    "npy": write_npy,
}
FORMATS = tuple(_WRITERS)
SUFFIXES = {".hdf5": "gadget4", ".h5": "gadget4", ".gadget": "gadget2", ".tipsy": "tipsy", ".std": "tipsy"} | {
    f".{name}": name for name in ("ecsv", "csv", "txt", "npy")
}
LEAST_BYTES_PER_PARTICLE = 32  # in Gadget's binary format; every other format takes more
MAX_PARTICLES = 2**31 - 1  # the headers of a single Tipsy or AREPO file count in 32-bit integers


def write_particles(
    path: PathLike,
    streams: Iterable[ParticleStream],
    *,
    physical: bool,
    format: str | None = None,
    provenance: dict[str, str],
    box_size: Scalar | None = None,
    softening: Scalar | None = None,
    progress: bool = False,
) -> str:
    """Write the streams to one file, chunk by chunk. A failure leaves any earlier file as it was.

    With `physical`, all numbers are in kpc, km/s and Msun; otherwise G = 1. `format` is one of FORMATS, and by
    default follows from the suffix. Returns what the code's parameter file needs.
    """
    target = Path(path)
    format = choose_format(target, format)
    box = _length(box_size, "box_size", physical)
    softened, provenance = _softened(_checked_streams(streams), _length(softening, "softening", physical), provenance)
    ordered = with_types(softened, format)
    reach = max(stream.max_radius for stream in ordered)
    if box is not None and not box > 2 * reach:
        raise InputError(
            f"a box of size {box:g} cannot hold particles out to radius {reach:g}: "
            f"give a box_size (--box-size) above {2 * reach:g}, or sample within a smaller radius"
        )
    count = sum(stream.count for stream in ordered)
    _check_room(target, count)
    with progress_bar(count, "Writing", progress) as bar:
        contents = FileContents(ordered, physical, provenance, box, bar.update)
        _WRITERS[format](target, contents)
    return run_settings(target, format, contents)


def _softened(
    streams: list[ParticleStream], given: float | None, provenance: dict[str, str]
) -> tuple[list[ParticleStream], dict[str, str]]:
    """Return the streams with the softening given, or else each with its own; and a provenance that claims no other."""
    shared = float(provenance["softening"]) if "softening" in provenance else None
    provenance = {key: value for key, value in provenance.items() if key != "softening"}
    streams = [replace(stream, softening=shared) if stream.softening is None else stream for stream in streams]
    fitted = sorted({stream.softening for stream in streams if stream.softening is not None})
    if given is None or (fitted and all(math.isclose(given, length, rel_tol=1e-3) for length in fitted)):
        return streams, provenance
    if fitted:
        warnings.warn(
            f"the model was fitted for a softening of {' and '.join(f'{length:.4g}' for length in fitted)}, so its "
            f"centre is not in equilibrium with {given:.4g}; leave out softening (--softening) here",
            FitWarning,
            stacklevel=4,
        )
        provenance.pop("softening_kernel", None)
    return [replace(stream, softening=given) for stream in streams], provenance


def choose_format(path: Path, name: str | None) -> str:
    """Return the format that `name` gives, or else the one that the path's suffix stands for."""
    if name is None:
        if path.suffix.lower() in SUFFIXES:
            return SUFFIXES[path.suffix.lower()]
        raise InputError(
            f"cannot tell the format of {path.name!r} from its suffix: use one of {', '.join(SUFFIXES)}, "
            f"or give format (--format) as one of {', '.join(FORMATS)}"
        )
    plain = str(name).lower().replace("-", "")
    if plain not in FORMATS:
        raise InputError(f"unknown format {name!r}: choose from {', '.join(FORMATS)}")
    return plain


def _checked_streams(streams: Iterable[ParticleStream]) -> list[ParticleStream]:
    """Return the streams that hold particles, and refuse any whose kind, count, mass or radius is invalid."""
    filled = [stream for stream in streams if stream.count != 0]
    if not filled:
        raise InputError("there are no particles to write")
    for stream in filled:
        if stream.kind not in PARTICLE_TYPES:
            raise InputError(f"unknown kind of particle {stream.kind!r}: choose from {', '.join(PARTICLE_TYPES)}")
        if not (stream.count > 0 and 0 <= (stream.particle_mass or 0) < math.inf and stream.max_radius >= 0):
            raise InputError(f"the {stream.kind} stream has a count, mass or radius that is negative or not a number")
    if sum(stream.count for stream in filled) > MAX_PARTICLES:
        raise InputError(f"one file holds at most {MAX_PARTICLES:,} particles")
    return filled


def _length(value: Scalar | None, name: str, physical: bool) -> float | None:
    """Return a box size or a softening as a plain number, in kpc if the particles are physical."""
    if value is None:
        return None
    if isinstance(value, units.Quantity) and not physical:
        raise InputError(f"{name} has a unit, but the particles are in G = 1 units: give a plain number")
    try:
        length = float(value.to_value(units.kpc) if isinstance(value, units.Quantity) else value)
    except (TypeError, ValueError):
        length = math.nan
    if not (0 < length < math.inf or (length == 0 and name == "softening")):
        raise InputError(f"{name} must be a positive length, not {value!r}")
    return length


def _check_room(path: Path, count: int) -> None:
    """Refuse a path that is a folder or whose disk lacks the room, now rather than after minutes of sampling."""
    try:
        is_folder = path.is_dir()
        free = shutil.disk_usage(
            path if is_folder else next(filter(Path.exists, Path(os.path.realpath(path)).parents))
        ).free
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if is_folder:
        raise InputError(f"cannot write {path}: it is a directory")
    needed = count * LEAST_BYTES_PER_PARTICLE
    if needed > free:
        raise InputError(
            f"cannot write {path}: it needs at least {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
        )


def with_types(streams: list[ParticleStream], format: str) -> tuple[ParticleStream, ...]:
    """Give each stream a particle type, and return them in the order of their types.

    Streams of one kind, name and softening share a type.
    """
    # Tipsy has only its families, and SWIFT a softening for dark matter and one for baryons.
    spare = [] if format in ("tipsy", "swift") else list(SPARE_TYPES)
    types: dict[object, int] = {}
    typed = []
    for stream in streams:
        key, usual = (stream.kind, stream.name, stream.softening), PARTICLE_TYPES[stream.kind]
        if key not in types:
            types[key] = spare.pop(0) if usual in types.values() and spare and stream.kind != "black_hole" else usual
        # SWIFT drops type 5 in silence from a run with gravity alone.
        is_dropped = format == "swift" and stream.kind == "black_hole"
        typed.append(replace(stream, particle_type=PARTICLE_TYPES["dark"] if is_dropped else types[key]))
    typed.sort(key=lambda stream: stream.particle_type)
    if format != "tipsy":  # there each particle has its own softening
        _warn_of_shared_softening(typed)
    return tuple(typed)


def _warn_of_shared_softening(streams: list[ParticleStream]) -> None:
    first = {stream.particle_type: stream for stream in streams[::-1]}
    for stream in (stream for stream in streams if stream.softening != first[stream.particle_type].softening):
        warnings.warn(
            f"this format has no particle type left for {stream.name or stream.kind}, which was fitted for a softening "
            f"of {stream.softening:.4g}. It shares type {stream.particle_type}, with a softening of "
            f"{first[stream.particle_type].softening:.4g}, so the centre is not quite in equilibrium",
            FitWarning,
            stacklevel=5,
        )
