"""Explore the posterior with emcee, until the chain is long enough to trust."""

from dataclasses import dataclass

import numpy as np

from qpfit.fitting.dynamics.landscape import Landscape
from qpfit.fitting.dynamics.minimise import Minimum
from qpfit.numerics.arrays import Array
from qpfit.progress import progress_bar

FEWEST_WALKERS, STEPS_PER_CHECK, BURN_IN, MOST_STEPS = 20, 100, 150, 6000
# Autocorrelation times that the kept part of each walker must span. Dispersions alone leave far longer valleys.
TIMES_WITH_STARS, TIMES_WITHOUT = 10.0, 25.0
SETTLED = 4.0  # standard errors by which the means of the chain's two halves may differ
SURPLUS = 100  # draws that are made for each one that must fall within the bounds
STUCK = 15.0  # a walker whose ln p is this far below the others' after the burn-in starts again from one of them


@dataclass(frozen=True, eq=False)
class Chain:
    draws: Array  # (n, coordinates), in random order
    effective: float  # the number of independent draws that the worst coordinate is worth
    converged: bool


def gaussian_draws(landscape: Landscape, best: Minimum, count: int, rng: np.random.Generator) -> Array:
    """From the curvature at the best fit, within the bounds; in the pivoted coordinates."""
    root = np.linalg.cholesky(np.linalg.inv(best.curvature + np.eye(len(best.x)) / 4))
    z = landscape.pivoted(best.x) + rng.standard_normal((SURPLUS * count, len(root))) @ root.T
    inside = np.clip(z, *landscape.pivoted_bounds())
    return inside[np.argsort(np.abs(z - inside).sum(axis=1), kind="stable")[:count]]


def explore(
    landscape: Landscape, best: Minimum, wanted: int, kept: int, rng: np.random.Generator, progress: bool
) -> Chain:
    """Run until there are `wanted` effective draws, and return `kept` draws."""
    import emcee

    (low, high), (lowest, highest) = landscape.bounds, landscape.pivoted_bounds()
    betas = np.flatnonzero(np.isin(landscape.parameters.names, ("beta0", "beta_inf")))

    def log_posterior(z: Array) -> float:
        if np.any(z < lowest) or np.any(z > highest):
            return -np.inf
        x = landscape.pivoted(z, -1)
        if np.any(x < low) or np.any(x > high):
            return -np.inf
        # The measure is that of β/(2 − β). In β itself tangential orbits have more room, and would fill a valley.
        return -landscape.cost(x).value - 2 * np.log(2 - x[betas]).sum()

    size, fewest_times = len(best.x), TIMES_WITH_STARS if landscape.has_foreground else TIMES_WITHOUT
    walkers = max(FEWEST_WALKERS, 2 * size + 4)
    # Start from the likeliest of many draws, since a curved valley leaves most of them high on its walls.
    inside = np.clip(
        [landscape.unpivoted(z) for z in gaussian_draws(landscape, best, 4 * walkers, rng)], low + 1e-6, high - 1e-6
    )
    start = np.array([landscape.pivoted(x) for x in inside])
    start = start[np.argsort([-log_posterior(z) for z in start])[:walkers]] + 1e-7 * rng.standard_normal(
        (walkers, size)
    )
    moves = [(emcee.moves.DEMove(gamma0=share * 2.38 / np.sqrt(2 * size)), 0.5) for share in (0.4, 0.9)]
    sampler = emcee.EnsembleSampler(walkers, size, log_posterior, moves=moves)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())

    with progress_bar(BURN_IN + STEPS_PER_CHECK, "posterior", progress) as bar:

        def advance(state: emcee.State, steps: int) -> emcee.State:
            for _ in sampler.sample(state, iterations=steps, skip_initial_state_check=True):
                bar.update()
            return sampler.get_last_sample()

        state = advance(state, BURN_IN)
        stuck = state.log_prob < np.median(state.log_prob) - STUCK
        others = rng.choice(np.flatnonzero(~stuck), stuck.sum())
        state.coords[stuck], state.log_prob[stuck] = state.coords[others], state.log_prob[others]
        while True:
            state = advance(state, STEPS_PER_CHECK)
            chain = sampler.get_chain(discard=max(BURN_IN, sampler.iteration // 8))
            time = float(np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=len(chain)).max())
            effective, needed = len(chain) * walkers / time, time * max(fewest_times, wanted / walkers)
            first, second = (half.mean(axis=(0, 1)) for half in np.array_split(chain, 2))
            is_settled = np.all(np.abs(first - second) < SETTLED * 2 * chain.std(axis=(0, 1)) / np.sqrt(effective))
            converged = bool(len(chain) >= needed and is_settled)
            if converged or sampler.iteration >= max(MOST_STEPS, 200 * wanted / walkers):
                break
            bar.total = sampler.iteration + STEPS_PER_CHECK * int(max(needed - len(chain), 0) / STEPS_PER_CHECK + 1)
    flat = chain.reshape(-1, size)
    picked = flat[rng.choice(len(flat), kept, replace=kept > len(flat))]
    return Chain(np.array([landscape.pivoted(z, -1) for z in picked]), effective, converged)
