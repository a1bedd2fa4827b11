"""What a chain proposes. Each kind of move is used about as often as it has moved the walkers far.

A jump is a draw from a mixture that is fitted to the chain so far, and crosses the gap between two peaks at once. A
step is a part of the way between two earlier points, and reaches what the mixture misses. A move is one of either, or
the end of a whole chain of them on the emulator (the surrogate transitions of Liu 2001). The true posterior accepts or
rejects every move, so a poor emulator costs time and not accuracy.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from qpfit.fitting.posterior.emulator import Emulator
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.mixtures import StudentMixture

HALVES = slice(0, None, 2), slice(1, None, 2)
PEAKS_SHARE = 0.08  # of the mixture, which stays at the peaks from which the sampler started
JUMPS, STEPS = 200, 500  # the jumps, or the most steps, in one move on the emulator
STEP_SIZES = 0.03, 0.6  # the least and the greatest step, as shares of the way between the two points
LENIENT = 2.5  # a factor on the tables' errors, with which steps reach the tails that the emulator has not learnt
LEAST_SHARE = 0.06  # of the moves that are of any one kind

Proposal = tuple[Array, Array]  # points (walkers, coordinates), and ln of the chance to return over that to go


class ChainMoves:
    """The kinds of move that a chain can propose, with a record of how far each has taken the walkers."""

    def __init__(self, emulator: Emulator, around_peaks: StudentMixture, rng: np.random.Generator) -> None:
        self.emulator, self.around_peaks, self.rng = emulator, around_peaks, rng
        self.mixtures = [around_peaks] * 2  # one for each half of the walkers
        self.kinds: list[Callable[[Array], Proposal]] = [
            partial(self._emulated, self._many_jumps, 1.0),
            partial(self._emulated, self._many_steps, 1.0),
            partial(self._emulated, self._many_steps, LENIENT),
            self._one_jump,
            self._one_step,
        ]
        self.progress = np.ones(len(self.kinds))  # the recent mean square of each kind's moves, in the chain's widths
        self.last = 0

    def start(self, points: Array) -> None:
        """Take these points (n, coordinates) as those between which steps are drawn, and fit the emulator."""
        self.earlier = points
        self.emulator.learn()

    def adapt(self, chain: Array) -> None:
        """Refit the steps, the emulator and the mixtures to a chain (steps, walkers, coordinates)."""
        self.start(np.concatenate(chain))
        # Each half learns from the other. A mixture that knew a walker's own place would hurry it out of a tail.
        halves = [np.unique(np.concatenate(chain[:, half]), axis=0, return_counts=True) for half in HALVES[::-1]]
        self.mixtures = [
            StudentMixture.fitted_to(*half, self.rng).blended(self.around_peaks, PEAKS_SHARE) for half in halves
        ]

    def propose(self, points: Array) -> Proposal:
        """Return a proposal for every walker, by one kind of move that is chosen at random."""
        shares = LEAST_SHARE + (1 - LEAST_SHARE * len(self.kinds)) * self.progress / self.progress.sum()
        self.last = self.rng.choice(len(self.kinds), p=shares)
        return self.kinds[self.last](points)

    def note_progress(self, moved: Array) -> None:
        """Credit the last kind of move with `moved` (walkers, coordinates): how far it took each walker."""
        square = np.mean(moved**2 / self.earlier.var(axis=0))
        self.progress[self.last] = 0.4 * self.progress[self.last] + 0.6 * square + 1e-9

    def _one_jump(self, points: Array) -> Proposal:
        new, log_ratios = np.empty_like(points), np.empty(len(points))
        for half, mixture in zip(HALVES, self.mixtures, strict=True):
            new[half] = mixture.draw(len(points[half]), self.rng)
            log_ratios[half] = mixture.log_density(points[half]) - mixture.log_density(new[half])
        return new, log_ratios

    def _one_step(self, points: Array) -> Proposal:
        return points + self._steps(1, len(points))[0], np.zeros(len(points))

    def _steps(self, count: int, walkers: int) -> Array:
        """Return steps (count, walkers, coordinates), each a random part of the way between two earlier points."""
        first, second = self.earlier[self.rng.integers(len(self.earlier), size=(2, count, walkers))]
        least, greatest = np.log(STEP_SIZES)
        return np.exp(self.rng.uniform(least, greatest, (count, walkers, 1))) * (first - second)

    def _emulated(self, walk: Callable[[Array, Function], Array], leniency: float, points: Array) -> Proposal:
        """Return the end of a whole `walk` on the emulator, as one proposal for the true posterior."""
        log_density = partial(self.emulator.log_density, leniency=leniency)
        new = walk(points, log_density)
        return new, log_density(points) - log_density(new)

    def _many_jumps(self, points: Array, log_density: Function) -> Array:
        """Return where the walkers end after `JUMPS` Metropolis–Hastings jumps on this density."""
        ends = np.empty_like(points)
        for half, mixture in zip(HALVES, self.mixtures, strict=True):
            count = len(points[half])
            offered = np.concatenate([points[half], mixture.draw(JUMPS * count, self.rng)])
            log_weights, at = log_density(offered) - mixture.log_density(offered), np.arange(count)
            for new in np.arange(count, len(offered)).reshape(JUMPS, count):
                at = np.where(log_weights[new] + self.rng.exponential(size=count) > log_weights[at], new, at)
            ends[half] = offered[at]
        return ends

    def _many_steps(self, points: Array, log_density: Function) -> Array:
        """Return where the walkers end after up to `STEPS` Metropolis steps on this density.

        Some walkers stop early, and so stay where the emulator is about as wrong as at their start.
        """
        here, lengths = log_density(points), STEPS ** self.rng.uniform(0.3, 1.4, len(points))
        for count, step in enumerate(self._steps(STEPS, len(points))):
            there = log_density(points + step)
            is_taken = (there + self.rng.exponential(size=len(points)) > here) & (count < lengths)
            points, here = points + is_taken[:, None] * step, np.where(is_taken, there, here)
        return points
