import io
import os
import shutil
import signal
import stat
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from mocks import noisy_halo
from scripts import run_script, start_script

import qpfit
from qpfit.cli import main

MODEL = qpfit.analytic.plummer(0, 0)
WRITERS = {
    "command": "sys.argv = 'qpfit sample model.json -n 1e7 -o out/a.txt'.split(); sys.exit(qpfit.cli.main())",
    "library": "qpfit.write_initial_conditions('out/a.txt', [(qpfit.load('model.json'), 10**7, 'dark')])",
}


@pytest.mark.parametrize("call", WRITERS.values(), ids=WRITERS)
def test_sigterm_leaves_no_partial_file_and_the_earlier_one(call, tmp_path):
    MODEL.save(tmp_path / "model.json")
    (out := tmp_path / "out").mkdir()
    (out / "a.txt").write_text("earlier")
    with start_script(f"import sys, qpfit, qpfit.cli\n{call}", tmp_path) as process:
        while len(os.listdir(out)) == 1:
            assert process.poll() is None
            time.sleep(0.01)
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM and "Traceback" not in process.stderr.read()
    assert os.listdir(out) == ["a.txt"] and (out / "a.txt").read_text() == "earlier"


def test_sigterm_ends_a_process_whose_exit_was_swallowed(tmp_path):
    code = """
        import signal, time
        from qpfit import atomic

        class Finalised:  # Python drops what a finaliser raises, and Numba's compiler runs many
            def __del__(self):
                signal.raise_signal(signal.SIGTERM)

        atomic.UNWINDING_SECONDS = 0.5
        with atomic.cleaning_up_if_killed():
            Finalised()
            with atomic.replacing("out/a.txt") as partial:
                partial.write_text("half")
                time.sleep(20)
    """
    with start_script(code, tmp_path) as process:
        assert process.wait(60) == -signal.SIGTERM
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("suffix", ["hdf5", "npy", "gadget", "tipsy", "csv"])
def test_particles_are_written_through_a_link(suffix, tmp_path):
    link, target = tmp_path / f"link.{suffix}", tmp_path / "scratch" / f"real.{suffix}"
    MODEL.sample(500, rng=1).write(target)
    link.symlink_to(target.relative_to(tmp_path))
    qpfit.analytic.plummer(0, 0, mass=1e8 * u.Msun, scale=1 * u.kpc).sample(1000, rng=1).write(link)
    assert link.is_symlink()
    for name in (link, target):  # by either name, with the units that the files beside it give
        table = qpfit.profile_particles(name)
        assert table["count"].sum() > 900 and table["density"].unit.is_equivalent(u.Msun / u.kpc**3)


def test_a_fit_is_saved_through_links(tmp_path, blank_figure):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "model.json").symlink_to(tmp_path / "not yet there.json")
    qpfit.fit(qpfit.profiles.Plummer(mass=2)).save(tmp_path / "out")
    assert (tmp_path / "out" / "model.json").is_symlink()
    assert qpfit.load(tmp_path / "not yet there.json").mass == pytest.approx(2)


def test_a_private_file_stays_private(tmp_path, blank_figure):
    MODEL.save(path := tmp_path / "model.json")
    path.chmod(0o600)
    MODEL.save(path)
    qpfit.fit(qpfit.profiles.Plummer()).save(tmp_path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_pipe_or_a_circle_of_links_is_refused_and_kept(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    (tmp_path / "circle").symlink_to("circle")
    for name, cause in (("pipe", "not an ordinary file"), ("link", "not an ordinary file"), ("circle", "links")):
        with pytest.raises(qpfit.InputError, match=cause):
            MODEL.save(tmp_path / name)
    assert stat.S_ISFIFO((tmp_path / "link").stat().st_mode) and len(os.listdir(tmp_path)) == 3


def test_a_read_only_installation_and_home(tmp_path):
    """Permissions do not bind root, so a file stands wherever a folder would be made."""
    copy = shutil.copytree(
        Path(qpfit.__file__).parent, tmp_path / "qpfit", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocker in [tmp_path / "home", *(path.with_name("__pycache__") for path in copy.rglob("__init__.py"))]:
        blocker.touch()
    code = "import qpfit; print(qpfit.__file__, qpfit.analytic.plummer(0, 0).df([0.5] * 40_000, 0)[0])"
    code += "; import sys; assert 'numba' in sys.modules"
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    used, value = run_script(code, tmp_path, **homes).split()
    assert Path(used).parent == copy and np.isclose(float(value), MODEL.df(0.5, 0))


def test_a_fit_and_a_command_need_no_standard_streams(monkeypatch, tmp_path):
    """Under pythonw they are None."""
    monkeypatch.setattr("qpfit.progress.QUIET_SECONDS", 0)
    (closed := io.StringIO()).close()
    MODEL.save(tmp_path / "model.json")
    monkeypatch.setattr(sys, "stdout", None)
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert len(qpfit.fit(noisy_halo(), bands=10).refits) == 10
        assert qpfit.fit_many([noisy_halo()], tmp_path / str(stream is None))["ok"][0]
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["sample", str(tmp_path), "-n", "100", "-o", str(tmp_path / "a.npy")]) == 0
    assert main(["sample", str(tmp_path / "absent"), "-n", "100", "-o", str(tmp_path / "a.npy")]) == 2
