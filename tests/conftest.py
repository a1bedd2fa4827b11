import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in parallel, so threads and helpers would gain nothing. Those that are about them ask for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("QPFIT_NUM_THREADS", "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
gc.disable()  # what is imported never dies, and need never be searched for garbage


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


@pytest.fixture(scope="session")
def real_data():
    """The folder of published profiles, which belong to their authors and are not part of qpfit."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published profiles (../shared/data) are not here")
    return SHARED_DATA


@pytest.fixture
def run(capsys, blank_figure, batch_in_process):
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
    monkeypatch.setattr("qpfit.report.system_figure.system_png", lambda *_: b"a figure of a system")


@pytest.fixture
def batch_in_process(monkeypatch):
    """For tests of a batch that are not about its workers, each of which takes over a second to start."""
    monkeypatch.setattr("qpfit.batch.pools.may_start_processes", lambda: False)


@pytest.fixture
def short_chain(monkeypatch):
    """For tests that need a posterior, but ask nothing of its accuracy."""
    for name, value in {"FEWEST_ROUNDS": 1, "UNEVEN": float("inf")}.items():
        monkeypatch.setattr(f"qpfit.fitting.posterior.sampler.{name}", value)
    for name in ("sampler.SMALLEST_ROUND", "sampler.LARGEST_ROUND"):
        monkeypatch.setattr(f"qpfit.fitting.posterior.{name}", 100)
    for name in ("FEWEST_EFFECTIVE", "QUICK_EFFECTIVE"):
        monkeypatch.setattr(f"qpfit.fitting.posterior.draws.{name}", 3)
    monkeypatch.setattr("qpfit.fitting.posterior.draws.POOL", 50)
    monkeypatch.setattr("qpfit.fitting.posterior.peaks.DRAWN_STARTS", 1)


@pytest.fixture
def rough_intervals(monkeypatch, short_chain):
    """For tests that ask nothing of the intervals of a mass, which take most of such a fit."""
    monkeypatch.setattr("qpfit.fitting.posterior.profile_likelihood.MOST_STEPS", 1)
    monkeypatch.setattr("qpfit.fitting.posterior.draws.QUICK_DRAWS", 10)
