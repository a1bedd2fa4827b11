"""The answer of the QP, as a model."""

from dataclasses import dataclass

from qpfit.model.equilibrium import Equilibrium
from qpfit.qp import Solution

NON_NEGATIVE = "F >= 0 for all E and L: the weights are non-negative, and so are each component's h(Q) and the kernel."
LOCAL = "F >= 0 for all E and L: the weights are non-negative, and so is each component."
ON_THE_LINE = (
    "F >= 0 for all E and L: the kernel is non-negative, and so is h(Q) at the exact minimum of each of its pieces."
)
IN_THE_PLANE = (
    "F >= 0 was checked numerically for L <= L_circ(E): on a grid of {} orbits, and by a search around each local "
    "minimum. h(Q) is negative in places, which falling beta allows."
)


@dataclass(frozen=True, eq=False)
class Weighted:
    """A model with the solution of the QP that gave its weights, and how F ≥ 0 was established."""

    core: Equilibrium
    solution: Solution
    positivity: str  # what was established about F ≥ 0
    signs_dropped: bool = False  # signed weights were asked for, but gave no self-consistent model
