"""What simulation codes share: factors of a and h, the expansion rate, and the names of a snapshot's pieces."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qpfit.errors import InputError
from qpfit.measurements.particles.chunks import ParticleSource, Scales

Powers = Mapping[str, tuple[float, float]]  # the powers of a and h that make each dimension physical
GADGET_POWERS: Powers = {"length": (1, -1), "velocity": (0.5, 0), "mass": (0, -1)}
SWIFT_POWERS: Powers = {"length": (1, 0), "velocity": (0, 0), "mass": (0, 0)}

PIECE = r"(.*\.)\d+(\.(?:hdf5|h5|hdf))?"  # the name of one, around its number
HUBBLE_100 = 0.1  # 100 km/s/Mpc in km/s/kpc


@dataclass(frozen=True)
class SnapshotCosmology:
    """The scale factor a, h = H0/(100 km/s/Mpc), Ω_m and the expansion rate of a cosmological snapshot."""

    a: float
    h: float
    omega_matter: float
    hubble_rate: float  # H(a) in km/s/kpc

    def __post_init__(self) -> None:
        if not (0 < self.a < math.inf and 0 < self.h < math.inf and 0 <= self.hubble_rate < math.inf):
            raise InputError(
                f"the snapshot is cosmological, but has a = {self.a:g}, h = {self.h:g} and H = {self.hubble_rate:g}"
            )

    def as_facts(self) -> dict[str, float]:
        """Return the cosmology as a `ParticleSource` keeps it, with the redshift in place of a."""
        return {
            "redshift": 1 / self.a - 1,
            "h": self.h,
            "omega_matter": self.omega_matter,
            "hubble_rate": self.hubble_rate,
        }


def expansion_rate(a: float, omega_matter: float, omega_lambda: float) -> float:
    """Return H(a)/H0 at the scale factor `a`, or NaN if there is no such universe."""
    if not a > 0:
        return math.nan
    square = omega_matter / a**3 + (1 - omega_matter - omega_lambda) / a**2 + omega_lambda
    return math.sqrt(square) if square > 0 else math.nan


def looks_cosmological(time: float, redshift: float, omega_matter: float, box: float) -> bool:
    """Return whether a header with no flag for it is that of a cosmological run.

    In such a run, Time is the scale factor 1/(1 + z).
    """
    agrees = time > 0 and abs(time * (1 + redshift) - 1) < 1e-3
    return agrees and (redshift > 1e-3 or (omega_matter > 0 and box > 0))


def physical_scales(base: Scales, cosmology: SnapshotCosmology | None, powers: Powers, notes: list[str]) -> Scales:
    """Return the file's units times its factors of a and h, and add a note that gives those factors."""
    if cosmology is None:
        return base
    factors = {key: cosmology.a ** powers[key][0] * cosmology.h ** powers[key][1] for key in powers}
    notes.append(
        f"The run is cosmological, with a = {cosmology.a:.6g} and h = {cosmology.h:.6g}: lengths were multiplied by "
        f"{factors['length']:.6g}, velocities by {factors['velocity']:.6g} and masses by {factors['mass']:.6g}."
    )
    return {key: scale * factors[key] for key, scale in base.items()}


def written_softening(provenance: Mapping[str, Any], particle_type: int | str) -> Any:
    """Return the softening that qpfit recorded for one type of a file of its own, or for all; None if there is none."""
    return provenance.get(f"softening_{particle_type}", provenance.get("softening"))


def with_provenance(provenance: object, particles: ParticleSource, types: Sequence[int | str] = ()) -> ParticleSource:
    """Return the particles with any provenance that qpfit wrote, and the softening that these types were drawn for."""
    if not isinstance(provenance, Mapping):
        return particles
    particles = replace(particles, provenance=provenance)
    if (kernel := provenance.get("softening_kernel")) in ("plummer", "spline"):
        with suppress(TypeError, ValueError):
            length = max(float(written_softening(provenance, own)) for own in types or [""]) * particles.scale("length")
            return replace(particles, softening=length, softening_kernel=kernel) if 0 < length < math.inf else particles
    return particles


def first_piece(path: Path) -> Path:
    """Return the file that a name stands for: itself, or the first piece if it is the base name of a snapshot."""
    if path.is_file():
        return path
    names = [f"{path}{ending}" for ending in (".hdf5", ".h5", ".0.hdf5", ".0.h5", ".0")]
    if path.suffix:
        names.append(str(path.with_suffix(f".0{path.suffix}")))
    if path.is_dir():
        inside = [name for pattern in ("*.0.hdf5", "*.0.h5", "*.0") for name in path.glob(pattern)]
        names += [str(inside[0])] if len(inside) == 1 else []
    return next(filter(Path.is_file, map(Path, names)), path)


def all_pieces(path: Path, count: int) -> list[Path]:
    """Return every file of the snapshot to which `path` belongs."""
    if count <= 1:
        return [path]
    match = re.fullmatch(PIECE, path.name)
    if match is None:
        raise InputError(f"{path} is one of {count} pieces, but its name has no piece number by which to find the rest")
    pieces = []
    for index in range(count):
        pieces.append(path.with_name(f"{match[1]}{index}{match[2] or ''}"))
        if not pieces[-1].is_file():
            raise InputError(f"the snapshot has {count} pieces, and {pieces[-1]} is missing")
    return pieces
