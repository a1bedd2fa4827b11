"""Measure the figures on verdicts, external masses and single stars in docs/accuracy.md and docs/speed.md.

    python benchmarks/masses.py DIRECTORY [SECTION ...]

DIRECTORY holds data/ with the mock dwarfs and stars/ with the real ones, which are not part of qpfit. All sections take
about half an hour on two cores.
"""

import resource
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from loky import ProcessPoolExecutor
from scipy import stats

import qpfit
from qpfit import Anisotropy, profiles
from qpfit.numerics.processes import ONE_THREAD

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import dwarfs  # noqa: E402
from mocks import observe  # noqa: E402

# ρ₀ in Msun/kpc³, r_s in kpc, the inner and outer slopes, R_half in kpc and M(<R_half) in Msun
MOCKS = {
    "mock_gaiachallenge_PlumCoreOm_10000_err.dat": (4e8, 1, 0, 3, 0.2446, 1.495e7),
    "mock_gaiachallenge_PlumCuspOm_10000_err.dat": (6.4e7, 1, 1, 3, 0.0978, 3.398e6),
    "mock_dwarf_CoreIso.npy": (4e8, 1, 0, 3, 0.9783, 3.290e8),
    "mock_dwarf_CuspIso.npy": (6.4e7, 1, 1, 3, 0.2446, 1.792e7),
    "mock_dwarf_CoreTan.npy": (3.021516e7, 4, 0, 4, 1.7117, 2.180e8),
    "mock_dwarf_CuspTan.npy": (2.387329e7, 2, 1, 4, 0.4892, 4.635e7),
    "mock_dwarf_actions.npy": (2e8, 0.8, 0, 3, 0.3586, 1.665e7),
}
DISTANCES = {"sculptor": 84.0, "leo2": 208.9}  # kpc
R = np.geomspace(0.05, 10, 20)


def each(work: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore", qpfit.FitWarning)}
    with ProcessPoolExecutor(2, env=ONE_THREAD, **quiet) as pool:
        return list(pool.map(work, *zip(*cases, strict=True)))


def _verdicts(anisotropy: Anisotropy | None, external: Any, is_contained: bool) -> Counter[str]:
    true = qpfit.fit(profiles.Hernquist(), anisotropy, external=external).model
    if is_contained:
        tables = [observe(true, R, (*dwarfs.SKY, "sigma_pmr"), seed=seed) for seed in range(100)]
        return Counter(qpfit.fit(table, "fit" if anisotropy else None).verdict for table in tables)
    return Counter(qpfit.fit(observe(true, R, dwarfs.SKY, seed=seed)).verdict for seed in range(100))


def verdicts() -> None:
    cases = {
        "isotropic, compared": (None, (), True),
        "rising beta, fitted": (Anisotropy(0, 0.4, 1, 0.7), (), True),
        "halo left out": (None, profiles.NFW(20, 8), False),
        "black hole left out": (None, qpfit.PointMass(0.15), False),
        "radial orbits left out": (Anisotropy(0.45, 1, 1.2), (), False),
    }
    for name, counts in zip(cases, each(_verdicts, cases.values()), strict=True):
        print(f"{name}: {dict(counts)}")


def _degeneracy(seed: int, start: float) -> list[float]:
    begun, true = time.perf_counter(), dwarfs.dwarf()
    options = {"external": profiles.NFW(start, 0.95), "fit_external": True, "bands": 100, "rng": seed + int(start)}
    result = qpfit.fit(dwarfs.binned_dwarf(seed), "fit", **options, **dwarfs.DARK)
    seconds, scores = time.perf_counter() - begun, []
    for name in ("dynamical_mass", "beta"):
        draws = [getattr(model, name)(1.0) for model in result.refits]
        scores += [
            np.median(draws),
            np.std(draws),
            np.sign(np.array(result.band(name, 1.0)) - getattr(true, name)(1.0)).sum() == 0,
        ]
    return [*scores, seconds, any(found.code == "chain_not_converged" for found in result.findings)]


def degeneracy() -> None:
    found = np.array(each(_degeneracy, [(seed, 5) for seed in range(30)] + [(seed, 500) for seed in range(4)]))
    print(f"coverage of M(<R_half) {found[:30, 2].mean():.2f} and of beta {found[:30, 5].mean():.2f}")
    apart = np.abs(found[30:, [0, 3]] - found[:4, [0, 3]]) / found[:4, [1, 4]]
    print(f"medians from starts 100 times apart differ by up to {apart.max():.2f} of their errors")
    print(f"median time {np.median(found[:, 6]):.0f} s; unconverged {found[:, 7].sum():.0f}")


def _hole(seed: int, hole: float, start: float) -> tuple[bool, bool]:
    table = dwarfs.binned_cluster(seed, hole)
    found = qpfit.fit(table, external=qpfit.PointMass(start), fit_external=True, mass_scale="fit").estimates
    mass = found["external1_mass"]
    return mass.constrained, mass.low < hole < mass.high


def holes() -> None:
    for hole, start in ((0, 0.01), (0.01, 1e-6)):
        found = np.sum(each(_hole, [(seed, hole, start) for seed in range(40)]), axis=0)
        print(f"a hole of {hole}, of 40 seeds: constrained {found[0]}, covered {found[1]}")


def _points(name: str) -> np.ndarray:
    path = Path(sys.argv[1]) / "data" / name
    return np.load(path).astype(float) if name.endswith(".npy") else np.loadtxt(path)


def _fit_stars(points: np.ndarray, bands: int, proper_motions: bool = False) -> qpfit.FitResult:
    stars = dwarfs.star_list(points, 2.0, proper_motions)
    stars = {role: column * (u.kpc if role in "xy" else u.km / u.s) for role, column in stars.items()}
    return qpfit.fit(stars, "fit", halo="fit", bands=bands, **dwarfs.DARK)


def _mass_and_density(name: str, result: qpfit.FitResult) -> tuple[np.ndarray, np.ndarray]:
    """Over the truth: M(<R_half) of the best fit with its 68% band, and the density's percentiles at three radii."""
    density, scale, inner, outer, half_light, mass = MOCKS[name]
    r = np.array([0.25, 1, 4]) * half_light
    true = density * (r / scale) ** -inner * (1 + r / scale) ** (inner - outer)
    masses = [result.model.dynamical_mass(half_light * u.kpc), *result.band("dynamical_mass", half_light * u.kpc)]
    densities = [model.external_density(r * u.kpc).value / true for model in result.refits]
    return u.Quantity(masses).value / mass, np.percentile(densities, (2.5, 16, 84, 97.5), axis=0)


def _mock(name: str) -> int:
    result = _fit_stars(_points(name), 200)
    masses, bands = _mass_and_density(name, result)
    print(f"{name}: {result.verdict}, M {masses.round(3)}, 95% bands {bands[[0, 3]].T.round(2).tolist()}", flush=True)
    return int(np.sum((bands[0] < 1) & (bands[3] > 1)))


def mocks() -> None:
    print(f"95% bands that hold the density: {sum(each(_mock, product(MOCKS)))} of {3 * len(MOCKS)}")


def _sample(name: str, k: int) -> list[float]:
    result = _fit_stars(_points(name)[1000 * k : 1000 * (k + 1)], 200)
    (best, low, high), bands = _mass_and_density(name, result)
    within = [(bands[i] < 1) & (bands[3 - i] > 1) for i in (1, 0)]
    print(
        f"{name} {k}: {result.verdict}, M {best:.3f} ({low:.3f} to {high:.3f}), {bands.T.round(2).tolist()}", flush=True
    )
    is_unsettled = any(found.code == "chain_not_converged" for found in result.findings)
    _, scale, inner, outer, half_light, _ = MOCKS[name]
    slope, true_slope = result.estimates["external_slope"], -inner - (outer - inner) * half_light / (half_light + scale)
    slopes = [inner, true_slope, slope.median - true_slope, (slope.high - slope.low) / 2]
    return [low < 1 < high, (high - low) / 2, *np.ravel(within), is_unsettled, result.verdict == "good", *slopes]


def samples() -> None:
    """The halo's prior was chosen on the first two thousand stars of each mock, and these are others."""
    found = np.array(each(_sample, [(name, k) for k in range(4, 10) for name in MOCKS]))
    print(f"coverage of M {found[:, 0].mean():.2f}, median error {np.median(found[:, 1]):.3f}")
    print(f"68% and 95% bands of the density cover {found[:, 2:8].mean(axis=0).reshape(2, 3).round(2).tolist()}")
    print(f"unconverged {found[:, 8].sum():.0f}, good {found[:, 9].sum():.0f} of {len(found)}")
    for name, inner in (("cusps", 1), ("cores", 0)):
        true, off, width = found[found[:, 10] == inner, 11:].T
        print(
            f"slope at R_half of {len(off)} {name}: rms error {np.sqrt(np.mean(off**2)):.2f}, mean {off.mean():+.2f}; "
            f"median half-width {np.median(width):.2f}, or {np.median(width / -true):.0%} of the slope"
        )


def _shift_by_foreground(name: str, k: int) -> float:
    points = _points(name)[1000 * k : 1000 * (k + 1)]
    clean, dirty = (_fit_stars(rows, 0) for rows in (points, dwarfs.with_foreground(points, 0.1, k)))
    mass, radius = clean.estimates["dynamical_mass"], clean.model.half_light_radius
    return float((dirty.model.dynamical_mass(radius).value - mass.value) / ((mass.high - mass.low) / 2))


def foreground() -> None:
    shifts = np.abs(each(_shift_by_foreground, product(MOCKS, range(3))))
    print(
        f"foreground moves M by {np.median(shifts):.2f} errors; {np.sum(shifts > 1)} above 1, up to {shifts.max():.2f}"
    )


def _ranks(seed: int) -> list[float]:
    """Of the truth among the draws, for a mock that is drawn from the priors."""
    rng, radii = np.random.default_rng(seed), np.geomspace(0.1, 10, 12)
    priors = {
        "external1_mass": stats.loguniform(10, 100),
        "external1_scale": stats.loguniform(1, 8),
        "r_a": stats.loguniform(0.3, 5),
    }
    while True:
        true = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        for name, width, highest in (("beta0", 0.7, 0.9), ("beta_inf", 1.0, 1.0)):  # the defaults
            grid = np.linspace(-4, highest, 5000)
            shares = stats.norm.pdf(grid, 0, width) / (2 - grid) ** 2
            true[name] = rng.choice(grid, p=shares / shares.sum())
        anisotropy = Anisotropy(true["beta0"], true["beta_inf"], true["r_a"], 0.7)
        halo = profiles.NFW(true["external1_mass"], true["external1_scale"])
        if (exact := qpfit.fit(profiles.Dehnen(gamma=1.5), anisotropy, external=halo, **dwarfs.DARK)).ok:
            break
    table = observe(exact.model, radii, dwarfs.SKY, seed=seed)
    options = {"external": profiles.NFW(), "fit_external": True, "fixed": {"delta": 0.7}, "bands": 100, "rng": seed}
    draws = qpfit.fit(table, "fit", priors=priors, **options, **dwarfs.DARK).posterior
    return [(np.sum(draws[name] < value) + rng.random()) / (len(draws) + 1) for name, value in true.items()]


def _star_ranks(seed: int) -> list[float]:
    """The same for 300 stars with a constant β, beside a table of their surface density."""
    rng = np.random.default_rng(seed)
    priors = {
        "external1_mass": stats.loguniform(10, 100),
        "external1_scale": stats.loguniform(1, 8),
        "beta": stats.uniform(-1, 1.4),
    }
    true = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
    halo = profiles.NFW(true["external1_mass"], true["external1_scale"])
    exact = qpfit.fit(
        profiles.AlphaBetaGamma(alpha=2, beta=5, gamma=1), true["beta"], external=halo, **dwarfs.DARK
    ).model
    light = observe(exact, np.geomspace(0.03, 10, 16), ("surface_density",), seed=seed)
    source = [light, dwarfs.star_list(dwarfs.draw(exact, 300, seed, 0.1), 0.1)]
    options = {"external": profiles.NFW(), "fit_external": True, "center": (0, 0), "bands": 100, "rng": seed}
    draws = qpfit.fit(source, "constant", priors=priors, **options, **dwarfs.DARK).posterior
    return [(np.sum(draws[name] < value) + rng.random()) / (len(draws) + 1) for name, value in true.items()]


def _print_ranks(work: Callable[[int], list[float]], names: tuple[str, ...]) -> None:
    for name, column in zip(names, np.transpose(each(work, product(range(100)))), strict=True):
        inside = [np.mean(np.abs(column - 0.5) < share / 2) for share in (0.683, 0.95)]
        print(f"{name}: p {stats.kstest(column, 'uniform').pvalue:.2f}; 68% and 95% hold {np.round(inside, 2)}")


def ranks() -> None:
    _print_ranks(_ranks, ("mass", "scale", "r_a", "beta0", "beta_inf"))


def star_ranks() -> None:
    _print_ranks(_star_ranks, ("mass", "scale", "beta"))


def _error(name: str, proper_motions: bool) -> np.ndarray:
    return _mass_and_density(name, _fit_stars(_points(name)[:1000], 100, proper_motions))[0].round(3)


def motions() -> None:
    cases = list(product(("mock_dwarf_CuspTan.npy", "mock_dwarf_actions.npy"), (False, True)))
    for case, found in zip(cases, each(_error, cases), strict=True):
        print(f"{case}: M {found}")


def _real(name: str) -> None:
    files, units = Path(sys.argv[1]) / "stars", {"radius": "arcmin"}
    columns = {"radius": 4, "v_los": 6, "v_los_error": 7, "membership": 15}
    lists = [
        qpfit.read_stars(files / f"{name}_photometry.dat", {"radius": 4, "membership": 10}, units),
        qpfit.read_stars(files / f"{name}_velocities.dat", columns, units),
    ]
    result = qpfit.fit(lists, "fit", halo="fit", distance=DISTANCES[name] * u.kpc, bands=200, **dwarfs.DARK)
    r = 4 / 3 * {"sculptor": 223, "leo2": 148}[name] * u.pc  # the published R_half
    masses = u.Quantity(
        [np.median(u.Quantity([model.dynamical_mass(r) for model in result.refits])), *result.band("dynamical_mass", r)]
    ).value
    print(f"{name}: {result.verdict}, log M {np.log10(masses).round(2)}, R_half {result.model.half_light_radius:.0f}")
    for key in ("external_density_150pc", "log10_j_factor", "halo_gamma"):
        found = result.estimates[key]
        print(f"  {key} {found.median:.4g}, from {found.low:.4g} to {found.high:.4g}", flush=True)


def real() -> None:
    each(_real, product(DISTANCES))


def speed() -> None:
    points = _points("mock_dwarf_CuspTan.npy")
    _fit_stars(points[:200], 0)
    for count, bands in ((1000, 0), (10_000, 0), (1000, 400), (10_000, 400)):
        begun = time.perf_counter()
        method = _fit_stars(points[:count], bands).as_dict()["interval_method"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{count} stars: {time.perf_counter() - begun:.0f} s, {peak:.0f} MB; {method}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (verdicts, degeneracy, holes, ranks, star_ranks, mocks, samples, foreground, motions, real, speed):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
