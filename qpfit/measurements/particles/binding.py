"""Find the particles that are bound to a core by their own gravity, as a halo finder does."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qpfit.errors import InputError
from qpfit.measurements.particles.chunks import MIN_PARTICLES, Chunk, ParticleSource
from qpfit.measurements.particles.shrinking_spheres import best, first_estimates
from qpfit.measurements.particles.survey import SAMPLE_SEED, Points, norm, offsets
from qpfit.numerics.arrays import Array, Mask

MOST_ROUNDS = 100  # of unbinding; stripped satellites settle in under 40
CORE_COUNT = 40  # the particles whose velocity and density stand for a core's at first
MOST_SEARCHED = 30_000  # particles among which the densest place is sought
LOPSIDED = 0.5  # a bound set whose median lies this many half-mass radii from the core is another body's


def potential_at(r: Array, masses: Array, softening: float = 0.0) -> Array:
    """Return ψ at each of these rising radii, from all the other particles as spherical shells, with G = 1."""
    inverse = 1 / np.maximum(np.hypot(r, softening), 1e-300)
    outside = np.append(np.cumsum((masses * inverse)[:0:-1])[::-1], 0)
    return (np.cumsum(masses) - masses) * inverse + outside


@dataclass(frozen=True, eq=False)
class Gravity:
    """How the particles of one snapshot attract each other, in the table's units."""

    constant: float
    softening: float
    box: Array | None
    hubble_rate: float


@dataclass(frozen=True, eq=False)
class BoundRegion:
    """The part of phase space that is bound to a core."""

    gravity: Gravity
    center: Array
    velocity: Array
    radii: Array  # of the bound particles, rising
    psi: Array  # at those
    mass: float
    limit: float = np.inf  # the radius beyond which the particles belong to a host

    def holds(self, positions: Array, velocities: Array, slack: float = 1.0) -> Mask:
        """Return which particles have less kinetic energy than `slack` times the potential."""
        x = offsets(positions, self.center, self.gravity.box)
        r, speed = norm(x), norm(velocities - self.velocity + self.gravity.hubble_rate * x)
        outside = self.gravity.constant * self.mass / np.maximum(r, self.radii[-1])
        psi = np.where(r > self.radii[-1], outside, np.interp(r, self.radii, self.psi))
        return (speed**2 / 2 < slack * psi) & (r < self.limit)

    def within(self, particles: ParticleSource, slack: float = 1.0) -> ParticleSource:
        """Return the source with only the particles that the region `holds`. It is read once to count them."""

        def marked() -> Iterator[tuple[Chunk, Array, Mask]]:
            for chunk in particles.chunks():
                assert chunk.velocities is not None
                x = np.multiply(chunk.positions, particles.scale("length"), dtype=float)
                v = np.multiply(chunk.velocities, particles.scale("velocity"), dtype=float)
                yield chunk, x, self.holds(x, v, slack)

        def chunks() -> Iterator[Chunk]:
            for chunk, _, kept in marked():
                yield Chunk(*(None if values is None else values[kept] for values in chunk))  # type: ignore[arg-type]

        count, farthest = 0, 0.0
        for _, x, kept in marked():
            count += int(kept.sum())
            farthest = norm(offsets(x, self.center, self.gravity.box)).max(initial=farthest)
        return replace(
            particles, chunks=chunks, count=count, is_bound=True, cut_at=farthest / particles.scale("length")
        )


def find_bound_region(points: Points, gravity: Gravity, center: Array | None, velocity: Array | None) -> BoundRegion:
    """Return the region about the core that binds the most mass. A centre or a velocity that is given is held."""
    cores = [center] if center is not None else _likely_cores(points, gravity.box)
    found = [_about_core(points, gravity, core, velocity, moves=center is None) for core in cores]
    if not any(found):
        raise InputError(
            f"fewer than {MIN_PARTICLES} particles are bound to any core: the object may have dissolved. Check the "
            "units (--units), and give its centre (--center) if it is not the densest place"
        )
    return max(filter(None, found), key=lambda region: region.mass)


def _likely_cores(points: Points, box: Array | None) -> list[Array]:
    """Return two candidates for the core: that of shrinking spheres, and the densest place in phase space.

    Shrinking spheres alone may settle on a stream.
    """
    from scipy.spatial import KDTree

    shrunk = best(first_estimates(points, box)).center
    some = points.take(np.random.default_rng(SAMPLE_SEED).permutation(len(points.masses))[:MOST_SEARCHED])
    x = offsets(some.positions, shrunk, box)
    distances, near = KDTree(x).query(x, min(CORE_COUNT, len(x)))
    # M/(r σ²) is the virial ratio of the neighbours: high in a core, and low in a stream or in a host's outskirts.
    spread = some.velocities[near].var(axis=1).sum(axis=1)
    density = some.masses[near].sum(axis=1) / (distances[:, -1] ** 3 * spread**0.5 + 1e-300)
    return [shrunk, shrunk + np.median(x[near[np.argmax(density)]], axis=0)]


def _about_core(
    points: Points, gravity: Gravity, core: Array, velocity: Array | None, moves: bool
) -> BoundRegion | None:
    """Return the region that is bound to one core, cut off from any host; None if too few particles are bound.

    With `moves`, the centre is found again from the bound particles.
    """
    region = _unbind(points, gravity, core, velocity, np.inf)
    if region and (limit := _edge_of_host(points, region)) < np.inf:
        region = _unbind(points, gravity, core, velocity, limit)
    if region and moves:  # the debris no longer pulls the centre
        bound = points.take(region.holds(points.positions, points.velocities))
        region = _unbind(points, gravity, best(first_estimates(bound, gravity.box)).center, velocity, region.limit)
    return region


def _unbind(points: Points, gravity: Gravity, center: Array, given: Array | None, limit: float) -> BoundRegion | None:
    """Remove the unbound particles until none is left. The core's velocity is that of the inner half of the rest."""
    x = offsets(points.positions, center, gravity.box)
    r = norm(x)
    order = np.argsort(r)[: np.count_nonzero(r < limit)]
    r, masses, v = r[order], points.masses[order], (points.velocities + gravity.hubble_rate * x)[order]
    if len(r) < MIN_PARTICLES:
        return None
    is_bound, velocity = np.ones(len(r), bool), np.median(v[:CORE_COUNT], axis=0) if given is None else given
    for _ in range(MOST_ROUNDS):
        psi = gravity.constant * potential_at(r, masses * is_bound, gravity.softening)
        was_bound, is_bound = is_bound, norm(v - velocity) ** 2 / 2 < psi
        if (count := np.count_nonzero(is_bound)) < MIN_PARTICLES:
            return None
        if np.array_equal(is_bound, was_bound):
            break
        # While much is still being removed, the inner half may be debris, so the core stays small.
        is_settling = count > 0.99 * np.count_nonzero(was_bound)
        inner = np.flatnonzero(is_bound)[: count // 2 if is_settling else CORE_COUNT + count // 200]
        velocity = np.average(v[inner], axis=0, weights=masses[inner]) if given is None else given
    return BoundRegion(gravity, center, velocity, r[is_bound], psi[is_bound], float(masses[is_bound].sum()), limit)


def _edge_of_host(points: Points, region: BoundRegion) -> float:
    """Return the radius beyond which a host's particles dominate, or ∞ if there is no host.

    That is where the circular speed lies furthest below the core's peak, before the host lifts it.
    """
    x = offsets(points.positions, region.center, region.gravity.box)
    r, is_bound = norm(x), region.holds(points.positions, points.velocities)
    is_lopsided = np.linalg.norm(np.median(x[is_bound], axis=0)) > LOPSIDED * np.median(r[is_bound])
    order = np.argsort(r)
    radii, square = r[order][CORE_COUNT:], (np.cumsum(points.masses[order]) / np.maximum(r[order], 1e-300))[CORE_COUNT:]
    fall = square / np.maximum.accumulate(square)
    if is_lopsided:  # the host itself was found bound
        is_near = radii < np.median(region.radii)
    else:  # a host outweighs the core further out, and is mostly unbound
        core_peak = square[radii < np.quantile(region.radii, 0.9)].max(initial=0)
        is_near = radii < radii[np.argmax(square)]
        if square.max() <= core_peak or points.masses[is_bound].sum() > points.masses[order][: is_near.sum()].sum() / 2:
            return np.inf
    return float(radii[np.argmin(fall[is_near])]) if is_near.any() else np.inf
