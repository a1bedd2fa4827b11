"""Measure the figures on systems of several parts in docs/accuracy.md and docs/speed.md.

    python benchmarks/galaxies.py [bar] [evolution] [snapshots] [speed]

All sections take about ten minutes.
"""

import sys
import tempfile
import time
import warnings

import numba
import numpy as np
from astropy import units as u
from astropy.table import Table
from loky import ProcessPoolExecutor
from multipole import quadrupoles
from systems import System, double_power_law, enclosed

import qpfit
from qpfit import Anisotropy, Mass, Population, profiles
from qpfit.numerics.processes import ONE_THREAD
from qpfit.units import G

CRITICAL_DENSITY = 3 * 0.07**2 / (8 * np.pi * G)  # Msun/kpc³, qpfit's default


def bar() -> None:
    """Two halves of a Hernquist sphere, of different anisotropy, with the forces of their monopole and quadrupole."""
    half, betas = profiles.Hernquist(0.5), {"radial": Anisotropy(0, 0.55, 0.05), "milder": Anisotropy(0, 0.25, 0.05)}
    system = qpfit.fit_system({name: Population(half, beta) for name, beta in betas.items()}).system
    alone = [f"{model.growth_rate():.3f}" for model in system.populations.values()]
    print(f"predicted rate {system.growth_rate():.3f}; with the other half fixed, {' and '.join(alone)}")
    for seed in (1, 2):
        p = qpfit.Particles.join(
            [model.sample(200_000, rng=[seed, i]) for i, model in enumerate(system.populations.values())]
        )
        t = 0.02 * np.arange(2500)
        size = np.linalg.norm(
            list(quadrupoles(p.positions, p.velocities, p.masses[0], 0.02, 0.02, len(t), 0.8)), axis=1
        )
        linear = (size > 0.012) & (np.maximum.accumulate(size) < 0.05)
        print(f"seed {seed}: rate {np.polyfit(t[linear], np.log(size[linear]), 1)[0]:.3f}", flush=True)


@numba.njit(fastmath=True, parallel=True)
def _pair_forces(x: np.ndarray, mass: np.ndarray, softening2: np.ndarray) -> np.ndarray:
    """x is (3, n). Each pair has Plummer's kernel, with the larger of its two softenings."""
    found = np.empty_like(x)
    for i in numba.prange(len(mass)):
        ax = ay = az = np.float32(0)
        for j in range(len(mass)):
            dx, dy, dz = x[0, j] - x[0, i], x[1, j] - x[1, i], x[2, j] - x[2, i]
            d2 = dx * dx + dy * dy + dz * dz + max(softening2[i], softening2[j])
            pull = mass[j] / (d2 * np.sqrt(d2))
            ax, ay, az = ax + pull * dx, ay + pull * dy, az + pull * dz
        found[0, i], found[1, i], found[2, i] = ax, ay, az
    return found


def evolution() -> None:
    """Stars, a halo and a black hole, by direct summation to t = 16."""
    shares, softenings, step = np.array([0.03, 0.1, 0.25, 0.5, 0.75]), {4: 0.1, 1: 0.6, 5: 0.1}, 0.04
    stars, halo = profiles.Hernquist(1, 1, truncation=20), profiles.Hernquist(5, 3, truncation=30)
    for label, own in (("two softenings", (0.1, 0.6)), ("fitted with the stars' softening for all", (0.1, 0.1))):
        parts = {
            "stars": Population(stars, Anisotropy(0, 0.2, 2), softening=own[0]),
            "halo": Population(halo, softening=own[1]),
        }
        system = qpfit.fit_system(parts | {"hole": Mass(qpfit.PointMass(0.005))}).system
        with tempfile.TemporaryDirectory() as folder:
            system.write(f"{folder}/a.npy", {"stars": 4000, "halo": 16_000}, rng=1, progress=False)
            rows = np.load(f"{folder}/a.npy")
        x, v, mass = (np.ascontiguousarray(a, np.float32) for a in (rows[:, :3].T, rows[:, 3:6].T, rows[:, 6]))
        types, radii = rows[:, 8].astype(int), []
        softening2 = np.array([softenings[number] ** 2 for number in types], np.float32)
        force = _pair_forces(x, mass, softening2)
        for _ in range(400):
            v += step / 2 * force
            x += step * v
            force = _pair_forces(x, mass, softening2)
            v += step / 2 * force
            centre = x[:, types == 5]
            for size in (2, 1, 1):
                centre = x[:, np.linalg.norm(x - centre, axis=0) < size].mean(axis=1, keepdims=True)
            r = np.linalg.norm(x - centre, axis=0)
            radii.append([np.quantile(r[types == number], shares) for number in (4, 1)])
        print(label)
        for name, found, count in zip(("stars", "halo"), np.mean(radii[200:], axis=0), (4000, 16_000), strict=True):
            model, grid = system[name], np.geomspace(0.01, 100, 2000)
            true = np.interp(shares, model.enclosed_mass(grid) / model.mass, grid)
            noise = np.sqrt(shares * (1 - shares) / count) * model.mass / (4 * np.pi * true**3 * model.density(true))
            print(
                f"  {name}: off by {(100 * (found / true - 1)).round(1)}%, with a noise of {(100 * noise).round(1)}%",
                flush=True,
            )


def _snapshot(seed: int) -> tuple[float, bool, float, str]:
    """Dark matter, stars and gas from outside qpfit's family, in units of 1e12 Msun and 30 kpc. Half are cut out."""
    warnings.simplefilter("ignore", qpfit.FitWarning)
    rng = np.random.default_rng(seed)
    scale, gamma, beta = rng.uniform(0.8, 1.6), rng.uniform(0.7, 1.3), rng.uniform(3.5, 4)
    laws = {
        1: (double_power_law(scale, 1, beta, gamma), 1.0, int(10 ** rng.uniform(3.3, 4.3))),
        4: (double_power_law(rng.uniform(0.06, 0.15), 1, 4, 1), rng.uniform(0.01, 0.05), 1500),
        0: (double_power_law(rng.uniform(0.8, 2), 1.5, 4, 0.3), rng.uniform(0.05, 0.15), 2000),
    }
    masses = {number: mass * enclosed(law) / enclosed(law)[-1] for number, (law, mass, _) in laws.items()}
    rows = []
    for number, (law, mass, count) in laws.items():
        others = sum(curve for other, curve in masses.items() if other != number)
        points = System(law, mass, others, -0.2 * (number == 0), 0.3 * (number != 0), 1.0).sample(count, rng)
        points *= np.repeat([30, np.sqrt(G * 1e12 / 30)], 3)
        rows.append(np.column_stack([points, np.full(count, 1e12 * mass / count), np.full(count, number)]))
    rows = np.vstack(rows)
    rows = rows[np.argsort(r := np.linalg.norm(rows[:, :3], axis=1))]
    r, within = np.sort(r), np.cumsum(rows[:, 6])
    last = np.flatnonzero(within > 200 * CRITICAL_DENSITY * 4 / 3 * np.pi * r**3)[-1]
    grid = 30 * np.exp(np.arange(-16, 34.01, 0.02))
    excess = np.log(1e12 * sum(masses.values()) / (200 * CRITICAL_DENSITY * 4 / 3 * np.pi * grid**3))
    true = np.interp(0, excess[::-1], grid[::-1]) / (30 * scale * (2 - gamma) / (beta - 2))
    names, units = ("x", "y", "z", "vx", "vy", "vz", "mass", "type"), [u.kpc] * 3 + [u.km / u.s] * 3 + [u.Msun, None]
    table = Table(rows[r < (2 * r[last] if seed % 2 else np.inf)], names=names, units=units)
    result = qpfit.fit_system(table, progress=False)
    m200, found = result.estimates["m200"].value, result.estimates["concentration"]
    return m200 / within[last] - 1, found.low < true < found.high, found.value / true - 1, result.verdict


def snapshots() -> None:
    with ProcessPoolExecutor(2, env=ONE_THREAD) as pool:
        *numbers, verdicts = zip(*pool.map(_snapshot, range(60)), strict=True)
    offsets, holds, errors = np.abs(numbers)
    print(f"M200 against the count: rms {np.sqrt(np.mean(offsets**2)):.2%}, at most {offsets.max():.2%}")
    print(f"  within 2% in {np.sum(offsets < 0.02)} of {len(offsets)}")
    print(f"the concentration: rms error {np.sqrt(np.mean(errors**2)):.1%}; its interval holds {holds.mean():.0%}")
    print({verdict: verdicts.count(verdict) for verdict in set(verdicts)})


def speed() -> None:
    rng = np.random.default_rng(0)
    for count in (2, 3, 5):
        ratios = []
        for _ in range(15):
            laws = [profiles.Hernquist(mass, mass * rng.uniform(0.8, 1.2)) for mass in 2.0 ** np.arange(count)]
            beta, begun = Anisotropy(0, 0.25, rng.uniform(1, 2), 0.7), time.perf_counter()
            qpfit.fit(laws[0], beta)
            middle = time.perf_counter()
            qpfit.fit_system({str(i): Population(law, beta) for i, law in enumerate(laws[::-1])})
            ratios.append((time.perf_counter() - middle) / (middle - begun) / count)
        print(f"{count} laws: each takes {np.median(ratios):.2f} times a fit to one law alone")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (bar, evolution, snapshots, speed):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{section.__name__}", flush=True)
            section()
