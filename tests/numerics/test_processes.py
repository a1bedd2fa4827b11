import os
import subprocess
import sys
import threading
import time
import warnings

import pytest
from scripts import run_script, start_script

from qpfit.numerics import forks, processes
from qpfit.numerics.processes import on_all_cores

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")
AS_COMMAND = """
import os, time, warnings
from qpfit.numerics.forks import beside, owns_process
from qpfit.numerics.processes import on_all_cores
owns_process.set(True)
parent = os.getpid()
"""
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "QPFIT_NUM_THREADS": "3"}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("QPFIT_NUM_THREADS", "2")


def slow_until(path, elsewhere):
    """Work that drags here until a helper has begun."""
    parent = os.getpid()

    def work(item):
        if os.getpid() == parent:
            time.sleep(0.002 if path.exists() else 0.2)
        else:
            path.touch()
            elsewhere()
        return item**2, os.getpid()

    return work


def test_long_work_is_shared_and_comes_back_in_order_with_its_warnings(tmp_path):
    def thread_limits():
        names = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
        return f"a helper has {' '.join(os.environ[name] for name in names)} threads"

    steps, work = [], slow_until(tmp_path / "begun", lambda: warnings.warn(thread_limits(), stacklevel=1))
    with pytest.warns(UserWarning, match="a helper has 1 1 1 threads"):
        made = on_all_cores(work, range(200), steps.append)
    assert [square for square, _ in made] == [item**2 for item in range(200)]
    assert len({process for _, process in made}) == 2 and sum(steps) == 200


@pytest.mark.parametrize("mishap", [lambda: os._exit(1), lambda: time.sleep(1000)], ids=["dies", "hangs"])
def test_the_work_of_a_helper_that_fails_is_done_here(mishap, tmp_path):
    made = on_all_cores(slow_until(tmp_path / "begun", mishap), range(150))
    assert (tmp_path / "begun").exists() and made == [(item**2, os.getpid()) for item in range(150)]


def test_short_work_and_work_that_cannot_be_sent_stay_here(monkeypatch):
    monkeypatch.setattr(processes, "interpreters", lambda *_: pytest.fail("a pool was started"))
    assert on_all_cores(abs, range(-50, 0)) == list(range(50, 0, -1))
    monkeypatch.setattr(processes, "STARTING_SECONDS", 1e-12)
    lock = threading.Lock()
    assert on_all_cores(lambda _: lock.locked(), range(50)) == [False] * 50
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda item: 1 / (item - 40 + lock.locked()), range(50))


@on_linux
def test_the_command_forks_and_does_the_work_of_a_copy_that_fails(tmp_path):
    code = """
made = on_all_cores(lambda item: (item, os.getpid()), range(20))
print([item for item, _ in made] == list(range(20)), len({process for _, process in made}))
for mishap in (lambda: os._exit(1), lambda: 1 / 0, lambda: lambda: "no pickle"):
    with beside(lambda: "here" if os.getpid() == parent else mishap()) as wait:
        print(wait())
with warnings.catch_warnings(record=True) as raised, beside(lambda: warnings.warn("warned")) as wait:
    print(wait(), raised[0].message)
"""
    assert run_script(AS_COMMAND + code, tmp_path, **ONE_THREAD) == "True 3\nhere\nhere\nhere\nNone warned\n"


@on_linux
def test_a_copy_does_not_outlive_a_killed_parent(tmp_path):
    code = "with beside(lambda: time.sleep(100)): os.kill(parent, 9)"
    with start_script(AS_COMMAND + code, tmp_path, **ONE_THREAD) as process:
        process.communicate(timeout=60)  # the output ends only when the copy, which shares it, has gone too
    assert process.returncode == -9


def test_a_parent_s_death_is_seen_where_an_orphan_keeps_its_number(monkeypatch):
    """As on Windows."""
    import psutil  # noqa: F401  (it must know the true system)

    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        monkeypatch.setattr(os, "getppid", lambda: parent.pid)
        monkeypatch.setattr(sys, "platform", "win32")
        (watcher := threading.Thread(target=forks.wait_for_death, args=(parent.pid,), daemon=True)).start()
        watcher.join(0.1)
        assert watcher.is_alive()
        parent.kill()
        watcher.join(30)
    assert not watcher.is_alive()
