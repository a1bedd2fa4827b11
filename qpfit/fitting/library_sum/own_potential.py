"""Make the potential of a sum of libraries that of its own density."""

import numpy as np

from qpfit import qp
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.library_sum.libraries import LibrarySum
from qpfit.fitting.weights.self_consistency import settle
from qpfit.fitting.weights.weighted import NON_NEGATIVE, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.well import Well

RIDGE = 0.003  # keeps a factor at 1 where it changes the density by less than this share
CONVERGED = 8e-7  # in ln M; each round costs as much as many fits with one library


def in_own_potential(
    libraries: LibrarySum, unknowns: Array, assumptions: Assumptions, mass: MassCurve
) -> tuple[Weighted, float]:
    """The model, and its error in Poisson's equation.

    As the potential moves, one factor for each energy, shared by all anisotropies, holds the density that was found.
    """
    mesh, found = libraries.mesh, libraries.density @ unknowns
    libraries, weights = libraries.pruned(unknowns)
    ridge = RIDGE * np.eye(len(weights[0]))
    target = np.append(np.ones(len(mesh)), np.diag(ridge))

    def fit_in(well: Well, solver: str) -> Weighted:
        moved = libraries.moved_to(well)
        columns = np.einsum("kml,kl->ml", moved.columns(), weights) / found[:, None]
        solution = qp.solve(qp.Problem(np.vstack([columns, ridge]), target, floor=1e-3), solver)
        return Weighted(Equilibrium(moved.parts([own * solution.x for own in weights])), solution, NON_NEGATIVE)

    return settle(fit_in, assumptions, mass, (mesh[0], mesh[-1]), converged=CONVERGED)
