"""Match a density law and a prescribed β(r) of any shape with a sum of libraries."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from qpfit import qp
from qpfit.anisotropy import Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.laws.match import LawMatch, bulk_span, within_range
from qpfit.fitting.laws.spline_layout import KnotLayout, lay_out
from qpfit.fitting.library_sum import orbit_cells
from qpfit.fitting.library_sum.entropy import STRONGEST, EntropyOptimum, most_entropic
from qpfit.fitting.library_sum.libraries import LibrarySum, spread_of_anisotropies
from qpfit.fitting.weights import rows
from qpfit.fitting.weights.self_consistency import settle
from qpfit.fitting.weights.weighted import NON_NEGATIVE, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array, Function, running_maximum
from qpfit.numerics.quadrature import graded_mesh, no_steeper, uniform_mesh
from qpfit.profiles.mass import Law, MassCurve
from qpfit.profiles.well import Well

RIDGE = 0.003  # keeps a factor at 1 where it changes the density by less than this share
CONVERGED = 8e-7  # the change of ln M that ends the iteration; each round costs as much as many fits with one library
TOLERANCE = 2e-3  # the largest error of β, and of ln ρ, in a good fit
LOOSE_ERROR, ROW_ERROR = 1e-2, 4e-4  # the errors of β in the first and the final fit; ln ρ has half of them
# The step in ln r_a, the most such steps, and the knots' widest spacing in ln r within the judged range.
R_A_STEP, MOST_STEPS, WIDEST_KNOT = 0.6, 22, 0.4
MARGIN = 5.0  # e-folds of knots beyond the range that is judged
SAME = 1e-7  # a β(r) this close to the four-parameter one is that one
EXCESS = 0.3  # the χ² for each radius that entropy may cost


def in_own_potential(
    libraries: LibrarySum, unknowns: Array, assumptions: Assumptions, mass: MassCurve
) -> tuple[Weighted, float]:
    """Return the self-consistent model of these unknowns, and its error in Poisson's equation.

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


@dataclass(frozen=True, eq=False)
class PrescribedBeta:
    """A β(r) of any shape that the model must have."""

    beta: Function  # of ln r
    span: tuple[float, float] = (-np.inf, np.inf)  # the range of ln r over which it is given

    def as_anisotropy(self, centre: float) -> Anisotropy | None:
        """Return the four-parameter anisotropy that has this β(r), or None. `centre` is a typical ln r."""
        log_r = np.linspace(max(self.span[0], centre - 10), min(self.span[1], centre + 10), 100)
        beta = self.beta(log_r)
        if np.ptp(beta) < SAME:
            return Anisotropy(float(beta[0]))

        def anisotropy(x: Array) -> Anisotropy:
            return Anisotropy(x[0], x[1], float(np.exp(x[2])), x[3])

        middle = log_r[np.argmin(np.abs(beta - (beta[0] + beta[-1]) / 2))]
        bounds = [-np.inf, -np.inf, log_r[0] - 5, 0.05], [1 - 1e-9, 1, log_r[-1] + 5, 1]
        start = np.clip([beta[0], beta[-1], middle, 0.8], *bounds)
        found = scipy.optimize.least_squares(
            lambda x: 1 - anisotropy(x).one_minus_beta(log_r) - beta, start, bounds=bounds, method="dogbox", gtol=1e-14
        )
        return anisotropy(found.x.round(8) + 0.0) if np.abs(found.fun).max() < SAME else None


def match_beta(
    law: Law, prescribed: PrescribedBeta, assumptions: Assumptions, r_range: tuple[float, float]
) -> LawMatch:
    """Return the sum of libraries that comes closest to the law's density and the prescribed β(r)."""
    limits = max(r_range[0], np.exp(prescribed.span[0])), min(r_range[1], np.exp(prescribed.span[1]))
    layout = lay_out(law, assumptions.setting(law.mass))
    low, high = bulk_span(law, 1e-6, 1 - 1e-3, 300)
    span = within_range(law, (max(low, layout.checked[0]), min(high, layout.checked[1])), limits)

    libraries = _libraries(law, prescribed, layout, span)
    mesh = libraries.mesh
    beyond = np.maximum(np.maximum(span[0] - mesh, mesh - span[1]) - 0.2, 0)
    beta = prescribed.beta(law.axis.log_r(mesh))
    judged, pressure = beyond == 0, libraries.pressures[0] @ libraries.isotropic
    divergence = orbit_cells.divergence(libraries)
    optimum = EntropyOptimum(libraries.start, STRONGEST)
    # An impossible request stops at the loose errors, whose closest model is free of spikes.
    for error, excess in ((LOOSE_ERROR, None), (ROW_ERROR, EXCESS * judged.sum())):
        density = rows.density_rows(libraries, law.log_density_at(mesh), error / 2 * np.exp(1.5 * beyond))
        data = rows.LeastSquaresRows.stacked(
            [density, rows.beta_rows(libraries, beta, error * np.exp(np.minimum(4 * beyond, 10)), pressure)]
        )
        start = replace(optimum, weights=optimum.weights + 1e-3 * libraries.start)
        optimum = most_entropic(data, divergence, start, excess=excess)
        if np.abs(libraries.beta(optimum.weights) - beta)[judged].max() > 6 * error:
            break
    fit, inconsistency = in_own_potential(libraries, optimum.weights, assumptions, law.mass)
    return LawMatch(fit, span, inconsistency)


def _libraries(law: Law, prescribed: PrescribedBeta, layout: KnotLayout, span: tuple[float, float]) -> LibrarySum:
    """Return the libraries for this match, on knots that are fine enough for both the law and β(r)."""
    own = layout.basis.breaks  # they follow the law's own features
    t = uniform_mesh(span[0] - MARGIN, min(span[1] + MARGIN, own[-1]), 0.05)
    beyond = np.maximum(np.maximum(span[0] - t, t - span[1]), 0)
    beta = prescribed.beta(law.axis.log_r(t))
    fourth = np.abs(np.gradient(np.gradient(np.gradient(np.gradient(beta, t), t), t), t))
    for_beta = np.maximum(0.4 / (running_maximum(fourth, 10) * (beyond == 0) + 1e-9) ** 0.25, 0.15)
    spacing = np.minimum(np.minimum(WIDEST_KNOT + 0.1 * beyond, for_beta), 1.5 * np.interp(t, own, np.gradient(own)))
    breaks = graded_mesh(t, no_steeper(t, spacing, 0.12))

    inner_slope = float(np.diff(law.log_density_at(layout.basis.setting.well.mesh[0] + np.array([2.0, 3.0])))[0])
    judged = beta[beyond == 0]
    extra = min(float(judged[0]), -inner_slope / 2), 2 * min(float(judged.min()), 0)
    low, high = law.axis.log_r(np.array(span))
    anisotropies = spread_of_anisotropies(
        (low - 0.5, high + (0.5 if law.axis.edge == np.inf else -0.01)), R_A_STEP, MOST_STEPS, inner_slope, extra
    )
    return LibrarySum.over(anisotropies, layout.basis.setting.well, breaks, law.log_density_at, span)
