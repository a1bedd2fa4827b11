"""An output directory holds the files of one fit and the user's own, whatever else writes there or is killed."""

import os
import shutil
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from mocks import noisy_halo, write_csv
from scripts import start_script

import qpfit
from qpfit.atomic import sole_writer
from qpfit.io.job_file import HEADING
from qpfit.report.files import FILES

pytestmark = [pytest.mark.filterwarnings("ignore::qpfit.FitWarning"), pytest.mark.usefixtures("blank_figure")]
SAVED = Path(__file__).parents[1] / "saved"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def visible(folder):
    return {name: content for name, content in contents(folder).items() if not name.startswith(".")}


@pytest.fixture(scope="module")
def laws():
    return qpfit.fit(qpfit.profiles.Plummer()), qpfit.fit(qpfit.profiles.Hernquist())


def test_another_fit_s_files_go_and_the_user_s_stay(laws, tmp_path):
    stars = qpfit.load_fit(SAVED / "result_v1.npz")
    stars.save(tmp_path)
    (tmp_path / "job.toml").write_text(HEADING + "version = 1\n")
    (tmp_path / "notes.txt").write_text("mine")
    stars.save(tmp_path)
    assert set(contents(tmp_path)) == {*FILES, "notes.txt", "members.ecsv", "job.toml"}
    laws[0].save(tmp_path)
    assert set(contents(tmp_path)) == {*FILES, "notes.txt"}

    own = {"job.toml": b'version = 1\nprofile = "plummer"\n', "members.ecsv": b"mine"}
    for name, content in own.items():
        (tmp_path / name).write_bytes(content)
    qpfit.load_fit(SAVED / "fit_5b9f105").save(tmp_path)  # which has no result.npz
    assert own.items() <= contents(tmp_path).items() and "result.npz" not in contents(tmp_path)


def test_a_kill_between_any_two_renames_leaves_one_fit_and_a_rerun_works(laws, tmp_path, monkeypatch):
    """A copy of the directory before each rename is what `kill -9` would leave."""
    out, left, move = tmp_path / "out", [], os.replace
    laws[0].save(out)
    before = contents(out)

    def watched(source, target):
        left.append(shutil.copytree(out, tmp_path / str(len(left))))
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched)
        laws[1].save(out)
    after = contents(out)
    assert len(left) == 2 * len(FILES)
    for folder in left:
        assert any(visible(folder).items() <= whole.items() for whole in (before, after))
        if (folder / "result.npz").exists():
            assert qpfit.load_fit(folder).message in (laws[0].message, laws[1].message)
        else:
            with pytest.raises(qpfit.InputError, match="interrupted.*rename .result.npz"):
                qpfit.load_fit(folder)
        laws[1].save(folder)
        assert contents(folder) == after


def test_a_save_waits_for_another_process_and_not_for_a_dead_one(laws, tmp_path):
    code = """
        import pathlib, time
        from qpfit.atomic import sole_writer
        with sole_writer(pathlib.Path("out")):
            print("held", flush=True)
            time.sleep(100)
    """
    laws[0].save(tmp_path / "alone")
    with start_script(code, tmp_path) as other, ThreadPoolExecutor() as pool:
        assert other.stdout.readline() == "held\n"
        saving = pool.submit(laws[0].save, tmp_path / "out")
        try:
            with pytest.raises(TimeoutError):
                saving.result(0.3)
        finally:
            other.kill()
        saving.result(60)
    assert contents(tmp_path / "out") == contents(tmp_path / "alone")


def test_writers_take_turns_although_each_removes_the_lock(tmp_path):
    inside = threading.Lock()

    def write(_):
        with sole_writer(tmp_path):
            assert inside.acquire(blocking=False)
            os.listdir(tmp_path)  # lets the other threads run
            inside.release()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(400)))
    assert not contents(tmp_path)


def test_a_directory_that_was_mixed_all_the_same_is_not_opened(laws, tmp_path):
    laws[0].save(tmp_path)
    laws[1].model.save(tmp_path / "model.json")
    with pytest.raises(qpfit.InputError, match="model.json is not that of the fit"):
        qpfit.load_fit(tmp_path)


@contextmanager
def read_only_directory():
    """Permissions do not bind root, so root acts as an ordinary user meanwhile."""
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o555)
        os.seteuid(user or 65534)
        try:
            yield Path(name)
        finally:
            os.seteuid(user)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no read-only directories")
@pytest.mark.parametrize(
    "words", [("fit", "halo.csv"), ("batch", "halo.csv"), ("sample", "halo.csv", "-n", 9), ("profile", "halo.csv")]
)
def test_a_read_only_directory_is_refused_before_any_work(words, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), tmp_path.chmod(0o755)
    write_csv(tmp_path / "halo.csv", noisy_halo())
    assert "is a file, not a directory" in run(*words, "-o", "halo.csv/out")[2]  # which also does the imports
    for work in ("qpfit.fit", "qpfit.load", "qpfit.profile_particles", "qpfit.batch.run.find_items"):
        monkeypatch.setattr(work, lambda *_, **__: pytest.fail("the work was begun"))
    with read_only_directory() as folder:
        status, _, err = run(*words, "-o", folder / "new" / "out")
    assert status == 2 and "cannot write to" in err and "Permission denied" in err
