"""Adaptive importance sampling: every draw is kept, and weighed against all the proposals that were used.

A proposal that was fitted to a draw would lower that draw's weight, most of all in a tail. So there are two streams of
draws, and each one's proposals are fitted to the other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp

from qpfit.numerics.arrays import Array
from qpfit.numerics.mixtures import StudentMixture
from qpfit.numerics.weights import effective_number, pareto_smoothed, tempered

FEWEST_TO_FIT, SHARE_TO_FIT = 5.0, 0.15  # effective draws behind a proposal: for each coordinate, and of all draws
PEAKS_SHARE = 0.04  # of each proposal, which stays at the peaks from which it started
WIDE_SHARE, WIDER = 0.15, 1.5  # the share that is the fitted mixture made this much wider, to find what that misses


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """All the draws of an importance sampler, with their weights."""

    points: Array  # (n, coordinates)
    log_density: Array  # (n,)
    weights: Array  # (n,), Pareto-smoothed, with a sum of 1
    tail_shape: float  # of the largest weights; from 0.7 they are too uneven to trust

    @property
    def effective(self) -> float:
        """The number of independent draws that these are worth."""
        return effective_number(self.weights)

    def resampled(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` indices in random order, in which each draw appears as often as its weight says."""
        levels = (np.arange(count) + rng.random()) / count
        return rng.permutation(np.minimum(np.searchsorted(np.cumsum(self.weights), levels), len(self.weights) - 1))


@dataclass(eq=False)
class _Stream:
    """One of the two streams of draws, with all the proposals that they came from."""

    points: Array
    log_density: Array = field(default_factory=lambda: np.empty(0))
    proposals: list[StudentMixture] = field(default_factory=list)
    log_proposed: Array = field(default_factory=lambda: np.empty(0))  # the sum of all proposals, at each point

    def add(self, proposal: StudentMixture, points: Array, log_density: Array) -> None:
        """Add the points (n, coordinates) that were drawn from a new proposal, with the posterior's ln p at each."""
        self.proposals.append(proposal)
        at_earlier = np.logaddexp(self.log_proposed, proposal.log_density(self.points))
        self.log_proposed = np.append(at_earlier, logsumexp([each.log_density(points) for each in self.proposals], 0))
        self.points, self.log_density = np.concatenate([self.points, points]), np.append(self.log_density, log_density)

    @property
    def log_weights(self) -> Array:
        """The ln of the posterior over the sum of all proposals, at each point."""
        return self.log_density - self.log_proposed

    def fitted(self, rng: np.random.Generator) -> StudentMixture:
        """Return a proposal for the other stream, fitted to this one's weighted draws."""
        fewest = max(FEWEST_TO_FIT * self.points.shape[1], SHARE_TO_FIT * len(self.points))
        found = StudentMixture.fitted_to(self.points, tempered(self.log_weights, fewest), rng)
        return found.blended(found.widened(WIDER), WIDE_SHARE).blended(self.proposals[0], PEAKS_SHARE)


def weighted_rounds(
    log_densities: Callable[[Array], list[float]],
    around_peaks: StudentMixture,
    per_round: int,
    rng: np.random.Generator,
) -> Iterator[WeightedDraws]:
    """Yield all the draws so far after each round, without end. `log_densities` takes points (n, coordinates)."""
    streams, proposals = [_Stream(np.empty((0, around_peaks.size))) for _ in range(2)], [around_peaks] * 2
    while True:
        new = [proposal.draw(per_round // 2, rng) for proposal in proposals]
        found = np.split(np.array(log_densities(np.concatenate(new))), 2)
        for stream, proposal, points, log_density in zip(streams, proposals, new, found, strict=True):
            stream.add(proposal, points, log_density)
        points, log_density, log_weights = (
            np.concatenate([getattr(stream, name) for stream in streams])
            for name in ("points", "log_density", "log_weights")
        )
        yield WeightedDraws(points, log_density, *pareto_smoothed(log_weights))
        proposals = [stream.fitted(rng) for stream in reversed(streams)]
