"""Any anisotropy: a prescribed β(r), free fits to tables, and fits to the orbits of particles."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units as u
from codes import headline, noted, texts
from mocks import RADII, noisy_halo, observe, write_csv
from oracles import hernquist_density, misplaced_mass, relative_error, velocity_moments

import qpfit
from qpfit import Anisotropy, InputError, profiles
from qpfit.measurements.particles import phase_space

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

DATA = Path(__file__).parents[2] / "data"
SHAPES = {
    "rise and fall": lambda r: 0.4 * np.exp(-(np.log(r) ** 2) / 2),
    "dip": lambda r: 0.2 - 0.6 * np.exp(-(np.log(r) ** 2)),
    "slope-anisotropy": lambda r: -0.15 + 0.19 * (1 + 4 * r) / (1 + r),
    "delta 1.5": lambda r: 0.5 * r**3 / (1 + r**3),
}
MERGER = np.load(DATA / "merger_particles.npy").astype(float), (0.08, 3.0)


@cache
def prescribed(name):
    return qpfit.fit(profiles.Hernquist(), SHAPES[name])


def as_particles(points, masses=None):
    return SimpleNamespace(positions=points[:, :3], velocities=points[:, 3:], masses=masses)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.slow
def test_a_prescribed_beta_by_brute_force(name):
    result = prescribed(name)
    assert result.verdict == "good"
    for r in (0.01, 1.0, 100.0):
        density, radial, tangential = velocity_moments(result.model, r, [(0, 0), (1, 0), (0, 1)], 0.3)
        assert density == pytest.approx(hernquist_density(r), rel=2e-3)
        assert 1 - tangential / (2 * radial) == pytest.approx(SHAPES[name](r), abs=2e-3)
    assert np.abs(result.anisotropy.beta(RADII) - SHAPES[name](RADII)).max() < 2e-3


def test_a_prescribed_beta_gives_an_f_without_spikes():
    model, E = prescribed("rise and fall").model, np.linspace(0.1, 0.9, 161)[:, None]
    log_f = np.log(model.df(E, model.circular_angular_momentum(E) * [0.05, 0.3, 0.6, 0.9]))
    assert np.diff(log_f, axis=0).min() > -0.02 and np.abs(np.diff(log_f, 2, axis=0)).max() < 0.1


def test_a_function_that_is_the_four_parameter_beta_is_fitted_exactly():
    found = qpfit.fit(profiles.Hernquist(), lambda r: r**2 / (r**2 + 2.25)).anisotropy
    assert found == Anisotropy(0, 1, found.r_a) and found.r_a == pytest.approx(1.5)
    assert "constant beta = 0.5" in qpfit.fit(profiles.Hernquist(), lambda r: 0.8).message


def test_an_impossible_beta_is_reported_with_its_radii():
    result = qpfit.fit(profiles.Hernquist(), lambda r: 0.9 * np.exp(-(np.log(r / 0.1) ** 2)), r_range=(0.01, 3))
    assert result.verdict == "failed" and headline(result) == ["beta_missed", "slope_anisotropy_limit"]
    assert "r = 0.05" in texts(result, "slope_anisotropy_limit")[0]


def test_a_table_of_beta_with_units_and_through_a_job(run, tmp_path):
    r = np.geomspace(0.2, 5, 15)
    table = write_csv(tmp_path / "beta.csv", {"r [kpc]": 3 * r, "beta": SHAPES["dip"](r) - 0.2})
    law = "plummer:mass=1e10Msun,scale=3kpc"
    assert run("fit", "--profile", law, "--anisotropy", table, "-o", tmp_path / "out")[0] == 0
    assert 'anisotropy = "../beta.csv"' in (tmp_path / "out" / "job.toml").read_text()
    assert np.abs(qpfit.load(tmp_path / "out").beta(3 * r * u.kpc) - SHAPES["dip"](r) + 0.2).max() < 2e-3


@pytest.mark.parametrize(
    ("source", "anisotropy", "options", "cause"),
    [
        (profiles.Hernquist(), "free", {}, "needs a table"),
        (noisy_halo(), "free", {}, "needs kinematics"),
        (noisy_halo(), np.tanh, {}, "goes with a density law"),
        (noisy_halo(), "free", {"fixed": {"beta0": 0}}, "no parameters to hold"),
        (profiles.Hernquist(), lambda r: r, {}, "at most 1"),
        (profiles.Hernquist(), lambda r: r.nothing, {}, "must accept a plain radius"),
        (profiles.Hernquist(), noisy_halo(), {}, "radius and beta"),
        (profiles.Hernquist(), "fre", {}, "anisotropy must be"),
    ],
)
def test_bad_requests(source, anisotropy, options, cause):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(source, anisotropy, **options)


def noisy_table(beta, noise, seed):
    return noisy_halo(noise, seed) | {"beta": beta(RADII) + np.random.default_rng(seed + 1000).normal(0, noise, 40)}


@pytest.mark.slow
def test_a_free_fit_follows_a_dip_and_its_bands_hold_it():
    table, true = noisy_table(SHAPES["dip"], 0.03, 1), SHAPES["dip"](RADII)
    four, free = qpfit.fit(table), qpfit.fit(table, "free", bands=10, progress=False)
    assert four.verdict != "good" and "--anisotropy free" in four.message and free.verdict == "good"
    assert np.std(free.model.beta(RADII) - true) < 0.025 < 0.1 < np.std(four.model.beta(RADII) - true)
    low, high = free.band("beta", RADII)
    assert np.mean((low < true) & (true < high)) > 0.4 and np.median(high - low) < 0.08
    assert "df_not_unique" in noted(free)


def test_a_free_fit_does_not_chase_noise():
    true = Anisotropy(0, 0.5, 1, 0.5)
    for seed in range(5):
        table = noisy_table(true.beta, 0.05, seed)
        four, free = (np.std(qpfit.fit(table, kind).model.beta(RADII) - true.beta(RADII)) for kind in (None, "free"))
        assert free <= 1.5 * four


def test_a_free_fit_to_projected_dispersions():
    true, R = prescribed("dip").model, np.geomspace(0.05, 10, 20)
    table = observe(true, R, ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt"), 0.005)
    result = qpfit.fit(table, "free")
    assert result.verdict == "good" and np.abs(result.model.beta(R) - true.beta(R))[4:].max() < 0.1


@cache
def merger_fit():
    points, r_range = MERGER
    return qpfit.fit(as_particles(points[::2]), "free", r_range=r_range)


def test_particles_predict_the_other_half():
    (points, r_range), result = MERGER, merger_fit()
    assert misplaced_mass(result.model, points[1::2], r_range) < 0.05
    reported = result.as_dict()["orbits"]
    assert reported["noise"] == pytest.approx(0.027, abs=0.003)
    assert reported["misplaced_mass"] == pytest.approx(misplaced_mass(result.model, points[::2], r_range), abs=0.01)


def test_the_report_sets_any_model_against_its_particles(run, tmp_path):
    flags = "--rmin", 0.065, "--rmax", 4.6, "--bands", 0, "--json"
    found = json.loads(run("fit", DATA / "collapse_particles.npy", *flags, "-o", tmp_path)[1])
    assert found["verdict"] == "approximate" and "--anisotropy free" in found["message"]
    assert found["orbits"]["misplaced_mass"] == pytest.approx(0.22, abs=0.03)
    assert "misplaced mass" in (tmp_path / "report.html").read_text()
    for panel in ("particle_orbits", "model_orbits", "orbit_ratio"):
        assert merger_fit().plot(panel).has_data()


def test_unequal_masses_unbound_particles_and_external_mass(monkeypatch):
    monkeypatch.setattr(phase_space, "MOST_KEPT", 5000)  # as for a large file
    gravity = {"external": profiles.NFW(9, 4), "self_gravity": False}
    true = qpfit.fit(profiles.Hernquist(), Anisotropy(0.3, -0.3, 1), **gravity).model
    drawn, rng = true.sample(60_000, rng=1), np.random.default_rng(2)
    points = np.hstack([drawn.positions, drawn.velocities])
    # Orbits of high L are thinned and made heavier, so that counting particles would find too radial a model.
    heavy = np.linalg.norm(np.cross(drawn.positions, drawn.velocities), axis=1) > 0.5
    kept = ~heavy | (rng.random(len(heavy)) < 0.25)
    points[:120, 3:] *= 4 / np.linalg.norm(points[:120, 3:], axis=1, keepdims=True)
    particles = as_particles(points[kept], np.where(heavy, 4, 1)[kept] / 60_000)
    result = qpfit.fit(particles, "free", r_range=(0.05, 10), **gravity)
    assert 0.0005 < result.as_dict()["orbits"]["unbound_mass"] < 0.01 and texts(result, "unbound_particles")
    assert misplaced_mass(result.model, points[120:], (0.05, 10)) < 0.04
    r = np.geomspace(0.2, 5, 5)
    assert relative_error(result.model.sigma_r(r), true.sigma_r(r)) < 0.05


@pytest.mark.parametrize(
    ("name", "r_range", "from_particles", "from_table"),
    [
        ("snap_nbody_hierarchical.npy", (0.05, 1.83), 0.03, 0.056),
        ("snap_nbody_merger.npy", (0.05, 2.94), 0.03, 0.05),
        ("collapse_particles.npy", (0.065, 4.6), 0.06, 0.08),
    ],
)
def test_remnants(request, name, r_range, from_particles, from_table):
    points = np.load((DATA if name.startswith("collapse") else request.getfixturevalue("real_data")) / name)
    fitted, judged = np.array_split(points.astype(float), 2)
    table = qpfit.profile_particles(fitted[:, :3], fitted[:, 3:], r_range=r_range)
    assert (
        misplaced_mass(qpfit.fit(as_particles(fitted), "free", r_range=r_range).model, judged, r_range) < from_particles
    )
    assert misplaced_mass(qpfit.fit(table, "free").model, judged, r_range) < from_table


@pytest.mark.parametrize(("host", "limit"), [("milkyway", 0.065), ("group", 0.04)])
def test_symphony(real_data, host, limit):
    """One row of the Milky Way host holds a subhalo, with β 0.4 below its neighbours', and makes most of its rms."""
    density, velocity = (
        qpfit.read_table(real_data / f"sim_symphony_{host}_000_{kind}.csv", r_range=(0.005, 1))
        for kind in ("density", "velocity")
    )
    four, free = (
        qpfit.fit([density, velocity["radius", "beta"]], kind, mass_scale=1 / 1453.3) for kind in (None, "free")
    )
    r = velocity["radius"]
    errors = [np.median(np.abs(fit.model.sigma_r(r) / velocity["sigma_r"] - 1)) for fit in (free, four)]
    assert np.sqrt(np.mean((free.model.beta(r) - velocity["beta"]) ** 2)) < limit
    assert free.density_rms < four.density_rms and errors[0] < errors[1]


def test_a_batch_of_free_fits(tmp_path, batch_in_process):
    summary = qpfit.fit_many({"dip": noisy_table(SHAPES["dip"], 0.03, 1)}, tmp_path, anisotropy="free", progress=False)
    assert summary["ok"][0] and qpfit.load(tmp_path / summary["model"][0]).beta(1) == pytest.approx(-0.4, abs=0.06)
