import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mocks import noisy_halo, observe, write_csv
from scripts import run_script

import qpfit

SAVED = Path(__file__).parents[1] / "saved"
QUICK = ("--bands", "0", "--json")

DEMO = Path(__file__).parents[2] / "data" / "collapse_halo.ecsv"


@pytest.fixture
def halo(tmp_path):
    return write_csv(tmp_path / "halo.csv", noisy_halo())


def test_fit_sample_profile_and_fit_again(run, halo, tmp_path):
    status, out, _ = run("fit", halo, "--beta0", "-1e-1", "--beta-inf", 0.3, "--bands", 10, "-o", tmp_path / "a")
    assert status == 0 and "column 'density', no unit" in out and "beta from -0.1 to 0.3" in out
    assert run("sample", tmp_path / "a" / "model.json", "-n", "5e4", "--seed", 1, "-o", tmp_path / "ics.hdf5")[0] == 0
    assert run("profile", tmp_path / "ics.hdf5", "-o", tmp_path / "shells.csv")[0] == 0
    for source in ("ics.hdf5", "shells.csv"):
        status, out, _ = run("fit", tmp_path / source, *QUICK, "-o", tmp_path / "b")
        assert status == 0 and json.loads(out)["mass"] == pytest.approx(qpfit.load(tmp_path / "a").mass, rel=0.01)


def test_a_law_with_units_and_a_black_hole(run, tmp_path):
    law = "nfw:virial_mass=1e12Msun,concentration=10,truncation=300kpc"
    status, out, _ = run("fit", "--profile", law, "--external", "pointmass:mass=4e6Msun", "--json", "-o", tmp_path)
    found = json.loads(out)
    assert status == 0 and found["central_potential"] == "inf" and found["units"]["mass"] == "solMass"
    assert run("critical-radius", "--profile", "plummer:scale=2")[1] == "1.5\n"


def test_an_impossible_fit_writes_its_files_and_exits_3(run, tmp_path):
    status, out, _ = run("fit", "--profile", "plummer", "--beta0", 0.5, "--json", "-o", tmp_path)
    assert status == 3 and not json.loads(out)["ok"] and "NOT a good fit" in (tmp_path / "report.html").read_text()


def test_the_saved_job_repeats_the_fit(run, tmp_path, monkeypatch):
    model, R = qpfit.analytic.plummer(0, 0), np.geomspace(0.1, 10, 20)
    write_csv(tmp_path / "counts.csv", observe(model, R, ["surface_density"]))
    np.savetxt(tmp_path / "speeds.txt", np.column_stack(list(observe(model, R, ["sigma_los"]).values())))
    monkeypatch.chdir(tmp_path)
    flags = "--columns", "2:radius=0,sigma_los=1,sigma_los_error=2", "--mass-scale", "fit"
    first = json.loads(run("fit", "counts.csv", "speeds.txt", *flags, *QUICK, "-o", "a")[1])
    monkeypatch.chdir(tmp_path / "a")
    again = json.loads(run("fit", "job.toml", "--json", "-o", "again")[1])
    assert again["estimates"] == first["estimates"] and first["mass"] == pytest.approx(1, rel=0.08)


def test_a_version_1_job_runs(run, tmp_path):
    shutil.copy(SAVED / "job_v1.toml", tmp_path)
    table = noisy_halo(0)
    write_csv(
        tmp_path / "halos.csv",
        {
            "id": np.repeat([1, 2], 40),
            "a": np.tile(table["radius"], 2),
            "b": np.outer([1, 2], table["density"]).ravel(),
        },
    )
    found = json.loads(run("fit", tmp_path / "job_v1.toml", "--json", "-o", tmp_path / "out")[1])
    assert found["mass"] == pytest.approx(2e10, rel=0.01) and found["external"] == ["PointMass(mass=1e+06 solMass)"]
    assert found["anisotropy"] == {"beta0": 0, "beta_inf": 0.3, "r_a": 2, "delta": 0.5}


@pytest.mark.parametrize(
    ("edit", "flags", "cause"),
    [
        (None, (), "halo.csv"),
        (lambda lines: lines, ("--columns", "density=rho"), "no column 'rho'"),
        (lambda lines: lines[:4], (), "too few rows"),
        (lambda lines: [*lines, "200,nan"], (), "nan"),
        (lambda lines: [*lines, "-1,1"], (), "radius"),
        (lambda lines: lines, ("--beta0", "1.5"), "beta0 must be below 1"),
        (lambda lines: lines, ("--units", "radius=kpc,density=km/s"), "km"),
        (lambda lines: lines, ("--r-a", "wide"), "r_a must be a number"),
        (lambda lines: lines, ("--external", "nfv"), "no density law"),
        (lambda lines: lines, ("--basis", "wavelet"), "--basis"),
    ],
)
def test_bad_input_gives_one_line_and_overwrites_nothing(run, halo, tmp_path, edit, flags, cause):
    if edit is None:
        halo.unlink()
    else:
        halo.write_text("\n".join(edit(halo.read_text().splitlines())) + "\n")
    (earlier := tmp_path / "model.json").write_text("earlier")
    status, out, err = run("fit", halo, *flags, "-o", tmp_path)
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err and earlier.read_text() == "earlier"


def test_a_damaged_model_and_an_output_that_is_the_input(run, tmp_path):
    (model := tmp_path / "model.json").write_text('{"format": "qpfit-model", "version": 1}')
    assert run("sample", model, "-n", 10, "-o", tmp_path / "x.npy")[::2] == (
        2,
        f"qpfit: error: {model} is damaged: it has no entry 'model'\n",
    )
    table = write_csv(tmp_path / "profiles.ecsv", noisy_halo())
    assert "overwrite the input" in run("fit", table, "-o", tmp_path)[2]


def test_heavy_libraries_are_imported_only_when_needed_and_a_report_needs_no_compiled_loop(tmp_path):
    code = f"""
        import sys, qpfit, qpfit.cli
        assert "numpy" not in sys.modules
        qpfit.fit(qpfit.profiles.Hernquist()).model.sigma_los(1)
        assert not {{"astropy", "cvxpy", "matplotlib", "numba", "dask", "distributed"}} & set(sys.modules)
        for source in ("--profile hernquist --beta-inf 0.5 --delta 0.5".split(), [{str(DEMO)!r}, "--bands", "10"]):
            assert qpfit.cli.main(["fit", *source, "-o", "out"]) == 0 and "numba" not in sys.modules
    """
    run_script(code, tmp_path, QPFIT_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # nothing is loaded unseen, in a fork
    version = subprocess.run([sys.executable, "-m", "qpfit", "--version"], capture_output=True, text=True).stdout
    assert version == f"qpfit {qpfit.__version__}\n"


@pytest.mark.parametrize("entries", [("1:mass", "1:scale"), ("1:mass,scale", "1:mass"), ("mass,scale", "scale")])
def test_repeated_fit_external_flags_add_up(run, tmp_path, entries):
    true = qpfit.fit(qpfit.profiles.Hernquist(), external=qpfit.profiles.NFW(5, 5)).model
    table = write_csv(tmp_path / "sky.csv", observe(true, np.geomspace(0.01, 20, 30), ["surface_density", "sigma_los"]))
    flags = [part for entry in entries for part in ("--fit-external", entry)]
    status, out, _ = run("fit", table, "--external", "nfw:mass=2,scale=3", *flags, *QUICK, "-o", tmp_path / "out")
    estimates = json.loads(out)["estimates"]
    assert status == 0
    for name in ("external1_mass", "external1_scale"):
        assert estimates[name]["constrained"] and estimates[name]["value"] == pytest.approx(5, rel=0.6)


@pytest.mark.slow
def test_the_files_do_not_depend_on_the_number_of_cores(run, tmp_path, monkeypatch):
    monkeypatch.undo()  # the real figure
    written = []
    for cores in "13":
        monkeypatch.setenv("QPFIT_NUM_THREADS", cores)
        out = run("fit", DEMO, "--bands", 12, "-o", tmp_path)[1]
        written.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert written[0] == written[1] and 'The verdict is "approximate"' in out.splitlines()[-2]


def test_a_mistyped_flag_names_the_nearest(run):
    assert "did you mean --r-a?" in run("fit", "--profile", "plummer", "--r_a=1", "-o", "out")[2]
