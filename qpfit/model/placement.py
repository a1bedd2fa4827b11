"""Where a system is put: its position, its velocity and the direction of its spin."""

from dataclasses import dataclass

import numpy as np
import scipy

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.units import LENGTH, NUMBER, VELOCITY, Dimension, Units, has_unit, strip


def _vector(value: Values | None, name: str, dimension: Dimension, units: Units | None) -> Array:
    if value is None:
        return np.zeros(3)
    if isinstance(value, list | tuple) and any(map(has_unit, value)):
        vector = np.array([strip(item, dimension, units, name) for item in value])
    else:
        vector = strip(value, dimension, units, name)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{name} must be three finite numbers, not {value}")
    return vector


@dataclass(frozen=True, eq=False)
class Placement:
    """A rotation, a shift and a velocity to give to a system's particles, in internal numbers."""

    position: Array
    velocity: Array
    turn: Array | None  # (3, 3); takes the z axis to the spin axis

    @classmethod
    def of(
        cls, position: Values | None, velocity: Values | None, spin_axis: Values | None, units: Units | None
    ) -> "Placement":
        """Return the placement for a user's three vectors, each of which may be None."""
        turn = None
        if spin_axis is not None:
            if not (axis := _vector(spin_axis, "spin_axis", NUMBER, None)).any():
                raise InputError("spin_axis must have a direction, so it cannot be zero")
            turn = scipy.spatial.transform.Rotation.align_vectors([axis], [[0, 0, 1]])[0].as_matrix()
        return cls(_vector(position, "position", LENGTH, units), _vector(velocity, "velocity", VELOCITY, units), turn)

    @property
    def centre(self) -> tuple[float, ...]:
        """Return the position and the velocity as one key. Components that share it are one system."""
        return (*self.position.tolist(), *self.velocity.tolist())

    def apply(self, positions: Array, velocities: Array) -> tuple[Array, Array]:
        """Return the positions and velocities, each (n, 3), turned to the spin axis and then shifted."""
        if self.turn is not None:
            positions, velocities = positions @ self.turn.T, velocities @ self.turn.T
        return positions + self.position, velocities + self.velocity
