"""Fit what galaxy surveys publish: Gauss–Hermite moments, covariances, and a lens.

    python benchmarks/survey_tables.py DIRECTORY [SECTION...]

DIRECTORY holds cases/observed and galaxies. The sections are table, line_profiles, covariances, lens and speed. The
mocks are from outside qpfit's family.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from loky import ProcessPoolExecutor
from spectra import correlated, gauss_hermite
from systems import FINE, System, double_power_law, enclosed, random_system

import qpfit
from qpfit import profiles
from qpfit.numerics.cores import core_count
from qpfit.numerics.processes import ONE_THREAD

SIGMA_ERROR, H4_ERROR, LIGHT_ERROR = 0.025, 0.015, 0.02
BANDS = 100


def each(work: Callable[[int], Any], count: int) -> list[Any]:
    with ProcessPoolExecutor(core_count(for_batch=True), env=ONE_THREAD) as pool:
        return list(pool.map(work, range(count)))


def _light(rng: np.random.Generator, system: System) -> dict[str, np.ndarray]:
    R = np.geomspace(*system.radius_holding([0.002, 0.98]), 40)
    seen = system.projected("surface_density", R) / 3
    return {"radius": R, "Sigma": rng.normal(seen, LIGHT_ERROR * seen), "Sigma_error": LIGHT_ERROR * seen}


def _elliptical(seed: int, has_halo: bool = True) -> tuple[System, float, list[dict[str, np.ndarray]]]:
    """Return a galaxy in a halo, its R_e, its light, its σ and h₄, and its rms. Odd seeds have tangential orbits."""
    rng = np.random.default_rng(seed)
    while True:
        halo = enclosed(double_power_law(rng.uniform(4, 12), 1, 3, rng.uniform(0.3, 1.2)))
        halo *= has_halo * rng.uniform(0.3, 1.0) / np.interp(np.log(3), FINE, halo)
        law = double_power_law(1.0, rng.uniform(1, 1.5), rng.uniform(4, 5), rng.uniform(1, 1.5))
        betas = rng.uniform([-0.4, -1], [0, -0.4]) if seed % 2 else rng.uniform([0, 0.4], [0.2, 0.7])
        if (system := System(law, 1.0, halo, *betas, rng.uniform(0.3, 1.5))).is_matched:
            break
    effective = float(np.median(np.hypot(*system.sample(100_000, rng)[:, :2].T)))
    edges = effective * np.geomspace(0.08, 3, 15)
    sigma, h4, rms = gauss_hermite(system, edges, rng)
    rings, noise = {"r_inner": edges[:-1], "r_outer": edges[1:]}, rng.normal(1, SIGMA_ERROR, len(sigma))
    shapes = {"sigma_los": sigma * noise, "sigma_los_error": SIGMA_ERROR * sigma}
    shapes |= {"h4": rng.normal(h4, H4_ERROR), "h4_error": np.full(len(h4), H4_ERROR)}
    moments = {"v_rms": rms * noise, "v_rms_error": SIGMA_ERROR * rms}
    return system, effective, [_light(rng, system), rings | shapes, rings | moments]


def _with_and_without(seed: int) -> np.ndarray:
    """Return the ends of the bands less the truth: (with h₄ or without, ln M or β, low or high)."""
    warnings.simplefilter("ignore", qpfit.FitWarning)
    (system, effective, (light, *kinematics)), found, verdicts = _elliptical(seed), [], []
    for table in kinematics:
        result = qpfit.fit([light, table], "fit", mass_scale="fit", halo="fit", bands=BANDS, progress=False)
        mass = np.log(np.array(result.band("dynamical_mass", 2 * effective)) / system.mass(2 * effective))
        found.append([mass, np.array(result.band("beta", effective)) - system.beta(effective)])
        verdicts.append(result.verdict)
    print(seed, verdicts, np.round(found, 2).tolist(), flush=True)
    return np.array(found)


def line_profiles() -> None:
    found = np.array(each(_with_and_without, 40))
    widths, holds = np.diff(found)[..., 0] / 2, (found[..., 0] < 0) & (found[..., 1] > 0)
    for k, name in enumerate(("ln M(<2 R_e)", "beta(R_e)")):
        for j, data in enumerate(("with h4", "from the rms")):
            bias, radial, tangential = found[:, j, k].mean(), holds[::2, j, k].mean(), holds[1::2, j, k].mean()
            print(
                f"{name} {data}: bias {bias:+.3f}, half-width {np.median(widths[:, j, k]):.3f}, holds the truth in "
                f"{holds[:, j, k].mean():.0%} ({radial:.0%} of the radial, {tangential:.0%} of the tangential)"
            )
        print(f"{name}: with h4 the band is {np.median(widths[:, 0, k] / widths[:, 1, k]):.2f} times as wide")


def _with_covariance(seed: int) -> tuple[str, bool, bool]:
    """Return the verdict, and whether the interval of the mass holds the truth: with the matrix, and its diagonal."""
    warnings.simplefilter("ignore", qpfit.FitWarning)
    rng = np.random.default_rng(seed)
    system = random_system(rng, "none")
    R = np.geomspace(*system.radius_holding([0.03, 0.9]), 16)
    sigma = system.projected("sigma_los", R)
    covariance, noise = correlated(rng, R, 0.05 * sigma)
    light, speeds = _light(rng, system), {"radius": R, "sigma_los": sigma + noise}
    results = [
        qpfit.fit([light, speeds | errors], "fit", mass_scale="fit")
        for errors in ({"sigma_los_covariance": covariance}, {"sigma_los_error": 0.05 * sigma})
    ]
    whole, diagonal = (bool(own.low < 3 < own.high) for own in (result.estimates["mass_scale"] for result in results))
    return results[0].verdict, whole, diagonal


def covariances() -> None:
    verdicts, whole, diagonal = zip(*each(_with_covariance, 200), strict=True)
    print(
        dict(Counter(verdicts)), f"the mass is held in {np.mean(whole):.1%}; by the diagonal, {np.mean(diagonal):.1%}"
    )


def _fit_table(**options: Any) -> qpfit.FitResult:
    sources = [
        profiles.Dehnen(3e11 * u.Msun, 3 * u.kpc, gamma=1.5),
        Path(sys.argv[1], "cases/observed/gauss_hermite.csv"),
    ]
    return qpfit.fit(sources, "fit", mass_scale="fit", **options)


def table() -> None:
    model, r = _fit_table().model, np.geomspace(0.2, 20, 30)
    mass = model.dynamical_mass(r * u.kpc).to_value(u.Msun) / (3e11 * (r / (r + 3)) ** 1.5) - 1
    beta = model.beta(r * u.kpc) - r**2 / (r**2 + 25)
    print(f"M(<r) is off by at most {np.abs(mass).max():.1%}, and beta by {np.abs(beta).max():.3f}")


def lens() -> None:
    folder, universe = Path(sys.argv[1], "galaxies"), FlatLambdaCDM(70, 0.3)
    to_lens, to_source = universe.angular_diameter_distance([0.195, 0.632])
    between, angle = to_source - to_lens * 1.195 / 1.632, 1.476 * u.arcsec  # in a flat universe
    mass = (constants.c**2 / (4 * constants.G) * angle.to_value("rad") ** 2 * to_lens * to_source / between).to("Msun")
    kinematics = qpfit.read_table(
        folder / "j0037_kinematics.csv",
        units={"radius": "arcsec", "v_rms": "km/s"},
        covariance=folder / "j0037_covariance.csv",
    )
    options = {"self_gravity": False, "redshift": 0.195, "psf": 0.8 / 2.355 * u.arcsec, "fit_external": True}
    options["external"] = profiles.PowerLaw(2e11 * u.Msun, 4.77 * u.kpc)
    for error in (None, 0.05, 0.02):
        einstein = (
            [{"radius": [angle], "projected_mass": [mass], "projected_mass_error": [error * mass]}] if error else []
        )
        result = qpfit.fit([profiles.Hernquist(scale=0.551 * 2.68 * u.arcsec), kinematics, *einstein], **options)
        print(f"Einstein mass {mass:.4g} with a relative error of {error}: {result.verdict}")
        print("  ", result.estimates["external1_gamma"], result.estimates["external1_mass"])
        print("  ", f"the model's {result.model.projected_mass(angle.to_value('rad') * to_lens):.4g}", result.warnings)
        print("  ", {row["role"]: round(row["chi2"], 2) for row in result.as_dict()["agreement"]})


def _seconds(fit: Callable[[], Any]) -> float:
    start = perf_counter()
    fit()
    return perf_counter() - start


def speed() -> None:
    pairs = {"the table of known answer": [(_fit_table, lambda: _fit_table(columns=[None, {"h4": None}]))] * 3}
    for name, options in (("mocks without a halo", {}), ("mocks with a fitted halo", {"halo": "fit"})):
        pairs[name] = [
            tuple(
                lambda both=(light, own), more=options: qpfit.fit(list(both), "fit", mass_scale="fit", **more)
                for own in kinematics
            )
            for light, *kinematics in (_elliptical(seed, bool(options))[2] for seed in range(8))
        ]
    _fit_table()  # it compiles
    for name, fits in pairs.items():
        times = np.array([[_seconds(fit) for fit in pair] for pair in fits])
        print(f"{name}: {np.median(times, axis=0).round(2)} s, ratios {np.sort(times[:, 0] / times[:, 1]).round(1)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (table, line_profiles, covariances, lens, speed):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            section()
