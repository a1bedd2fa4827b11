"""Measure the figures on simulated halos in docs/accuracy.md: F against a known one, counted masses, and M200.

    python benchmarks/halos.py DIRECTORY [SECTION ...]

DIRECTORY holds data/, halos/ and cases/, which are not part of qpfit. Half of the section `known_f` needs AGAMA.
"""

import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np

import qpfit

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from smooth_halos import DoublePowerLaw, Michie, error_of_f  # noqa: E402

SEEDS = {3000: 12, 30_000: 4, 300_000: 3}
ABACUS = {"m200": 1.58e14, "r200": 1143.0, "v_max": 848.0}  # by counting


def known_f() -> None:
    for kind in [Michie, DoublePowerLaw][: 1 + bool(find_spec("agama"))]:
        system = kind()
        true = system.df(judged := system.draw(20_000, 0))
        for count, seeds in SEEDS.items():
            errors = []
            for seed in range(1, seeds + 1):
                points = system.draw(count, seed)
                particles = qpfit.Particles(points[:, :3], points[:, 3:], np.full(count, 1 / count), {})
                models = (qpfit.fit(particles, how, progress=False).model for how in (None, "free"))
                errors.append([100 * error_of_f(model, judged, true) for model in models])
            one, free = np.mean(errors, axis=0)
            print(
                f"{kind.__name__}, {count}: one beta {one:.2f}%, free {free:.2f}%; worst {np.max(errors, 0).round(2)}"
            )


def counts() -> None:
    """The worst error of M(<r) over all radii that hold 100 particles, over the larger of three noises and 2%."""
    shared = Path(sys.argv[1])
    for path, r_range in (
        (ROOT / "data" / "merger_particles.npy", (0.08, 3)),
        (shared / "data" / "snap_nbody_hierarchical.npy", (0.05, 1.83)),
        (shared / "data" / "snap_nbody_merger.npy", (0.05, 2.94)),
        (shared / "cases" / "halos" / "king.npy", None),
    ):
        r = np.sort(np.linalg.norm(np.load(path)[:, :3], axis=1).astype(float))
        inside, worst = np.arange(1, len(r) + 1), []
        for how, limits in ((None, r_range), ("free", r_range), (None, None), ("free", None)):
            model = qpfit.fit(path, how, r_range=limits).model
            errors = np.abs(model.enclosed_mass(r) * len(r) / inside - 1) / np.maximum(3 / np.sqrt(inside), 0.02)
            worst.append(errors[99:].max())
        print(f"{path.name}: one beta and free, within the range and over all radii: {np.round(worst, 2)}")


def cosmological() -> None:
    halos, units = Path(sys.argv[1]) / "halos", {"length": "kpc", "velocity": "km/s", "mass": "Msun"}
    for options in ({}, {"anisotropy": "free"}, {"cosmology": None}):
        found = qpfit.fit(halos / "abacus_cluster.npy", units=units, **{"cosmology": "Planck18"} | options).estimates
        print("Abacus", options, {name: f"{found[name].value / true - 1:+.1%}" for name, true in ABACUS.items()})
    reading = {"columns": {"density": "dm_rho", "external_mass": "star_M+gas_M"}}
    reading |= {"units": {"radius": "Mpc", "density": "Msun/Mpc3"}}
    with tempfile.TemporaryDirectory() as directory, h5py.File(path := halos / "eagle50_cdm_profiles.hdf5") as file:
        summary = qpfit.fit_many(path, directory, cosmology="Planck13", progress=False, **reading)
        print("EAGLE", list(summary["verdict"]), (np.array(summary["m200"]) / file["M200"][()] - 1).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (counts, cosmological, known_f):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
