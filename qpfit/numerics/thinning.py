"""Choose a few draws that stand for many."""

import numpy as np

from qpfit.numerics.arrays import Array

EXCHANGES = 2  # passes in which each chosen draw may give way to a better one
PLENTY = 500  # so many draws at random already fix a 68% interval to 5%


def representative(draws: Array, count: int) -> Array:
    """The indices of `count` rows of `draws`, which are in random order, whose every column is spread like the whole.

    The width of an interval from 40 random draws is uncertain by a sixth. These lower the sum over the columns of the
    Cramér–von Mises distance, so each column is nearly stratified, as in a Latin hypercube.
    """
    chosen = np.arange(count)
    if count >= min(PLENTY, len(draws)):
        return chosen
    ranks = (draws.argsort(axis=0, kind="stable").argsort(axis=0) + 0.5) / len(draws)

    def distances(row: int) -> Array:
        return np.abs(ranks - ranks[row]).sum(axis=1)

    to_all, to_chosen = np.sum(ranks**2 - ranks + 0.5, axis=1), sum(map(distances, range(count)))
    for place in np.tile(np.arange(count), EXCHANGES):
        to_others = to_chosen - distances(chosen[place])
        cost = count * to_all - to_others
        cost[np.delete(chosen, place)] = np.inf
        chosen[place] = np.argmin(cost)
        to_chosen = to_others + distances(chosen[place])
    return chosen
