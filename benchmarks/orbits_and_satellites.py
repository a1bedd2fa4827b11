"""Measure the figures on satellites, unequal masses, bands and catalogues in docs/accuracy.md and docs/speed.md.

    python benchmarks/orbits_and_satellites.py [SECTION ...]

The section `stripping` needs pytreegrav, and `definitions` Colossus.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
from astropy import units as u
from systems import random_system

import qpfit

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from particle_mocks import PLUMMER_HALF_MASS, counted_bound, kroupa_masses, plummer_points
from smooth_halos import Michie

HOST_SPEED, HOST_CORE = 6.0, 3.0  # of a logarithmic host, for a satellite with G = M = 1 and a scale of about 1


def stripped(count: int, seed: int) -> list[np.ndarray]:
    """Return the points (count, 6) of a satellite at five times along an eccentric orbit."""
    from pytreegrav import Accel

    rng, softening, step = np.random.default_rng(seed), np.full(count, 0.1), 0.04
    points = random_system(rng, "none").sample(count, rng) + [60, 0, 0, 0, rng.uniform(0.3, 0.45) * HOST_SPEED, 0]
    x, v, found = points[:, :3].copy(), points[:, 3:].copy(), []
    for done in range(1, 4001):
        x += v * step / 2
        host = -(HOST_SPEED**2) * x / (np.sum(x**2, axis=1, keepdims=True) + HOST_CORE**2)
        v += step * (Accel(x, np.full(count, 1 / count), softening, method="tree", parallel=False) + host)
        x += v * step / 2
        found += [np.hstack([x, v])] * (done % 800 == 0)
    return found


def stripping() -> None:
    for seed, count in ((1, 6000), (2, 3000), (4, 6000)):
        cache = Path(tempfile.gettempdir()) / f"qpfit_stripped_{seed}_{count}.npy"
        if not cache.exists():
            np.save(cache, stripped(count, seed))
        for points in np.load(cache):
            source = points[:, :3], points[:, 3:], 1 / count
            mass, v_max = counted_bound(points, 1 / count)
            if not mass:
                print(f"run {seed}: dissolved")
                continue
            result = qpfit.fit(source, bound=True)
            found = result.estimates["bound_mass"].value / mass, result.estimates["v_max"].value / v_max
            errors = [f"{ratio - 1:+.1%}" for ratio in (*found, result.model.mass / mass)]
            advised = "bound=True" in qpfit.fit(source).message
            print(
                f"run {seed}: {mass:.0%} bound; bound mass, v_max, model: {errors}; {result.verdict}; advised {advised}"
            )


def kroupa() -> None:
    for count in (1500, 10_000):
        totals, halves, covered, good = [], [], [], []
        for seed in range(30):
            rng = np.random.default_rng([count, seed])
            masses, points = kroupa_masses(count, rng), plummer_points(count, rng)
            result = qpfit.fit((points[:, :3], points[:, 3:], masses / masses.sum()), bands=40, progress=False)
            low, high = result.band("enclosed_mass", PLUMMER_HALF_MASS)
            totals.append(result.estimates["mass"].value - 1)
            halves.append(2 * result.model.enclosed_mass(PLUMMER_HALF_MASS) - 1)
            covered.append(low < 0.5 < high)
            good.append(result.verdict == "good")
        print(
            f"{count} stars: mass {np.mean(totals):+.1%}; M(<r_half) {np.mean(halves):+.1%} with a scatter of "
            f"{np.std(halves):.1%}, covered in {np.mean(covered):.0%}; {sum(good)} good"
        )


def free_bands(count: int = 20_000, samples: int = 40) -> None:
    """The truth is that of a Michie model, or of a random system outside qpfit's family."""
    michie, shares = Michie(), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    many = michie.draw(4_000_000, 1000)
    r = np.linalg.norm(many[:, :3], axis=1)
    radial, radii = (np.sum(many[:, :3] * many[:, 3:], axis=1) / r) ** 2, np.quantile(r, shares)
    near = [np.abs(np.log(r / radius)) < 0.15 for radius in radii]
    beta = np.array([1.5 - np.sum(many[own, 3:] ** 2) / (2 * radial[own].sum()) for own in near])
    for name in ("Michie", "random"):
        covered, widths = [], []
        for seed in range(samples):
            rng = np.random.default_rng([seed, 37])
            if name == "random":
                system = random_system(rng, "none")
                beta = system.beta(radii := system.radius_holding(shares))
            points = michie.draw(count, seed) if name == "Michie" else system.sample(count, rng)
            result = qpfit.fit((points[:, :3], points[:, 3:]), "free", bands=40, progress=False)
            low, high = result.band("beta", radii)
            covered.append((low < beta) & (beta < high))
            widths.append((high - low) / 2)
        print(f"{name}: {np.mean(covered):.0%}, by radius {np.mean(covered, 0)}; widths {np.mean(widths, 0).round(3)}")


def definitions() -> None:
    from astropy.cosmology import FlatLambdaCDM
    from colossus.cosmology import cosmology
    from colossus.halo.mass_defs import changeMassDefinition

    universe = FlatLambdaCDM(67.66, 0.3111, Ob0=0.049)  # the two treat massive neutrinos differently
    cosmology.fromAstropy(universe, sigma8=0.81, ns=0.9665, cosmo_name="astropy", persistence="")
    names, worst = ["vir", "200m", "200c", "500c", "2500c"], 0.0
    for z, c, given in ((0, 10, "200c"), (1, 5, "vir"), (3, 3, "200m"), (0.3, 20, "500c")):
        law = qpfit.profiles.NFW.from_virial(1e14 * u.Msun, c, redshift=z, overdensity=given, cosmology=universe)
        found = qpfit.fit(law, redshift=z, cosmology=universe, overdensity=names).estimates
        for name in names:
            true = np.array(changeMassDefinition(1e14 * universe.h, c, z, given, name)) / [universe.h, universe.h, 1]
            worst = max(worst, np.abs([found[f"{letter}{name}"].value for letter in "mrc"] / true - 1).max())
    print(f"the worst mass, radius or concentration differs from Colossus's by {worst:.1e}")


def periods() -> None:
    for anisotropy in (None, qpfit.Anisotropy(0, 0.5, 1, 0.5)):
        model, rng = qpfit.fit(qpfit.profiles.Hernquist(), anisotropy).model, np.random.default_rng(0)
        grid, E, times = np.linspace(1e-6, 1 - 1e-6, 10_001), rng.random(10**6), {"df": [], "radial_period": []}
        L = np.interp(E, grid, model.circular_angular_momentum(grid)) * rng.random(10**6)
        for name in list(times) * 6:
            start = time.perf_counter()
            getattr(model, name)(E, L)
            times[name].append(time.perf_counter() - start)
        print(
            f"{model.anisotropy}: radial_period takes {min(times['radial_period']) / min(times['df']):.1f} times df's"
        )


def _write_gadget(path: Path, points: np.ndarray, box: float) -> None:
    with h5py.File(path, "w") as file:
        counts = [0, len(points), 0, 0, 0, 0]
        header = {"NumPart_ThisFile": counts, "NumPart_Total": counts, "MassTable": [0, 1 / 25_000, 0, 0, 0, 0]}
        file.create_group("Header").attrs.update(header | {"BoxSize": box, "Time": 0.0})
        file["PartType1/Coordinates"], file["PartType1/Velocities"] = points[:, :3], points[:, 3:]


def _timed_batch(*arguments: object) -> tuple[float, float]:
    """Return the seconds that it took, and the megabytes of the largest process so far."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "qpfit", "batch", *map(str, arguments), "--no-progress"], check=False)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


def box(halos: int = 300, total: int = 10**7, side: float = 3000.0, radius: float = 20.0) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Another process writes the files, since a child's peak memory starts from its parent's.
        code = f"import orbits_and_satellites as b; b.write_box({name!r}, {halos}, {total}, {side}, {radius})"
        writer = subprocess.Popen(
            ["sh", "-c", '"$0" -c "$1" &', sys.executable, code], cwd=Path(__file__).parent, stdout=subprocess.PIPE
        )
        writer.communicate()
        apart = _timed_batch(*sorted(folder.glob("halo_*.hdf5")), "-o", folder / "apart")
        together = _timed_batch(folder / "box.hdf5", "--centers", folder / "centers.csv", "-o", folder / "together")
    print(f"files {apart[0]:.0f} s, {apart[1]:.0f} MB; box {together[0]:.0f} s, {together[1]:.0f} MB")


def write_box(name: str, halos: int, total: int, side: float, radius: float) -> None:
    folder, rng = Path(name), np.random.default_rng(0)
    centers, points = rng.uniform(0, side, (halos, 3)), []
    for number, center in enumerate(centers):
        own = plummer_points(25_000, rng)
        own = own[np.linalg.norm(own[:, :3], axis=1) < radius] + [*center, 0, 0, 0]
        own[:, :3] %= side
        points.append(own.astype("f4"))
        _write_gadget(folder / f"halo_{number}.hdf5", points[-1], side)
    field = total - sum(map(len, points))
    points.append(np.hstack([rng.uniform(0, side, (field, 3)), rng.normal(size=(field, 3))]).astype("f4"))
    _write_gadget(folder / "box.hdf5", rng.permutation(np.vstack(points)), side)
    table = np.column_stack([centers, np.full(halos, radius)])
    np.savetxt(folder / "centers.csv", table, delimiter=",", header="x,y,z,radius", comments="")


SECTIONS = stripping, kroupa, free_bands, definitions, periods, box

if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{section.__name__}", flush=True)
            section()
