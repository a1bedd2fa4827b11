"""Two self-consistent models whose F is known, and which lie outside qpfit's family of one β(r).

Each gives `draw(count, seed)`, points (count, 6), and `df(points)`. G = M = 1.
"""

import numpy as np
from scipy.integrate import solve_ivp

Points = np.ndarray


def error_of_f(model, points: Points, true: np.ndarray) -> float:
    """The median over particles that were not fitted, each at its own position and velocity."""
    x, v = points[:, :3], points[:, 3:]
    E = model.psi(np.linalg.norm(x, axis=1)) - np.sum(v**2, axis=1) / 2
    return float(np.median(np.abs(model.df(E, np.linalg.norm(np.cross(x, v), axis=1)) / true - 1)))


class Michie:
    """F ∝ exp(−L²/2r_a²) (e^E − 1), for σ = 1 and King's radius 1, then scaled to a mass of 1."""

    def __init__(self, depth: float = 6.0, r_a: float = 6.0) -> None:
        self.r_a, (x, w) = r_a, np.polynomial.legendre.leggauss(48)
        self.nodes, self.weights = (x + 1) / 2, w / 2
        self.norm = 9 / (4 * np.pi * self._density(0.0, depth))

        def poisson(r: float, y: np.ndarray) -> list[float]:
            return [-y[1] / r**2, 4 * np.pi * r**2 * self.norm * self._density(r, max(y[0], 0))]

        def edge(r: float, y: np.ndarray) -> float:
            return y[0]

        edge.terminal = True
        self.solution = solve_ivp(
            poisson, (1e-4, 1e4), [depth, 3e-12], events=edge, dense_output=True, rtol=1e-10, atol=1e-14
        )
        self.edge, self.mass = self.solution.t[-1], self.solution.y[1, -1]

    def _f(self, r: np.ndarray, psi: np.ndarray, speed: np.ndarray, cosine: np.ndarray) -> np.ndarray:
        tangential = (r * speed / self.r_a) ** 2 * (1 - cosine**2) / 2
        return np.exp(-tangential) * np.expm1(np.maximum(psi - speed**2 / 2, 0))

    def _density(self, r: float, psi: float) -> float:
        speed = np.sqrt(2 * psi) * self.nodes
        mean = self._f(r, psi, speed[:, None], self.nodes) @ self.weights
        return 4 * np.pi * np.sqrt(2 * psi) * (speed**2 * mean) @ self.weights

    def _psi(self, r: np.ndarray) -> np.ndarray:
        return np.maximum(self.solution.sol(np.clip(r, 1e-4, self.edge))[0], 0)

    def draw(self, count: int, seed: int) -> Points:
        rng, grid = np.random.default_rng(seed), np.geomspace(1e-3, self.edge, 4000)
        r = np.interp(rng.random(count) * self.mass, self.solution.sol(grid)[1], grid)
        psi, speed, cosine, left = self._psi(r), np.empty(count), np.empty(count), np.arange(count)
        trial = np.sqrt(2 * psi)[:, None] * np.linspace(0, 1, 30)
        peak = 1.1 * np.max(trial**2 * np.expm1(psi[:, None] - trial**2 / 2), axis=1)
        while len(left):
            speed[left], cosine[left] = np.sqrt(2 * psi[left]) * rng.random(len(left)), rng.uniform(-1, 1, len(left))
            chance = speed[left] ** 2 * self._f(r[left], psi[left], speed[left], cosine[left])
            left = left[rng.random(len(left)) * peak[left] > chance]
        radial, other = rng.normal(size=(2, count, 3))
        across = np.cross(radial, other)
        radial, across = (axis / np.linalg.norm(axis, axis=1, keepdims=True) for axis in (radial, across))
        v = speed[:, None] * (cosine[:, None] * radial + np.sqrt(1 - cosine**2)[:, None] * across)
        return np.hstack([r[:, None] * radial, v / np.sqrt(self.mass)])

    def df(self, points: Points) -> np.ndarray:
        x, v = points[:, :3], points[:, 3:] * np.sqrt(self.mass)
        r, speed = np.linalg.norm(x, axis=1), np.linalg.norm(v, axis=1)
        return self.norm * np.sqrt(self.mass) * self._f(r, self._psi(r), speed, np.sum(x * v, axis=1) / (r * speed))


class DoublePowerLaw:
    """AGAMA's function of the actions, in its own potential: a cusp, with radial orbits outside."""

    def __init__(self) -> None:
        import agama

        shape = {"type": "DoublePowerLaw", "J0": 1, "slopeIn": 1.5, "slopeOut": 5.5, "steepness": 1.2}
        shape |= {"coefJrIn": 1.3, "coefJzIn": 0.85, "coefJrOut": 0.7, "coefJzOut": 1.15}
        self.function = agama.DistributionFunction(mass=1, **shape)
        grid = {"rminSph": 1e-3, "rmaxSph": 1e3, "sizeRadialSph": 40, "lmaxAngularSph": 0}
        model = agama.SelfConsistentModel(**grid, verbose=False)
        start = agama.Density(type="Dehnen")
        model.components = [agama.Component(df=self.function, density=start, disklike=False, **grid)]
        for _ in range(10):
            model.iterate()
        self.agama, self.actions = agama, agama.ActionFinder(model.potential)
        self.galaxy = agama.GalaxyModel(model.potential, self.function)

    def draw(self, count: int, seed: int) -> Points:
        """AGAMA's own draws are quasi-random, so these are a random part of more."""
        self.agama.setRandomSeed(seed + 1)
        points = self.galaxy.sample(max(4 * count, 100_000))[0]
        return points[np.random.default_rng(seed).choice(len(points), count, replace=False)]

    def df(self, points: Points) -> np.ndarray:
        return self.function(self.actions(points))
