"""How far the particles are from a sphere at rest: their axis ratio and their rotation, within the half-mass radius."""

import numpy as np

from qpfit.measurements.particles.census import Census
from qpfit.measurements.particles.survey import SAMPLE_SEED, norm

MOST_USED, RESAMPLES = 20_000, 8
FEWEST = 100  # particles within the half-mass radius
ITERATIONS, SETTLED = 30, 3e-3
NEAR = 2.5  # half-mass radii that an ellipsoid can reach


def measure_shape(census: Census, outer_radius: float, bulk: np.ndarray | None) -> dict[str, list[float]]:
    """[value, error] of `axis_ratio`, and of `rotation` if there is a `bulk` velocity. Nothing for few particles."""
    masses = census.points.masses * census.multiplicity
    enclosed = np.cumsum(masses[census.radii < outer_radius])
    if not len(enclosed) or (inside := int(enclosed.searchsorted(enclosed[-1] / 2))) < FEWEST:
        return {}
    radius, rng = census.radii[inside], np.random.default_rng(SAMPLE_SEED)
    near = int(census.radii.searchsorted(NEAR * radius))
    used = rng.choice(near, MOST_USED, replace=False) if near > MOST_USED else np.arange(near)
    points, masses = census.points.take(used), masses[used]
    x, resampled = points.positions / radius, masses * rng.poisson(size=(RESAMPLES, len(used)))
    ratio, metric = _axis_ratio(x, masses, np.eye(3))
    found = {"axis_ratio": [ratio, float(np.std([_axis_ratio(x, own, metric)[0] for own in resampled], ddof=1))]}
    if bulk is not None:
        within = norm(x) < 1
        found["rotation"] = _rotation(x[within], points.velocities[within] - bulk, masses[within])
    return found


def _axis_ratio(x: np.ndarray, masses: np.ndarray, metric: np.ndarray) -> tuple[float, np.ndarray]:
    """c/a of the particles in an ellipsoid of their own shape, with the volume of the unit sphere; and its metric."""
    ratio = np.inf
    for _ in range(ITERATIONS):
        weights = masses * (np.einsum("ij,ij->i", x @ metric, x) < 1)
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


def _rotation(x: np.ndarray, v: np.ndarray, masses: np.ndarray) -> list[float]:
    """The mean v_φ about the angular momentum, over the one-dimensional dispersion that is left."""
    around = np.cross(masses @ np.cross(x, v), x)
    around /= norm(around)[:, None] + 1e-300
    speed = np.average(np.einsum("ij,ij->i", v, around), weights=masses)
    dispersion = np.sqrt((np.average(norm(v) ** 2, weights=masses) - speed**2) / 3)
    return [float(speed / (dispersion + 1e-300)), float(np.sqrt(masses @ masses) / masses.sum())]
