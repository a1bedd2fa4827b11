"""How far the particles are from a sphere at rest: their axis ratio and their rotation, within the half-mass radius."""

import numpy as np

from qpfit.measurements.particles.census import Census
from qpfit.measurements.particles.survey import SAMPLE_SEED, norm

MOST_USED, RESAMPLES = 20_000, 8  # particles from which the shape is measured; bootstrap samples for its error
FEWEST = 100  # particles within the half-mass radius; with fewer no shape is given
ITERATIONS, SETTLED = 30, 3e-3  # the most rounds of fitting the ellipsoid, and the change of c/a that ends them
CENTRE = 0.3  # half-mass radii, within which particles count alike
FLATTENED_BY_NOISE = 3.0  # 1 − c/a of a sphere, times the root of its particles' number
NEAR = 2.5  # half-mass radii that an ellipsoid can reach


def measure_shape(
    census: Census, outer_radius: float, is_whole: bool, bulk: np.ndarray | None
) -> dict[str, list[float]]:
    """Return [value, low, high] of the `axis_ratio` c/a, and of the `rotation` v/σ if there is a `bulk` velocity.

    Few particles give neither.
    """
    masses = census.points.masses * census.multiplicity
    enclosed = np.cumsum(masses[census.radii < outer_radius])
    half = (masses.sum() if is_whole else enclosed.max(initial=0)) / 2
    if (inside := min(int(enclosed.searchsorted(half)), len(enclosed) - 1)) < FEWEST:
        return {}
    radius, rng = census.radii[inside], np.random.default_rng(SAMPLE_SEED)
    near = int(census.radii.searchsorted(NEAR * radius))
    used = rng.choice(near, MOST_USED, replace=False) if near > MOST_USED else np.arange(near)
    points, masses = census.points.take(used), masses[used]
    x, resampled = points.positions / radius, masses * rng.poisson(size=(RESAMPLES, len(used)))
    ratio, metric = _axis_ratio(x, masses, np.eye(3))
    within = norm(x) < 1
    noise = float(np.linalg.norm(masses[within]) / masses[within].sum())
    error = max(float(np.std([_axis_ratio(x, own, metric)[0] for own in resampled], ddof=1)), ratio * noise)
    # Noise alone flattens a sphere, and adds to any true flattening in quadrature.
    flattening = np.maximum(1 - ratio + np.array([0, error, -error]), 0)
    found = {
        "axis_ratio": (1 - np.sqrt(np.maximum(flattening**2 - (FLATTENED_BY_NOISE * noise) ** 2, 0))).clip(0).tolist()
    }
    found["axis_ratio"][1] = min(found["axis_ratio"][1], max(found["axis_ratio"][0] - error, 0))
    if bulk is not None:
        speed = _rotation(x[within], points.velocities[within] - bulk, masses[within])
        found["rotation"] = np.maximum(speed + np.array([0, -noise, noise]), 0).tolist()
    return found


def _axis_ratio(x: np.ndarray, masses: np.ndarray, metric: np.ndarray) -> tuple[float, np.ndarray]:
    """Return c/a of the particles in an ellipsoid of their own shape, and that ellipsoid's metric (3, 3).

    x are the positions (n, 3) in half-mass radii, and the ellipsoid has the volume of the unit sphere.
    """
    ratio = np.inf
    for _ in range(ITERATIONS):
        square = np.einsum("ij,ij->i", x @ metric, x)
        weights = masses * (square < 1) / (square + CENTRE**2)  # so that a subhalo at the rim does not decide
        squares, axes = np.linalg.eigh((x.T * weights) @ x)
        if not squares[0] > 0:
            return 0.0, metric
        metric, before, ratio = (
            axes / squares * np.prod(squares) ** (1 / 3) @ axes.T,
            ratio,
            np.sqrt(squares[0] / squares[2]),
        )
        if abs(ratio - before) < SETTLED:
            break
    return float(ratio), metric


def _rotation(x: np.ndarray, v: np.ndarray, masses: np.ndarray) -> float:
    """Return the mean v_φ about the angular momentum, over the one-dimensional dispersion that is left.

    x and v are the positions and the velocities about the centre's, each (n, 3).
    """
    around = np.cross(masses @ np.cross(x, v), x)
    around /= norm(around)[:, None] + 1e-300
    speed = np.average(np.einsum("ij,ij->i", v, around), weights=masses)
    dispersion = np.sqrt((np.average(norm(v) ** 2, weights=masses) - speed**2) / 3)
    return float(speed / (dispersion + 1e-300))
