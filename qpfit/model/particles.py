"""Particles in memory, and their way to the snapshot writers."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from qpfit.aliases import Column, Scalar, Values
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.model.draw import BLOCK, BLOCKS_PER_CHUNK
from qpfit.model.placement import Placement
from qpfit.numerics.arrays import Array
from qpfit.profiles.softening import Softening
from qpfit.units import LENGTH, MASS, VELOCITY, G, Units, attach, has_unit, scalar, strip, units_like

ParticleKind: TypeAlias = Literal["dark", "star"]
KINDS = ("dark", "star")
COLUMNS = {"positions": LENGTH, "velocities": VELOCITY, "masses": MASS}


@dataclass(eq=False)
class Particles:
    """Positions (n, 3), velocities (n, 3) and masses (n,), as quantities or with G = 1. They can be changed.

    `particles[rows]` chooses some by a slice, a mask or indices.

    >>> particles = model.sample(1000, rng=1)
    >>> len(particles[np.linalg.norm(particles.positions, axis=1) < 1]) < len(particles)
    True
    """

    positions: Column
    velocities: Column
    masses: Column
    provenance: dict[str, str] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.masses)

    def __getitem__(self, rows: Any) -> "Particles":
        """Those chosen by a slice, a mask or indices, as a copy. Each keeps its mass."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        if rows.ndim > 1:
            raise InputError("particles are chosen by a slice, or by a one-dimensional mask or list of indices")
        return Particles(self.positions[rows], self.velocities[rows], self.masses[rows], dict(self.provenance))

    def _checked_units(self) -> Units | None:
        """Return the particles' units, or None for plain numbers, after checking the arrays' shapes."""
        if np.ndim(self.masses) != 1 or not np.shape(self.positions) == np.shape(self.velocities) == (len(self), 3):
            raise InputError("positions and velocities must have the shape (n, 3), and masses the shape (n,)")
        return units_like(self.positions[:1])

    def _numbers(self, units: Units | None, rows: slice = slice(None)) -> tuple[Array, Array, Array]:
        """Return the positions, velocities and masses of these rows in internal numbers."""
        x, v, m = (strip(getattr(self, name)[rows], dimension, units, name) for name, dimension in COLUMNS.items())
        return x, v, m

    def moved(
        self, position: Values | None = None, velocity: Values | None = None, spin_axis: Values | None = None
    ) -> "Particles":
        """A copy, shifted by a length (3,) and a velocity (3,). First its z axis is turned to `spin_axis` (3,).

        >>> model.sample(1000, rng=1, quiet_start=True).moved([10, 0, 0]).positions.mean(axis=0)[:1].round(3)
        array([10.])
        """
        units = self._checked_units()
        x, v = Placement.of(position, velocity, spin_axis, units).apply(*self._numbers(units)[:2])
        given = {"position": position, "velocity": velocity, "spin_axis": spin_axis}
        step = ", ".join(f"{name} {value}" for name, value in given.items() if value is not None)
        history = "; then ".join(filter(None, [self.provenance.get("moved"), step]))
        return Particles(
            attach(x, LENGTH, units),
            attach(v, VELOCITY, units),
            self.masses.copy(),
            self.provenance | {"moved": history},
        )

    @classmethod
    def join(cls, parts: Sequence["Particles"]) -> "Particles":
        """One set with the particles of all the parts, in that order and in the first one's units.

        >>> len(qpfit.Particles.join([model.sample(100), model.sample(50).moved([10, 0, 0])]))
        150
        """
        if not isinstance(parts, list | tuple) or not parts or not all(isinstance(part, cls) for part in parts):
            raise InputError("join takes a list of Particles")
        units = [part._checked_units() for part in parts]
        if len({own is None for own in units}) > 1:
            raise InputError("some of the particles have physical units and some have none")
        columns = map(np.concatenate, zip(*(part._numbers(units[0]) for part in parts), strict=True))
        x, v, m = (attach(column, kind, units[0]) for column, kind in zip(columns, COLUMNS.values(), strict=True))
        provenance = {
            f"part_{i}_{key}": value for i, part in enumerate(parts) for key, value in part.provenance.items()
        }
        return cls(x, v, m, provenance | shared_softening([part.provenance for part in parts]))

    def write(
        self,
        path: PathLike,
        *,
        kind: ParticleKind = "dark",
        format: str | None = None,
        box_size: Scalar | None = None,
        softening: Scalar | None = None,
        progress: bool = False,
    ) -> str:
        """Write initial conditions, and return what the code's parameter file needs, as text.

        `format` follows from the suffix. A plain length is in the positions' unit. `softening` defaults to the model's.

        >>> settings = model.sample(1000, rng=1).write("plummer.hdf5", kind="star")
        """
        from qpfit.io.writers import ParticleStream, write_particles

        units, size = self._checked_units(), BLOCK * BLOCKS_PER_CHUNK
        if not len(self):
            raise InputError("there are no particles to write")

        def chunks() -> Iterator[tuple[Array, Array, Array]]:
            for start in range(0, len(self), size):
                x, v, m = self._numbers(units, slice(start, start + size))
                yield x, v, m / (G if units else 1)

        return write_particles(
            path,
            [ParticleStream(checked_particle_kind(kind), len(self), None, chunks, largest_radius(chunks()))],
            physical=units is not None,
            format=format,
            provenance=self.provenance,
            box_size=with_model_unit(box_size, "box_size", units),
            softening=with_model_unit(softening, "softening", units),
            progress=progress,
        )


def with_model_unit(length: Scalar | None, name: str, units: Units | None) -> Scalar | None:
    """Return a length, with the model's own unit if it is plain and the model physical. The writer checks the value."""
    is_plain = length is not None and not has_unit(length)
    return scalar(length, name) * units.of(LENGTH) if units and is_plain else length


def checked_particle_kind(kind: ParticleKind) -> ParticleKind:
    """Return the kind, or raise InputError unless it is "dark" or "star"."""
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    return kind


def softening_entries(softening: Softening | None) -> dict[str, str]:
    """Return the provenance's entries from which the writers take the softening that a model was fitted for."""
    return {"softening": repr(softening.length), "softening_kernel": softening.kernel} if softening else {}


def shared_softening(provenances: list[dict[str, str]]) -> dict[str, str]:
    """Return the softening's entries from the first provenance that has any, and warn if the parts differ."""
    found: list[dict[str, str]] = [
        {key: own[key] for key in ("softening", "softening_kernel") if key in own} for own in provenances
    ]
    if any(entries != found[0] for entries in found):
        warnings.warn(
            "the parts were not all fitted with the same softening, and a file carries only one: the first",
            FitWarning,
            stacklevel=3,
        )
    return next(filter(None, found), {})


def largest_radius(chunks: Iterator[tuple[Array, ...]]) -> float:
    """Return the largest distance from the origin of any particle in the chunks, raised by a rounding margin."""
    return max(float(np.sqrt(np.einsum("ij,ij->i", x, x).max())) for x, *_ in chunks) * (1 + 1e-12)
