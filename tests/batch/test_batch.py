import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from astropy.table import Table, vstack
from clusters import loopback_cluster
from mocks import noisy_halo, write_csv

import qpfit

COUNT = 24


def catalogue(path, names):
    vstack([Table({"halo": [name] * 40} | noisy_halo(0.03, seed)) for seed, name in enumerate(names)]).write(
        path, overwrite=True
    )
    return path


def models(directory):
    return {path.name: path.read_bytes() for path in (directory / "models").glob("*.json")}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    directory = tmp_path_factory.mktemp("batch")
    path = catalogue(directory / "halos.csv", [f"h{i}" for i in range(COUNT)])
    assert qpfit.fit_many(path, directory, by="halo", workers=1, progress=False)["ok"].sum() == COUNT
    return path, directory


def start(path, directory, *flags):
    """Start the command, and return when it has finished a few fits."""
    command = [sys.executable, "-m", "qpfit", "batch", path, "--by", "halo", "-o", directory, *flags]
    process, deadline = (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
        time.time() + 120,
    )
    while len(list((directory / "records").glob("*.json"))) < 2:
        assert process.poll() is None and time.time() < deadline
        time.sleep(0.01)
    return process


def test_a_fit_in_a_batch_is_the_fit_alone(reference):
    path, directory = reference
    assert qpfit.load(directory / "models" / "h3.json").sigma_r(1) == qpfit.fit(path, select="h3").model.sigma_r(1)


def test_a_killed_worker_loses_nothing(reference, tmp_path):
    process = start(reference[0], tmp_path, "--workers", "2")
    next(child for child in psutil.Process(process.pid).children() if "popen_loky" in " ".join(child.cmdline())).kill()
    assert process.wait(120) == 0 and models(tmp_path) == models(reference[1])
    assert (tmp_path / "summary.csv").read_text() == (reference[1] / "summary.csv").read_text()


def test_a_killed_command_resumes(reference, tmp_path):
    process = start(reference[0], tmp_path)
    workers = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGKILL)
    process.wait()
    finished = len(list((tmp_path / "records").glob("*.json")))
    assert qpfit.fit_many(reference[0], tmp_path, by="halo", progress=False).meta["reused"] == finished < COUNT
    assert models(tmp_path) == models(reference[1])
    assert all(not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE for worker in workers)


def test_a_dask_cluster_gives_the_same_even_if_a_worker_dies(reference, tmp_path):
    pytest.importorskip("distributed")
    with loopback_cluster(tmp_path) as (address, workers):
        process = start(reference[0], tmp_path, "--scheduler", address)
        workers[0].kill()
        assert process.wait(120) == 0
    assert models(tmp_path) == models(reference[1])


def test_a_rerun_refits_what_changed_and_a_bad_halo_is_a_row(run, tmp_path):
    paths = [write_csv(tmp_path / f"{name}.csv", noisy_halo(0.03, seed)) for seed, name in enumerate("abc")]

    def rerun(*flags):
        status, out, _ = run("batch", *paths, "--workers", 1, "-o", tmp_path / "out", *flags)
        return status, out.splitlines()[0], Table.read(tmp_path / "out" / "summary.ecsv")

    assert rerun()[:2] == (0, "3 objects: 3 ok, 0 not ok, 0 failed; 0 kept from an earlier run.")
    write_csv(paths[1], noisy_halo(radii=np.array([1.0, 2.0])))
    status, line, table = rerun()
    assert (status, line) == (3, "3 objects: 2 ok, 0 not ok, 1 failed; 2 kept from an earlier run.")
    assert "too few rows" in table["message"][1] and set(models(tmp_path / "out")) == {"a.json", "c.json"}
    _, line, table = rerun("--beta0", -0.2)
    assert line.endswith("0 kept from an earlier run.") and table["beta0"][0] == -0.2


def test_names_stay_text_and_inside_the_directory(tmp_path):
    names = ["=1+1", "../up", "Halo"]
    table = qpfit.fit_many(
        {name: noisy_halo() for name in [*names, "halo"]}, tmp_path / "out", workers=1, progress=False
    )
    assert len({name.lower() for name in models(tmp_path / "out")}) == 4 and list(table["name"][:3]) == names
    assert [row["name"] for row in csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines())][
        0
    ] == "'=1+1"


def test_only_the_fit_that_kills_its_worker_is_lost(tmp_path):
    sources = {"a": noisy_halo(), "fatal": lambda r: os._exit(1), "b": noisy_halo(), "c": noisy_halo()}
    table = qpfit.fit_many(sources, tmp_path, workers=1, progress=False)
    assert list(table["status"]) == ["ok", "failed", "ok", "ok"] and "died twice" in table["message"][1]


def test_a_name_that_starts_like_a_comment_keeps_its_row(tmp_path):
    names = ["#1", "# 2", '#"3"', "#4,5"]
    qpfit.fit_many(dict.fromkeys(names, noisy_halo()), tmp_path, workers=1, progress=False)
    assert list(Table.read(tmp_path / "summary.ecsv")["name"]) == names


@pytest.mark.parametrize("made_by", [None, "0.3.0+0123456789"], ids=["an earlier release", "another commit"])
def test_what_other_code_made_is_fitted_again(reference, tmp_path, made_by):
    shutil.copytree(reference[1], tmp_path, dirs_exist_ok=True)
    record = json.loads((path := tmp_path / "records" / "h3.json").read_text())
    assert record["row"].pop("qpfit_version").startswith(f"{qpfit.__version__}+")
    record["row"] |= {"message": "wrong"} | ({"qpfit_version": made_by} if made_by else {})
    path.write_text(json.dumps(record))
    assert qpfit.fit_many(reference[0], tmp_path, by="halo", progress=False).meta["reused"] == COUNT - 1
    assert (tmp_path / "summary.csv").read_text() == (reference[1] / "summary.csv").read_text()
