"""What a spectrograph and a lens measure of the systems in `systems.py`, found without qpfit."""

import numpy as np
from scipy.optimize import least_squares
from systems import Array, System

PARTICLES, VIEWS = 500_000, 6  # they give h₄ to about 0.002 in a bin that holds 1% of the light


def _series(parameters: Array, v: Array) -> Array:
    height, sigma, h4 = parameters
    w2 = (v / sigma) ** 2
    return height * np.exp(-w2 / 2) * (1 + h4 * (4 * w2**2 - 12 * w2 + 3) / np.sqrt(24))


def gauss_hermite(system: System, edges: Array, rng: np.random.Generator, seeing: float = 0.0) -> Array:
    """Return σ, h₄ and the rms in each ring, (3, rings). As in pPXF, a truncated series is fitted to each profile."""
    points, sights = system.sample(PARTICLES, rng), np.linalg.qr(rng.normal(size=(VIEWS // 3, 3, 3)))[0]
    R, v = [], []
    for frame in sights:
        for axis in range(3):
            sky = points[:, :3] @ np.delete(frame, axis, 1) + seeing * rng.normal(size=(PARTICLES, 2))
            R.append(np.hypot(*sky.T))
            v.append(np.abs(points[:, 3:] @ frame[:, axis]))
    ring, speeds, found = np.digitize(np.concatenate(R), edges) - 1, np.concatenate(v), []
    for own in (speeds[ring == k] for k in range(len(edges) - 1)):
        rms = np.sqrt(np.mean(own**2))
        heights, sides = np.histogram(own / rms, np.linspace(0, 5, 101), density=True)
        middles = (sides[1:] + sides[:-1]) / 2
        _, sigma, h4 = least_squares(lambda p, x=middles, y=heights: _series(p, x) - y, [0.8, 1, 0]).x
        found.append((sigma * rms, h4, rms))
    return np.transpose(found)


def projected_mass(system: System, R: float) -> float:
    depth = np.arange(0.02, 12, 0.04)
    return float(0.04 * np.sum(system.mass(R * np.cosh(depth)) / np.cosh(depth) ** 2))


def correlated(rng: np.random.Generator, radii: Array, errors: Array) -> tuple[Array, Array]:
    """Return a covariance with these errors, and a draw from it. Of its variance, a tenth is each row's own."""
    apart = np.abs(np.subtract.outer(*[np.log(radii)] * 2))
    covariance = np.outer(errors, errors) * (0.1 * np.eye(len(radii)) + 0.5 * np.exp(-apart) + 0.4)
    return covariance, np.linalg.cholesky(covariance) @ rng.normal(size=len(radii))
