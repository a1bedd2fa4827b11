"""Faint satellites from outside qpfit's family, seen through the Milky Way's disc and halo."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy import units as u
from systems import System, random_system

import qpfit

DISTANCE, HALF_LIGHT, G = 40.0, 60.0, 4.300917e-3  # kpc, pc, and pc (km/s)²/Msun
DEGREES = np.degrees(1e-3 / DISTANCE)  # of one pc
CENTRE = 150.0, 0.0
OPTIONS = {"distance": DISTANCE * u.kpc, "halo": "fit", "self_gravity": False, "center": CENTRE, "progress": False}


@cache
def _system(number: int) -> tuple[System, float, float]:
    """With its projected half-light radius and its dispersion."""
    rng = np.random.default_rng([number, 7])
    system = random_system(rng, "dark")
    points = system.sample(100_000, rng)
    return system, float(np.median(np.hypot(*points[:, :2].T))), float(points[:, 5].std())


@dataclass
class Satellite:
    system: System
    length: float  # pc, and km/s, of the system's units
    speed: float
    systemic: float
    is_member: np.ndarray
    stars: dict[str, np.ndarray]
    tracer: Any

    def mass(self, r: float) -> float:
        """In Msun, within r in pc."""
        return float(self.system.mass(r / self.length) * self.length * self.speed**2 / G)

    def fit(self, **options: Any) -> qpfit.FitResult:
        return qpfit.fit([self.tracer, self.stars], "fit", **OPTIONS | options)


def _on_sky(offsets: np.ndarray) -> dict[str, np.ndarray]:
    return {"ra": CENTRE[0] + DEGREES * offsets[:, 0], "dec": CENTRE[1] + DEGREES * offsets[:, 1]}


def _in_disc(rng: np.random.Generator, count: int, reach: float) -> np.ndarray:
    R, angle = reach * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([R * np.cos(angle), R * np.sin(angle)])


def satellite(seed: int, members: int, total: int, sigma: float = 3.0, error: float = 1.5) -> Satellite:
    """An odd seed has photometry, and an even one a Plummer law of the right size, whatever the true shape."""
    rng, (system, half, spread) = np.random.default_rng([seed, total]), _system(seed % 12)
    length, speed, reach = HALF_LIGHT / half, sigma / spread, HALF_LIGHT * rng.uniform(3, 5)
    points = system.sample(2000, rng) * np.repeat([length, speed], 3)
    points = points[np.hypot(*points[:, :2].T) < reach]
    systemic, count = rng.choice([-1, 1]) * rng.uniform(40, 250), total - members
    in_disc = rng.random(count) < rng.uniform(0.4, 0.8)
    disc, halo = (
        rng.normal(rng.uniform(-30, 30), rng.uniform(30, 50), count),
        rng.normal(rng.uniform(-60, 60), 110, count),
    )
    errors = error * rng.lognormal(0, 0.3, total)
    v = rng.normal(np.append(systemic + points[:members, 5], np.where(in_disc, disc, halo)), errors)
    stars = _on_sky(np.vstack([points[:members, :2], _in_disc(rng, count, reach)]))
    photometry = qpfit.read_stars(_on_sky(np.vstack([points[-1000:, :2], _in_disc(rng, 300, reach)])))
    tracer = photometry if seed % 2 else qpfit.profiles.Plummer(scale=HALF_LIGHT * u.pc)
    stars |= {"v_los": v, "v_los_error": errors}
    return Satellite(system, length, speed, systemic, np.arange(total) < members, stars, tracer)
