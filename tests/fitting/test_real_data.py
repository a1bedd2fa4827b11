"""Published profiles. The expected values are baselines from the Jeans equation, or the mock's known truth."""

import json

import numpy as np
import pytest
from astropy import units as u

import qpfit
from qpfit.io.tables import list_groups, split_table

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

RISING = ("--beta0", 0, "--beta-inf", 0.3, "--delta", 0.5)
BAUMGARDT = "2:radius=1,sigma_los=2,sigma_los_error_high=3,sigma_los_error_low=4"
QUICK = ("--bands", 0, "--json")


@pytest.mark.parametrize(
    ("name", "flags", "limit"),
    [
        ("sim_symphony_milkyway_000_density.csv", ("--rmin", 0.005, "--rmax", 1, "--r-a", 0.1), 0.07),
        ("sim_aquarius_A4_density.txt", ("--rmin", 3.12, "--rmax", 246, "--r-a", 25), 0.05),
    ],
)
def test_simulated_halos(real_data, run, tmp_path, name, flags, limit):
    status, out, _ = run("fit", real_data / name, *RISING, *flags, *QUICK, "-o", tmp_path)
    assert status == 0 and json.loads(out)["density_rms"] < limit


@pytest.mark.parametrize("host", ["milkyway", "group"])
def test_symphony_dispersions_are_predicted(real_data, host):
    density, velocity = (real_data / f"sim_symphony_{host}_000_{kind}.csv" for kind in ("density", "velocity"))
    result = qpfit.fit(
        [density, qpfit.read_table(velocity)["radius", "beta"]], r_range=(0.005, 1), mass_scale=1 / 1453.3
    )
    measured = qpfit.read_table(velocity, r_range=(0.01, 0.5))
    assert result.ok and np.median(np.abs(result.model.sigma_r(measured["radius"]) / measured["sigma_r"] - 1)) < 0.03


def test_gaia_challenge_tracers(real_data):
    halo = qpfit.profiles.NFW(4 * np.pi * 6.4e7 * u.Msun, 1 * u.kpc)
    path, units = real_data / "mock_gaiachallenge_PlumCuspOm_10000.dat", {"length": "kpc", "velocity": "km/s"}
    r = np.geomspace(0.052, 0.37, 9)
    beta = qpfit.fit(path, units=units, external=halo, self_gravity=False).model.beta(r * u.kpc)
    assert np.abs(beta - r**2 / (r**2 + 0.01)).max() < 0.1


def test_ngc1904(real_data, run, tmp_path):
    tables = real_data / "obs_deboer2019_ngc1904_numdens.txt", real_data / "obs_baumgardt2019_dispersions_rv.dat"
    reading = (
        "--units",
        "1:radius=arcmin",
        "--units",
        "2:radius=arcsec,sigma_los=km/s",
        "--columns",
        BAUMGARDT,
        "--select",
        "2:NGC 1904",
    )
    status, out, _ = run(
        "fit",
        *tables,
        *reading,
        "--distance",
        "13.27kpc",
        "--background",
        "fit",
        "--mass-scale",
        "fit",
        *QUICK,
        "-o",
        tmp_path,
    )
    found = json.loads(out)
    assert status == 0 and found["mass"] == pytest.approx(1.26e5, rel=0.12)
    assert 0.011 < found["estimates"]["background"]["value"] < 0.015


@pytest.mark.parametrize(("name", "distance", "mass"), [("NGC0104", 4.52, 7.45e5), ("NGC5139", 5.43, 3.2e6)])
def test_clusters(real_data, name, distance, mass):
    result = qpfit.fit(
        real_data / f"obs_gcfit_{name}.hdf", distance=distance * u.kpc, background="fit", mass_scale="fit"
    )
    assert result.ok and result.model.mass.to_value(u.Msun) == pytest.approx(mass, rel=0.12)


@pytest.mark.slow
def test_catalogues_give_models_or_reasons(real_data):
    epochs = real_data / "sim_tng50-3-dark_halo21537_density.hdf5"
    sources = [(epochs, group) for group in list_groups(epochs)[::8]]
    sources += [(rows, None) for _, rows in list(split_table(real_data / "obs_trager1995" / "tables.dat", 0))[::9]]
    good = 0
    for source, group in sources:
        try:
            good += qpfit.fit(source, group=group).ok
        except qpfit.InputError as error:
            assert "too few rows" in str(error)
    assert good > 0.75 * len(sources)
