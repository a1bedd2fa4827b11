import os

import pytest

from qpfit.batch import pools
from qpfit.numerics import cores
from qpfit.numerics.cores import core_count


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A machine of 128 cores, with these files for its control groups."""
    for name in (cores.OWN_VARIABLE, *cores.THREAD_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
    monkeypatch.setattr(cores, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "CONTROL_GROUPS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    cores._quota.cache_clear()
    yield lay_out
    cores._quota.cache_clear()


def batch_workers():
    with pools.open_pool(None, None, 1000) as (pool, _):
        return pool._max_workers


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 128),
        ({"membership": "0::/", "cpu.max": "max 100000"}, 128),
        ({"membership": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"membership": "0::/job/step", "job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ({"membership": "3:cpu,cpuacct:/docker/1", "cpu/cpu.cfs_quota_us": "5", "cpu/cpu.cfs_period_us": "10"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 128),
    ],
)
def test_quotas(node, files, expected):
    node(files)
    assert core_count() == batch_workers() == expected


def test_variables(node, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert (core_count(), batch_workers()) == (2, 128)
    monkeypatch.setenv("QPFIT_NUM_THREADS", "1")
    assert core_count() == batch_workers() == 1
