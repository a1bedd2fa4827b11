"""Measure the figures on several tracers in one potential, in docs/accuracy.md and docs/speed.md.

    python benchmarks/tracers.py DIRECTORY [SECTION ...]

DIRECTORY holds mocks/ with the dwarfs of two populations and stars/ with Fornax, which are not part of qpfit. All
sections take about an hour on two cores.
"""

import resource
import sys
import tempfile
import time
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.table import Table
from ellipticals import elliptical
from masses import each
from systems import FINE, System, double_power_law, enclosed

import qpfit
from qpfit import Mass, Population
from qpfit.cli import main

DWARF_HALOS = {"cusp": (6.4e7, 1), "core": (4e8, 0)}  # ρ₀ in Msun/kpc³ and γ; the scale is 1 kpc
HALF_LIGHT = np.array([0.185, 0.433]) * u.kpc
BANDS = 100
FORNAX = """
distance = "147 kpc"
anisotropy = "fit"
self_gravity = false
complete = true
bands = 400

[part.halo]
mass = "fit"

[[part.poor.table]]
path = "{path}"
stars = true
select = {{ Target = "For*", "<SigMg>" = ":0.55" }}

[[part.rich.table]]
path = "{path}"
stars = true
select = {{ Target = "For*", "<SigMg>" = "0.55:" }}
"""


def _rows(halo: str, sample: int) -> np.ndarray:
    return np.load(Path(sys.argv[1]) / "mocks" / f"two_populations_{halo}.npy")[2000 * sample : 2000 * (sample + 1)]


def _stars(rows: np.ndarray) -> Population:
    speeds = {"v_los": rows[:, 2] * u.km / u.s, "v_los_error": np.full(len(rows), 2.0) * u.km / u.s}
    return Population({"x": rows[:, 0] * u.kpc, "y": rows[:, 1] * u.kpc} | speeds, "fit")


def _fit_dwarf(lists: list[np.ndarray], bands: int) -> qpfit.SystemResult:
    parts = {f"stars{i}": _stars(rows) for i, rows in enumerate(lists)} | {"halo": Mass("fit")}
    return qpfit.fit_system(parts, self_gravity=False, complete=True, bands=bands, progress=False)


def _split(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[rows[:, 3] == label] for label in (0, 1)]


def _dwarf(halo: str, sample: int) -> list[float]:
    """Over the truth at each half-light radius: the median of M(<r), and the ends of its band."""
    (density, gamma), x = DWARF_HALOS[halo], HALF_LIGHT.value
    shape = np.log1p(x) - x / (1 + x) - (0 if gamma else (x / (1 + x)) ** 2 / 2)
    result = _fit_dwarf(_split(_rows(halo, sample)), BANDS)
    found = _median_and_band(result, HALF_LIGHT) / (4 * np.pi * density * shape)
    print(halo, sample, result.verdict, _warned(result), found.T.round(2).tolist(), flush=True)
    return found


def _median_and_band(result: qpfit.SystemResult | qpfit.FitResult, r: u.Quantity) -> np.ndarray:
    median = np.median([draw.dynamical_mass(r).to_value(u.Msun) for draw in result.refits], axis=0)
    return np.array([median, *(end.to_value(u.Msun) for end in result.band("dynamical_mass", r))])


def _warned(result: qpfit.SystemResult) -> list[str]:
    return [finding.code for finding in result.findings if finding.severity != "note"]


def _summary(found: np.ndarray) -> str:
    median, low, high = np.moveaxis(found, 1, 0)
    return (
        f"bias {np.mean(np.log(median), axis=0).round(3)}, "
        f"median error {np.median(np.abs(median - 1), axis=0).round(3)}, "
        f"half-width {np.median(np.log(high / low) / 2, axis=0).round(3)}, "
        f"coverage {np.mean((low < 1) & (high > 1), axis=0).round(2)}"
    )


def dwarfs() -> None:
    print(_summary(np.array(each(_dwarf, [(halo, sample) for sample in range(10) for halo in DWARF_HALOS]))))


def _random_dwarf(seed: int) -> np.ndarray:
    """As `_dwarf`, for a new halo and two new populations. A length of 1 is 1 kpc."""
    rng = np.random.default_rng(seed)
    halo = enclosed(double_power_law(*rng.uniform([0.5, 1, 3, 0], [2, 1.5, 4, 1.2])))
    halo /= np.interp(0, FINE, halo)
    mass, lists, r = 1.5e8 * u.Msun, [], []
    speed = np.sqrt(constants.G * mass / u.kpc).to_value(u.km / u.s)
    for scale in rng.uniform([0.12, 0.35], [0.25, 0.6]):
        while True:
            law = double_power_law(scale, 2, rng.uniform(4.5, 6), rng.uniform(0, 0.5))
            tracer = System(law, 0.0, halo, rng.uniform(-0.4, 0), rng.uniform(-0.4, 0.6), scale * rng.uniform(0.5, 2))
            if tracer.is_matched:
                break
        points = tracer.sample(1000, rng)
        lists.append(np.column_stack([points[:, :2], rng.normal(speed * points[:, 5], 2.0)]))
        r.append(np.median(np.hypot(*points[:, :2].T)))
    result = _fit_dwarf(lists, BANDS)
    found = _median_and_band(result, r * u.kpc) / (mass.value * tracer.mass(np.array(r)))
    print(seed, result.verdict, _warned(result), found.T.round(2).tolist(), flush=True)
    return found


def random_dwarfs() -> None:
    print(_summary(np.array(each(_random_dwarf, [(seed,) for seed in range(40)]))))


def _elliptical(seed: int) -> list[np.ndarray]:
    mock, options = elliptical(np.random.default_rng(seed)), {"bands": BANDS, "progress": False}
    r, stars, clusters = 8 * mock.effective_radius, *mock.parts.values()
    both = qpfit.fit_system(mock.parts | {"halo": Mass("fit")}, **options)
    found = [_median_and_band(both, r)]
    for part in (stars, clusters):
        alone = qpfit.fit(part.source, **part.options, halo="fit", **options)
        found.append(_median_and_band(alone, r))
    found = np.array(found) / mock.mass(r).to_value(u.Msun)
    print(seed, both.verdict, _warned(both), found.round(2).tolist(), flush=True)
    return found


def ellipticals() -> None:
    found = np.array(each(_elliptical, [(seed,) for seed in range(20)]))
    for i, name in enumerate(("both", "the stars alone", "the clusters alone")):
        print(f"M(<8 R_e) from {name}: {_summary(found[:, i])}")
    widths = found[:, :, 2] / found[:, :, 1]
    print(f"narrower than either alone in {np.sum(widths[:, 0] < widths[:, 1:].min(axis=1))} of {len(found)}")


def _verdict_of_two_halos(halo: str, sample: int) -> str:
    """Speeds grow with the root of the mass. The errors' share of the variance is a few percent."""
    lists = _split(_rows(halo, sample))
    lists[sample % 2] = lists[sample % 2] * [1, 1, np.sqrt(2), 1]
    result = _fit_dwarf(lists, 0)
    return " ".join([result.verdict, *["potentials_differ"] * ("potentials_differ" in _warned(result))])


def two_halos() -> None:
    print(Counter(each(_verdict_of_two_halos, [(halo, sample) for sample in range(10) for halo in DWARF_HALOS])))


def _with_single_epochs(stars: Path, joined: Path) -> Path:
    """The catalogue leaves the index and the error blank for a star that was seen once; its epoch has them."""
    table, epochs = (
        Table.read(path, format="ascii.ecsv") for path in (stars, stars.with_name("walker2009_epochs.csv"))
    )
    rows = {name: row for row, name in enumerate(epochs["Target"])}
    for mean, single in (("<SigMg>", "SigMg"), ("e_<HV>", "e_HV")):
        for row in np.flatnonzero(table[mean].mask):
            if table["Target"][row] in rows:
                table[mean][row] = epochs[single][rows[table["Target"][row]]]
    table.write(joined)
    return joined


def fornax() -> None:
    stars = Path(sys.argv[1], "stars", "walker2009_stars.csv").resolve()
    with tempfile.TemporaryDirectory() as folder:
        for path in (stars, _with_single_epochs(stars, Path(folder, "joined.ecsv"))):
            job = Path(folder, "fornax.toml")
            job.write_text(FORNAX.format(path=path.as_posix()))
            main(["fit", str(job), "-o", f"{folder}/out"])
            result = qpfit.load_fit(f"{folder}/out")
            r = u.Quantity([model.half_light_radius for model in result.system.populations.values()])
            slopes = [np.diff(np.log(draw.dynamical_mass(r).value)) / np.log(r[1] / r[0]) for draw in result.refits]
            print(f"dln M/dln r between {r.round(2)}: {np.percentile(slopes, (50, 16, 84)).round(2)}")


def speed() -> None:
    _fit_dwarf([_rows("core", 0)[:300]], 0)  # loads and compiles
    for sample, halo in product(range(4), DWARF_HALOS):
        rows, times = _rows(halo, sample), []
        for lists in ([rows], _split(rows)):
            begun = time.perf_counter()
            _fit_dwarf(lists, 400)
            times.append(time.perf_counter() - begun)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{halo}: {times[0]:.0f} s as one population, {times[1]:.0f} s as two; {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (dwarfs, random_dwarfs, ellipticals, two_halos, fornax, speed):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
