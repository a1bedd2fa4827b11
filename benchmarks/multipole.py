"""A leapfrog integrator whose forces come from the particles' monopole and quadrupole on a radial grid. G = 1.

It shares nothing with the matrix method, and is quiet and fast enough to follow a bar from the noise of 1e6 particles.
"""

from collections.abc import Iterator

import numba
import numpy as np

SHELLS, OUTERMOST = 400, 1e4


@numba.njit(fastmath=True)
def _harmonics(x: float, y: float, z: float) -> tuple[float, float, float, float, float]:
    """Five quadratic forms whose products sum to r² r'² P₂(cos γ)."""
    root = np.sqrt(3.0)
    return (2 * z * z - x * x - y * y) / 2, root * x * z, root * y * z, root * x * y, root * (x * x - y * y) / 2


@numba.njit(fastmath=True)
def _kick_and_drift(x: np.ndarray, v: np.ndarray, mass: float, core: float, kick: float, drift: float) -> np.ndarray:
    """Returns each shell's mass and its five quadrupoles per r², before the step."""
    step = np.log1p(OUTERMOST / core) / SHELLS
    middles = core * np.expm1(step * (np.arange(SHELLS + 1) + 0.5))
    radii, places, shells = np.empty(len(x)), np.empty(len(x)), np.zeros((SHELLS + 1, 6))
    for i in range(len(x)):
        radii[i] = r = np.sqrt(x[i, 0] ** 2 + x[i, 1] ** 2 + x[i, 2] ** 2)
        places[i] = min(np.log(1 + r / core) / step, SHELLS - 1e-6)
        shell, forms = int(places[i]), _harmonics(x[i, 0] / r, x[i, 1] / r, x[i, 2] / r)
        shells[shell, 0] += mass
        for k in range(5):
            shells[shell, k + 1] += mass * forms[k]
    inner, outer = np.zeros((SHELLS + 1, 6)), np.zeros((SHELLS + 1, 6))  # sums on either side of each edge
    for edge in range(1, SHELLS + 1):
        inner[edge] = inner[edge - 1] + shells[edge - 1] * middles[edge - 1] ** 2
        inner[edge, 0] = inner[edge - 1, 0] + shells[edge - 1, 0]
        outer[SHELLS - edge] = outer[SHELLS - edge + 1] + shells[SHELLS - edge] / middles[SHELLS - edge] ** 3
    size, root = np.empty(5), np.sqrt(3.0)
    for i in range(len(x)):
        r, edge = np.sqrt(radii[i] ** 2 + (core / 5) ** 2), int(places[i])
        share, (a, b, c) = places[i] - edge, x[i]
        radial, forms = -(inner[edge, 0] * (1 - share) + inner[edge + 1, 0] * share) / r**3, _harmonics(a, b, c)
        for k in range(5):
            within = (inner[edge, k + 1] * (1 - share) + inner[edge + 1, k + 1] * share) / r**5
            size[k] = within + outer[edge, k + 1] * (1 - share) + outer[edge + 1, k + 1] * share
            radial -= 5 * within * forms[k] / r**2
        v[i, 0] += kick * (radial * a - size[0] * a + root * (size[1] * c + size[3] * b + size[4] * a))
        v[i, 1] += kick * (radial * b - size[0] * b + root * (size[2] * c + size[3] * a - size[4] * b))
        v[i, 2] += kick * (radial * c + 2 * size[0] * c + root * (size[1] * a + size[2] * b))
        for k in range(3):
            x[i, k] += drift * v[i, k]
    return shells


def quadrupoles(
    x: np.ndarray, v: np.ndarray, mass: float, core: float, step: float, steps: int, radius: float
) -> Iterator[np.ndarray]:
    """Advance x and v in place, and yield the five means of P₂ within `radius`. `core` is the resolution."""
    within = int(SHELLS * np.log1p(radius / core) / np.log1p(OUTERMOST / core))
    for done in range(steps):
        sums = _kick_and_drift(x, v, mass, core, step if done else step / 2, step)[:within].sum(axis=0)
        yield sums[1:] / sums[0]
