"""Measure the figures on a free mass-to-light ratio, a fitted distance and the PSF, in docs/accuracy.md and speed.md.

    python benchmarks/observed.py DIRECTORY [SECTION ...]

DIRECTORY holds clusters/ and data/ with GCfit's files, which are not part of qpfit. The section `psf` needs jampy.
"""

import sys
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from masses import each
from systems import FINE, System, double_power_law, enclosed

import qpfit

SKY = ("sigma_los", "sigma_pmr", "sigma_pmt")
# The other mass over the tracer's, and its scale and slopes. The tracer has a core of radius 1.
OTHER_MASS = {"dark centre": (0.08, (0.3, 2, 5, 0)), "rises outwards": (1.0, (3.5, 2, 5, 0)), "follows light": None}
CLUSTERS = {
    "clusters/NGC0288.hdf": 8.99,
    "clusters/NGC0362.hdf": 8.83,
    "clusters/NGC5904.hdf": 7.48,
    "clusters/NGC6121.hdf": 1.85,
    "clusters/NGC6254.hdf": 5.07,
    "clusters/NGC7089.hdf": 11.69,
    "data/obs_gcfit_NGC0104.hdf": 4.52,
    "data/obs_gcfit_NGC5139.hdf": 5.43,
}
FREE = {"mass_scale": "free", "distance": "fit", "background": "fit", "progress": False}


def _system(name: str) -> System:
    other = np.zeros(len(FINE))
    if OTHER_MASS[name]:
        other = enclosed(double_power_law(*OTHER_MASS[name][1]))
        other *= OTHER_MASS[name][0] / other[-1]
    return System(double_power_law(1.0, 2, 5.5, 0.3), 1.0, other, -0.1, 0.4, 1.0)


def _tables(system: System, seed: int) -> list[dict[str, Any]]:
    """30 rows of light with 4% errors, and 15 of each dispersion with 3%."""
    rng, tables = np.random.default_rng(seed), []
    for R, roles, noise in (
        (np.geomspace(0.05, 12, 30), ["surface_density"], 0.04),
        (np.geomspace(0.15, 6, 15), SKY, 0.03),
    ):
        tables.append({"radius": R})
        for role in roles:
            true = system.projected(role, R)
            tables[-1] |= {role: true * rng.normal(1, noise, len(R)), f"{role}_error": noise * true}
    return tables


def _ratio_trial(name: str, seed: int) -> dict[str, Any]:
    system, r = _system(name), np.geomspace(0.15, 6, 7)
    tables, true, found = _tables(system, seed), system.mass(r), {}
    for how in ("free", "fit"):
        result = qpfit.fit(
            tables, "fit", mass_scale=how, bands=30 * (how == "free" or not OTHER_MASS[name]), progress=False
        )
        found[how] = result.model.dynamical_mass(r) / true - 1
        found[f"{how} is good"] = result.verdict == "good"
        found[f"{how} advises"] = "--mass-scale free" in " ".join([result.message, *result.warnings])
        if result.refits:
            low, high = result.band("dynamical_mass", r)
            found |= {f"{how} covers": (low < true) & (true < high), f"{how} band": (high - low) / 2 / true}
        if how == "free":
            local = np.log([result.estimates[f"mass_scale_{place}"].draws for place in ("inner", "middle", "outer")])
            changes = local - np.roll(local, 1, axis=0)
            found["is constant"] = np.all(np.abs(changes.mean(axis=1)) < 2 * changes.std(axis=1))
    return found


def ratio(count: int = 30, first: int = 0) -> None:
    for name in OTHER_MASS:
        trials = each(_ratio_trial, product([name], range(first, first + count)))
        print(f"{name}, at r = 0.15 to 6")
        for key in trials[0]:
            values = np.array([trial[key] for trial in trials], float)
            print(f"  {key}: mean {values.mean(axis=0).round(3)}, overall {values.mean():.2f}")
            if key in ("free", "fit"):
                rms, within = np.sqrt(np.mean(values**2, axis=0)), np.mean(np.abs(values) < 0.1, axis=0)
                print(f"    rms {rms.round(3)}; within 10% {within.round(2)}")


def _cluster(name: str) -> str:
    path, distance = Path(sys.argv[1]) / name, CLUSTERS[name]
    constant = qpfit.fit(path, "fit", **FREE | {"mass_scale": "fit", "distance": distance * u.kpc})
    result = qpfit.fit(path, "fit", **FREE, bands=20)
    result.save(Path("out") / path.stem)
    found, mass = result.estimates["distance"], result.estimates["mass"]
    advised = "--mass-scale free" in " ".join([constant.message, *constant.warnings])
    return (
        f"{path.stem}: {constant.verdict}{', advised' * advised} -> {result.verdict}; distance {found.value:.2f} +- "
        f"{(found.high - found.low) / 2:.2f}, {found.value / distance - 1:+.1%}; mass {mass.value:.3g} "
        f"({constant.model.mass.value:.3g})\n   {result.message}\n   {result.warnings[result.verdict != 'good' :]}"
    )


def clusters() -> None:
    print(*each(_cluster, product(CLUSTERS)), sep="\n")


def speed() -> None:
    for name, distance in CLUSTERS.items():
        seconds = []
        for options in [FREE | {"mass_scale": "fit", "distance": distance * u.kpc}, FREE] * 3:
            begun = time.perf_counter()
            qpfit.fit(Path(sys.argv[1]) / name, "fit", **options)
            seconds.append(time.perf_counter() - begun)
        constant, free = np.median(np.reshape(seconds, (-1, 2)), axis=0)
        print(f"{name}: {constant:.2f} s, and free {free:.2f} s: {free / constant:.1f} times", flush=True)


def psf() -> None:
    """The blurred dispersions of a galaxy with a black hole, at 20 Mpc."""
    import jampy

    width = np.geomspace(0.03, 40, 15)  # so close together that the sum has no ripples
    peak = 3e3 * width**-0.7 / (1 + width / 4) ** 1.3
    R, seeing = np.geomspace(0.05, 3, 10), {"sigma": np.array([0.25, 0.8]), "weight": [0.7, 0.3]}
    fine = np.geomspace(0.01, 100, 60)
    light = {
        "radius": fine * u.arcsec,
        "surface_density": np.exp(-((fine[:, None] / width) ** 2) / 2) @ peak * u.Lsun / u.pc**2,
    }
    for hole, beta in ((0.0, -0.6), (1e9, -0.6)):
        blurring = {"sigmapsf": seeing["sigma"], "normpsf": seeing["weight"], "pixsize": 0.02, "step": 0.01}
        jam = jampy.sph.proj(
            peak,
            width,
            5 * peak,
            width,
            hole,
            20,
            R,
            beta=np.full(len(width), beta),
            nrad=60,
            plot=False,
            quiet=True,
            **blurring,
        )
        sigma = jam.model * u.km / u.s
        result = qpfit.fit(
            [light, {"radius": R * u.arcsec, "sigma_los": sigma, "sigma_los_error": sigma / 100}],
            qpfit.Anisotropy(beta),
            distance=20 * u.Mpc,
            mass_scale=5,
            external=[qpfit.PointMass(hole * u.Msun)] if hole else [],
            psf=[None, seeing | {"sigma": seeing["sigma"] * u.arcsec}],
        )
        predicted = result._reported.comparisons[-1].predicted
        print(f"a hole of {hole:g}: {result.verdict}; over jampy's, less 1: {(predicted / jam.model - 1).round(4)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (ratio, clusters, speed, psf):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
