"""Particles made and judged without qpfit. G = 1."""

import numpy as np

PLUMMER_HALF_MASS = (2 ** (2 / 3) - 1) ** -0.5


def _directions(count, rng):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def plummer_points(count, rng):
    """(count, 6), for a mass and a scale of 1. The squared share of the escape speed has a beta distribution."""
    r = (rng.random(count) ** (-2 / 3) - 1) ** -0.5
    speed = np.sqrt(2 * rng.beta(1.5, 4.5, count)) * (1 + r**2) ** -0.25
    return np.hstack([r[:, None] * _directions(count, rng), speed[:, None] * _directions(count, rng)])


def kroupa_masses(count, rng):
    """From 0.08 to 100, with slopes of 1.3 and 2.3 on either side of 0.5."""
    mass = np.geomspace(0.08, 100, 4000)
    number = np.cumsum(mass * (mass / 0.5) ** np.where(mass < 0.5, -1.3, -2.3))
    return np.interp(rng.random(count), number / number[-1], mass)


def counted_bound(points, mass):
    """The bound mass and its v_max, by direct summation about the most bound particles; zeros if it has dissolved."""
    x, v = points[:, :3], points[:, 3:]
    inverse = np.array([1 / np.hypot(np.linalg.norm(x - own, axis=1), 0.02) for own in x], dtype="f4")
    np.fill_diagonal(inverse, 0)
    bound = np.ones(len(x), bool)
    for _ in range(200):
        psi = mass * (inverse @ bound.astype("f4"))
        core = np.argsort(-psi * bound)[: max(min(bound.sum() // 4, 200), 30)]
        before, bound = bound, np.sum((v - np.mean(v[core], axis=0)) ** 2, axis=1) / 2 < psi
        if np.array_equal(before, bound):
            break
    if bound.sum() < 100:
        return 0.0, 0.0
    r = np.sort(np.linalg.norm(x[bound] - x[core].mean(axis=0), axis=1))
    return mass * bound.sum(), np.sqrt(np.max((mass * np.arange(1, len(r) + 1) / r)[20:]))


def with_stream(points, count, rng):
    """Add debris: two cold arms that leave the satellite ever faster."""
    along = rng.choice([-1, 1], count) * rng.uniform(4, 80, count)
    x = np.column_stack([along, 0.002 * along**2, 0 * along]) + rng.normal(scale=1.5, size=(count, 3))
    v = np.column_stack([0.6 * np.sign(along) + 0.03 * along, 0.04 * along, 0 * along]) + rng.normal(
        scale=0.1, size=(count, 3)
    )
    return np.vstack([points, np.hstack([x, v])])
