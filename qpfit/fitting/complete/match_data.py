"""Follow tables or particles with the complete library, starting from the search's four-parameter model."""

from dataclasses import dataclass, replace

import numpy as np

from qpfit import qp
from qpfit.components.local import Splines
from qpfit.components.local_moments import MomentRule
from qpfit.errors import SolverError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.complete.library import CompleteLibrary, energy_splines
from qpfit.fitting.complete.masses import freedom_of_masses, with_masses_moved
from qpfit.fitting.complete.orbit_counts import OrbitCounts
from qpfit.fitting.complete.smooth_weights import WeightTerm, freedom
from qpfit.fitting.complete.smoothing import AboutSmoothModel, MostEntropic
from qpfit.fitting.complete.terms import Processes, all_terms, residual_processes
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.counted import CountedShells
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterValues
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.weights.self_consistency import settle
from qpfit.fitting.weights.weighted import LOCAL, Weighted
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.residual_process import SIGNIFICANT
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.numerics.arrays import Array
from qpfit.numerics.processes import on_all_cores
from qpfit.profiles.well import Well
from qpfit.progress import progress_bar

RIDGE = 0.003  # keeps a factor at 1 where it changes the density by less than this share
CONVERGED = 8e-7  # the change of ln M that ends the iteration of the potential
COUNT_MET = 0.015  # the error of M(<r) outside the fitted radii with which a smooth model may be kept
RIDGE_HEIGHT = 1.5  # an F that falls by this factor towards more bound orbits is not one that relaxation makes
ENLARGEMENT = 3.0  # of the Gaussian processes in the refits of a table, whose band would miss what smoothing takes away
# The χ² for each row that entropy may cost, above the best fit. Following ripples or a ridge closely spoils F.
EXCESS, ROUGH_EXCESS = 0.05, 1.3


def in_own_potential(library: CompleteLibrary, weights: Array, assumptions: Assumptions) -> tuple[Weighted, float]:
    """Return the self-consistent model of these weights, and its error in Poisson's equation.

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


def _has_ridge(base: FullModel) -> bool:
    """Return whether the energy function h falls by more than `RIDGE_HEIGHT` towards more bound orbits."""
    log_h = base.basis.log_h_envelope(np.linspace(*base.fit.objective.smoothing.span, 100))
    return bool(np.max(log_h - np.minimum.accumulate(log_h)) > np.log(RIDGE_HEIGHT))


def _needs_complete_library(base: FullModel) -> bool:
    """Return whether tables depart from the four-parameter model beyond their noise, or its F has a ridge."""
    processes = filter(None, residual_processes(base))
    if _has_ridge(base) or any(process.tuned().significance > SIGNIFICANT for process in processes):
        return True
    # The verdict must not find a miss that a free β(r) was never allowed to mend.
    fit = base.fit
    judged = map(Tabulated.as_judged, fit.objective.terms, fit.tuning.scales)
    betas = (term for term in judged if term.series.role == "beta")
    return any(Residuals(term.series, term.predict(fit.trial.fast, fit.values)[0]).worst_miss() for term in betas)


@dataclass(frozen=True, eq=False)
class FreeFit:
    """The complete library's weights for some data, with all that is needed to finish or repeat the fit."""

    base: FullModel
    processes: Processes
    particles: PhaseSpace | None
    library: CompleteLibrary
    smoothing: AboutSmoothModel | MostEntropic
    weights: Array
    freedom: Array  # of the fitted masses, if there are any

    def final(self) -> tuple[Weighted, float]:
        """Return the self-consistent model, and its error in Poisson's equation."""
        return in_own_potential(self.library, self.weights, self.base.assumptions)

    def refits(
        self, bases: list[FullModel], rng: np.random.Generator, orbit_spread: float, progress: bool
    ) -> list[tuple[ParameterValues, Equilibrium]]:
        """Return the values and the model of a free refit from each of the search's, leaving out those that fail.

        `orbit_spread` multiplies the noise of the particles' counts, to allow for a miss.
        """
        tasks = list(zip(bases, rng.integers(2**63, size=len(bases)), strict=True))

        def refit(task: tuple[FullModel, int]) -> tuple[ParameterValues, Equilibrium] | None:
            try:
                return self._refit(*task, orbit_spread)
            except SolverError:
                return None  # the caller reports how many succeeded

        with progress_bar(len(bases), "free refits", progress) as bar:
            return list(filter(None, on_all_cores(refit, tasks, bar.update)))

    def _refit(self, base: FullModel, seed: int, orbit_spread: float) -> tuple[ParameterValues, Equilibrium]:
        """Return a draw from one of the search's refits. Its potential is its density's to a few parts in 1,000."""
        energies, like = self.library.basis.energies, self.processes if self.particles else _enlarged(self.processes)
        if self.freedom.size:  # the same seed gives both steps the same perturbed data
            processes, rng = residual_processes(base, like), np.random.default_rng(seed)
            base = with_masses_moved(base, library_over(base, energies), processes, self.freedom, rng)
        library, rng = library_over(base, energies), np.random.default_rng(seed)
        terms = all_terms(library, base, residual_processes(base, like), self.particles, rng, orbit_spread)
        weights = self.smoothing.for_refit(library, base.equilibrium().only_part, rng).fitted(terms, self.weights)
        mass = library.mass_of(weights)
        return base.values, Equilibrium(
            (LocalPart(library.basis.moved_to(base.assumptions.well(mass)), weights),), mass
        )


def _enlarged(processes: Processes) -> Processes:
    """Return the processes enlarged, and all with the shortest of their lengths.

    What one series shows may lie hidden in the noise of another.
    """
    length = min(process.length for process in processes if process)
    return [
        p and replace(p, size=ENLARGEMENT * max(p.size, float(np.median(p.noise))), length=length) for p in processes
    ]


def library_over(base: FullModel, energies: Splines) -> CompleteLibrary:
    """Return the complete library over the density of the search's model, in its potential."""
    return CompleteLibrary.over(base.basis.setting.well, base.basis.breaks, base.log_density, energies)


def energies_for(base: FullModel, fitted: tuple[float, float]) -> Splines:
    """Return the splines of energy for the search's model.

    `fitted` is the range of ln r that the data cover with more than a count of the mass.
    """
    return energy_splines(base.basis.breaks, base.log_density, base.fit.objective.smoothing.span, fitted)


def tuned_processes(base: FullModel) -> Processes:
    """Return a Gaussian process for each series' residuals about the search's model, tuned to those residuals."""
    processes = []
    for term, process in zip(base.fit.objective.terms, residual_processes(base), strict=True):
        if process and not (term.series.stated_errors or term.series.is_projected):
            shell = np.log(np.gradient(process.log_r) + 1e-3) + base.log_density(process.log_r) + 3 * process.log_r
            process = process.with_particle_noise(shell)
        processes.append(process and process.tuned())
    return processes


def _smooth_model_suffices(
    base: FullModel, terms: list[WeightTerm], smoothing: AboutSmoothModel, weights: Array
) -> bool:
    """Return whether the four-parameter model may be kept.

    It must have the counted mass, and by Akaike's criterion predict other particles as well as the weights do.
    """
    counts, model = terms[0], base.equilibrium()
    assert isinstance(counts, OrbitCounts)
    outside = (term for term in base.fit.objective.terms if isinstance(term, CountedShells))
    if any(abs(term.miscount(model, base.values)[0]) > COUNT_MET for term in outside):
        return False
    smooth = counts.cost_of(counts.expected_of(model.only_part))
    return smooth <= counts.cost(weights) + freedom(terms, smoothing.prior, weights)


def fit_freely(
    base: FullModel, particles: PhaseSpace | None, fitted: tuple[float, float], moves_masses: bool
) -> FreeFit | None:
    """Return the complete library's fit, or None if the data say no more than the four-parameter model does."""
    if not (particles or _needs_complete_library(base)):
        return None
    energies, steps = energies_for(base, fitted), freedom_of_masses(base.fit) if moves_masses else np.empty(0)
    if steps.size:
        base = with_masses_moved(base, library_over(base, energies), tuned_processes(base), steps)
    library, processes = library_over(base, energies), tuned_processes(base)
    terms = all_terms(library, base, processes, particles)
    smoothing: AboutSmoothModel | MostEntropic
    if particles:
        smoothing, weights = AboutSmoothModel.of(library, base.equilibrium().only_part).tuned(terms)
        if _smooth_model_suffices(base, terms, smoothing, weights):
            return None
    else:
        is_rough = _has_ridge(base) or any(process and process.is_rippled for process in processes)
        excess = (ROUGH_EXCESS if is_rough else EXCESS) * len(base.fit.objective.term_of_row)
        smoothing, weights = MostEntropic.of(library).tuned(terms, excess)
    if base.assumptions.self_gravity and (
        particles or any(term.series.is_dispersion for term in base.fit.objective.terms)
    ):
        # Energies and dispersions depend on the potential, so they are fitted again in that of the density found.
        library = library.moved_to(base.assumptions.well(library.mass_of(weights)))
        weights = smoothing.fitted(all_terms(library, base, processes, particles), weights)
    return FreeFit(base, processes, particles, library, smoothing, weights, steps)
