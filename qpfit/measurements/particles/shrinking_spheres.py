"""Find a system's centre by shrinking spheres, and how well the particles determine it."""

from dataclasses import dataclass

import numpy as np

from qpfit.measurements.particles.survey import Points, norm, offsets

# The factor on the radius at each step: slow enough that the sphere follows the main body, and not a dense satellite.
SHRINK = 0.93
SMALLEST_SPHERE = 100  # particles, below which the shrinking stops
RIM = 0.8  # the density at a sphere's edge is measured outside this fraction of its radius
SIGNIFICANCE = 4.0  # a three-dimensional error exceeds this many standard deviations once in 900 times
CAPPED_ABOVE = 0.98  # the quantile at which masses are capped; for Kroupa's spectrum a few suns
GRID_CELLS = 32  # along each side of a periodic box, in the search for its densest place
START_RADIUS_IN_BOXES = 1 / 6  # of the first sphere about that place, if most particles lie outside it


@dataclass(frozen=True)
class CentreEstimate:
    """The centre (3,) that one sphere of particles gives, with its error."""

    center: np.ndarray
    noise: float  # the standard error of each coordinate
    radius: float  # of the sphere that it comes from


def first_estimates(sample: Points, box: np.ndarray | None) -> list[CentreEstimate]:
    """Return estimates of the centre from ever smaller spheres, starting with the whole system."""
    positions, masses, whole = sample.positions, _capped(sample.masses), True
    if box is not None:
        peak = _densest_cell(positions, masses, box)
        positions = positions - box * np.rint((positions - peak) / box)
        near = norm(positions - peak) < START_RADIUS_IN_BOXES * box.min()
        whole = near.mean() > 0.5 or near.sum() < SMALLEST_SPHERE
        if not whole:
            positions, masses = positions[near], masses[near]
    low, median, high = np.quantile(positions, [0.45, 0.5, 0.55], axis=0, weights=masses, method="inverted_cdf")
    radius = float(np.quantile(norm(positions - median), 0.9))
    # A median's error is 1 / (2 f √n), where f is the probability density there.
    noise = float(np.mean(high - low) / 0.1 / (2 * np.sqrt(effective_count(masses)))) if whole else radius
    return [CentreEstimate(median, noise, np.inf), *shrink(positions, masses, median, radius)]


def refine(
    estimates: list[CentreEstimate], core: Points, radius: float, box: np.ndarray | None
) -> list[CentreEstimate]:
    """Replace the inner estimates by ones from all particles within `radius` of the best so far."""
    center = best(estimates).center
    inner = shrink(center + offsets(core.positions, center, box), _capped(core.masses), center, RIM * radius)
    return [estimate for estimate in estimates if estimate.radius > RIM * radius] + inner if inner else estimates


def best(estimates: list[CentreEstimate]) -> CentreEstimate:
    """The least noisy estimate that agrees with those of all smaller spheres.

    In a cusp or a lopsided halo that is a small sphere. In a core, where small spheres wander, it is a large one.
    """
    centers = np.array([estimate.center for estimate in estimates])
    noises = np.array([estimate.noise for estimate in estimates])
    agreeing = [
        estimate
        for i, estimate in enumerate(estimates)
        if np.all(norm(centers[i:] - estimate.center) <= SIGNIFICANCE * noises[i:])
    ]
    return min(agreeing, key=lambda estimate: estimate.noise)


def shrink(positions: np.ndarray, masses: np.ndarray, center: np.ndarray, radius: float) -> list[CentreEstimate]:
    """Return the centre of mass of each of a series of shrinking spheres, until too few particles are left."""
    estimates: list[CentreEstimate] = []
    fewest = min(SMALLEST_SPHERE, len(masses) // 3)
    while True:
        difference = positions - center
        distance = norm(difference)
        inside = distance < radius
        count = int(inside.sum())
        if count < max(fewest, 2) or np.ptp(distance[inside]) == 0:
            return estimates
        weights = masses * inside
        weights /= weights.sum()
        # The sphere's centre of mass follows a shift of the sphere by the ratio of edge to mean density,
        # which magnifies its noise; the ratio is taken one standard error high.
        edge_to_mean = weights[distance > RIM * radius].sum() / (1 - RIM**3)
        contrast = max(1 - edge_to_mean - 1 / np.sqrt(count), 1 / np.sqrt(count))
        noise = np.sqrt(np.sum((weights * distance) ** 2) / 3) / contrast
        center = center + np.einsum("i,ij->j", weights, difference)
        estimates.append(CentreEstimate(center, float(noise), radius))
        near = distance < 1.5 * radius
        if near.mean() < 0.7:
            positions, masses = positions[near], masses[near]
        radius = SHRINK * float(distance[inside].max())


def _capped(masses: np.ndarray) -> np.ndarray:
    """Return the masses with the heaviest capped. A small sphere would settle on one massive star, wherever that is."""
    return np.minimum(masses, np.quantile(masses, CAPPED_ABOVE))


def effective_count(masses: np.ndarray) -> float:
    """Return (Σm)²/Σm², the number of equal particles that would be as noisy."""
    return float(masses.sum() ** 2 / np.sum(masses**2))


def _densest_cell(positions: np.ndarray, masses: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the middle (3,) of the densest cell of a smoothed grid over the periodic box."""
    cells = np.floor(np.mod(positions / box, 1) * GRID_CELLS).astype(int) % GRID_CELLS
    shape = (GRID_CELLS,) * 3
    grid = np.bincount(np.ravel_multi_index(tuple(cells.T), shape), masses, GRID_CELLS**3).reshape(shape)
    for axis in range(3):  # a halo on a cell's corner must not count for less
        grid = 1.01 * grid + np.roll(grid, 1, axis) + np.roll(grid, -1, axis)
    peak = (np.array(np.unravel_index(grid.argmax(), shape)) + 0.5) * box / GRID_CELLS
    # Take the image among the particles as stored, whether the box spans [0, L) or [-L/2, L/2).
    nearest = positions[np.argmin(norm(offsets(positions, peak, box)))]
    return peak + box * np.rint((nearest - peak) / box)
