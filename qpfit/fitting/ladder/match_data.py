"""Follow tables or particles with a ladder, starting from the search's four-parameter model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.ladder import rows
from qpfit.fitting.ladder.entropy import Counts, Divergence, Optimum, Rows, most_entropic, most_predictive
from qpfit.fitting.ladder.libraries import Ladder, spread_of_anisotropies
from qpfit.fitting.ladder.own_potential import in_own_potential, mass_of
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.weights.weighted import Weighted
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.residual_process import SIGNIFICANT, ResidualProcess, correlation
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.processes import on_all_cores
from qpfit.progress import progress_bar

RIDGE_HEIGHT = 1.5  # an F that falls by this factor towards more bound orbits is not one that relaxation makes
R_A_STEP, MOST_STEPS = 0.4, 13  # in ln r_a
DENSITY_ANCHOR, BETA_ANCHOR = 0.1, 0.3  # errors that hold the ladder to the search's model where no data do
TABLE_SLACK, ANCHOR_SLACK = 2.0, 3.0  # on the errors of both, beside orbits that hold the same information
FIRST_STRENGTH = 100.0
# The χ² for each row that entropy may cost, above the best fit. Following ripples or a ridge closely spoils F.
EXCESS, ROUGH_EXCESS = 0.05, 1.3
UNKNOWN_SHAPE = 0.5  # the rms of ln F₀ about the isotropic model, in the refits of a table


def _residual_processes(base: FullModel) -> list[ResidualProcess]:
    """Of each fitted series about the search's model."""
    fit = base.fit
    return [
        ResidualProcess.about(term.series, term.predict(fit.trial.light, fit.values)[0]) for term in fit.objective.terms
    ]


def _has_ridge(base: FullModel) -> bool:
    log_h = base.basis.log_h_envelope(np.linspace(*base.fit.objective.smoothing.span, 100))
    return bool(np.max(log_h - np.minimum.accumulate(log_h)) > np.log(RIDGE_HEIGHT))


def needs_ladder(base: FullModel) -> bool:
    """Whether tables depart from the four-parameter model beyond their noise, or its F has a ridge."""
    return _has_ridge(base) or any(process.tuned().significance > SIGNIFICANT for process in _residual_processes(base))


@dataclass(frozen=True, eq=False)
class LadderFit:
    base: FullModel
    processes: list[ResidualProcess]
    particles: PhaseSpace | None
    ladder: Ladder
    optimum: Optimum

    def final(self) -> tuple[Weighted, float]:
        """The model, and how well it satisfies Poisson's equation."""
        weights = self.optimum.weights
        return in_own_potential(self.ladder, weights, self.base.assumptions, mass_of(self.ladder, weights))

    def refits(
        self, bases: list[FullModel], rng: np.random.Generator, orbit_spread: float, progress: bool
    ) -> list[Equilibrium | None]:
        """`orbit_spread` multiplies the noise of the particles' counts, to allow for a miss."""
        tasks = list(zip(bases, rng.integers(2**63, size=len(bases)), strict=True))

        def refit(task: tuple[FullModel, int]) -> Equilibrium | None:
            try:
                return self._refit(task[0], np.random.default_rng(task[1]), orbit_spread)
            except SolverError:
                return None  # the caller reports how many succeeded

        with progress_bar(len(bases), "free refits", progress) as bar:
            return on_all_cores(refit, tasks, bar.update)

    def _refit(self, base: FullModel, rng: np.random.Generator, orbit_spread: float) -> Equilibrium:
        """A draw, from one of the search's refits. Its potential is its density's to a few parts in a thousand."""
        processes = [
            replace(new, noise=old.noise, size=old.size, length=old.length)
            for new, old in zip(_residual_processes(base), self.processes, strict=True)
        ]
        anisotropies = [basis.setting.anisotropy for basis in self.ladder.bases]
        ladder = Ladder.over(
            anisotropies,
            base.basis.setting.well,
            self.ladder.breaks,
            base.log_density,
            base.fit.objective.smoothing.span,
        )
        start = replace(self.optimum, weights=self.optimum.weights + 1e-3 * ladder.start)
        weights = most_entropic(
            *_terms(ladder, base, processes, self.particles, rng, orbit_spread), start, barrier=1e-2
        ).weights
        mass = mass_of(ladder, weights)
        ladder, own = ladder.pruned(weights)
        return Equilibrium(ladder.moved_to(base.assumptions.well(mass)).parts(own), mass)


def fit_ladder(base: FullModel, particles: PhaseSpace | None) -> LadderFit:
    processes = []
    for term, process in zip(base.fit.objective.terms, _residual_processes(base), strict=True):
        if not (term.series.stated_errors or term.series.is_projected):
            shell = np.log(np.gradient(process.log_r) + 1e-3) + base.log_density(process.log_r) + 3 * process.log_r
            process = process.with_particle_noise(shell)
        processes.append(process.tuned())
    span = base.fit.objective.smoothing.span
    anisotropies = spread_of_anisotropies((span[0], span[1] + 0.5), R_A_STEP, MOST_STEPS, base.log_density.left_slope)
    ladder = Ladder.over(anisotropies, base.basis.setting.well, base.basis.breaks, base.log_density, span)

    data, anchor, divergence = _terms(ladder, base, processes, particles)
    start = ladder.start
    if isinstance(data, Counts):
        optimum = most_predictive(data, anchor, divergence, start)
    else:
        is_rough = _has_ridge(base) or any(process.is_rippled for process in processes)
        excess = (ROUGH_EXCESS if is_rough else EXCESS) * len(data.target)
        optimum = most_entropic(data, anchor, divergence, Optimum(start, FIRST_STRENGTH), excess=excess)
    if base.assumptions.self_gravity and (
        particles or any(term.series.role.startswith("sigma") for term in base.fit.objective.terms)
    ):
        # Energies and dispersions depend on the potential, so they are fitted again in that of the density found.
        ladder = ladder.moved_to(base.assumptions.well(mass_of(ladder, optimum.weights)))
        optimum = replace(optimum, weights=optimum.weights + 1e-3 * start)
        optimum = most_entropic(*_terms(ladder, base, processes, particles), optimum, barrier=1e-2)
    return LadderFit(base, processes, particles, ladder, optimum)


def _terms(
    ladder: Ladder,
    base: FullModel,
    processes: list[ResidualProcess],
    particles: PhaseSpace | None,
    rng: np.random.Generator | None = None,
    orbit_spread: float = 1.0,
) -> tuple[Rows | Counts, Rows, Divergence]:
    """The data, what else the ladder is held to, and the entropy. With `rng`, each is moved by its uncertainty."""
    fit, mesh, fields, measured = base.fit, ladder.mesh, rows.Fields(ladder), []
    for k, (term, process) in enumerate(zip(fit.objective.terms, processes, strict=True)):
        change, covariance = process.smoothed(rng, fit.spread_of(k))
        gain, background = term.gain_and_background(base.values)
        target = (term.predict(fit.trial.light, fit.values)[0] + change - background) / gain
        measured.append(fields.rows(term.series, target, covariance / gain**2, ladder.isotropic))

    low, high = fit.objective.smoothing.span
    beyond = np.maximum(np.maximum(low - mesh, mesh - high), 0)
    beta = 1 - base.assumptions.anisotropy.one_minus_beta(mesh)
    anchors = [
        rows.density_rows(ladder, base.log_density(mesh), DENSITY_ANCHOR * np.where(beyond > 0, 1 + beyond / 2, 3)),
        rows.beta_rows(ladder, beta, BETA_ANCHOR * (1 + beyond), ladder.pressures[0] @ ladder.isotropic),
    ]
    if particles is None:
        tilt = None if rng is None else partial(_random_tilt, rng)
        return Rows.stacked(measured), Rows.stacked(anchors), rows.divergence(ladder, by_mass=True, log_tilt=tilt)
    counts = rows.orbit_counts(ladder, particles)
    if rng is not None:
        counts = replace(counts, counts=orbit_spread**2 * rng.gamma(counts.counts / orbit_spread**2))
    held = [Rows.stacked(measured).loosened(TABLE_SLACK), Rows.stacked(anchors).loosened(ANCHOR_SLACK)]
    return counts, Rows.stacked(held), rows.divergence(ladder, by_mass=True)


def _random_tilt(rng: np.random.Generator, t: Array, circularity: Array) -> Array:
    """A smooth random ln(F₀/F_isotropic), which stands for all that ρ and β leave open."""
    along, across = (
        np.linalg.cholesky(correlation(x, length) + 1e-9 * np.eye(len(x)))
        for x, length in ((t, 1.0), (circularity, 0.4))
    )
    return UNKNOWN_SHAPE * along @ rng.standard_normal((len(t), len(circularity))) @ across.T
