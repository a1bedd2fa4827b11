"""Draws from a posterior: by importance sampling, or by a Markov chain if the weights stay too uneven."""

from collections.abc import Callable

import numpy as np

from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.posterior.chain import ChainDraws, run_chain
from qpfit.fitting.posterior.emulator import Emulator, Evaluated
from qpfit.fitting.posterior.importance import weighted_rounds
from qpfit.fitting.posterior.moves import ChainMoves
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.sampled_coordinates import SampledCoordinates
from qpfit.numerics.arrays import Array
from qpfit.numerics.mixtures import StudentMixture
from qpfit.numerics.processes import Workers
from qpfit.progress import progress_bar

SMALLEST_ROUND, LARGEST_ROUND = 200, 400  # draws between two fits of the proposal
FEWEST_ROUNDS = 3  # fewer may not have seen a tail
UNEVEN = 0.6  # the tail shape from which weights are not trusted
EVEN = 0.2  # or the share of all draws that they must be worth, if their tail is steep but short
# Draws for each effective one: as a rule, and the most before the chain, which needs 20 to 100, takes over.
USUAL_DRAWS, MOST_DRAWS, FEWEST_BEFORE_CHAIN = 10, 60, 12_000
QUICK_DRAWS, QUICK_ENOUGH = 2400, 1 / 3  # the most for a quick run, and the share of its aim that will then do
HOPELESS = 0.005  # if that many are worth less than this share, the chain takes over at once
DRAWS_AT_PEAK = 200  # from the curvature at each peak, which shape the first proposal


def sample(
    posterior: Posterior,
    peaks: list[Minimum],
    wanted: int,
    kept: int,
    rng: np.random.Generator,
    progress: bool,
    is_quick: bool,
) -> ChainDraws:
    """Return `kept` draws of the posterior's coordinates x, from a sample that is worth `wanted` independent ones."""
    coordinates = SampledCoordinates(posterior)
    around = [np.array(list(map(coordinates.of, posterior.draws_near(peak, DRAWS_AT_PEAK, rng)))) for peak in peaks]
    start, emulator = StudentMixture.of_groups(around), Emulator(coordinates.curved, coordinates.allows)
    found = explore(coordinates.evaluate, emulator, start, wanted, kept, rng, progress, is_quick)
    return ChainDraws(np.array([coordinates.inverse(u)[0] for u in found.draws]), found.effective, found.converged)


def explore(
    evaluate: Callable[[Array], Evaluated],
    emulator: Emulator,
    around_peaks: StudentMixture,
    wanted: int,
    kept: int,
    rng: np.random.Generator,
    progress: bool,
    is_quick: bool = False,
) -> ChainDraws:
    """Return `kept` draws from any density, out of a sample that is worth `wanted`. A quick run may fall short."""
    per_round = int(np.clip(wanted, SMALLEST_ROUND, LARGEST_ROUND))
    expected = max(USUAL_DRAWS * wanted, FEWEST_ROUNDS * per_round)
    with Workers(evaluate, expected) as workers, progress_bar(expected, "posterior", progress) as bar:

        def log_densities(points: Array) -> list[float]:
            return emulator.remember(points, workers.map(points))

        for found in weighted_rounds(log_densities, around_peaks, per_round, rng):
            bar.update(per_round)
            made = len(found.points)
            is_even = found.tail_shape < UNEVEN or found.effective > EVEN * made
            is_done = found.effective >= wanted and is_even and made >= (FEWEST_ROUNDS - is_quick) * per_round
            is_hopeless = made >= QUICK_DRAWS and found.effective < HOPELESS * made
            if is_done or (is_quick and made >= QUICK_DRAWS and not is_hopeless):
                is_enough = found.effective >= QUICK_ENOUGH * wanted
                return ChainDraws(found.points[found.resampled(kept, rng)], found.effective, is_enough)
            if is_hopeless or made >= max(MOST_DRAWS * wanted, FEWEST_BEFORE_CHAIN):
                break
            bar.total = max(expected, made + per_round)
        return run_chain(log_densities, ChainMoves(emulator, around_peaks, rng), found, wanted, kept, rng, bar)
