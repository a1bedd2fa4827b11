"""Particles in memory, and their way to the snapshot writers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from qpfit.aliases import Column, Scalar
from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.model.draw import BLOCK, BLOCKS_PER_CHUNK
from qpfit.numerics.arrays import Array
from qpfit.units import LENGTH, MASS, VELOCITY, G, Units, has_unit, scalar, strip, units_like

Kind: TypeAlias = Literal["dark", "star"]
KINDS = ("dark", "star")


@dataclass(frozen=True, eq=False)
class Particles:
    """Equal-mass particles: positions (n, 3), velocities (n, 3) and masses (n,), as quantities or with G = 1."""

    positions: Column
    velocities: Column
    masses: Column
    provenance: dict[str, str] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.masses)

    def write(
        self,
        path: PathLike,
        *,
        kind: Kind = "dark",
        format: str | None = None,
        box_size: Scalar | None = None,
        softening: Scalar | None = None,
        progress: bool = False,
    ) -> None:
        """Write initial conditions. `format` follows from the suffix; a plain length is in the positions' unit."""
        from qpfit.io.writers import ParticleStream, write_particles

        units, size = units_like(self.positions), BLOCK * BLOCKS_PER_CHUNK
        masses = strip(self.masses, MASS, units, "masses") / (G if units else 1)
        if np.ptp(masses) > 0:
            raise InputError(
                "the particles must have equal masses; use write_initial_conditions for several components"
            )

        def chunks() -> Iterator[tuple[Array, Array]]:
            for start in range(0, len(self), size):
                x, v = self.positions[start : start + size], self.velocities[start : start + size]
                yield strip(x, LENGTH, units, "positions"), strip(v, VELOCITY, units, "velocities")

        write_particles(
            path,
            [ParticleStream(checked_kind(kind), len(self), float(masses[0]), chunks, largest_radius(chunks()))],
            physical=units is not None,
            format=format,
            provenance=self.provenance,
            box_size=with_model_unit(box_size, "box_size", units),
            softening=with_model_unit(softening, "softening", units),
            progress=progress,
        )


def with_model_unit(length: Scalar | None, name: str, units: Units | None) -> Scalar | None:
    """A plain length for a physical model is in the model's own unit. The writer checks the value."""
    is_plain = length is not None and not has_unit(length)
    return scalar(length, name) * units.of(LENGTH) if units and is_plain else length


def checked_kind(kind: Kind) -> Kind:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    return kind


def largest_radius(chunks: Iterator[tuple[Array, Array]]) -> float:
    return max(float(np.sqrt(np.einsum("ij,ij->i", x, x).max())) for x, _ in chunks) * (1 + 1e-12)
