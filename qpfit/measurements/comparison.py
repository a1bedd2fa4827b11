"""Measured values beside a model's."""

from dataclasses import dataclass

import numpy as np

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
    correlation: Array | None = None  # (n, n), between the rows' errors
    is_gauss_hermite: bool = False

    @property
    def in_errors(self) -> Array:
        """Data − model for each row, over its error on the model's side."""
        assert self.error is not None
        return (self.value - self.predicted) / np.where(self.value > self.predicted, *self.error)

    @property
    def chi2(self) -> float:
        """The χ² of all the rows, allowing for any correlation between their errors."""
        offsets = self.in_errors
        return float(offsets @ (offsets if self.correlation is None else np.linalg.solve(self.correlation, offsets)))
