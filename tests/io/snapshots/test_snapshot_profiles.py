from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot, profile_particles
from qpfit.measurements.particles import survey


def notes(table):
    return " ".join(table.meta["notes"])


def hernquist(n, seed):
    rng = np.random.default_rng(seed)
    root = np.sqrt(rng.random(n))
    direction = rng.normal(size=(n, 3))
    return direction * (root / (1 - root) / np.linalg.norm(direction, axis=1))[:, None]


def test_plummer_sphere_matches_its_closed_form(plummer):
    table = profile_particles(*plummer.draw(50_000))
    assert 15 <= len(table) <= 60 and table["count"].min() >= 20
    assert table.meta["center"] == table.meta["bulk_velocity"] == [0, 0, 0]
    assert np.abs(plummer.density_pulls(table)).max() < 4
    sigma = plummer.sigma(table["radius"])
    assert np.abs((table["sigma_r"] - sigma) / table["sigma_r_error"]).max() < 4
    assert np.abs((table["sigma_t"] - np.sqrt(2) * sigma) / table["sigma_t_error"]).max() < 4
    np.testing.assert_allclose(table.meta["enclosed_mass"], plummer.mass(table["r_outer"]), atol=0.006)


@pytest.mark.slow
def test_errors_match_the_scatter_for_unequal_masses_and_heavy_tails(plummer):
    values, errors = [], []
    names = ("density", "sigma_r", "sigma_t", "beta")
    for seed in range(400):
        rng = np.random.default_rng(1000 + seed)
        x, _ = plummer.draw(1500, seed)
        v, m = rng.laplace(size=x.shape), rng.lognormal(0, 0.7, len(x))
        table = profile_particles(x, v, m, center=[0, 0, 0], bulk_velocity=[0, 0, 0], bins=[0.4, 0.6, 0.8, 1.0, 1.2])
        values.append([table[name] for name in names])
        errors.append([table[f"{name}_error"] for name in names])
    ratio = np.std(values, axis=0) / np.sqrt(np.mean(np.square(errors), axis=0))
    np.testing.assert_allclose(ratio.mean(axis=1), 1, atol=0.1)


def test_rotation_counts_as_tangential_motion(plummer):
    x, _ = plummer.draw(30_000)
    v = np.random.default_rng(1).normal(size=x.shape)
    v += np.cross([0, 0, 1], x) / np.hypot(x[:, 0], x[:, 1])[:, None]
    table = profile_particles(x, v)
    assert np.average(table["beta"], weights=table["count"]) == pytest.approx(-0.5, abs=0.05)


def test_radial_flow_is_reported(plummer):
    x, v = plummer.draw(5000)
    assert "not in equilibrium" in notes(profile_particles(x, v - 0.3 * x))


def test_centre_and_bulk_velocity_ignore_a_dense_satellite():
    x = np.vstack([hernquist(20_000, 1), 0.05 * hernquist(3000, 2) + [4, 0, 0]]) + [30, -20, 10]
    v = np.random.default_rng(3).normal(size=x.shape) + [5, 0, -7]
    v[20_000:] += 10
    table = profile_particles(x, v)
    np.testing.assert_allclose(table.meta["center"], [30, -20, 10], atol=0.03)
    np.testing.assert_allclose(table.meta["bulk_velocity"], [5, 0, -7], atol=0.06)


def test_a_system_with_its_middle_cut_out_is_not_centred_on_the_rim():
    x = hernquist(20_000, 0)
    radius = np.linalg.norm(x, axis=1)
    lopsided = (radius < 0.6) & (x[:, 2] < 0) & (np.arange(len(x)) % 2 == 0)
    table = profile_particles(x[(radius > 0.3) & ~lopsided])
    assert table.meta["center"] == [0, 0, 0] and "empty sphere of radius 0.3" in notes(table)


def test_the_gap_between_two_systems_is_no_hole():
    x = hernquist(20_000, 0)
    x = x[np.linalg.norm(x, axis=1) < 2]
    table = profile_particles(np.vstack([x + [5, 0, 0], x[:3000] - [5, 0, 0]]))
    np.testing.assert_allclose(table.meta["center"], [5, 0, 0], atol=0.03)


def test_centre_of_a_core_does_not_wander(plummer):
    table = profile_particles(plummer.draw(30_000)[0] + 3)
    np.testing.assert_allclose(table.meta["center"], 3, atol=0.02)


def test_large_inputs_are_centred_and_binned_at_full_resolution(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_SIZE", 5000)
    x = hernquist(100_000, 0)  # the likeliest seed must not be that of the subsample
    table = profile_particles(x + 7)
    np.testing.assert_allclose(table.meta["center"], 7, atol=0.01)
    assert table["r_inner"][0] < 0.02 and table["r_outer"][-1] > 20
    radii = np.linalg.norm(x + 7 - table.meta["center"], axis=1)
    np.testing.assert_array_equal(table["count"], np.histogram(radii, [*table["r_inner"], table["r_outer"][-1]])[0])


def test_halo_across_the_corner_of_a_filled_box(plummer):
    x, _ = plummer.draw(20_000)
    background = np.random.default_rng(1).random((30_000, 3)) * 100
    table = profile_particles(np.vstack([(x + [0.2, 99.7, 0.1]) % 100, background]), None, 1 / len(x), box_size=100)
    np.testing.assert_allclose((np.array(table.meta["center"]) + 50) % 100, [50.2, 49.7, 50.1], atol=0.03)
    assert 4 < table["r_outer"][-1] < 12
    assert np.abs(plummer.density_pulls(table[table["radius"] < 4])).max() < 4


@pytest.mark.parametrize("cut", ["sphere", "offset sphere", "cube", "wall", "sphere and escapers"])
@pytest.mark.parametrize("r_range", [None, (0.2, 50)])
def test_a_cut_does_not_bias_the_last_bin(plummer, cut, r_range):
    x, _ = plummer.draw(30_000)
    radius = np.linalg.norm(x, axis=1)
    keep = {
        "sphere": radius < 2,
        "offset sphere": np.linalg.norm(x - [0.4, 0, 0], axis=1) < 2,
        "cube": np.abs(x).max(axis=1) < 2,
        "wall": x[:, 0] < 2,
        "sphere and escapers": (radius < 2) | (np.arange(len(x)) < 300),
    }[cut]
    table = profile_particles(x[keep], None, 1 / len(x), r_range=r_range)
    assert 1.45 < table["r_outer"][-1] < 2.03
    assert np.abs(plummer.density_pulls(table)[-3:]).max() < 3.5


def test_a_flattened_system_is_not_taken_for_a_cut_one():
    table = profile_particles(np.random.default_rng(0).normal(size=(10_000, 3)) * [1, 1, 0.1])
    assert table["count"].sum() > 9900 and "flattened" in notes(table)


def test_quantities_give_physical_units_and_the_table_survives_ecsv(plummer, same_profile, tmp_path):
    x, v = plummer.draw(2000)
    source = SimpleNamespace(positions=1e3 * x * u.pc, velocities=1e3 * v * u.m / u.s, masses=2 * u.Msun)
    table = profile_particles(source)
    same_profile(table, profile_particles(x, v, 2, units={"length": "kpc", "velocity": "km/s", "mass": "Msun"}))
    assert is_snapshot(source) and table["density"].unit == u.Msun / u.kpc**3 and table["beta"].unit is None
    table.write(tmp_path / "profile.ecsv")
    assert dict(Table.read(tmp_path / "profile.ecsv").meta) == table.meta
    assert not is_snapshot(tmp_path / "profile.ecsv")


def test_particles_without_masses_are_counted_or_sum_to_one(plummer):
    x, _ = plummer.draw(2000)
    counted, plain = profile_particles(x * u.kpc), profile_particles(x)
    assert counted["density"].unit == u.kpc**-3 and plain["density"].unit is None
    np.testing.assert_allclose(counted["density"], 2000 * plain["density"])
    np.testing.assert_allclose(profile_particles(x, None, np.zeros(2000))["density"], plain["density"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, v: {"source": np.vstack([x, [np.nan, 0, 0]])}, "particle 500 has a position"),
        (lambda x, v: {"velocities": v * np.inf}, "velocity"),
        (lambda x, v: {"masses": x[:, 0]}, "negative mass"),
        (lambda x, v: {"source": x[:10]}, "at least 100"),
        (lambda x, v: {"source": x.T, "masses": 1.0}, r"\(N, 3\)"),
        (lambda x, v: {"source": None}, "real numbers"),
        (lambda x, v: {"source": x * [1, 1, 0]}, "no volume"),
        (lambda x, v: {"source": x * 0}, "no volume"),
        (lambda x, v: {"source": np.broadcast_to(x[0], (2**32, 3))}, "limit"),
        (lambda x, v: {"velocities": v[1:]}, "shape"),
        (lambda x, v: {"source": x * u.kpc, "velocities": v}, "no unit of velocity"),
        (lambda x, v: {"source": x * u.s}, "not a unit of length"),
        (lambda x, v: {"units": {"radius": "kpc"}}, "length, velocity and mass"),
        (lambda x, v: {"center": [1e4, 0, 0]}, "outside the particles"),
        (lambda x, v: {"center": "middle"}, "center"),
        (lambda x, v: {"center": [0, 0, 0] * u.kpc}, "has a unit"),
        (lambda x, v: {"bins": 0}, "bins"),
        (lambda x, v: {"bins": [1e6, 1e7]}, "no particle"),
        (lambda x, v: {"r_range": (2, 1)}, "increase"),
        (lambda x, v: {"box_size": -1}, "box_size"),
        (lambda x, v: {"particle_type": 1}, "no types"),
    ],
)
def test_bad_input_is_named(plummer, change, message):
    x, v = plummer.draw(500)
    with pytest.raises(InputError, match=message):
        profile_particles(**{"source": x, **change(x, v)})


def test_published_files_are_told_apart(real_data):
    for path in real_data.rglob("*"):
        assert is_snapshot(path) == path.name.startswith(("snap_", "mock_", "particles_")), path.name


def test_published_particles_have_their_known_anisotropy(real_data):
    mock = profile_particles(real_data / "mock_gaiachallenge_PlumCuspOm_10000.dat")
    inner = mock[mock["radius"] < 0.5]
    truth = inner["radius"] ** 2 / (inner["radius"] ** 2 + 0.1**2)
    assert np.abs((inner["beta"] - truth) / inner["beta_error"]).max() < 3

    halo = profile_particles(real_data / "snap_galaxychop_394242_dark.npy")
    np.testing.assert_allclose(np.interp([2, 7, 16], halo["radius"], halo["beta"]), [-0.05, 0.04, 0.17], atol=0.12)
    assert 21 < halo["r_outer"][-1] < 22.9

    stars = profile_particles(real_data / "snap_edge_halo600_stars.dat")
    assert stars["beta"][:3].mean() < 0.1 and stars["beta"][-3:].mean() > 0.6
