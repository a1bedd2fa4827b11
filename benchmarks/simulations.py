"""Check initial conditions that are softened, refined, or made of several components.

python benchmarks/simulations.py [softening] [galaxy] [refine] [host]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from nbody import evolve

import qpfit
from qpfit import profiles
from qpfit.profiles.softening import SPLINE_RADIUS


def lagrangian_drift(
    rows: np.ndarray, watched: np.ndarray, fractions: list[float], softening: float, step: float, end: float
) -> None:
    """Evolve rows of x, v and mass, and print how the radii that hold these fractions of the watched particles move."""
    x, v, masses = rows[:, :3].copy(), rows[:, 3:6].copy(), rows[:, 6].copy()

    def radii() -> np.ndarray:
        centre = np.median(x[watched], axis=0)
        for reach in (3.0, 2.0, 1.0, 1.0):
            centre = x[watched & (np.linalg.norm(x - centre, axis=1) < reach)].mean(axis=0)
        return np.quantile(np.linalg.norm(x[watched] - centre, axis=1), fractions)

    steps = round(end / step)
    history = np.array([radii(), *(radii() for _ in evolve(x, v, masses, SPLINE_RADIUS * softening, step, steps))])
    # The shot noise of a quantile, from the slope of a Hernquist sphere's M(r). A mirror pair counts once.
    f = np.array(fractions)
    noise = np.sqrt((1 - f) / (f * watched.sum() / 2)) / (2 * (1 - np.sqrt(f)))
    drift = history[steps // 2 :].mean(axis=0) / history[0] - 1
    print(f"  fractions {fractions}: drift % {np.round(100 * drift, 1)}, noise % {np.round(100 * noise, 1)}")
    print(f"  at the end % {np.round(100 * (history[-1] / history[0] - 1), 1)}", flush=True)


def written(components: list[tuple]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        qpfit.write_initial_conditions(Path(folder) / "ics.npy", components, rng=1, quiet_start=True, progress=False)
        return np.load(Path(folder) / "ics.npy")


def softening() -> None:
    length, count = 0.3, 30_000
    for name, options in (("softened", {"softening": length, "softening_kernel": "spline"}), ("unsoftened", {})):
        print(f"Hernquist, {name}, run with a softening of {length}")
        rows = written([(qpfit.fit(profiles.Hernquist(), **options).model, count)])
        lagrangian_drift(rows, np.ones(count, bool), [0.01, 0.03, 0.1, 0.3], length, 0.125, 20)


def galaxy() -> None:
    stars, halo, hole = profiles.Hernquist(1, 1), profiles.NFW(20, 10, truncation=200), profiles.PointMass(0.002)
    for name, gravity, star_count, halo_count, refine in (
        ("heavy halo particles", {}, 2000, 5000, None),
        ("softened and refined", {"softening": 0.1, "softening_kernel": "spline"}, 4000, 16_000, 5),
    ):
        print(f"Galaxy with {name}")
        star_model = qpfit.fit(stars, qpfit.Anisotropy(0, 0.3, 2), external=[halo, hole], **gravity).model
        halo_model = qpfit.fit(halo, external=[stars, hole], **gravity).model
        rows = written([(star_model, star_count, "star"), (halo_model, halo_count, {"refine": refine})])
        lagrangian_drift(rows, rows[:, 8] == 4, [0.1, 0.25, 0.5, 0.75], 0.1, 0.05, 24)


def refine() -> None:
    count = 10_000_000
    for beta in (0.0, 0.5):
        model, radius = qpfit.fit(profiles.Hernquist(), qpfit.Anisotropy(beta)).model, 1 / 9  # it holds 1% of the mass
        start, particles = time.process_time(), model.sample(count, rng=1, refine=radius)
        seconds, r = time.process_time() - start, np.linalg.norm(particles.positions, axis=1)
        print(f"beta = {beta}: {np.mean(r < radius) / 0.01:.2f} times the particles inside; {seconds:.0f} s")
        edges = np.geomspace(0.01, 100, 21)
        table = qpfit.profile_particles(particles, center=[0, 0, 0], bulk_velocity=[0, 0, 0], bins=edges)
        nodes = np.geomspace(edges[:-1], edges[1:], 201)
        mass, pressure = (np.trapezoid(model.moment(n, 0, nodes) * nodes**2, nodes, axis=0) for n in (0, 1))
        truth = {"density": 3 * mass / np.diff(edges**3), "sigma_r": np.sqrt(pressure / mass), "beta": beta}
        for name, expected in truth.items():
            error = np.array(table[f"{name}_error"])
            pulls = (np.array(table[name]) - expected) / error
            print(f"  {name}: chi2 {pulls @ pulls:.1f} for {len(pulls)} shells, mean pull {pulls.mean():+.2f}")


def host() -> None:
    from astropy import units as u
    from galpy.potential.mwpotentials import McMillan17

    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = qpfit.fit(profiles.Hernquist(1e9 * u.Msun, 5 * u.kpc), external=McMillan17, self_gravity=False)
    print(f"McMillan17 as a host: {time.process_time() - start:.1f} s. {result.message}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (softening, galaxy, refine, host)}
    for word in sys.argv[1:] or checks:
        checks[word]()
