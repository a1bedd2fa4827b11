"""Count silent errors on random systems from outside qpfit's family, observed and fitted in random ways.

    python benchmarks/recovery.py [COUNT [FIRST_SEED [KIND...]]]

A silent error is a "good" without a warning, whose M(<r) or σ_r is off by over 10% and by over three of its own errors.
Both are checked at the half-mass radius, and at 0.4 and 2.5 times that if the data reach there. To add a kind of data,
add a function to KINDS.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from loky import ProcessPoolExecutor
from satellites import CENTRE, DEGREES, OPTIONS, G, satellite
from spectra import correlated, gauss_hermite, projected_mass
from systems import FINE, System, double_power_law, random_system

import qpfit
from qpfit import Mass, Population
from qpfit.numerics.cores import core_count
from qpfit.numerics.processes import ONE_THREAD

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from particle_mocks import kroupa_masses, with_stream

Generator = np.random.Generator
MASS, PER_MOTION = 1e5, 4.740470  # Msun of a cluster whose scale is 1 pc; km/s for each mas/yr and kpc
SPEED = np.sqrt(4.300917e-3 * MASS)
OFF, ERRORS = 0.1, 3.0
BANDS = 40  # made only for a fit that is off, since they take far longer than the fit


@dataclass
class Trial:
    system: System
    source: Any
    options: dict[str, Any]
    covered: tuple[float, float]  # the radii at which the data measure the mass
    is_describable: bool = True  # the options leave nothing out
    units: tuple[Any, Any, Any] = (1, 1, 1)  # of the system's length, mass and speed
    second: Population | None = None  # another tracer of the same halo

    def fit(self, bands: int = 0) -> tuple[Any, qpfit.FitResult]:
        """Return the whole result, and that of the first population."""
        if self.second is None:
            result = qpfit.fit(self.source, **self.options | {"bands": bands, "progress": False})
            return result, result
        parts = {"first": Population(self.source, **self.options), "second": self.second, "halo": Mass("fit")}
        return (whole := qpfit.fit_system(parts, bands=bands, progress=False)), whole["first"]


def _noisy(rng: Generator, role: str, values: np.ndarray, noise: float, stated: bool = True) -> dict[str, np.ndarray]:
    error = np.full(len(values), noise) if role in ("beta", "h4") else noise * values
    return {role: rng.normal(values, error)} | ({f"{role}_error": error} if stated else {})


def _radii(rng: Generator, system: System, rows: int) -> np.ndarray:
    return np.geomspace(*system.radius_holding([10 ** rng.uniform(-3.5, -1.7), rng.uniform(0.85, 0.995)]), rows)


def _host_options(rng: Generator, system: System) -> dict[str, Any]:
    """The host as a table of one of four kinds."""
    if not system.host.any():
        return {}
    r = np.geomspace(10 ** rng.uniform(-2.5, -1.5), rng.uniform(50, 300), rng.integers(20, 60))
    mass = np.exp(np.interp(np.log(r), FINE, np.log(system.host)))
    particle = mass[-1] / 10 ** rng.uniform(5, 6.5)
    psi = np.interp(np.log(r), FINE, np.cumsum((system.host / np.exp(FINE))[::-1])[::-1] * (FINE[1] - FINE[0]))
    columns = [
        {"mass": particle * np.cumsum(rng.poisson(np.diff(mass, prepend=0) / particle))},
        {"v_circ": np.sqrt(mass / r) * rng.normal(1, 0.01, len(r))},
        _noisy(rng, "v_circ", np.sqrt(mass / r), 0.02),
        {"phi": -np.array([float(f"{value:.5g}") for value in psi])},
    ]
    return {"external": {"r": r} | columns[rng.integers(len(columns))]}


def _beside_host(rng: Generator) -> tuple[System, dict[str, Any], bool]:
    """One time in four, a host is left out of the options."""
    system = random_system(rng, rng.choice(["none", "beside"], p=[0.6, 0.4]))
    is_left_out = bool(system.host.any() and rng.random() < 0.25)
    return system, {} if is_left_out else _host_options(rng, system), not is_left_out


def halo_table(rng: Generator) -> Trial:
    system, options, is_complete = _beside_host(rng)
    r, noise, stated = _radii(rng, system, rng.integers(15, 60)), rng.uniform(0.01, 0.08), rng.random() < 0.6
    table = {"radius": r} | _noisy(rng, "density", system.density(r), noise, stated)
    table |= _noisy(rng, "beta", system.beta(r), noise, stated)
    if not is_complete or rng.random() < 0.6:
        table |= _noisy(rng, "sigma_r", system.sigma_r(r), noise / 2, stated)
    options |= [{}, {"anisotropy": "fit"}, {"anisotropy": "free"}][rng.integers(3)]
    if is_complete and "sigma_r" in table and rng.random() < 0.3:
        options["mass_scale"] = "fit"
    return Trial(system, table, options, (r[0], r[-1]), is_complete)


def _dispersions(rng: Generator, system: System, roles: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    R = np.geomspace(*system.radius_holding([rng.uniform(0.01, 0.1), rng.uniform(0.75, 0.95)]), rng.integers(8, 25))
    table, noise = {"radius": R}, rng.uniform(0.02, 0.08)
    for role in roles or ("sigma_los", "sigma_pmr", "sigma_pmt")[: rng.choice([1, 3])]:
        table |= _noisy(rng, role, system.projected(role, R), noise)
    return table


def _in_projection(rng: Generator, light: Callable[[System], tuple[dict[str, Any], bool]]) -> Trial:
    system = random_system(rng, rng.choice(["none", "beside", "dark"], p=[0.6, 0.2, 0.2]))
    (table, has_background), speeds = light(system), _dispersions(rng, system)
    options: dict[str, Any] = {"anisotropy": "free" if len(speeds) > 3 and rng.random() < 0.3 else "fit"}
    options |= {"background": "fit"} if has_background else {}
    if system.own_share:
        options |= {"mass_scale": "fit"} | _host_options(rng, system)
    else:
        options |= {"halo": "fit", "self_gravity": False}
    return Trial(system, [table, speeds], options, (speeds["radius"][0], speeds["radius"][-1]))


def surface_table(rng: Generator) -> Trial:
    def light(system: System) -> tuple[dict[str, Any], bool]:
        R = _radii(rng, system, rng.integers(15, 50))
        seen = 10 ** rng.uniform(-3, 3) * system.projected("surface_density", R)
        return {"radius": R} | _noisy(rng, "surface_density", seen, rng.uniform(0.02, 0.1), rng.random() < 0.7), False

    return _in_projection(rng, light)


def star_counts(rng: Generator) -> Trial:
    def light(system: System) -> tuple[dict[str, Any], bool]:
        count, has_background = int(10 ** rng.uniform(3.3, 5)), rng.random() < 0.6
        edges = np.geomspace(*system.radius_holding([0.003, 0.99]) * [1, 1 + 2 * has_background], rng.integers(15, 35))
        area, R = np.pi * np.diff(edges**2), np.hypot(*system.sample(count, rng)[:, :2].T)
        level = count * system.projected("surface_density", system.radius_holding([0.95]))[0] * rng.uniform(0.2, 1)
        counts = np.histogram(R, edges)[0] + rng.poisson(has_background * level * area)
        return {
            "r_inner": edges[:-1],
            "r_outer": edges[1:],
            "surface_density": counts / area,
            "count": counts,
        }, has_background

    return _in_projection(rng, light)


def particles(rng: Generator) -> Trial:
    system, options, is_complete = _beside_host(rng)
    count = int(10 ** rng.uniform(3.5, 4.8))
    points, covered = system.sample(count, rng), tuple(system.radius_holding([0.01, 0.95]))
    if rng.random() < 0.5:
        options["r_range"] = covered = tuple(system.radius_holding([rng.uniform(0.002, 0.05), rng.uniform(0.85, 0.98)]))
    options |= {"anisotropy": "free"} if rng.random() < 0.4 else {}
    source = qpfit.Particles(points[:, :3], points[:, 3:], np.full(count, 1 / count), {})
    return Trial(system, source, options, covered, is_complete)


def _faint_galaxy(rng: Generator) -> Trial:
    members = int(rng.integers(12, 100))
    mock = satellite(int(rng.integers(10**6)), members, members + int(rng.integers(500)), sigma=rng.uniform(1.5, 8))
    R = np.hypot(mock.stars["ra"] - CENTRE[0], mock.stars["dec"] - CENTRE[1])[mock.is_member] / DEGREES / mock.length
    units = mock.length * u.pc, mock.length * mock.speed**2 / G * u.Msun, mock.speed * u.km / u.s
    options, covered = OPTIONS | {"anisotropy": "fit"}, tuple(np.quantile(R, [0.1, 0.9]))
    return Trial(mock.system, [mock.tracer, mock.stars], options, covered, units=units)


def stars(rng: Generator) -> Trial:
    if rng.random() < 0.5:
        return _faint_galaxy(rng)
    system, count = random_system(rng, rng.choice(["dark", "none"], p=[0.75, 0.25])), int(10 ** rng.uniform(2.4, 3.3))
    points = system.sample(6 * count, rng)
    spread, reach = points[:, 5].std(), float(system.radius_holding(0.95))
    points = points[np.hypot(*points[:, :2].T) < reach]
    field = round(count * rng.choice([0, rng.uniform(0, 0.15)]))
    R = np.append(np.hypot(*points[:count, :2].T), reach * np.sqrt(rng.random(field)))
    error = spread * rng.uniform(0.1, 0.4)
    v = np.append(rng.normal(points[:count, 5], error), spread * rng.normal(3, 8, field)) + 20 * spread
    lists = [{"radius": np.hypot(*points[:, :2].T)}, {"radius": R, "v_los": v, "v_los_error": np.full(len(v), error)}]
    options = {"mass_scale": "fit"} if system.own_share else {"halo": "fit", "self_gravity": False}
    covered = tuple(np.quantile(R[:count], [0.05, 0.95]))
    return Trial(system, list(map(qpfit.read_stars, lists)), options | {"anisotropy": "fit"}, covered)


def cluster(rng: Generator) -> Trial:
    """In angles at an unknown distance, and with other mass that the user does not know of."""
    system, kpc = random_system(rng, rng.choice(["none", "beside"])), 10 ** rng.uniform(0.3, 1.3)
    R, arcsec = _radii(rng, system, rng.integers(20, 50)), u.arcsec / (1e3 * kpc * u.arcsec.to(u.rad))
    seen = 1e4 * system.projected("surface_density", R) / u.arcsec**2
    light = {"radius": R * arcsec} | {
        name: column * seen.unit
        for name, column in _noisy(rng, "surface_density", seen.value, rng.uniform(0.02, 0.08)).items()
    }
    speeds = _dispersions(rng, system, ("sigma_los", "sigma_pmr", "sigma_pmt"))
    covered = speeds["radius"][0], speeds["radius"][-1]
    motion = SPEED / (PER_MOTION * kpc) * u.mas / u.yr
    speeds = {
        name: column * (arcsec if name == "radius" else motion if "pm" in name else SPEED * u.km / u.s)
        for name, column in speeds.items()
    }
    options = {"anisotropy": "fit", "mass_scale": "free", "distance": "fit" if rng.random() < 0.6 else kpc * u.kpc}
    return Trial(system, [light, speeds], options, covered, units=(u.pc, MASS * u.Msun, SPEED * u.km / u.s))


def slit(rng: Generator) -> Trial:
    """V and σ on both sides of a galaxy, through the seeing."""
    system = random_system(rng, "none")
    R, noise = _radii(rng, system, rng.integers(20, 50)), rng.uniform(0.02, 0.05)
    light = {"radius": R} | _noisy(rng, "surface_density", system.projected("surface_density", R) / 4, noise)
    at = np.geomspace(*system.radius_holding([0.02, 0.85]), rng.integers(6, 15))
    at, seeing = np.append(-at[::-1], at), at[0] * rng.uniform(0.5, 3)
    seen = np.hypot(at[:, None] + seeing * rng.normal(size=4000), seeing * rng.normal(size=4000))
    fine = np.geomspace(seen.min(), seen.max(), 200)
    weight, sigma = (np.interp(seen, fine, system.projected(role, fine)) for role in ("surface_density", "sigma_los"))
    rms = np.sqrt(np.average(sigma**2, axis=1, weights=weight))
    share = rng.uniform(0, 0.4) * np.tanh(at / np.abs(at).mean())
    speeds = {"radius": at} | _noisy(rng, "sigma_los", rms * np.sqrt(1 - share**2), noise)
    speeds |= {"V": rng.normal(5 + share * rms, noise * rms), "V_err": noise * rms}
    options = {"anisotropy": "fit", "mass_scale": "fit", "psf": [None, seeing]}
    return Trial(system, [light, speeds], options, (np.abs(at).min(), at.max()))


def counted_halo(rng: Generator) -> Trial:
    """As a simulator saves it: means over shells of equal width, labelled by their midpoints, without errors."""
    system, count = random_system(rng, "none"), 10 ** rng.uniform(4.5, 7)
    edges = np.linspace(0, float(system.radius_holding(rng.uniform(0.8, 0.95))), rng.integers(25, 100))
    mass = rng.poisson(count * np.diff(system.mass(edges[1:]), prepend=0)) / count
    r = (edges[1:] + edges[:-1]) / 2
    table = {"r": r, "rho": mass / (4 * np.pi / 3 * np.diff(edges**3))}
    table |= _noisy(rng, "beta", system.beta(r), 0.03, stated=False)
    return Trial(system, table, {"anisotropy": "free"} if rng.random() < 0.5 else {}, (edges[1], edges[-1]))


def cut_out(rng: Generator) -> Trial:
    """The particles within a sphere, off the origin and moving, fitted over a part of their radii."""
    system, count = random_system(rng, "none"), int(10 ** rng.uniform(3.7, 5))
    points, (inner, cut) = (
        system.sample(count, rng),
        system.radius_holding([rng.uniform(0, 0.2), rng.uniform(0.8, 0.97)]),
    )
    points = points[np.linalg.norm(points[:, :3], axis=1) < cut] + rng.normal(size=6)
    source = qpfit.Particles(points[:, :3], points[:, 3:], np.full(len(points), 1 / count), {})
    options = {"r_range": (inner, cut * rng.uniform(0.6, 1)), "anisotropy": "free" if rng.random() < 0.6 else None}
    return Trial(system, source, options, (float(system.radius_holding(0.01)), options["r_range"][1]))


def debris(rng: Generator) -> Trial:
    """A satellite between two arms of unbound particles, which hold up to ten times its mass."""
    system, count = random_system(rng, "none"), int(10 ** rng.uniform(3, 4.3))
    points, size = system.sample(count, rng), float(system.radius_holding(0.5))
    scales = np.repeat([size, 1.6 / np.sqrt(size)], 3)
    points = with_stream(points / scales, int(count * 10 ** rng.uniform(-0.5, 1)), rng) * scales + 30 * rng.normal(
        size=6
    )
    options = {"bound": True, "anisotropy": "free" if rng.random() < 0.3 else None}
    return Trial(system, (points[:, :3], points[:, 3:], 1 / count), options, tuple(system.radius_holding([0.02, 0.9])))


def unequal_stars(rng: Generator) -> Trial:
    system, count = random_system(rng, "none"), int(10 ** rng.uniform(3.2, 4.5))
    points, masses = system.sample(count, rng), kroupa_masses(count, rng)
    source = points[:, :3], points[:, 3:], masses / masses.sum()
    return Trial(system, source, {}, tuple(system.radius_holding([0.02, 0.95])))


def halo_stars(rng: Generator) -> Trial:
    """Tracers with all six coordinates, and errors across the radius that grow with it, as from proper motions."""
    system, count = random_system(rng, "dark"), int(10 ** rng.uniform(2, 3.5))
    points, half = system.sample(count, rng), float(system.radius_holding(0.5))
    r = np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    size = system.sigma_r(half) * np.minimum(r / half * rng.uniform(0.1, 0.6), 3) * rng.uniform(0.5, 1.5, (count, 1))
    outward, noise = points[:, :3] / r, size * rng.normal(size=(count, 3))
    points[:, 3:] += noise - outward * np.sum(noise * outward, axis=1, keepdims=True)
    names = ["x", "y", "z", "vx", "vy", "vz", "vx_error", "vy_error", "vz_error"]
    table = dict(zip(names, np.hstack([points, size * np.sqrt(1 - outward**2)]).T, strict=True))
    return Trial(system, table, {"halo": "fit", "self_gravity": False}, tuple(system.radius_holding([0.1, 0.85])))


def two_tracers(rng: Generator) -> Trial:
    """In one dark halo: binned dispersions of the first, and single velocities of a second of another size."""
    first = random_system(rng, "dark")
    while True:
        density = double_power_law(
            10 ** rng.uniform(-0.5, 0.7), rng.uniform(1, 2), rng.uniform(4, 6), rng.uniform(0.3, 1)
        )
        second = System(density, 0.0, first.total, rng.uniform(-0.5, 0), rng.uniform(-0.5, 0.5), rng.uniform(0.5, 3))
        if second.is_matched:
            break
    R, speeds = _radii(rng, first, rng.integers(15, 50)), _dispersions(rng, first, ("sigma_los",))
    light = {"radius": R} | _noisy(rng, "surface_density", first.projected("surface_density", R), 0.05)
    points = second.sample(int(10 ** rng.uniform(2.2, 3)), rng)
    error = np.full(len(points), points[:, 5].std() * rng.uniform(0.1, 0.4))
    stars = {"radius": np.hypot(*points[:, :2].T), "v_los": rng.normal(points[:, 5], error), "v_los_error": error}
    options = {"anisotropy": "fit", "self_gravity": False}
    other = Population(stars, **options, members="all", complete=True)
    return Trial(first, [light, speeds], options, (speeds["radius"][0], speeds["radius"][-1]), second=other)


def _galaxy(rng: Generator) -> tuple[System, dict[str, Any], dict[str, Any]]:
    """Return one with or without dark matter, its light, and the options that fit its masses and its orbits."""
    system = random_system(rng, rng.choice(["none", "beside"]))
    R, noise = _radii(rng, system, rng.integers(20, 50)), rng.uniform(0.01, 0.05)
    light = {"radius": R} | _noisy(rng, "surface_density", system.projected("surface_density", R) / 4, noise)
    return system, light, {"anisotropy": "fit", "mass_scale": "fit"} | ({"halo": "fit"} if system.host.any() else {})


def line_profiles(rng: Generator) -> Trial:
    """Gauss–Hermite σ and h₄ in rings, through the seeing."""
    system, light, options = _galaxy(rng)
    edges = np.geomspace(*system.radius_holding([0.02, rng.uniform(0.7, 0.92)]), rng.integers(7, 16))
    seeing, noise = edges[0] * rng.uniform(0.2, 2), rng.uniform(0.015, 0.05)
    sigma, h4, _ = gauss_hermite(system, edges, rng, seeing)
    table = {"r_inner": edges[:-1], "r_outer": edges[1:]} | _noisy(rng, "sigma_los", sigma, noise)
    table |= _noisy(rng, "h4", h4, 0.7 * noise)
    return Trial(system, [light, table], options | {"psf": [None, seeing]}, (edges[0], edges[-1]))


def lens(rng: Generator) -> Trial:
    """Dispersions with correlated errors, and the mass within an Einstein radius."""
    system, light, options = _galaxy(rng)
    R = np.geomspace(*system.radius_holding([0.03, rng.uniform(0.6, 0.9)]), rng.integers(5, 16))
    rms, einstein = system.projected("sigma_los", R), system.radius_holding([rng.uniform(0.2, 0.6)])
    covariance, noise = correlated(rng, R, rng.uniform(0.01, 0.06) * rms)
    weighed = _noisy(rng, "projected_mass", np.array([projected_mass(system, einstein[0])]), rng.uniform(0.02, 0.06))
    tables = [
        light,
        {"radius": R, "v_rms": rms + noise, "v_rms_covariance": covariance},
        {"radius": einstein} | weighed,
    ]
    return Trial(system, tables, options, (R[0], R[-1]))


def rotation_curve(rng: Generator) -> Trial:
    system = random_system(rng, "none")
    r, noise, stated = _radii(rng, system, rng.integers(15, 50)), rng.uniform(0.005, 0.03), rng.random() < 0.7
    table = {"radius": r} | _noisy(rng, "v_circ", np.sqrt(system.mass(r) / r), noise, stated)
    return Trial(system, table | _noisy(rng, "beta", system.beta(r), 0.03), {}, (r[0], r[-1]))


KINDS = [halo_table, surface_table, star_counts, particles, stars, cluster, slit, counted_halo, cut_out, two_tracers]
KINDS += [line_profiles, lens, rotation_curve, debris, unequal_stars, halo_stars]


def _cautions(result: qpfit.FitResult | qpfit.SystemResult) -> list[str]:
    """A warning of instability says nothing of a wrong mass, so it excuses none."""
    return [text for text in result.warnings if not text.startswith("The radial orbits are unstable")]


def run(seed: int) -> tuple[str, bool, str, str]:
    """The kind, whether the options can describe it, the outcome, and what to print if that is not plainly good."""
    warnings.simplefilter("ignore", qpfit.FitWarning)
    kind = KINDS[seed % len(KINDS)]
    trial = kind(np.random.default_rng(seed))
    system = trial.system
    try:
        result, own = trial.fit()
    except qpfit.InputError as error:
        return kind.__name__, trial.is_describable, "refused", str(error)
    if result.verdict != "good" or _cautions(result):
        outcome = "good, with a warning" if result.verdict == "good" else result.verdict
        return kind.__name__, trial.is_describable, outcome, (_cautions(result) if result.ok else [result.message])[0]

    r = system.radius_holding(0.5) * np.array([0.4, 1, 2.5])
    r = r[(r > trial.covered[0]) & (r < trial.covered[1])]
    length, mass, speed = trial.units
    truths, r = {"dynamical_mass": system.mass(r) * mass, "sigma_r": system.sigma_r(r) * speed}, r * length
    for name, true in truths.items():
        found = getattr(own.model, name)(r)
        if np.any(is_off := np.abs(found / true - 1) > OFF):
            result, own = (result, own) if own.refits else trial.fit(BANDS)
            if _cautions(result):
                return (
                    kind.__name__,
                    trial.is_describable,
                    "good, with a warning once it has bands",
                    _cautions(result)[0],
                )
            low, high = own.band(name, r)
            errors = np.abs(found - true) / ((high - low) / 2)
            if np.any(is_off & (errors > ERRORS)):
                shown = f"{name} over the truth is {(found / true).round(2)}, off by {errors.round(1)} errors"
                return kind.__name__, trial.is_describable, "silent error", shown
    return kind.__name__, trial.is_describable, "good", ""


def main(count: int = 300, first: int = 0, *names: str) -> None:
    """With `names`, only the seeds of those kinds are run."""
    seeds = [seed for seed in range(first, first + count) if not names or KINDS[seed % len(KINDS)].__name__ in names]
    found = []
    with ProcessPoolExecutor(core_count(for_batch=True), env=ONE_THREAD) as pool:
        for seed, (kind, is_describable, outcome, text) in zip(seeds, pool.map(run, seeds), strict=True):
            found.append((kind, is_describable, outcome))
            if text:
                print(f"{seed} {kind}{'' if is_describable else ' (host left out)'}: {outcome}. {text}", flush=True)
    for kind in KINDS:
        print(kind.__name__, dict(Counter(outcome for name, _, outcome in found if name == kind.__name__)))
    describable = [outcome for _, is_describable, outcome in found if is_describable]
    good = sum(outcome.startswith("good") for outcome in describable)
    print(f"silent errors: {sum(outcome == 'silent error' for *_, outcome in found)} of {len(found)}")
    print(f"good: {good} of the {len(describable)} describable, {describable.count('good')} without a warning")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
