"""Fit the published profiles that docs/accuracy.md lists.

    python benchmarks/published.py DIRECTORY

The files belong to their authors and are not part of qpfit.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

import qpfit
from qpfit.io.tables import list_groups, split_table

PARTICLE_UNITS = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}


def show(name: str, result: qpfit.FitResult, extra: str = "") -> None:
    print(
        f"{name}: {result.verdict}, rms {result.density_rms:.3f}, mass {result.model.mass:.3g}, "
        f"{result.anisotropy} {extra}"
    )
    for text in ([] if result.ok else [result.message]) + result.warnings:
        print(f"    {text}")


def tally(name: str, fits: Iterable[dict[str, Any]]) -> None:
    counts: Counter[str] = Counter()
    for options in fits:
        try:
            counts[qpfit.fit(**options).verdict] += 1
        except qpfit.InputError as error:
            counts[str(error).split(":")[0]] += 1
    print(f"{name}: {dict(counts)}")


def simulated(data: Path) -> None:
    for name, r_a, limits in (
        ("symphony_milkyway_000_density.csv", 0.1, (0.005, 1)),
        ("aquarius_A4_density.txt", 25, (3.12, 246)),
    ):
        show(name, qpfit.fit(data / f"sim_{name}", qpfit.Anisotropy(0, 0.3, r_a, 0.5), r_range=limits))
    for host in ("milkyway", "group", "lmc"):
        density, velocity = (data / f"sim_symphony_{host}_000_{kind}.csv" for kind in ("density", "velocity"))
        result = qpfit.fit(
            [density, qpfit.read_table(velocity)["radius", "beta"]], r_range=(0.005, 1), mass_scale=1 / 1453.3
        )
        measured = qpfit.read_table(velocity, r_range=(0.01, 0.5))
        error = np.median(np.abs(result.model.sigma_r(measured["radius"]) / measured["sigma_r"] - 1))
        show(host, result, f"median error of sigma_r {error:.3f}")
    show("EDGE", qpfit.fit(data / "sim_edge_halo600_profiles.dat", columns={"density": "dm_density"}))
    show("GalaxyChop", qpfit.fit(data / "snap_galaxychop_394242_dark.npy", units=PARTICLE_UNITS))
    halo, r = qpfit.profiles.NFW(4 * np.pi * 6.4e7 * u.Msun, 1 * u.kpc), np.geomspace(0.052, 0.37, 30)
    units = {"length": "kpc", "velocity": "km/s"}
    result = qpfit.fit(data / "mock_gaiachallenge_PlumCuspOm_10000.dat", units=units, external=halo, self_gravity=False)
    show(
        "Gaia Challenge",
        result,
        f"error of beta {np.abs(result.model.beta(r * u.kpc) - r**2 / (r**2 + 0.01)).max():.3f}",
    )
    epochs = data / "sim_tng50-3-dark_halo21537_density.hdf5"
    tally("TNG50", ({"source": epochs, "group": group} for group in list_groups(epochs)))


def observed(data: Path) -> None:
    def dispersions(name: str) -> Any:
        columns = {"radius": 1, "sigma_los": 2, "sigma_los_error_high": 3, "sigma_los_error_low": 4}
        units = {"radius": "arcsec", "sigma_los": "km/s"}
        return qpfit.read_table(
            data / "obs_baumgardt2019_dispersions_rv.dat", columns, units, select={0: name, 5: "RV"}
        )

    counts = qpfit.read_table(data / "obs_deboer2019_ngc1904_numdens.txt", units={"radius": "arcmin"})
    ngc2419 = [data / "obs_miocchi2013_NGC2419.dat", dispersions("NGC 2419")]
    for name, source, distance, anisotropy in (
        ("NGC 1904", [counts, dispersions("NGC 1904")], 13.27, None),
        ("NGC 104", data / "obs_gcfit_NGC0104.hdf", 4.52, None),
        ("NGC 5139", data / "obs_gcfit_NGC5139.hdf", 5.43, None),
        ("NGC 2419", ngc2419, 83.18, None),
        ("NGC 2419", ngc2419, 83.18, "fit"),
    ):
        result = qpfit.fit(source, anisotropy, distance=distance * u.kpc, background="fit", mass_scale="fit")
        chi2 = [f"{row['chi2_per_row'] * row['rows']:.1f}" for row in result.as_dict()["agreement"]]
        found = ", ".join(f"{k} {e.value:.3g} ({e.low:.3g}, {e.high:.3g})" for k, e in result.estimates.items())
        show(name, result, f"r_h {result.model.half_mass_radius:.3g}, chi2 {chi2}\n    {found}")
    show("Segue 1", qpfit.fit(data / "obs_segue1_surfden.txt", units={"radius": "arcmin"}, distance=23 * u.kpc))
    tally("Trager", ({"source": rows} for _, rows in split_table(data / "obs_trager1995" / "tables.dat", 0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    simulated(Path(sys.argv[1]))
    observed(Path(sys.argv[1]))
