"""The units in which the user gave a column, and in which it is shown again."""

from dataclasses import dataclass

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.units import Dimension, Units


@dataclass(frozen=True)
class Display:
    """How one column is shown to the user: internal number = shown number × factor."""

    factor: float = 1.0
    unit: str = ""
    magnitudes: bool = False

    @classmethod
    def of(cls, dimension: Dimension, units: Units | None) -> "Display":
        """Return the display of a dimension in a model's units; for plain numbers it changes nothing."""
        return cls(units.factor(dimension), str(units.of(dimension))) if units else cls()

    def __call__(self, internal: Array) -> Array:
        """Return internal numbers in the shown unit. In magnitudes, those that are not positive become NaN."""
        if not self.magnitudes:
            return internal / self.factor
        return -2.5 * np.log10(np.where(internal > 0, internal / self.factor, np.nan))

    def radii(self, low: float, high: float) -> str:
        """A range of internal radii in words."""
        first, last = (f"{end:.3g}" for end in self(np.array([low, high])))
        return f"r = {first if first == last else f'{first} to {last}'} {self.unit}".rstrip()
