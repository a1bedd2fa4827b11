"""The one sampler: emcee's ensemble, on all cores, until its chain is long enough to trust.

Most proposals come from a mixture that is fitted to the chain so far, and are independent of the walker's place. They
cross a curved valley, or the gap between two peaks, in one step. The rest are differential-evolution steps, which
reach what the mixture misses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.sampled_coordinates import SampledCoordinates
from qpfit.numerics.arrays import Array
from qpfit.numerics.mixtures import Mixture
from qpfit.numerics.processes import Workers
from qpfit.progress import progress_bar

WALKERS, STEPS_PER_ROUND, FEWEST_STEPS, MOST_STEPS = 48, 10, 100, 2000
HALVES = slice(0, None, 2), slice(1, None, 2)
FROM_MIXTURE = 0.75  # the share of the proposals
FEWEST_TIMES = 5.0  # autocorrelation times that the kept part of each walker must span
SETTLED = 4.0  # standard errors by which the means of the chain's two halves may differ
SURPLUS = 100  # draws that are made for each one that must fall within the bounds
STUCK = 15.0  # a walker whose ln p is this far below the others' in the burn-in starts again from one of them
FIRST_DRAWS, PEAKS_SHARE = 400, 0.08


@dataclass(frozen=True, eq=False)
class Chain:
    draws: Array  # (n, coordinates), in random order
    effective: float  # the number of independent draws that the worst coordinate is worth
    converged: bool


def gaussian_draws(posterior: Posterior, peak: Minimum, count: int, rng: np.random.Generator) -> Array:
    """x, (count, coordinates): from the curvature at a peak, within the bounds."""
    root = np.linalg.cholesky(np.linalg.inv(peak.curvature + np.eye(len(peak.x)) / 4))
    z = peak.x + rng.standard_normal((SURPLUS * count, len(root))) @ root.T
    outside = np.abs(z - np.clip(z, *posterior.reparametrised_bounds)).sum(axis=1)
    return np.array([posterior.nearest_allowed(row) for row in z[np.argsort(outside, kind="stable")[:count]]])


def sample(
    posterior: Posterior, peaks: list[Minimum], wanted: int, kept: int, rng: np.random.Generator, progress: bool
) -> Chain:
    """Run until there are `wanted` effective draws, and return `kept` draws."""
    coordinates = SampledCoordinates(posterior)
    around = [np.array(list(map(coordinates.of, gaussian_draws(posterior, peak, 200, rng)))) for peak in peaks]
    found = explore(coordinates.log_density, Mixture.of_groups(around), wanted, kept, rng, progress)
    return Chain(np.array([coordinates.inverse(u)[0] for u in found.draws]), found.effective, found.converged)


def explore(
    log_density: Callable[[Array], float],
    around_peaks: Mixture,
    wanted: int,
    kept: int,
    rng: np.random.Generator,
    progress: bool,
) -> Chain:
    import emcee

    proposals = [around_peaks] * 2  # one for each half of the walkers

    def from_mixture(points: Array, _: Any) -> tuple[Array, Array]:
        new, log_ratios = np.empty_like(points), np.empty(len(points))
        for half, proposal in zip(HALVES, proposals, strict=True):
            new[half] = proposal.draw(len(points[half]), rng)
            log_ratios[half] = proposal.log_density(points[half]) - proposal.log_density(new[half])
        return new, log_ratios

    size = around_peaks.size
    moves = [(emcee.moves.MHMove(from_mixture), FROM_MIXTURE)]
    moves += [(emcee.moves.DEMove(gamma0=0.6 * 2.38 / np.sqrt(2 * size)), 1 - FROM_MIXTURE)]
    with (
        Workers(log_density, WALKERS * FEWEST_STEPS) as workers,
        progress_bar(FEWEST_STEPS, "posterior", progress) as bar,
    ):
        sampler = emcee.EnsembleSampler(WALKERS, size, workers.map, moves=moves, vectorize=True)
        sampler.log_prob_fn = workers.map  # emcee's wrapper prints every walker and a traceback at an interrupt
        first = around_peaks.draw(FIRST_DRAWS, rng)
        log_p = np.array(workers.map(first))
        chosen = np.argsort(-(log_p - around_peaks.log_density(first) + rng.gumbel(size=len(first))))[:WALKERS]
        random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        state = emcee.State(first[chosen], log_p[chosen], random_state=random_state)
        while True:
            state = sampler.run_mcmc(state, STEPS_PER_ROUND, skip_initial_state_check=True)
            bar.update(STEPS_PER_ROUND)
            chain = sampler.get_chain(discard=sampler.iteration // 4)
            effective, steps_lacking = _length_of(chain, wanted)
            converged = steps_lacking <= 0 and sampler.iteration >= FEWEST_STEPS and _is_settled(chain, effective)
            if converged or sampler.iteration >= max(MOST_STEPS, 50 * wanted / WALKERS):
                break
            bar.total = max(FEWEST_STEPS, sampler.iteration + max(round(steps_lacking * 4 / 3), STEPS_PER_ROUND))
            # Each half learns from the other. A mixture that knew a walker's own place would hurry it out of a tail.
            fitted = [Mixture.fitted_to(chain[:, half].reshape(-1, size), rng) for half in HALVES[::-1]]
            proposals[:] = [mixture.blended(around_peaks, PEAKS_SHARE) for mixture in fitted]
            if sampler.iteration <= FEWEST_STEPS // 4:
                _free_stuck_walkers(state, rng)
    flat = chain.reshape(-1, size)
    return Chain(flat[rng.choice(len(flat), kept, replace=kept > len(flat))], effective, converged)


def _length_of(chain: Array, wanted: int) -> tuple[float, float]:
    """The independent draws that a chain (steps, walkers, coordinates) is worth, and the steps that it lacks."""
    time = autocorrelation_time(chain)
    return len(chain) * WALKERS / time, time * max(FEWEST_TIMES, wanted / WALKERS) - len(chain)


def autocorrelation_time(chain: Array) -> float:
    """The longest of any coordinate, about the mean of all walkers. emcee's own takes each walker's mean, and so
    overlooks walkers that stay apart."""
    steps, offsets = len(chain), chain - chain.mean(axis=(0, 1))
    power = np.abs(np.fft.rfft(offsets, 2 * steps, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[:steps]
    times = 2 * np.cumsum(covariances / (covariances[0] + 1e-300), axis=0) - 1
    is_enough = np.arange(steps)[:, None] >= 5 * times  # Sokal's window
    is_enough[-1] = True
    return max(float(np.take_along_axis(times, is_enough.argmax(axis=0)[None], axis=0).max()), 1.0)


def _is_settled(chain: Array, effective: float) -> bool:
    first, second = (half.mean(axis=(0, 1)) for half in np.array_split(chain, 2))
    return bool(np.all(np.abs(first - second) < SETTLED * 2 * chain.std(axis=(0, 1)) / np.sqrt(effective)))


def _free_stuck_walkers(state: Any, rng: np.random.Generator) -> None:
    stuck = state.log_prob < np.median(state.log_prob) - STUCK
    others = rng.choice(np.flatnonzero(~stuck), stuck.sum())
    state.coords[stuck], state.log_prob[stuck] = state.coords[others], state.log_prob[others]
