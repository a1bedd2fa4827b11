"""The mass within every radius, counted in one pass on a grid that needs no range to be known."""

import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import CountedMass

STEP, FURTHEST = 0.002, 120.0  # in ln r; the second holds any radius that a reader accepts


class MassCounter:
    def __init__(self) -> None:
        self.shells = np.zeros(int(2 * FURTHEST / STEP) + 1)

    def add(self, r: Array, masses: Array) -> None:
        shell = ((np.log(np.maximum(r, np.exp(-FURTHEST))) + FURTHEST) / STEP).astype(int)
        self.shells += np.bincount(shell, masses, len(self.shells))

    def counted(self, reach: float = np.inf) -> CountedMass:
        """`reach` is the radius out to which the particles fill whole shells."""
        edges = np.unique(np.flatnonzero(self.shells) + np.array([[0], [1]]))
        return CountedMass(STEP * edges - FURTHEST, np.append(0, np.cumsum(self.shells))[edges], float(np.log(reach)))
