"""From the search's fast model to a full model: the final QP, in the model's own potential."""

import numpy as np

from qpfit import qp
from qpfit.components.spline import SplineBasis
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.weights.paper_components import fit_self_consistently
from qpfit.fitting.weights.rows import DensityTarget
from qpfit.fitting.weights.self_consistency import settle
from qpfit.fitting.weights.solve import solve_weights
from qpfit.fitting.weights.weighted import Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.profiles.mass import Axis, Law, MassCurve
from qpfit.profiles.well import Well

RIDGE = 0.03  # keeps a weight at 1 where it supplies less than this share of the density
ANCHOR = 0.3  # the relative error with which the paper's components are held to the smooth density
STRAINED = 1.5  # errors that the search had to enlarge by this factor were not met


class FullModel:
    """A result of the search, as the pieces of a full model."""

    def __init__(self, fit: Search) -> None:
        self.fit, self.values = fit, fit.values
        grid, fast = fit.objective.grid, fit.trial.fast
        log_scale, (inner, outer) = np.log(self.values["model_scale"]), fit.far_slopes
        self.assumptions = fit.objective.parameters.assumed(self.values)
        self.log_density, self.mass = MassCurve.continuing(grid.mesh, fast.y + log_scale, outer, Axis())
        self.span = grid.mesh[0], grid.mesh[-1]
        self.basis = SplineBasis(
            self.assumptions.setting(self.mass), grid.breaks, fit.trial.c + log_scale, (inner, outer)
        )

    def equilibrium(self) -> Equilibrium:
        """Return the search's own model, with weights of 1. It is as accurate as its mesh, which suits a refit."""
        return Equilibrium.of(self.basis, np.ones(self.basis.size), self.mass)

    def law(self) -> Law:
        """Return the model's density as a law, so that the checks for laws can be run on it."""
        core = self.equilibrium()
        return Law(core.log_density, (float(np.exp(core.centre)),))

    def final(self) -> tuple[Weighted, float]:
        """Return the self-consistent model from the final QP, and its error in Poisson's equation."""
        return self._analytic() if self.assumptions.basis == "analytic" else self._spline()

    def _spline(self) -> tuple[Weighted, float]:
        """Return `final` in the spline basis.

        The weights hold the search's density, not its envelope W: in a steep cusp, nearly the same W can give another.
        """
        assumptions, mesh, size = self.assumptions, self.fit.objective.grid.mesh, self.basis.size
        target = DensityTarget(mesh, self.log_density(mesh), np.ones(len(mesh)), self.basis.breaks)
        target = target.for_model_on(self.basis.mesh(np.ones(size)))
        ridge = qp.Problem(RIDGE * np.eye(size), np.full(size, RIDGE))

        def fit_in(well: Well, solver: str) -> Weighted:
            basis = self.basis.moved_to(well)
            return solve_weights(target.problem(basis, ridge), basis, basis.breaks, assumptions.signed, solver)

        return settle(fit_in, assumptions, self.mass, self.span)

    def _analytic(self) -> tuple[Weighted, float]:
        """Return `final` in the paper's components, fitted to the data's rows linearised about the search's density."""
        fit, mesh, (low, high) = self.fit, self.fit.objective.grid.mesh, self.fit.objective.smoothing.span
        assert fit.linear is not None
        data = fit.linear.data_by_y * fit.evaluation.weights[:, None]
        offset = np.append(-fit.evaluation.residuals[: len(data)], np.zeros(len(mesh)))
        # Outside the data the anchor only keeps the sum from running away, and asks for no tail steeper than r⁻⁴.
        beyond = np.maximum(mesh - high, 0)
        excess = np.minimum(self.log_density(mesh) - self.log_density(high) + 4 * beyond, 0) * (beyond > 0)
        anchor = np.exp(excess - beyond - np.maximum(low - mesh, 0) / 2) / ANCHOR
        target = DensityTarget(
            mesh, self.log_density(mesh), np.vstack([data, np.diag(anchor)]), self.basis.breaks, offset
        )
        # The search keeps h positive. That did no harm if it chose β itself, or met the rows within their errors.
        chose_beta = fit.objective.parameters.vary(ParameterKind.ANISOTROPY)
        suffices = chose_beta or fit.tuning.scales.max() < STRAINED
        return fit_self_consistently(
            self.log_density, target, self.assumptions, self.mass, (low, high), line_suffices=suffices
        )
