"""Make the potential of a model from the complete library that of its own density."""

import numpy as np

from qpfit import qp
from qpfit.components.local_moments import MomentRule
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.complete.library import CompleteLibrary
from qpfit.fitting.weights.self_consistency import settle
from qpfit.fitting.weights.weighted import LOCAL, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.numerics.arrays import Array
from qpfit.profiles.well import Well

RIDGE = 0.003  # keeps a factor at 1 where it changes the density by less than this share
CONVERGED = 8e-7  # in ln M


def in_own_potential(library: CompleteLibrary, weights: Array, assumptions: Assumptions) -> tuple[Weighted, float]:
    """The model, and its error in Poisson's equation.

    As the potential moves, a factor on each spline of the envelope holds the density that was found.
    """
    mesh, envelope = library.mesh, library.basis.isotropic
    log_found = library.log_density(mesh) + np.log(library.density @ weights)
    ridge = RIDGE * np.eye(envelope.size)
    target = np.append(np.ones(len(mesh)), np.diag(ridge))

    def fit_in(well: Well, solver: str) -> Weighted:
        rule = MomentRule(library.basis.moved_to(well), mesh)
        far, near = rule.terms(0, 0, weights.reshape(rule.basis.shape))
        near_splines = envelope.h_columns(rule.near.t).reshape(*near.shape, -1)
        columns = far @ envelope.h_columns(rule.far.t) + (near[:, None] @ near_splines)[:, 0]
        columns *= np.exp(rule.log_scale - log_found)[:, None]
        solution = qp.solve(qp.Problem(np.vstack([columns, ridge]), target, floor=1e-3), solver)
        part = LocalPart(rule.basis.with_envelope_times(solution.x), weights)
        return Weighted(Equilibrium((part,)), solution, LOCAL)

    return settle(fit_in, assumptions, library.mass_of(weights), (mesh[0], mesh[-1]), converged=CONVERGED)
