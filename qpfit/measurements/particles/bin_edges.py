"""Choose the shells: where the particles fill them, and wide enough to hold some."""

from dataclasses import dataclass

import numpy as np

from qpfit.errors import InputError
from qpfit.measurements.particles.census import Census
from qpfit.measurements.particles.chunks import (
    ParticleSource,
)

MIN_COUNT = 20  # particles in a bin, if their masses are equal; also the last few that show how a system ends
SMALL_SAMPLE_BINS, SMALLEST_COUNT = 15, 6  # a small sample lowers that to fill so many bins, but not below the second
JUST_INSIDE = 1 - 1e-12  # so that rounding does not decide the bin of the particle that sets an edge
FEWEST_BINS, MOST_BINS = 15, 60  # the range of the default number of bins
CENTER_NOISES = 3.0  # beyond this many errors of the centre, they change a cusp's density by a few per cent at most
ESCAPER_SHARE = 0.05  # the largest share of the particles that can be stragglers beyond an abrupt edge
EDGE_INSIDE, EDGE_OUTSIDE = 50, 10  # particles over which the number per unit ln r is measured on each side
EDGE_DROP = 30.0  # no smooth profile thins out by this factor within so few particles
EDGE_GAP = 0.01  # in ln r; a smaller gap comes from rounded or gridded coordinates
ELONGATED = 2.0  # farthest over nearest boundary; a cube has 1.73
# The spacing in ln r of the last particles, over that of those before them, above which a system thins out. It is about
# 1 at a cut, and over 4 at a King sphere's edge or in a tail.
THINNING = 2.3
STEEP_FALL = 0.56  # of the count from one fifth of the radius to the next, for a density slope of −5.6
ONE_SIDED = 0.7  # the length of the last particles' mean direction; by chance it is 0.2
SHARP_COUNT = 100  # in the last tenth of the radius; a tail that simply runs out has fewer
CUT_SHARE = 0.01  # of a bound set, in the last tenth of its source's radius; a Plummer sphere cut there has lost 5%
ONE_AXIS = 0.7  # the mean squared cosine of directions to an axis: 1/3 all round a sphere, and near 1 in tidal tails
FILLED_BOX_SHARE = 0.1  # a box is filled if this share of the particles lies in its corners
HALO_OVERDENSITY = 10.0  # the local density of a halo is about 40 times the mean at its virial radius


@dataclass(frozen=True)
class ShellReach:
    """The radius out to which particles fill whole shells, and why they end there.

    Beyond a `sharp` limit, particles are missing rather than sparse.
    """

    radius: float
    sharp: bool
    reason: str
    is_whole: bool = False  # the particles thin out to nothing, so none was cut away


def find_reach(census: Census, box: np.ndarray | None, particles: ParticleSource, notes: list[str]) -> ShellReach:
    """Return how far the particles fill whole shells, and whether they were cut there or simply thin out."""
    from scipy.spatial import ConvexHull, QhullError

    if particles.cut_at and not particles.is_bound:
        cut = min(particles.cut_at * particles.scale("length"), np.inf if box is None else float(box.min()) / 2)
        return ShellReach(cut, True, "the sphere that was cut from the box ends")
    radii = census.radii
    body = _count_without_escapers(radii)
    try:
        # The largest sphere inside the particles' convex hull is inside any convex cut, centred or not.
        hull = ConvexHull(census.points.positions[:body] / (radii[body - 1] or 1.0))
    except QhullError as error:
        raise InputError("the particles lie in a plane, on a line or at one point, and fill no volume") from error
    radius = float(-hull.equations[:, 3].max() * radii[body - 1])
    if radius <= 0:
        raise InputError(
            f"the centre, {particles.show(census.center)}, lies outside the particles; "
            "plain numbers for center (--center) are in the units of the stored coordinates"
        )
    if particles.is_bound:
        return _reach_of_bound(census, radius, (particles.cut_at or np.inf) * particles.scale("length"))
    if box is not None and radius > 0.9 * box.min() / 2:
        return ShellReach(min(radius, float(box.min()) / 2), True, "the shells reach the walls of the box")
    is_crowded = int(np.sum((radii > 0.9 * radius) & (radii <= radius))) >= SHARP_COUNT
    is_whole = body == len(radii) and _thins_out(radii) and not _is_cut_unevenly(census, radius, is_crowded)
    tail = float(radii[max(body - MIN_COUNT, 0)])
    if tail > ELONGATED * radius:
        # Particles crowd against a cut, whereas a flattened system thins out towards its nearest face.
        height = census.points.positions[:body] @ hull.equations[hull.equations[:, 3].argmax(), :3]
        if np.sum(height > 0.9 * radius) >= MIN_COUNT:
            return ShellReach(radius, True, "the particles are cut off on one side")
        notes.append(
            f"Beyond {particles.show(radius)} the particles do not surround the centre. This was taken for a "
            "flattened or elongated shape; if they were cut to that shape, the density there is too low."
        )
        return ShellReach(tail, False, "the particles run out", is_whole)
    if not is_whole and (is_crowded or body < len(radii)):
        return ShellReach(radius, True, "the particles stop filling whole shells")
    return ShellReach(radius, False, "the particles become too sparse to fill a shell", is_whole)


def _reach_of_bound(census: Census, surrounded: float, cut: float) -> ShellReach:
    """Return the reach of a bound set. It is whole, unless it is dense all round up to the `cut` of its source."""
    radii = census.radii
    is_last = radii > 0.9 * cut
    count, directions = census.multiplicity[is_last].sum(), census.points.positions[is_last] / radii[is_last, None]
    is_dense = is_last.sum() >= MIN_COUNT // 2 and count > CUT_SHARE * census.multiplicity.sum()
    if is_dense and np.linalg.eigvalsh(directions.T @ directions / len(directions))[-1] < ONE_AXIS:
        return ShellReach(float(radii[-1]), True, "the particles that were given end")
    return ShellReach(surrounded, False, "the bound particles no longer surround the centre", is_whole=True)


def _thins_out(radii: np.ndarray) -> bool:
    """Whether the last particles lie further apart than those before them. At a cut they do not."""
    before = min(int(np.clip(len(radii) // 25, 6 * MIN_COUNT, 1000)), len(radii) // 2)
    last, near, far = np.log(radii[[-1, -MIN_COUNT, -before]] + np.finfo(float).tiny)
    return bool((last - near) / (MIN_COUNT - 1) > THINNING * (near - far) / (before - MIN_COUNT))


def _is_cut_unevenly(census: Census, radius: float, is_crowded: bool) -> bool:
    """Return whether particles that thin out were cut all the same, to a cube or to a sphere off centre.

    Such a cut is dense at the last whole shell, or ends on one side.
    """
    inner, outer = np.histogram(census.radii, radius * np.array([0.64, 0.8, 1]), weights=census.multiplicity)[0]
    last = census.radii[-MIN_COUNT:]
    leaning = np.linalg.norm(np.mean(census.points.positions[-MIN_COUNT:] / last[:, None], axis=0))
    return bool((is_crowded and outer > STEEP_FALL * inner) or (leaning > ONE_SIDED and last[-1] < ELONGATED * last[0]))


def counted_range(census: Census, box: np.ndarray | None, reach: ShellReach, extent: float) -> tuple[float, float]:
    """The radii between which shells are worth counting. `extent` is a radius that holds every particle."""
    innermost = max(float(census.radii[census.radii > 0][0]), CENTER_NOISES * census.noise)
    if box is not None and (edge := _halo_edge(census, box)) < reach.radius:
        return innermost, edge
    return innermost, extent if reach.is_whole else reach.radius


def choose_range(
    census: Census,
    box: np.ndarray | None,
    particles: ParticleSource,
    reach: ShellReach,
    given: tuple[float | None, float | None],
    notes: list[str],
) -> tuple[float, float]:
    """Return the inner and outer radius of the bins, and note the reasons. An end `given` as None is chosen."""
    inner, outer = given
    if outer is None:
        outer, reason = reach.radius, reach.reason
        if box is not None and (edge := _halo_edge(census, box)) < outer:
            outer, reason = edge, f"the density falls to {HALO_OVERDENSITY:g} times the mean of the box"
            notes.append("The particles fill the box: check that this is the halo you want, or give center (--center).")
        notes.append(f"The bins end at {particles.show(outer)}, where {reason}.")
    elif outer > (limit := reach.radius if reach.sharp else float(census.radii[-1])):
        outer = limit
        notes.append(f"The bins end at {particles.show(outer)}, short of the radius asked for, because {reach.reason}.")
    if inner is None:
        off_center = census.radii[census.radii > 0][: MIN_COUNT // 2 + 1]
        limits = {
            "inside which there are too few particles": float(off_center[-1]) * JUST_INSIDE,
            "the softening length": particles.softening,
            "inside which the error of the centre matters": CENTER_NOISES * census.noise,
        }
        reason = max(limits, key=lambda key: limits[key])
        inner = limits[reason]
        notes.append(f"The bins start at {particles.show(inner)}, {reason}.")
    elif inner < particles.softening:
        notes.append(f"The bins start inside the softening length, {particles.show(particles.softening)}.")
    if not inner < outer:
        raise InputError(
            f"the bins would start at {particles.show(inner)} and end at {particles.show(outer)}: "
            "check the centre, and r_range (--rmin, --rmax)"
        )
    return inner, outer


def check_edges(edges: np.ndarray, reach: ShellReach, particles: ParticleSource, notes: list[str]) -> None:
    """Add a note if the user's edges pass a sharp cut, or start inside the softening length."""
    if reach.sharp and edges[-1] > reach.radius:
        notes.append(f"The density is too low in bins beyond {particles.show(reach.radius)}, where {reach.reason}.")
    if edges[0] < particles.softening:
        notes.append(f"The bins start inside the softening length, {particles.show(particles.softening)}.")


def default_bin_count(census: Census, inner: float, outer: float) -> int:
    """Return the default number of bins: 15 for a thousand particles, and ten more for each factor of ten."""
    count = census.multiplicity[(census.radii >= inner) & (census.radii < outer)].sum()
    return int(np.clip(round(10 * np.log10(max(count, 1)) - 15), FEWEST_BINS, MOST_BINS))


def least_count(total: float, inequality: float) -> int:
    """Return the fewest particles that a bin may hold, among `total` whose `inequality` of mass is ⟨m²⟩/⟨m⟩²."""
    return round(min(MIN_COUNT * inequality, max(total / SMALL_SAMPLE_BINS, SMALLEST_COUNT)))


def merged_edges(counts: np.ndarray, least: int) -> np.ndarray:
    """Return the indices of the edges to keep, so that every bin holds at least so many particles."""
    kept, held = [0], 0.0
    for index, count in enumerate(counts, 1):
        held += count
        if held >= least:
            kept.append(index)
            held = 0
    if len(kept) == 1:
        raise InputError(f"only {held:.0f} particles lie in the range of radii: check the centre and r_range")
    if held and len(counts) - kept[-1] == 1:  # a longer sparse tail would blur the last full bin
        kept[-1] = len(counts)
    return np.array(kept)


def _count_without_escapers(radii: np.ndarray) -> int:
    """How many particles lie inside an abrupt edge that only a few stragglers pass."""
    log_radii = np.log(np.maximum(radii, np.finfo(float).tiny))
    last = np.arange(max(int((1 - ESCAPER_SHARE) * len(radii)), EDGE_INSIDE), len(radii) - 1)
    ahead = np.minimum(last + EDGE_OUTSIDE, len(radii) - 1)
    spacing_inside = (log_radii[last] - log_radii[last - EDGE_INSIDE]) / EDGE_INSIDE
    spacing_outside = (log_radii[ahead] - log_radii[last]) / (ahead - last)
    # Near the very end, a smooth tail thins out too: the spacing grows as 1 / (the number left).
    natural = np.maximum(1, EDGE_INSIDE / (len(radii) - 1 - last) / 2)
    abrupt = (spacing_outside > EDGE_DROP * natural * spacing_inside) & (log_radii[ahead] - log_radii[last] > EDGE_GAP)
    return int(last[abrupt][0]) + 1 if abrupt.any() else len(radii)


def _halo_edge(census: Census, box: np.ndarray) -> float:
    """Where a halo fades into the rest of a filled box; infinite for a system alone in its box."""
    half = float(box.min()) / 2
    masses = census.points.masses * census.multiplicity
    if census.multiplicity[census.radii > half].sum() < FILLED_BOX_SHARE * census.multiplicity.sum():
        return np.inf
    start = float(census.radii[min(2 * MIN_COUNT, len(masses) - 1)])
    if not 0 < start < half:
        return np.inf
    edges = np.geomspace(start, half, 2 + int(10 * np.log10(half / start)))
    density = np.histogram(census.radii, edges, weights=masses)[0] / (4 / 3 * np.pi * np.diff(edges**3))
    faint = np.flatnonzero(density < HALO_OVERDENSITY * masses.sum() / box.prod())
    return float(edges[faint[0]]) if len(faint) and faint[0] > 0 else np.inf
