"""Markov chains of many walkers, on all cores, until they are long enough to trust."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpfit.fitting.posterior.importance import WeightedDraws
from qpfit.fitting.posterior.moves import ChainMoves
from qpfit.numerics.arrays import Array

# The fewest walkers; the steps between two checks of convergence; and the usual limits on the number of steps.
WALKERS, STEPS_PER_ROUND, FEWEST_STEPS, MOST_STEPS = 48, 10, 80, 2000
FEWEST_TIMES = 5.0  # autocorrelation times that the kept part of each walker must span
SETTLED = 4.0  # standard errors by which the means of the chain's two halves may differ
STUCK = 15.0  # a walker whose ln p is this far below the others' in the burn-in starts again from one of them


@dataclass(frozen=True, eq=False)
class ChainDraws:
    """Equally weighted draws from a posterior, with what they are worth and whether the sampler converged."""

    draws: Array  # (n, coordinates), in random order
    effective: float  # the number of independent draws that the whole sample was worth
    converged: bool


def run_chain(
    log_densities: Callable[[Array], list[float]],
    moves: ChainMoves,
    weighted: WeightedDraws,
    wanted: int,
    kept: int,
    rng: np.random.Generator,
    bar: Any,
) -> ChainDraws:
    """Return `kept` draws of a chain that is worth `wanted`, and that starts from these weighted draws."""
    walkers, steps = max(WALKERS, 4 * weighted.points.shape[1]), []
    chosen = np.argsort(-np.log(weighted.weights + 1e-300) - rng.gumbel(size=len(weighted.weights)))[:walkers]
    points, here = weighted.points[chosen], weighted.log_density[chosen]
    moves.start(points)
    while True:
        for _ in range(STEPS_PER_ROUND):
            new, log_ratios = moves.propose(points)
            there = np.array(log_densities(new))
            is_taken = there + log_ratios + rng.exponential(size=walkers) > here
            moves.note_progress((new - points) * is_taken[:, None])
            points, here = np.where(is_taken[:, None], new, points), np.where(is_taken, there, here)
            steps.append(points)
        chain = np.array(steps[len(steps) // 4 :])
        effective, steps_lacking = _length_of(chain, wanted)
        steps_left = max(FEWEST_STEPS - len(steps), round(steps_lacking * 4 / 3), 0)
        bar.total = len(weighted.weights) + walkers * (len(steps) + steps_left)
        bar.update(walkers * STEPS_PER_ROUND)
        converged = steps_lacking <= 0 and len(steps) >= FEWEST_STEPS and _is_settled(chain, effective)
        if converged or len(steps) >= max(MOST_STEPS, 50 * wanted / walkers):
            flat = np.concatenate(chain)
            return ChainDraws(flat[rng.choice(len(flat), kept, replace=kept > len(flat))], effective, converged)
        moves.adapt(chain)
        if len(steps) <= FEWEST_STEPS // 4:
            is_stuck = here < np.median(here) - STUCK
            followed = np.where(is_stuck, rng.choice(np.flatnonzero(~is_stuck), walkers), np.arange(walkers))
            points, here = points[followed], here[followed]


def _length_of(chain: Array, wanted: int) -> tuple[float, float]:
    """Return the independent draws that a chain (steps, walkers, coordinates) is worth, and the steps that it lacks."""
    time, (steps, walkers, _) = autocorrelation_time(chain), chain.shape
    return steps * walkers / time, time * max(FEWEST_TIMES, wanted / walkers) - steps


def autocorrelation_time(chain: Array) -> float:
    """Return the longest autocorrelation time of any coordinate of a chain (steps, walkers, coordinates), in steps.

    It is taken about the mean of all walkers, so that it sees walkers that stay apart.
    """
    steps, offsets = len(chain), chain - chain.mean(axis=(0, 1))
    power = np.abs(np.fft.rfft(offsets, 2 * steps, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[:steps]
    times = 2 * np.cumsum(covariances / (covariances[0] + 1e-300), axis=0) - 1
    is_enough = np.arange(steps)[:, None] >= 5 * times  # Sokal's window
    is_enough[-1] = True
    return max(float(np.take_along_axis(times, is_enough.argmax(axis=0)[None], axis=0).max()), 1.0)


def _is_settled(chain: Array, effective: float) -> bool:
    """Return whether the means of the chain's two halves agree within their errors."""
    first, second = (half.mean(axis=(0, 1)) for half in np.array_split(chain, 2))
    return bool(np.all(np.abs(first - second) < SETTLED * 2 * chain.std(axis=(0, 1)) / np.sqrt(effective)))
