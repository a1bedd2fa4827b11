"""A reproducible set of particles from one model, made block by block."""

import warnings
from collections.abc import Iterator
from numbers import Real

import numpy as np
import scipy

from qpfit.aliases import RadialRange, Scalar, Seed
from qpfit.errors import FitWarning, InputError
from qpfit.model.contents import Contents
from qpfit.model.refinement import Refinement
from qpfit.model.sampler import Sampler
from qpfit.numerics.arrays import Array
from qpfit.numerics.cores import for_chunks
from qpfit.ranges import model_range
from qpfit.units import LENGTH, positive, scalar, show
from qpfit.wording import percent

BLOCK = 2**15  # particles per random stream; fixed, so that a seed gives the same particles on any number of threads
BLOCKS_PER_CHUNK = 16  # blocks that are handed to a writer at once
MOST_PARTICLES = 2**31 - 1  # the largest signed 32-bit integer
MOSTLY_BEYOND = 0.5  # a warning is given if more than this share of the mass lies beyond the fitted radii
HARMLESS_CUT = 1e-4  # cutting off less than this share of the mass does not disturb the rest


def particle_count(n: float) -> int:
    """Return the number of particles as an int, or raise InputError. A whole float such as 1e6 will do."""
    if isinstance(n, bool) or not isinstance(n, Real) or not 1 <= float(n) <= MOST_PARTICLES or float(n) % 1:
        raise InputError(f"the number of particles must be a whole number from 1 to {MOST_PARTICLES}, not {n!r}")
    return int(float(n))


def generator(rng: Seed) -> np.random.Generator:
    """Return NumPy's random generator for a user's seed, or raise InputError."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"the seed must be a whole number of at least 0 or a NumPy generator, not {rng!r}") from error


def _warn_of_extrapolation(contents: Contents, r_min: float, sampled_mass: float) -> None:
    """Warn if most of the sampled mass lies beyond the fitted radii."""
    if (fitted := contents.record.fitted_range) is None or r_min >= fitted[1]:
        return
    inner, outer = np.exp(contents.core.mass(np.log(np.clip([r_min, fitted[1]], 1e-200, 1e200))))
    if (share := 1 - (outer - inner * (r_min > 0)) / sampled_mass) > MOSTLY_BEYOND:
        warnings.warn(
            f"{percent(share)} of the particles lie beyond r = {show(fitted[1], LENGTH, contents.units)}, where "
            "the fitted radii end, so their orbits are an extrapolation; fit further out, or give a maximum radius "
            "(r_range=, --rmax)",
            FitWarning,
            stacklevel=4,
        )


class ParticleDraw:
    """A reproducible set of particles from one model, in internal numbers."""

    def __init__(
        self,
        contents: Contents,
        n: float,
        rng: Seed,
        r_range: RadialRange,
        quiet_start: bool,
        rotation: float,
        refine: Scalar | None = None,
    ) -> None:
        model, units = contents.core, contents.units
        self.count, self.quiet_start, self.rotation = particle_count(n), quiet_start, scalar(rotation, "rotation")
        if abs(self.rotation) > 1:
            raise InputError(f"rotation is the share of orbits made to co-rotate, from -1 to 1, not {rotation:g}")
        if quiet_start and self.count < 2:
            raise InputError("a quiet start needs at least two particles")
        low, high = model_range(r_range, units)
        if low >= model.well.axis.edge:
            raise InputError("r_min lies beyond the model's edge")
        if model.mass.total == np.inf and high == np.inf:
            raise InputError(
                "the model's mass is infinite, so it cannot be sampled whole: fit a truncated profile (give it "
                "truncation=R), or give a maximum radius (r_range=, --rmax)"
            )
        self.sampler = Sampler(model, low, high)
        self.particle_mass = self.sampler.mass / self.count  # the mean, if they are refined
        self.refinement = None
        if refine is not None:
            radius = positive(refine, "refine", LENGTH, units)
            if not low < radius < min(high, self.sampler.max_radius):
                raise InputError(f"refine must be a radius within the range that is sampled, not {refine}")
            self.refinement = Refinement.tuned(self.sampler, low, radius)
        if (low > 0 or high < np.inf) and self.sampler.mass < (1 - HARMLESS_CUT) * model.mass.total:
            warnings.warn(
                "the radial range cuts the model sharply, so the particles are not in equilibrium near the cut; "
                "a smooth truncation of the profile avoids this",
                FitWarning,
                stacklevel=3,
            )
        _warn_of_extrapolation(contents, low, self.sampler.mass)
        self.entropy = generator(rng).integers(2**63, size=2).tolist()
        self.blocks = max(round(self.count / BLOCK), 1)  # the last takes the remainder, so that it is never tiny

    def _start(self, block: int) -> int:
        return self.count if block >= self.blocks else block * BLOCK

    def arrays(self, first: int = 0, last: int | None = None) -> tuple[Array, Array, Array]:
        """Positions, velocities and masses of the blocks from `first` up to `last`."""
        last = self.blocks if last is None else min(last, self.blocks)
        offset = self._start(first)
        positions, velocities = (np.empty((self._start(last) - offset, 3)) for _ in range(2))
        masses = np.full(len(positions), self.particle_mass)

        def work(blocks: slice) -> None:
            block = first + blocks.start
            rows = slice(self._start(block) - offset, self._start(block + 1) - offset)
            self._fill(np.random.default_rng([*self.entropy, block]), positions[rows], velocities[rows], masses[rows])

        for_chunks(work, last - first, 1)
        return positions, velocities, masses

    def chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the positions, velocities and masses a few blocks at a time, which bounds the memory."""
        for first in range(0, self.blocks, BLOCKS_PER_CHUNK):
            yield self.arrays(first, first + BLOCKS_PER_CHUNK)

    def _fill(self, rng: np.random.Generator, positions: Array, velocities: Array, masses: Array) -> None:
        """Draw one block's particles into these arrays. `masses` comes in filled with the mean mass."""
        from qpfit.model.loops import orient

        drawn = len(positions) // 2 if self.quiet_start else len(positions)
        if self.refinement is None:
            r, v_r, v_t = self.sampler.draw(rng, drawn)
        else:
            r, v_r, v_t, weights = self.refinement.draw(rng, drawn)
            if self.quiet_start:
                weights = np.concatenate([weights, weights, np.repeat(weights[-1], len(masses) % 2)])
            masses *= weights / weights.mean()  # each block holds exactly its share of the mass
        orient(r, v_r, v_t, rng.random((4, drawn)), self.rotation, positions[:drawn], velocities[:drawn])
        if not self.quiet_start:
            return
        # Mirror pairs cancel exactly and keep E and L. An odd particle makes the last pair three, 120° apart.
        normal = np.cross(positions[drawn - 1], velocities[drawn - 1])
        turn = scipy.spatial.transform.Rotation.from_rotvec(normal / np.linalg.norm(normal) * 2 * np.pi / 3)
        for array in (positions, velocities):
            array[drawn : 2 * drawn] = -array[:drawn]
            if len(array) % 2:
                array[-2], array[-1] = turn.apply(array[drawn - 1]), turn.apply(array[drawn - 1], inverse=True)
