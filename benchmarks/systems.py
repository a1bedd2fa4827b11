"""Equilibria from outside qpfit's family, made without qpfit, by brute force. G = 1.

F = f(E) L^(−2β₀) (1 + L²/L₀²)^(β₀ − β∞), the form of Wojtak et al. (2008), has no separable augmented density. f(E) is
found by Richardson–Lucy iteration, so that F gives a double power law in the potential.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

Array = np.ndarray
T = np.arange(-9, 9.01, 0.1)  # ln r, and the label of the energy ψ(r)
FINE = np.arange(-16, 34.01, 0.02)
S_EDGES = np.append(0, np.geomspace(2e-4, 18, 160))  # of an orbit's label, beyond the ln r where it is
ANGLE_EDGES = np.pi / 2 * np.linspace(0, 1, 65) ** 2  # from the radial direction
ROUNDS, MATCHED = 300, 0.005


def double_power_law(scale: float, alpha: float, beta: float, gamma: float) -> Callable[[Array], Array]:
    return lambda r: (r / scale) ** -gamma * (1 + (r / scale) ** alpha) ** ((gamma - beta) / alpha)


def enclosed(density: Callable[[Array], Array]) -> Array:
    """On FINE."""
    shells = 4 * np.pi * np.exp(3 * FINE) * density(np.exp(FINE))
    return cumulative_simpson(shells, x=FINE, initial=shells[0] * 0.02 / np.log(shells[1] / shells[0]))


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass
class System:
    """A tracer of unit mass, which has `own_share` of that as gravitating mass, beside a host's M on FINE."""

    law: Callable[[Array], Array]
    own_share: float
    host: Array
    beta0: float
    beta_inf: float
    turn: float  # the radius whose circular orbit has L₀

    def __post_init__(self) -> None:
        own = enclosed(self.law)
        self.norm, self.own = 1 / own[-1], own / own[-1]
        self.total = self.own_share * self.own + self.host
        self.depth = CubicSpline(FINE, cumulative_simpson(self.total / np.exp(FINE), x=FINE, initial=0))
        labels = T[:, None] + _middles(S_EDGES)
        speed = self._speed(T[:, None], labels)
        L = np.exp(T)[:, None, None] * speed[..., None] * np.sin(_middles(ANGLE_EDGES))
        L0 = np.sqrt(self.turn * self.mass(self.turn))
        of_L = L ** (-2 * self.beta0) * (1 + (L / L0) ** 2) ** (self.beta0 - self.beta_inf)
        volume = 4 * np.pi / 3 * np.diff(self._speed(T[:, None], T[:, None] + S_EDGES) ** 3)
        cells = volume[..., None] * of_L * -np.diff(np.cos(ANGLE_EDGES))
        self.cells = cells * self._energy_function(cells.sum(axis=2), labels)[..., None]  # (radii, labels, angles)

        density = self.cells.sum(axis=(1, 2))
        self.is_matched = bool(np.abs(density / self.density(np.exp(T)) - 1)[np.abs(T) < 4.5].max() < MATCHED)
        squares = np.einsum("rsa,rs->ra", self.cells, speed**2) / density[:, None]
        radial = squares @ np.cos(_middles(ANGLE_EDGES)) ** 2
        self._log_squares = CubicSpline(T, np.log([radial, squares.sum(axis=1) - radial]), axis=1)

    def _speed(self, log_r: Array, label: Array) -> Array:
        return np.sqrt(2 * np.maximum(self.depth(label) - self.depth(log_r), 0))

    def _energy_function(self, volumes: Array, labels: Array) -> Array:
        """f at the labels (radii, labels)."""
        nodes = np.arange(T[0], labels.max() + 0.2, 0.1)
        share, below = np.modf((labels - nodes[0]) / 0.1)
        below, target = below.astype(int), self.density(np.exp(T))

        def at_labels(log_f: Array) -> Array:
            return np.exp(log_f[below] * (1 - share) + log_f[below + 1] * share)

        def gathered(values: Array) -> Array:
            sides = ((below, 1 - share), (below + 1, share))
            return sum(np.bincount(at.ravel(), (values * weight).ravel(), len(nodes)) for at, weight in sides) + 1e-300

        near = np.log(target / volumes[:, _middles(S_EDGES) < 1].sum(axis=1))
        log_f = np.interp(nodes, T, near) + np.maximum(nodes - T[-1], 0) * (near[-1] - near[-11])
        for _ in range(ROUNDS):
            parts = volumes * at_labels(log_f) / target[:, None]
            log_f += 1.5 * np.log(gathered(parts / parts.sum(axis=1, keepdims=True)) / gathered(parts))
        return at_labels(log_f)

    def density(self, r: Array) -> Array:
        return self.norm * self.law(r)

    def mass(self, r: Array | float) -> Array:
        """All that gravitates."""
        return np.exp(np.interp(np.log(r), FINE, np.log(self.total)))

    def radius_holding(self, share: Array | float) -> Array:
        return np.exp(np.interp(share, self.own, FINE))

    def sigma_r(self, r: Array) -> Array:
        return np.exp(self._log_squares(np.clip(np.log(r), T[0], T[-1]))[0] / 2)

    def beta(self, r: Array) -> Array:
        radial, tangential = self._log_squares(np.clip(np.log(r), T[0], T[-1]))
        return 1 - np.exp(tangential - radial) / 2

    def projected(self, role: str, R: Array) -> Array:
        depth = np.arange(0.02, 12, 0.04)
        r, across = R[:, None] * np.cosh(depth), np.cosh(depth) ** -2
        light = 0.08 * self.density(r) * r
        if role == "surface_density":
            return light.sum(axis=1)
        tangential = {"sigma_los": across, "sigma_pmr": 1 - across, "sigma_pmt": 1.0}[role]
        return np.sqrt(
            np.sum(light * self.sigma_r(r) ** 2 * (1 - self.beta(r) * tangential), axis=1) / light.sum(axis=1)
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, 6)."""
        r = self.radius_holding(rng.uniform(*np.interp(T[[0, -1]], FINE, self.own), count))
        rows = np.clip(((np.log(r) - T[0]) / 0.1 + rng.random(count)).astype(int), 0, len(T) - 1)
        cell = np.empty(count, int)
        for row in np.unique(rows):
            weights = self.cells[row].ravel()
            cell[rows == row] = rng.choice(len(weights), np.sum(rows == row), p=weights / weights.sum())
        label, angle = (
            rng.uniform(edges[index], edges[index + 1])
            for edges, index in zip((S_EDGES, ANGLE_EDGES), np.unravel_index(cell, self.cells.shape[1:]), strict=True)
        )
        outward = _directions(rng.normal(size=(count, 3)))
        sideways = _directions(np.cross(outward, rng.normal(size=(count, 3))))
        direction = (np.cos(angle) * rng.choice([-1, 1], count))[:, None] * outward + np.sin(angle)[:, None] * sideways
        return np.hstack([r[:, None] * outward, self._speed(np.log(r), np.log(r) + label)[:, None] * direction])


def _directions(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def random_system(rng: np.random.Generator, host: str) -> System:
    """`host` is "none", "beside" for a modest one, or "dark" for one in which the tracer is massless."""
    while True:
        gamma, other = rng.choice([0.0, rng.uniform(0.3, 1.5)], p=[0.35, 0.65]), np.zeros(len(FINE))
        law = double_power_law(1.0, rng.uniform(1, 2) if gamma else 2.0, rng.uniform(4, 6), gamma)
        if host != "none":
            shape = rng.uniform([1, 1, 3, 0], [6, 1.5, 4, 1.2])
            other = enclosed(double_power_law(*shape))
            other *= rng.uniform(0.15, 0.6) / np.interp(0, FINE, other)
        beta0 = rng.uniform(-0.5, max(gamma / 2 - 0.15, 0) - 0.2 * (host != "none" and not gamma))
        beta_inf = np.clip(beta0 + rng.uniform(-0.3, 0.9), -0.7, 0.7)
        system = System(law, float(host != "dark"), other, beta0, beta_inf, 10 ** rng.uniform(-0.7, 0.2))
        if system.is_matched:
            return system
