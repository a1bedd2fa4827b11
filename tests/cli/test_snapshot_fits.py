"""Fitting a snapshot directly, with the options of `profile` and the gravity of its other particles."""

import json

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table

import qpfit
from qpfit import profiles

STARS, HALO = profiles.Hernquist(1e10 * u.Msun, 1 * u.kpc), profiles.Hernquist(2e11 * u.Msun, 6 * u.kpc)
HOLE = qpfit.PointMass(1e8 * u.Msun)
QUICK = ("--bands", 0, "--json")
pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")


@pytest.fixture(scope="module")
def galaxy(tmp_path_factory):
    """The path of a snapshot in a periodic box of 4000 kpc, and the model of its stars."""
    stars, halo = qpfit.fit(STARS, external=[HALO, HOLE]).model, qpfit.fit(HALO, external=[STARS, HOLE]).model
    path = tmp_path_factory.mktemp("galaxy") / "galaxy.hdf5"
    components = [(stars, 20_000, "star"), (halo, 40_000)]
    qpfit.write_initial_conditions(path, components, rng=1, r_range=(None, 1500 * u.kpc), box_size=4000)
    with h5py.File(path, "r+") as file:
        for kind in (1, 4, 5):  # to a corner, so that every type wraps
            file[f"PartType{kind}/Coordinates"][:] = (file[f"PartType{kind}/Coordinates"][:] - 1999) % 4000
    return path, stars


def test_the_note_leads_to_the_gravity_of_the_other_types(galaxy):
    path, truth = galaxy
    r = [0.3, 1, 5] * u.kpc
    alone, whole = (qpfit.fit(path, particle_type="star", other_types=both) for both in (False, None))
    assert "--other-types" in alone.summary() and "--other-types" not in whole.summary()
    assert np.all(alone.model.sigma_r(r) < 0.9 * truth.sigma_r(r))
    assert whole.model.sigma_r(r).value == pytest.approx(truth.sigma_r(r).value, rel=0.03)
    assert whole.as_dict()["external"][-1] == "the central black hole, of 1e+08 Msun"


@pytest.mark.slow
def test_the_flags_of_profile_give_the_same_fit_and_are_kept_in_the_job(galaxy, run, tmp_path):
    flags = "--particle-type", "star", "--center", "1,1,1", "--bulk-velocity", "0,0,0", "--bins", 12, "--box-size", 4000
    assert run("profile", galaxy[0], *flags, "-o", tmp_path / "stars.ecsv")[0] == 0
    flags += ("--no-other-types",)  # the table has only the stars
    binned = json.loads(run("fit", tmp_path / "stars.ecsv", *QUICK, "-o", tmp_path / "a")[1])
    direct = json.loads(run("fit", galaxy[0], *flags, *QUICK, "-o", tmp_path / "b")[1])
    again = json.loads(run("fit", tmp_path / "b" / "job.toml", "--json", "-o", tmp_path / "b")[1])
    assert direct["inputs"][0]["rows"] == 12 and direct["source"] == str(galaxy[0])
    assert binned["mass"] == pytest.approx(direct["mass"], rel=1e-9) and again["mass"] == direct["mass"]
    run("batch", galaxy[0], *flags, "--workers", 1, "-o", tmp_path / "c")
    assert Table.read(tmp_path / "c" / "summary.ecsv")["mass"][0] == pytest.approx(direct["mass"], rel=1e-9)


def test_plain_particles_are_not_said_to_be_assumed_per_volume(tmp_path):
    qpfit.analytic.plummer().sample(3000, rng=1).write(tmp_path / "p.npy")
    summary = qpfit.fit(tmp_path / "p.npy").as_dict()
    assert summary["source"] == str(tmp_path / "p.npy") and "per volume" not in str(summary)


def test_options_that_do_not_apply_are_refused(galaxy):
    table = {"radius": np.arange(1.0, 9), "density": np.arange(1.0, 9) ** -2}
    for source, options, message in [
        (table, {"bins": 5}, "is for a snapshot"),
        (STARS, {"other_types": True}, "needs a snapshot"),
        (galaxy[0], {"group": "PartType4"}, "--particle-type"),
        (galaxy[0], {"particle_type": "all", "other_types": True}, "no other particles"),
    ]:
        with pytest.raises(qpfit.InputError, match=message):
            qpfit.fit(source, **options)


def test_the_gadget4_merger(real_data):
    result = qpfit.fit(real_data / "snap_gadget4_merger.hdf5", other_types=True, r_range=(None, 100))
    errors = {row["role"]: row["median_error"] for row in result.as_dict()["agreement"]}
    assert result.ok and errors["sigma_r"] < 0.04
    assert result.model.beta(50 * u.kpc) == pytest.approx(0.26, abs=0.04)
