"""Star lists, jobs and free fits in a batch, locally and on Dask."""

import json

import numpy as np
import pytest
from astropy.table import Table, vstack
from clusters import loopback_cluster
from dwarfs import draw, star_list
from mocks import noisy_halo, write_csv

import qpfit

MASSES = {"light": 1.0, "heavy": 9.0}


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    """Catalogues of both clusters' photometry and velocities, and each cluster's own files with a job."""
    directory, lists = tmp_path_factory.mktemp("clusters"), {"photometry": [], "velocities": []}
    for seed, (name, mass) in enumerate(MASSES.items()):
        model = qpfit.fit(qpfit.profiles.Plummer(mass)).model
        velocities = Table(star_list(draw(model, 400, seed, 0.02), 0.02))
        photometry = Table(star_list(draw(model, 2000, seed + 9, 0), 0))["x", "y"]
        job = 'version = 1\nmass_scale = "fit"\nrmax = 20\n'
        for kind, table in (("photometry", photometry), ("velocities", velocities)):
            table.write(directory / f"{name}_{kind}.csv")
            job += f'[[table]]\npath = "{name}_{kind}.csv"\nstars = true\n'
            lists[kind].append(Table({"cluster": [name] * len(table)} | dict(table.columns)))
        (directory / f"{name}.toml").write_text(job)
    for kind, tables in lists.items():
        vstack(tables).write(directory / f"{kind}.csv")
    return directory


def test_star_catalogues_are_split_by_a_column(clusters, run, tmp_path, rough_intervals):
    Table.read(clusters / "velocities.csv").write(tmp_path / "bare.txt", format="ascii.no_header")
    words = "batch", "--stars", clusters / "photometry.csv", tmp_path / "bare.txt", "--by", 0, "--mass-scale", "fit"
    status, out, _ = run(*words, "--columns", "2:x=1,y=2,v_los=3,v_los_error=4", "--rmax", 20, "-o", tmp_path / "out")
    summary = Table.read(tmp_path / "out" / "summary.ecsv")
    assert status == 0 and list(summary["name"]) == list(MASSES), out
    assert np.array(summary["mass"]) == pytest.approx(list(MASSES.values()), rel=0.25)


@pytest.mark.slow
def test_a_changed_star_list_is_fitted_again(clusters, run, tmp_path, rough_intervals):
    stars = Table.read(clusters / "light_velocities.csv")
    for count, kept in ((400, 0), (400, 1), (399, 0)):
        stars[:count].write(tmp_path / "stars.csv", overwrite=True)
        out = run("batch", "--stars", tmp_path / "stars.csv", "--mass-scale", "fit", "-o", tmp_path / "out")[1]
        assert f"1 good, 0 approximate, 0 failed; {kept} kept" in out


def test_options_replace_those_of_a_job_and_a_bad_job_is_a_row(tmp_path, batch_in_process):
    write_csv(tmp_path / "halo.csv", noisy_halo(0.03))
    (tmp_path / "held.toml").write_text('version = 1\nbeta0 = -0.2\nrmin = 0.1\n[[table]]\npath = "halo.csv"\n')
    (tmp_path / "typo.toml").write_text("version = 1\nbeta00 = 1\n")
    options = {"r_range": (None, 10), "progress": False, "workers": 1}
    held, typo = qpfit.fit_many([tmp_path / "held.toml", tmp_path / "typo.toml"], tmp_path / "out", **options)
    low, high = qpfit.load(tmp_path / "out" / held["model"]).fitted_range
    assert held["beta0"] == -0.2 and low < 0.1 and high <= 10
    assert typo["status"] == "failed" and "beta00" in typo["message"]


@pytest.mark.parametrize(
    "keys, flags",
    [
        ("beta0 = -0.2\nrmin = 0.1", ("--beta-inf", 0.1, "--rmax", 10)),
        ('anisotropy = "given"\nbeta0 = -0.2', ("--beta-inf", 0.1)),
        ('anisotropy = "given"\nbeta0 = -0.2', ("--anisotropy", "fit")),
        ("beta0 = -0.2\nbeta_inf = 0.3\ndelta = 0.5", ("--anisotropy", "given")),
    ],
)
def test_flags_override_a_job_as_they_do_in_a_single_fit(keys, flags, run, tmp_path):
    r = np.geomspace(0.01, 30, 30)
    beta = {"beta": -0.2 + 0.5 * r / (1 + r), "beta_error": np.full(30, 0.3)}
    write_csv(tmp_path / "halo.csv", noisy_halo(0.03, radii=r) | beta)
    (tmp_path / "job.toml").write_text(f'version = 1\nbands = 0\n{keys}\n[[table]]\npath = "halo.csv"\n')
    for command in ("fit", "batch"):
        assert run(command, tmp_path / "job.toml", *flags, "-o", tmp_path / command)[0] == 0
    alone, listed = (qpfit.load(tmp_path / name) for name in ("fit/model.json", "batch/models/job.json"))
    assert listed.anisotropy.beta0 == -0.2 and np.array_equal(listed.fitted_range, alone.fitted_range)
    assert listed.beta(r) == pytest.approx(alone.beta(r), abs=1e-6)


@pytest.mark.slow
def test_dask_gives_the_same_stars_and_free_fits(clusters, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    r = np.geomspace(0.01, 30, 30)
    dip = noisy_halo(0.02, radii=r) | {"beta": -0.4 * np.exp(-(np.log(r) ** 2)), "beta_error": np.full(30, 0.02)}
    write_csv(clusters / "dip.csv", dip)
    (clusters / "dip.toml").write_text('version = 1\nanisotropy = "free"\n[[table]]\npath = "dip.csv"\n')
    write_csv(clusters / "beta.csv", {"radius": r, "beta": -0.2 * np.exp(-(np.log(r) ** 2) / 4)})
    (clusters / "law.toml").write_text('version = 1\nprofile = "hernquist"\nanisotropy = "beta.csv"\n')
    jobs = ["heavy.toml", "dip.toml", "law.toml"]
    with loopback_cluster(tmp_path) as (address, _):
        monkeypatch.chdir(clusters)  # which is not the workers' directory
        local, remote = (
            qpfit.fit_many(jobs, tmp_path / name, scheduler=scheduler, progress=False)
            for name, scheduler in (("local", None), ("remote", address))
        )
    assert all(local["ok"]) and all(remote["ok"]) and local["mass"][0] == pytest.approx(9, rel=0.25)
    assert qpfit.load(tmp_path / "remote" / remote["model"][1]).beta(1) == pytest.approx(-0.4, abs=0.05)
    for name in local["model"]:
        here, there = (json.loads((tmp_path / place / name).read_text())["model"] for place in ("local", "remote"))
        assert here["parts"] == there["parts"] and here["gravity"] == there["gravity"]
