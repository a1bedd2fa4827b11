import os
import subprocess
import sys
import time
import warnings

import pytest

from qpfit.numerics import processes
from qpfit.numerics.processes import beside, on_all_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setenv("QPFIT_NUM_THREADS", "3")


def test_work_is_shared_and_comes_back_in_order():
    steps = []
    made = on_all_cores(lambda item: (item**2, os.getpid()), range(20), steps.append)
    assert [square for square, _ in made] == [item**2 for item in range(20)]
    assert len({process for _, process in made}) == 3 and sum(steps) == 20


def test_errors_and_warnings_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda item: 1 / (item - 1), range(20))
    with pytest.warns(UserWarning, match="from the copy"):
        on_all_cores(lambda item: item == 1 and warnings.warn("from the copy", stacklevel=1), range(20))


@pytest.mark.parametrize("mishap", [lambda: os._exit(1), lambda: time.sleep(100), lambda: lambda: "no pickle"])
def test_the_work_of_a_copy_that_fails_is_done_here(mishap, monkeypatch):
    monkeypatch.setattr(processes, "PATIENCE", 0.2)
    parent, started = os.getpid(), time.monotonic()
    with beside(lambda: "done" if os.getpid() == parent else mishap()) as wait:
        assert wait() == "done"
    assert time.monotonic() - started < 50


def test_a_copy_does_not_outlive_a_killed_parent():
    code = (
        "import os, time; from qpfit.numerics.processes import beside\n"
        "with beside(lambda: time.sleep(100)): os.kill(os.getpid(), 9)"
    )
    # The output ends only when the copy, which shares it, has gone too.
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60).returncode == -9
