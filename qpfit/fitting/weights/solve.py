"""Solve the QP with non-negative or signed weights."""

from dataclasses import replace

import numpy as np

from qpfit import qp
from qpfit.components.basis import Basis
from qpfit.components.spline import SplineBasis
from qpfit.fitting.weights.signed import solve_signed
from qpfit.fitting.weights.weighted import NON_NEGATIVE, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

SPLINE_FLOOR = 1e-10  # of the envelope; keeps ln ρ finite where the fit would rather have nothing


def solve_weights(problem: qp.Problem, basis: Basis, knots: Array, signed: bool, solver: str) -> Weighted:
    spline = isinstance(basis, SplineBasis)
    if signed:
        return solve_signed(problem, basis, knots, np.ones(basis.size) if spline else qp.solve(problem).x, solver)
    solution = qp.solve(replace(problem, floor=SPLINE_FLOOR * spline), solver)
    return Weighted(Equilibrium.of(basis, solution.x), solution, NON_NEGATIVE)
