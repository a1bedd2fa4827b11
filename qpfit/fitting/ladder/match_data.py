"""Follow tables or particles with a ladder, starting from the search's four-parameter model."""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.errors import SolverError
from qpfit.fitting.ladder.entropy import Counts, Optimum, most_entropic, most_predictive
from qpfit.fitting.ladder.libraries import Ladder, spread_of_anisotropies
from qpfit.fitting.ladder.masses import freedom_of_masses, with_masses_moved
from qpfit.fitting.ladder.own_potential import in_own_potential, mass_of
from qpfit.fitting.ladder.terms import all_terms, residual_processes
from qpfit.fitting.parameters import Values
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.weights.weighted import Weighted
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.residual_process import SIGNIFICANT, ResidualProcess
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.processes import on_all_cores
from qpfit.progress import progress_bar

RIDGE_HEIGHT = 1.5  # an F that falls by this factor towards more bound orbits is not one that relaxation makes
R_A_STEP, MOST_STEPS = 0.4, 13  # in ln r_a
FIRST_STRENGTH = 100.0
# The χ² for each row that entropy may cost, above the best fit. Following ripples or a ridge closely spoils F.
EXCESS, ROUGH_EXCESS = 0.05, 1.3
# The refits of a table smooth it less than the best fit, or their band would miss what smoothing takes away. Their λ
# is weaker by up to the first, and their Gaussian processes larger by the second. Tuned on a bump in β of 0.4.
WEAKENING, ENLARGEMENT = 100.0, 3.0


def _has_ridge(base: FullModel) -> bool:
    log_h = base.basis.log_h_envelope(np.linspace(*base.fit.objective.smoothing.span, 100))
    return bool(np.max(log_h - np.minimum.accumulate(log_h)) > np.log(RIDGE_HEIGHT))


def needs_ladder(base: FullModel) -> bool:
    """Whether tables depart from the four-parameter model beyond their noise, or its F has a ridge."""
    return _has_ridge(base) or any(process.tuned().significance > SIGNIFICANT for process in residual_processes(base))


@dataclass(frozen=True, eq=False)
class LadderFit:
    base: FullModel
    processes: list[ResidualProcess]
    particles: PhaseSpace | None
    ladder: Ladder
    optimum: Optimum
    freedom: Array  # of the fitted masses, if there are any

    def final(self) -> tuple[Weighted, float]:
        """The model, and how well it satisfies Poisson's equation."""
        weights = self.optimum.weights
        return in_own_potential(self.ladder, weights, self.base.assumptions, mass_of(self.ladder, weights))

    def refits(
        self, bases: list[FullModel], rng: np.random.Generator, orbit_spread: float, progress: bool
    ) -> list[tuple[Values, Equilibrium]]:
        """Those that succeed. `orbit_spread` multiplies the noise of the particles' counts, to allow for a miss."""
        tasks = list(zip(bases, rng.integers(2**63, size=len(bases)), strict=True))

        def refit(task: tuple[FullModel, int]) -> tuple[Values, Equilibrium] | None:
            try:
                return self._refit(*task, orbit_spread)
            except SolverError:
                return None  # the caller reports how many succeeded

        with progress_bar(len(bases), "free refits", progress) as bar:
            return list(filter(None, on_all_cores(refit, tasks, bar.update)))

    def _refit(self, base: FullModel, seed: int, orbit_spread: float) -> tuple[Values, Equilibrium]:
        """A draw, from one of the search's refits. Its potential is its density's to a few parts in a thousand."""
        anisotropies = [basis.setting.anisotropy for basis in self.ladder.bases]
        like = self.processes if self.particles else _enlarged(self.processes)
        if self.freedom.size:  # the same seed gives both steps the same perturbed data
            processes, rng = residual_processes(base, like), np.random.default_rng(seed)
            base = with_masses_moved(base, _ladder_over(base, anisotropies), processes, self.freedom, rng)
        ladder, rng = _ladder_over(base, anisotropies), np.random.default_rng(seed)
        terms = all_terms(ladder, base, residual_processes(base, like), self.particles, rng, orbit_spread)
        strength = self.optimum.strength / (1.0 if self.particles else WEAKENING ** rng.random())
        start = Optimum(self.optimum.weights + 1e-3 * ladder.start, strength)
        weights = most_entropic(*terms, start, barrier=1e-2).weights
        mass = mass_of(ladder, weights)
        ladder, own = ladder.pruned(weights)
        return base.values, Equilibrium(ladder.moved_to(base.assumptions.well(mass)).parts(own), mass)


def _enlarged(processes: list[ResidualProcess]) -> list[ResidualProcess]:
    """What one series shows may lie hidden in the noise of another."""
    length = min(process.length for process in processes)
    return [replace(p, size=ENLARGEMENT * max(p.size, float(np.median(p.noise))), length=length) for p in processes]


def _ladder_over(base: FullModel, anisotropies: list[Anisotropy]) -> Ladder:
    span = base.fit.objective.smoothing.span
    return Ladder.over(anisotropies, base.basis.setting.well, base.basis.breaks, base.log_density, span)


def _tuned_processes(base: FullModel) -> list[ResidualProcess]:
    processes = []
    for term, process in zip(base.fit.objective.terms, residual_processes(base), strict=True):
        if not (term.series.stated_errors or term.series.is_projected):
            shell = np.log(np.gradient(process.log_r) + 1e-3) + base.log_density(process.log_r) + 3 * process.log_r
            process = process.with_particle_noise(shell)
        processes.append(process.tuned())
    return processes


def fit_ladder(base: FullModel, particles: PhaseSpace | None, moves_masses: bool) -> LadderFit:
    span = base.fit.objective.smoothing.span
    anisotropies = spread_of_anisotropies((span[0], span[1] + 0.5), R_A_STEP, MOST_STEPS, base.log_density.left_slope)
    freedom = freedom_of_masses(base.fit) if moves_masses else np.empty(0)
    if freedom.size:
        base = with_masses_moved(base, _ladder_over(base, anisotropies), _tuned_processes(base), freedom)
    ladder, processes = _ladder_over(base, anisotropies), _tuned_processes(base)

    data, anchor, divergence = all_terms(ladder, base, processes, particles)
    start = ladder.start
    if isinstance(data, Counts):
        optimum = most_predictive(data, anchor, divergence, start)
    else:
        is_rough = _has_ridge(base) or any(process.is_rippled for process in processes)
        excess = (ROUGH_EXCESS if is_rough else EXCESS) * len(data.target)
        optimum = most_entropic(data, anchor, divergence, Optimum(start, FIRST_STRENGTH), excess=excess)
    if base.assumptions.self_gravity and (particles or any(term.series.is_speed for term in base.fit.objective.terms)):
        # Energies and dispersions depend on the potential, so they are fitted again in that of the density found.
        ladder = ladder.moved_to(base.assumptions.well(mass_of(ladder, optimum.weights)))
        optimum = replace(optimum, weights=optimum.weights + 1e-3 * start)
        optimum = most_entropic(*all_terms(ladder, base, processes, particles), optimum, barrier=1e-2)
    return LadderFit(base, processes, particles, ladder, optimum, freedom)
