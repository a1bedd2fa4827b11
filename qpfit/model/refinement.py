"""Particles of unequal mass: light ones on the orbits that reach a chosen radius.

An orbit drawn from F is kept with the probability 1/w and given a mass ∝ w. As w depends only on E and L, the
mass-weighted F is unchanged, and so is the equilibrium.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
import scipy

from qpfit.errors import FitWarning
from qpfit.model.sampler import Sampler
from qpfit.numerics.arrays import Array
from qpfit.profiles.well import Well

GAIN = 10.0  # the factor by which the particles inside the radius are to multiply
CAPS = (32.0, 64.0, 128.0, 256.0, 512.0, 1024.0)  # trial upper limits on the relative particle mass w
HEAVIEST = 8.0  # a larger cap is not used if it makes a particle heavier than this many unrefined ones
NOISIEST = 4.0  # the count inside over its effective number (Σm)²/Σm²; beyond, more particles would be a sham
BARRIER_POWER = 4.0  # w grows as this power of L² over the largest that reaches the radius
ENERGY_POWERS = np.linspace(0, 4, 17)  # trial powers of 1 + v²/(2v_c²) at the radius, by which w grows too
PILOT, PILOT_SEED = 100_000, 0x51ED_270B  # w is tuned on a sample of its own, so that it is the same for every seed
BATCH = 2**16  # the most orbits that are drawn at a time, before they are thinned

TurningOrbits = tuple[Array, Array, Array]  # r, v_r and v_T


def _log_distances(well: Well, radius: float, orbits: TurningOrbits) -> tuple[Array, Array]:
    """Return how far each orbit stays outside the radius, and how far beyond it it goes, as logarithms from 0.

    The first is L² over the largest that reaches the radius at this energy, which is about (pericentre/radius)².
    """
    r, v_r, v_t = orbits
    heights, depths = well.height_and_depth(well.axis.t(np.log(r)))
    height, depth = well.height_and_depth(well.axis.t(np.log([radius])))
    kinetic = (v_r**2 + v_t**2) / 2 + (depths - depth if depth < height else height - heights)  # at the radius
    outside = r > radius
    barrier = np.ones(len(r))
    barrier[outside] = (r * v_t)[outside] ** 2 / (2 * radius**2 * kinetic[outside])
    circular = np.exp(well.log_vc2(np.log([radius])))
    return np.log(np.maximum(barrier, 1)), np.log1p(np.maximum(kinetic, 0) / circular)


def _weights(distances: tuple[Array, Array], cap: float, energy_power: float) -> Array:
    """Return each orbit's relative particle mass w, from 1 to `cap`, given its `_log_distances`."""
    return np.exp(np.minimum(BARRIER_POWER * distances[0] + energy_power * distances[1], np.log(cap)))


@dataclass(frozen=True, eq=False)
class Refinement:
    """A sampler that draws more and lighter particles on the orbits that come within `radius`."""

    sampler: Sampler
    radius: float
    cap: float
    energy_power: float  # above 0, the widest of the orbits that come in are thinned too
    kept: float  # the share of the orbits

    @classmethod
    def tuned(cls, sampler: Sampler, r_min: float, radius: float) -> "Refinement":
        """Return the refinement that thins the orbits that come in as little as the wanted gain allows.

        It warns if the particles inside the radius multiply by much less than GAIN.
        """
        rng, well = np.random.default_rng(PILOT_SEED), sampler.model.well
        everywhere = _log_distances(well, radius, sampler.draw(rng, PILOT))
        inner = Sampler(sampler.model, r_min, radius)
        inside = _log_distances(well, radius, inner.draw(rng, PILOT // 5))
        share = inner.mass / sampler.mass
        wanted = min(GAIN, (1 + share) / (2 * share))  # half of the other particles stay outside

        def kept(cap: float, power: float) -> float:
            return float(np.mean(1 / _weights(everywhere, cap, power)))

        def gain(cap: float, power: float) -> float:
            return float(np.mean(1 / _weights(inside, cap, power))) / kept(cap, power)

        def is_even(cap: float, power: float) -> bool:
            w = _weights(inside, cap, power)
            return bool(w.mean() * (1 / w).mean() < NOISIEST)

        def mildest(cap: float) -> tuple[float, float]:
            if gain(cap, 0) >= wanted:
                return scipy.optimize.brentq(lambda lower: gain(lower, 0) - wanted, 1, cap, rtol=1e-3), 0.0
            gains = np.array([gain(cap, power) for power in takewhile(partial(is_even, cap), ENERGY_POWERS)])
            if (enough := int(np.argmax(gains >= wanted))) == 0:
                return cap, float(ENERGY_POWERS[gains.argmax()])
            return cap, scipy.optimize.brentq(
                lambda power: gain(cap, power) - wanted, *ENERGY_POWERS[enough - 1 : enough + 1], xtol=1e-3
            )

        best = mildest(CAPS[0])
        for cap in CAPS[1:]:
            trial = mildest(cap)
            if best[1] == 0 or (gain(*best) > 0.99 * wanted and trial[0] * kept(*trial) > HEAVIEST):
                break
            best = trial if gain(*trial) > 0.99 * min(wanted, gain(*best)) else best
        if gain(*best) < 0.8 * GAIN:
            warnings.warn(
                f"refine multiplies the particles inside its radius by only {gain(*best):.2g}, because too much of "
                "the mass passes through it; a smaller radius gains more",
                FitWarning,
                stacklevel=4,
            )
        return cls(sampler, radius, *best, kept(*best))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array, Array]:
        """Return r, v_r, v_T and the relative particle mass w, each (count,)."""
        batches, total = [], 0
        while total < count:
            orbits = self.sampler.draw(rng, min(BATCH, int(1.1 * count / self.kept) + 100))
            w = _weights(_log_distances(self.sampler.model.well, self.radius, orbits), self.cap, self.energy_power)
            chosen = rng.random(len(w)) * w < 1
            batches.append([values[chosen] for values in (*orbits, w)])
            total += int(chosen.sum())
        r, v_r, v_t, w = np.hstack(batches)[:, :count].copy()
        return r, v_r, v_t, w
