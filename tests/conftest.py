import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search all the tests, and all that they import
    gc.set_threshold(10_000)


@pytest.fixture(scope="session")
def real_data():
    """The folder of published profiles, which belong to their authors and are not part of qpfit."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published profiles (../shared/data) are not here")
    return SHARED_DATA


@pytest.fixture
def run(capsys):
    """Run the command in this process: run("fit", ...) gives the exit status, standard output and standard error."""
    from qpfit.cli import main

    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def blank_figure(monkeypatch):
    """For tests of plumbing, which never look at the figure: drawing it takes most of the time of saving a fit."""
    monkeypatch.setattr("qpfit.report.figure.png", lambda reported: b"a figure of " + reported.model.verdict.encode())


@pytest.fixture
def batch_in_process(monkeypatch):
    """For tests of a batch that are not about its workers, each of which takes over a second to start."""
    monkeypatch.setattr("qpfit.batch.pools.may_start_processes", lambda: False)
