import numpy as np
from numpy.testing import assert_allclose

from qpfit.io.snapshots import bin_particles, profile_particles
from qpfit.measurements.particles import chunks
from qpfit.measurements.particles.shell_sums import SphericalChunk


def test_the_watcher_sees_every_particle_once_in_the_frame_of_the_table(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    rng = np.random.default_rng(0)
    (x, v), m = rng.normal(size=(2, 2000, 3)), rng.uniform(1, 2, 2000)
    units = {"length": "pc", "velocity": "m/s", "mass": "Msun"}
    options = {"center": [5, 5, 5], "bulk_velocity": [-3, -3, -3], "units": units, "bins": [5e-4, 1e-3, 2e-3]}
    calls = []
    table = bin_particles(x + 5, v - 3, m, **options, watch=lambda *call: calls.append(call)).table

    assert [list(edges) for _, edges in calls] == [options["bins"]] * 3
    seen = SphericalChunk(*np.hstack([chunk for chunk, _ in calls]))
    r = np.linalg.norm(x, axis=1)
    assert_allclose(seen.r, r / 1e3)
    assert_allclose(seen.v_r, (x * v).sum(axis=1) / r / 1e3)
    assert_allclose(seen.v_t2, (np.cross(x, v) ** 2).sum(axis=1) / r**2 / 1e6)
    assert_allclose(seen.masses, m)
    assert_allclose(table["beta"], profile_particles(x + 5, v - 3, m, **options)["beta"], rtol=0)


def test_the_watcher_is_not_called_without_velocities():
    x, calls = np.random.default_rng(0).normal(size=(500, 3)), []
    for velocities in (None, 0 * x):
        bin_particles(x, velocities, watch=lambda *call: calls.append(call))
    assert calls == []
