"""Measured values beside a model's."""

from dataclasses import dataclass

from qpfit.measurements.display import Display
from qpfit.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """One quantity of the input beside the model's value for it, in internal numbers."""

    role: str
    source: str
    radius: Array
    value: Array
    predicted: Array
    error: Array | None = None  # (2, n): down and up
    fitted: bool = True
    radius_display: Display = Display()
    value_display: Display = Display()
    gain: float = 1.0  # the data are gain × model + background
    background: float = 0.0
    psf: bool = False
