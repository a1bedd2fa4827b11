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

COUNT = 16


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
    with pytest.MonkeyPatch.context() as patch:  # workers must give what this process does
        patch.setattr("qpfit.batch.pools.may_start_processes", lambda: False)
        assert qpfit.fit_many(path, directory, by="halo", progress=False)["ok"].sum() == COUNT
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


def test_a_killed_command_resumes(reference, tmp_path, batch_in_process):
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

    assert rerun()[:2] == (0, "3 objects: 3 good, 0 approximate, 0 failed; 0 kept from an earlier run.")
    write_csv(paths[1], noisy_halo(radii=np.array([1.0, 2.0])))
    status, line, table = rerun()
    assert (status, line) == (
        3,
        "3 objects: 2 good, 0 approximate, 1 failed (1 could not be fitted at all); 2 kept from an earlier run.",
    )
    assert "too few rows" in table["message"][1] and set(models(tmp_path / "out")) == {"a.json", "c.json"}
    _, line, table = rerun("--beta0", -0.2)
    assert line.endswith("0 kept from an earlier run.") and table["beta0"][0] == -0.2


def test_the_printed_counts_are_those_of_the_rows_and_their_codes_give_the_causes(run, tmp_path):
    laws = {"core": "plummer", "other_core": "isochrone", "cusp": "hernquist", "typo": "nfv"}
    for name, law in laws.items():
        (tmp_path / f"{name}.toml").write_text(f'profile = "{law}"\nbeta0 = 0.1\n')
    status, out, _ = run("batch", *(tmp_path / f"{name}.toml" for name in laws), "-o", tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines()))
    assert [row["verdict"] for row in rows] == ["failed", "failed", "good", "failed"] and status == 3
    assert out.startswith("4 objects: 1 good, 0 approximate, 3 failed (1 could not be fitted at all);")
    impossible = "closest_to_law impossible slope_anisotropy_limit"
    assert [row["findings"] for row in rows] == [impossible, impossible, "", "not_fitted"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their names in Unicode")
def test_files_whose_names_are_in_latin_1(run, tmp_path):
    names, masses = [os.fsdecode(name.encode("latin-1")) for name in ("café", "cafè", "naïve")], (1, 2)
    for name, mass in zip(names, masses, strict=False):
        write_csv(tmp_path / f"{name}.csv", noisy_halo(0) | {"density": mass * noisy_halo(0)["density"]})
    for kept in (0, 3):
        status, out, _ = run("batch", *(tmp_path / f"{name}.csv" for name in names), "-o", tmp_path / "out")
        assert status == 3 and f"{kept} kept" in out and r"na\xefve.csv: no such file" in out
    table = Table.read(tmp_path / "out" / "summary.ecsv")
    assert list(table["name"]) == [r"caf\xe9", r"caf\xe8", r"na\xefve"]
    assert [qpfit.load(tmp_path / "out" / name).mass for name in table["model"][:2]] == pytest.approx(masses, rel=0.01)


def test_names_stay_text_and_inside_the_directory(tmp_path, batch_in_process):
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


def test_a_name_that_starts_like_a_comment_keeps_its_row(tmp_path, batch_in_process):
    names = ["#1", "# 2", '#"3"', "#4,5"]
    qpfit.fit_many(dict.fromkeys(names, noisy_halo()), tmp_path, workers=1, progress=False)
    assert list(Table.read(tmp_path / "summary.ecsv")["name"]) == names


@pytest.mark.parametrize("made_by", [None, "0.3.0+0123456789"], ids=["an earlier release", "another commit"])
def test_what_other_code_made_is_fitted_again(reference, tmp_path, made_by, batch_in_process):
    shutil.copytree(reference[1], tmp_path, dirs_exist_ok=True)
    record = json.loads((path := tmp_path / "records" / "h3.json").read_text())
    assert record["row"].pop("qpfit_version").startswith(f"{qpfit.__version__}+")
    record["row"] |= {"message": "wrong"} | ({"qpfit_version": made_by} if made_by else {})
    path.write_text(json.dumps(record))
    assert qpfit.fit_many(reference[0], tmp_path, by="halo", progress=False).meta["reused"] == COUNT - 1
    assert (tmp_path / "summary.csv").read_text() == (reference[1] / "summary.csv").read_text()
