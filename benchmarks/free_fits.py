"""Measure the figures on free anisotropy in docs/accuracy.md and docs/speed.md.

    python benchmarks/free_fits.py DIRECTORY [SECTION ...]

DIRECTORY holds two N-body remnants and the Symphony profiles, which are not part of qpfit.
"""

import pickle
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import qpfit
from qpfit import Anisotropy, profiles

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests" / "fitting")]

from mocks import RADII, noisy_halo  # noqa: E402
from oracles import hernquist_density, misplaced_mass, velocity_moments  # noqa: E402
from test_free_fits import SHAPES  # noqa: E402

MERGER = "snap_nbody_merger.npy", (0.05, 2.94)


def as_particles(points: np.ndarray) -> SimpleNamespace:
    return SimpleNamespace(positions=points[:, :3], velocities=points[:, 3:], masses=None)


def remnants() -> None:
    print("Misplaced mass in %, fitted to one half and judged on the other; the mean and range of four splits")
    for path, r_range in (
        (Path(sys.argv[1]) / "snap_nbody_hierarchical.npy", (0.05, 1.83)),
        (Path(sys.argv[1]) / MERGER[0], MERGER[1]),
        (ROOT / "data" / "collapse_particles.npy", (0.065, 4.6)),
    ):
        points, found = np.load(path).astype(float), []
        for halves in ((points[::2], points[1::2]), np.array_split(points, 2)):
            for fitted, judged in (halves, halves[::-1]):
                table = qpfit.profile_particles(fitted[:, :3], fitted[:, 3:], r_range=r_range)
                fits = (
                    qpfit.fit(table),
                    qpfit.fit(table, "free"),
                    qpfit.fit(as_particles(fitted), "free", r_range=r_range),
                )
                found.append([100 * misplaced_mass(result.model, judged, r_range) for result in fits])
        whole = qpfit.fit(qpfit.profile_particles(points[:, :3], points[:, 3:], r_range=r_range), "free").model
        for name, values in zip(("one beta", "free, table", "free, particles"), np.transpose(found), strict=True):
            print(f"{path.name}, {name}: {values.mean():.1f} ({values.min():.1f} to {values.max():.1f})")
        print(f"{path.name}, free, table of all, judged on all: {100 * misplaced_mass(whole, points, r_range):.1f}")


def hosts() -> None:
    for host in ("milkyway", "group"):
        density, velocity = (
            Path(sys.argv[1]) / f"sim_symphony_{host}_000_{kind}.csv" for kind in ("density", "velocity")
        )
        speeds = qpfit.read_table(velocity, r_range=(0.005, 1))
        for anisotropy in (None, "free"):
            result = qpfit.fit(
                [density, speeds["radius", "beta"]], anisotropy, r_range=(0.005, 1), mass_scale=1 / 1453.3
            )
            r, model = np.array(speeds["radius"]), result.model
            sigma = np.median(np.abs(model.sigma_r(r) / speeds["sigma_r"] - 1)[(r > 0.01) & (r < 0.5)])
            beta = np.sqrt(np.mean((model.beta(r) - speeds["beta"]) ** 2))
            print(
                host, anisotropy, result.verdict, f"beta {beta:.3f}, rho {result.density_rms:.3f}, sigma_r {sigma:.4f}"
            )


def noise() -> None:
    true, errors = qpfit.analytic.hernquist(0, 0.5), []
    E = np.linspace(0.1, 0.9, 17)[:, None]
    L = true.circular_angular_momentum(E) * [0.2, 0.5, 0.8]
    for seed in range(40):
        table = noisy_halo(0.05, seed) | {"beta": np.random.default_rng([seed, 1]).normal(true.beta(RADII), 0.05)}
        models = (qpfit.fit(table, anisotropy).model for anisotropy in (None, "free"))
        errors.append(
            [
                (np.std(m.beta(RADII) - true.beta(RADII)), np.median(np.abs(m.df(E, L) / true.df(E, L) - 1)))
                for m in models
            ]
        )
    print(f"errors of beta and F, with four parameters and free: {np.mean(errors, axis=0).round(4).tolist()}")


def prescribed() -> None:
    for name, beta in SHAPES.items():
        model, errors = qpfit.fit(profiles.Hernquist(), beta).model, []
        for r in np.geomspace(0.01, 100, 9):
            density, radial, tangential = velocity_moments(model, r, [(0, 0), (1, 0), (0, 1)], 0.12)
            errors.append([density / hernquist_density(r) - 1, 1 - tangential / (2 * radial) - beta(r)])
        print(f"{name}: errors of the density and beta {np.abs(errors).max(axis=0)}")


def _seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        work()
        times.append(time.perf_counter() - begun)
    return float(np.median(times))


def _fit_file(path: Path) -> str:
    warnings.simplefilter("ignore", qpfit.FitWarning)
    seconds = _seconds(lambda: qpfit.fit(path, "free", r_range=(0.05, 10), progress=False), 1)
    return f"{seconds:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"


def speed() -> None:
    with tempfile.TemporaryDirectory() as directory:
        model, path = qpfit.fit(profiles.Hernquist(), Anisotropy(0, 0.5, 2)).model, Path(directory) / "halo.hdf5"
        for count in (10**5, 10**6, 10**7):
            qpfit.write_initial_conditions(path, [(model, count)], rng=1, progress=False)
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                print(f"a free fit to {count:.0e} particles: {fresh.submit(_fit_file, path).result()}")
    table = noisy_halo(0.03) | {"beta": np.random.default_rng(1).normal(SHAPES["rise and fall"](RADII), 0.03)}
    one, free = (_seconds(lambda how=how: qpfit.fit(table, how)) for how in (None, "free"))
    print(f"40 rows: four parameters {one:.3f} s, free {free:.3f} s, ratio {free / one:.1f}")
    saved = [
        pickle.dumps(qpfit.fit(Path(sys.argv[1]) / MERGER[0], how, r_range=MERGER[1]).model) for how in (None, "free")
    ]
    one, free = (_seconds(lambda text=text: pickle.loads(text).sample(10**6, rng=1), 7) for text in saved)
    print(f"1e6 particles from a new model: four parameters {one:.3f} s, free {free:.3f} s, ratio {free / one:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (speed, remnants, hosts, noise, prescribed):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
