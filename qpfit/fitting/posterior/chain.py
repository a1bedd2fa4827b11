"""A Markov chain of emcee's ensemble, on all cores, until it is long enough to trust.

Most proposals come from a mixture that is fitted to the chain so far, and are independent of the walker's place. They
cross a curved ridge, or the gap between two peaks, in one step. The rest are differential-evolution steps, which
reach what the mixture misses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpfit.fitting.posterior.importance import WeightedDraws
from qpfit.numerics.arrays import Array
from qpfit.numerics.mixtures import Mixture
from qpfit.numerics.processes import Workers

WALKERS, STEPS_PER_ROUND, FEWEST_STEPS, MOST_STEPS = 48, 10, 100, 2000
HALVES = slice(0, None, 2), slice(1, None, 2)
FROM_MIXTURE = 0.75  # the share of the proposals
FEWEST_TIMES = 5.0  # autocorrelation times that the kept part of each walker must span
SETTLED = 4.0  # standard errors by which the means of the chain's two halves may differ
STUCK = 15.0  # a walker whose ln p is this far below the others' in the burn-in starts again from one of them
PEAKS_SHARE = 0.08


@dataclass(frozen=True, eq=False)
class Draws:
    draws: Array  # (n, coordinates), in random order
    effective: float  # the number of independent draws that the whole sample was worth
    converged: bool


def run_chain(
    workers: Workers,
    weighted: WeightedDraws,
    around_peaks: Mixture,
    wanted: int,
    kept: int,
    rng: np.random.Generator,
    bar: Any,
) -> Draws:
    """Return `kept` draws of a chain that is worth `wanted`, and that starts from these weighted draws."""
    import emcee

    proposals = [around_peaks] * 2  # one for each half of the walkers

    def from_mixture(points: Array, _: Any) -> tuple[Array, Array]:
        new, log_ratios = np.empty_like(points), np.empty(len(points))
        for half, proposal in zip(HALVES, proposals, strict=True):
            new[half] = proposal.draw(len(points[half]), rng)
            log_ratios[half] = proposal.log_density(points[half]) - proposal.log_density(new[half])
        return new, log_ratios

    size = around_peaks.size
    walkers = max(WALKERS, 4 * size)
    moves = [(emcee.moves.MHMove(from_mixture), FROM_MIXTURE)]
    moves += [(emcee.moves.DEMove(gamma0=0.6 * 2.38 / np.sqrt(2 * size)), 1 - FROM_MIXTURE)]
    sampler = emcee.EnsembleSampler(walkers, size, workers.map, moves=moves, vectorize=True)
    sampler.log_prob_fn = workers.map  # emcee's wrapper prints every walker and a traceback at an interrupt
    chosen = np.argsort(-np.log(weighted.weights + 1e-300) - rng.gumbel(size=len(weighted.weights)))[:walkers]
    random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State(weighted.points[chosen], weighted.log_density[chosen], random_state=random_state)
    while True:
        state = sampler.run_mcmc(state, STEPS_PER_ROUND, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        effective, steps_lacking = _length_of(chain, wanted)
        steps_left = max(FEWEST_STEPS - sampler.iteration, round(steps_lacking * 4 / 3), 0)
        bar.total = len(weighted.weights) + walkers * (sampler.iteration + steps_left)
        bar.update(walkers * STEPS_PER_ROUND)
        converged = steps_lacking <= 0 and sampler.iteration >= FEWEST_STEPS and _is_settled(chain, effective)
        if converged or sampler.iteration >= max(MOST_STEPS, 50 * wanted / walkers):
            break
        # Each half learns from the other. A mixture that knew a walker's own place would hurry it out of a tail.
        halves = [np.unique(chain[:, half].reshape(-1, size), axis=0, return_counts=True) for half in HALVES[::-1]]
        proposals[:] = [Mixture.fitted_to(*half, rng).blended(around_peaks, PEAKS_SHARE) for half in halves]
        if sampler.iteration <= FEWEST_STEPS // 4:
            _free_stuck_walkers(state, rng)
    flat = chain.reshape(-1, size)
    return Draws(flat[rng.choice(len(flat), kept, replace=kept > len(flat))], effective, converged)


def _length_of(chain: Array, wanted: int) -> tuple[float, float]:
    """The independent draws that a chain (steps, walkers, coordinates) is worth, and the steps that it lacks."""
    time, (steps, walkers, _) = autocorrelation_time(chain), chain.shape
    return steps * walkers / time, time * max(FEWEST_TIMES, wanted / walkers) - steps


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
