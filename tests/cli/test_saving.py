"""A fit is saved whole or not at all, and never over somebody else's file."""

import os

import h5py
import numpy as np
import pytest

import qpfit
from qpfit.report.files import FILES

pytestmark = pytest.mark.usefixtures("blank_figure")
LAW = ("fit", "--profile", "plummer")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def results():
    return qpfit.fit(qpfit.profiles.Plummer()), qpfit.fit(qpfit.profiles.Hernquist())


@pytest.mark.parametrize(("earlier", "failing", "error"), [(True, 8, OSError), (False, 4, KeyboardInterrupt)])
@pytest.mark.slow
def test_a_failure_midway_leaves_the_directory_as_it_was(results, tmp_path, monkeypatch, earlier, failing, error):
    if earlier:
        results[0].save(tmp_path)
    before, calls, move = contents(tmp_path), [], os.replace

    def unreliable(source, target):
        calls.append(target)
        if len(calls) == failing:
            raise error
        move(source, target)

    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(qpfit.InputError if error is OSError else error):
        results[1].save(tmp_path)
    assert contents(tmp_path) == before
    results[1].save(tmp_path)
    assert sorted(contents(tmp_path)) == sorted(FILES) and "Hernquist" in repr(qpfit.load(tmp_path))


def test_no_foreign_file_is_overwritten(run, tmp_path):
    assert run(*LAW, "-o", tmp_path)[0] == 0
    for name, ours in contents(tmp_path).items():
        (tmp_path / name).write_text("mine")
        before = contents(tmp_path)
        status, _, err = run(*LAW, "-o", tmp_path)
        assert status == 2 and f"{name} was not written by qpfit" in err and contents(tmp_path) == before
        (tmp_path / name).write_bytes(ours)
    (tmp_path / "job.toml").write_text('version = 1\nprofile = "plummer"\n')  # as the first release wrote it
    assert run(*LAW, "-o", tmp_path)[0] == 0


@pytest.mark.parametrize("name", ["summary.csv", "models/0.json"])
def test_a_batch_spares_a_foreign_file(tmp_path, name):
    (tmp_path / "models").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(qpfit.InputError, match="not written by qpfit"):
        qpfit.fit_many([qpfit.profiles.Plummer()], tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_user_s_job_runs_in_its_own_folder_and_is_kept(run, tmp_path, encoding):
    (job := tmp_path / "job.toml").write_bytes(text := 'profile = "plummer:mass=3"  # β = 0\n'.encode(encoding))
    assert run("fit", job, "-o", tmp_path)[0] == 0
    assert job.read_bytes() == text and qpfit.load(tmp_path).mass == pytest.approx(3)


@pytest.mark.parametrize(
    "text", ["external = " + "[" * 5000 + "]" * 5000, "psf" + ".a" * 3000 + " = 1"], ids=["list", "key"]
)
def test_a_deeply_nested_job_is_refused(run, tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    status, _, err = run("fit", tmp_path / "deep.toml", "-o", tmp_path / "out")
    assert status == 2 and "nested too deeply" in err


def test_a_stated_background_is_removed_by_the_flag_that_the_note_names(run, tmp_path):
    R = np.geomspace(0.1, 30, 30)
    counts = (1 + R**2) ** -2 / np.pi + 1e-4
    with h5py.File(tmp_path / "counts.hdf5", "w") as file:
        file["radius"], file["surface_density"], file["surface_density_error"] = R, counts, 0.02 * counts
        file.attrs["background"] = 1e-4
    assert "0.0001" in (note := " ".join(qpfit.read_table(tmp_path / "counts.hdf5").meta["notes"]))
    assert "--background" in note
    assert run("fit", tmp_path / "counts.hdf5", "--background", 1e-4, "--bands", 0, "-o", tmp_path / "out")[0] == 0
    assert qpfit.load(tmp_path / "out").half_light_radius == pytest.approx(1, rel=0.02)
