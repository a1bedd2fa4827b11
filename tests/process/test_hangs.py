"""With four BLAS threads, a fork hangs the process that made it (OpenBLAS issue 5520)."""

import re
import textwrap

import pytest
from scripts import run_script

START = """
import threading
import numpy as np, scipy.linalg, qpfit
from mocks import noisy_halo, write_csv
from threadpoolctl import threadpool_limits

threadpool_limits(4)
matrix = np.random.default_rng(0).normal(size=(200, 200))
"""


def test_lapack_works_after_each_call_that_might_fork(tmp_path):
    code = """
        import sys, qpfit.cli, qpfit.numerics.processes

        qpfit.numerics.processes.STARTING_SECONDS = 0.01
        sys.argv = "qpfit fit --profile hernquist -o out".split()
        calls = {
            "save": lambda: qpfit.fit(qpfit.profiles.Hernquist()).save("out"),
            "interpreters": lambda: qpfit.fit(noisy_halo(), bands=20),
            "command": qpfit.cli.main,
        }
        for name, call in calls.items():
            call()
            scipy.linalg.lu_factor(matrix)
            print("returned from", name)
    """
    out = run_script(START + textwrap.dedent(code), tmp_path, 90, QPFIT_NUM_THREADS="2")
    assert re.findall("returned from (.*)", out) == ["save", "interpreters", "command"]


@pytest.mark.slow
def test_saving_beside_a_thread_that_multiplies(tmp_path):
    code = """
        def multiply():
            large = np.ones((600, 600))
            while not finished.is_set():
                large @ large

        result, finished = qpfit.fit(qpfit.profiles.Hernquist()), threading.Event()
        import qpfit.report.figure
        (thread := threading.Thread(target=multiply)).start()
        for _ in range(2):
            result.save("out")
        finished.set()
        thread.join()
        print("returned")
    """
    assert run_script(START + textwrap.dedent(code), tmp_path, 90, QPFIT_NUM_THREADS="2") == "returned\n"
