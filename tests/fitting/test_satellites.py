"""Bound particles, debris, and particles that are few, unequal or measured with errors."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import headline, noted, warned
from particle_mocks import PLUMMER_HALF_MASS, counted_bound, kroupa_masses, plummer_points, with_stream

import qpfit
from qpfit import InputError
from qpfit.measurements.noise_models import MeanSquareNoise

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
CASES = Path(__file__).parents[1] / "cases" / "halos"
TRACERS = {"halo": "fit", "self_gravity": False, "units": {"length": "kpc", "velocity": "km/s"}}


def satellite(seed=0, count=1000, debris=2000):
    rng = np.random.default_rng(seed)
    core = plummer_points(2 * count, rng)
    core = core[np.linalg.norm(core[:, :3], axis=1) < 5][:count]
    return with_stream(core, debris, rng) + [40, -30, 10, 2, 3, -1]


def test_a_stripped_satellite():
    result = qpfit.fit(CASES / "stripped.hdf5", bound=True)
    assert result.verdict == "good" and result.estimates["bound_mass"].value == pytest.approx(1.74e8, rel=0.01)
    assert result.model.mass.value == pytest.approx(1.74e8, rel=0.02)
    assert result.model.half_mass_radius.value == pytest.approx(1.85, rel=0.06)
    assert "bound_mass" in result.summary().split("Estimates")[0]


@pytest.mark.parametrize(("r_range", "verdict"), [((None, 5.78), "approximate"), (None, "failed")])
def test_debris_is_recognised(r_range, verdict):
    result = qpfit.fit(CASES / "stripped.hdf5", r_range=r_range)
    assert (result.verdict, headline(result)) == (verdict, ["unbound_debris"])
    assert float(result.message.split("%")[0]) == pytest.approx(86, abs=2)


def test_an_unseen_halo_is_not_taken_for_debris():
    tracer = qpfit.fit(qpfit.profiles.Plummer(), external=qpfit.profiles.Plummer(20, 8)).model.sample(5000, rng=1)
    assert headline(qpfit.fit(tracer)) == ["systematic_miss", "unseen_halo"]


@pytest.mark.parametrize("debris", [300, 3000])
def test_the_bound_mass_is_that_of_direct_summation(debris):
    points = satellite(debris=debris)
    mass, v_max = counted_bound(points, 1e-3)
    result = qpfit.fit((points[:, :3], points[:, 3:], 1e-3), bound=True)
    assert result.estimates["bound_mass"].value == pytest.approx(mass, rel=0.01)
    assert result.estimates["v_max"].value == pytest.approx(v_max, rel=0.02)
    assert result.model.mass == pytest.approx(mass, rel=0.02)


def test_a_satellite_in_a_live_host_needs_only_its_centre():
    rng = np.random.default_rng(1)
    host = plummer_points(30_000, rng) * [*[30] * 3, 1, 1, 1]  # of mass 30
    points = np.vstack([host, satellite(debris=0) - [0, -30, 10, 2, 2.6, -1]])
    table = qpfit.profile_particles(points[:, :3], points[:, 3:], 1e-3, center=[40, 0, 0], bound=True)
    assert table.meta["bound_mass"] == pytest.approx(1, abs=0.15)
    near = points[np.linalg.norm(points[:, :3] - [40, 0, 0], axis=1) < 60]
    cut_out = qpfit.profile_particles(near[:, :3], near[:, 3:], 1e-3, center=[40, 0, 0], bound=True)
    assert cut_out.meta["bound_mass"] == pytest.approx(table.meta["bound_mass"], rel=0.02)


def test_a_lopsided_satellite_is_whole():
    points = plummer_points(3000, np.random.default_rng(0))
    points[points[:, 0] > 1.5, 3] += 10  # stripped from one side
    result = qpfit.fit((points[:, :3], points[:, 3:], 1 / 3000), bound=True)
    assert result.model.mass == pytest.approx(result.estimates["bound_mass"].value, rel=0.03)
    assert not {"bound_particles_cut", "unseen_halo"} & set(warned(result))


def test_a_satellite_that_was_cut_says_so():
    points = plummer_points(3000, np.random.default_rng(0))
    points = points[np.linalg.norm(points[:, :3], axis=1) < 3]
    assert "bound_particles_cut" in headline(qpfit.fit((points[:, :3], points[:, 3:], 1 / 3000), bound=True))


def test_a_subhalo_is_told_that_v_max_is_its_hosts():
    host = plummer_points(30_000, np.random.default_rng(1)) * [*[30] * 3, *[np.sqrt(10)] * 3]  # of mass 300
    points, masses = np.vstack([host, satellite(debris=0)]), np.repeat([1e-2, 1e-3], [30_000, 1000])
    frame = {"center": [40, -30, 10], "r_range": (None, 3)}
    assert "inside_larger_halo" in warned(qpfit.fit((points[:, :3], points[:, 3:], masses), **frame))


def test_the_rest_of_a_box_does_not_thin_the_sample_of_a_halo(monkeypatch):
    monkeypatch.setattr("qpfit.measurements.particles.profile.MOST_SPEEDS", 2000)
    rng = np.random.default_rng(0)
    halo, field = plummer_points(2000, rng), rng.uniform(-500, 500, (60_000, 6))
    alone, in_box = (
        qpfit.fit((own[:, :3], own[:, 3:], 5e-4), center=[0.1, 0, 0], r_range=(None, 3)).estimates
        for own in (halo, np.vstack([halo, field]))
    )
    for name in ("center_offset", "kinetic_ratio"):
        assert in_box[name].value == pytest.approx(alone[name].value, rel=0.01)


def test_errors_may_exceed_the_dispersion_of_a_shell():
    points = plummer_points(2000, np.random.default_rng(0))
    columns = dict(zip(["x", "y", "z", "vx", "vy", "vz"], points.T, strict=True))
    errors = np.where(np.linalg.norm(points[:, :3], axis=1) > 5, 0.5, 0.01)
    columns |= {f"v{axis}_error": errors for axis in "xyz"}
    table = qpfit.profile_particles(columns, bins=[0.3, 0.5, 0.8, 1.2, 2, 3, 5, 10])
    assert np.isnan(table["beta"]).any() and qpfit.fit(table).ok


def test_a_large_snapshot_is_unbound_from_samples(monkeypatch):
    points = satellite(count=3000, debris=30_000)
    whole = qpfit.profile_particles(points[:, :3], points[:, 3:], 1 / 3000, bound=True).meta["bound_mass"]
    monkeypatch.setattr("qpfit.measurements.particles.survey.SAMPLE_SIZE", 5000)
    sampled = qpfit.profile_particles(points[:, :3], points[:, 3:], 1 / 3000, bound=True).meta["bound_mass"]
    assert sampled == pytest.approx(whole, rel=0.003)


def test_stars_are_bound_by_the_dark_matter_too(tmp_path):
    points = satellite(count=2000)
    types = np.where(np.arange(len(points)) % 5, 1, 4)
    rows = np.column_stack([points, np.full(len(points), 1 / 2000), types])
    np.savetxt(path := tmp_path / "satellite.csv", rows, delimiter=",", header="x,y,z,vx,vy,vz,mass,type", comments="")
    stars = qpfit.fit(path, particle_type="star", bound=True)
    assert stars.estimates["bound_mass"].value == pytest.approx(0.2, rel=0.03)
    assert stars.model.dynamical_mass(100) == pytest.approx(1, rel=0.05)
    system = qpfit.fit_system(path, bound=True)
    assert system.estimates["dark_bound_mass"].value == pytest.approx(0.8, rel=0.03)
    assert system.estimates["v_max"].value == pytest.approx(counted_bound(points, 1 / 2000)[1], rel=0.02)


def test_what_bound_cannot_do():
    points = satellite()
    for source, options, cause in (
        (points[:, :3], {}, "velocities and masses"),
        (tuple(np.random.default_rng(0).normal(size=(2, 99, 3))), {}, "fewer than 100"),
        ((points[:, :3], 30 * points[:, 3:]), {}, "may have dissolved"),
        (points, {"external": qpfit.profiles.Plummer()}, "own gravity"),
        (qpfit.profiles.Plummer(), {}, "needs a snapshot"),
    ):
        with pytest.raises(InputError, match=cause):
            qpfit.fit(source, bound=True, **options)


def test_a_cluster_with_a_spectrum_of_masses_keeps_its_mass():
    result = qpfit.fit(CASES / "imf_cluster.txt")
    assert result.verdict == "good" and result.estimates["mass"].value == pytest.approx(934, rel=0.005)


def test_heavy_stars_draw_neither_the_centre_nor_the_mass():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng([10_000, seed])
        masses, points = kroupa_masses(10_000, rng), plummer_points(10_000, rng)
        result = qpfit.fit((points[:, :3], points[:, 3:], masses))
        assert np.linalg.norm(result.as_dict()["inputs"][0]["snapshot"]["center"]) < 0.2
        inside = masses[np.linalg.norm(points[:, :3], axis=1) < PLUMMER_HALF_MASS].sum()
        errors.append(result.model.enclosed_mass(PLUMMER_HALF_MASS) / inside - 1)
    assert abs(np.mean(errors)) < 0.02


def test_a_few_slow_particles_do_not_fail_an_equilibrium():
    assert qpfit.fit(CASES / "equilibrium.npy").verdict == "good"


@pytest.mark.parametrize("is_beta", [False, True])
def test_the_noise_of_few_particles_is_unbiased(is_beta):
    """The residuals of shells of ten Gaussian velocities have unit variance, and their pull averages to zero."""
    squares = np.mean(np.random.default_rng(0).normal(size=(3, 40_000, 10)) ** 2, axis=2)
    ratio = (squares[1] + squares[2]) / (2 * squares[0])
    value, error = (1 - ratio, ratio * np.sqrt(0.3)) if is_beta else (np.sqrt(squares[0]), np.sqrt(squares[0] / 20))
    noise, true = MeanSquareNoise(value, error, is_beta), np.full(40_000, 0.0 if is_beta else 1.0)
    residuals, slopes = noise.whiten(true), noise.whiten_changes(true, np.ones((40_000, 1)))[:, 0]
    assert np.std(residuals) == pytest.approx(1, abs=0.04) and abs(np.mean(residuals * slopes / slopes.mean())) < 0.02
    assert slopes == pytest.approx((noise.whiten(true + 1e-4) - noise.whiten(true - 1e-4)) / 2e-4, rel=1e-3)


def test_errors_across_the_line_of_sight_are_not_dispersion(rough_intervals):
    model = qpfit.fit(CASES / "halo6d.csv", **TRACERS).model
    assert model.beta(40 * u.kpc) == pytest.approx(0.5, abs=0.15)
    assert model.dynamical_mass(40 * u.kpc).value == pytest.approx(3.32e11, rel=0.1)


@pytest.mark.parametrize(
    ("shares", "observer"),
    [((1, 1, 1), 0), ((0.1, 0.1, 2), 0), (None, 0), (None, [-1, 0.3, 0])],
    ids=["equal", "along z", "across the radius", "across the line from the Sun"],
)
def test_errors_are_taken_out_of_the_dispersions(shares, observer):
    rng = np.random.default_rng(3)
    points, size = plummer_points(40_000, rng), rng.uniform(0.05, 0.5, (40_000, 1))
    x, noise = points[:, :3], rng.normal(size=(40_000, 3)) * size * (shares or 1)
    outward = (x - observer) / np.linalg.norm(x - observer, axis=1, keepdims=True)
    noise -= 0 if shares else outward * np.sum(noise * outward, axis=1, keepdims=True)
    errors = size * (shares or np.sqrt(1 - outward**2))
    names = ["x", "y", "z", "vx", "vy", "vz", "vx_err", "e_vy", "vz_error"]
    columns = dict(zip(names, np.hstack([x, points[:, 3:] + noise, errors]).T, strict=True))
    found, true = (qpfit.profile_particles(*own, bins=[0.5, 1, 2]) for own in ([columns], [x, points[:, 3:]]))
    for name in ("sigma_r", "sigma_t"):
        assert np.all(np.abs(found[name] - true[name]) < 2.5 * found[f"{name}_error"])
        assert np.all(found[f"{name}_error"] < 0.025 * true[name])
    with pytest.raises(InputError, match="no column for vz_error"):
        qpfit.profile_particles({name: columns[name] for name in names[:-1]})


def test_a_hundred_tracers_are_enough(rough_intervals):
    assert qpfit.fit(CASES / "halo6d_161.csv", **TRACERS).ok
    for seed in (0, 1, 4, 31):
        points = plummer_points(100, np.random.default_rng(seed))
        result = qpfit.fit((points[:, :3], points[:, 3:]), mass_scale="fit")
        mass = result.estimates["mass_scale"]
        assert result.ok and abs(mass.value - 1) < 1.5 * (mass.high - mass.low) < 0.7


def test_gadgets_default_units_are_advised():
    path = CASES / "gadget_default_units.dat"
    assert headline(qpfit.fit(path)) == ["systematic_miss", "gadget_default_units"]
    assert qpfit.fit(path, units={"length": "kpc", "velocity": "km/s", "mass": "1e10 Msun"}).verdict == "good"


def test_ratios_that_vary_are_quoted_as_a_range():
    assert "are 0.19 to 2.6 times the model's" in qpfit.fit(CASES / "ratio_message.csv").message


def test_a_merger_is_not_relaxed():
    points = plummer_points(8000, np.random.default_rng(0))
    points = points[np.linalg.norm(points[:, :3], axis=1) < 12]
    calm = qpfit.fit((points[:, :3], points[:, 3:], 1 / 8000), r_range=(None, 8))
    inside = points[np.linalg.norm(points[:, :3], axis=1) < 8]
    r = np.linalg.norm(inside[:, :3], axis=1)
    ratio = np.sum(inside[:, 3:] ** 2) / np.sum(np.argsort(np.argsort(r)) / 8000 / r)
    assert "not_relaxed" not in noted(calm) and not warned(calm)
    assert calm.estimates["kinetic_ratio"].value == pytest.approx(ratio, rel=0.01)
    both = np.vstack([points, points[:2000] * 0.8 + [4, 0, 0, -0.3, 0, 0]])
    merging = qpfit.fit((both[:, :3], both[:, 3:], 1 / 8000), r_range=(None, 8), center=[0, 0, 0])
    assert "not_relaxed" in noted(merging) and merging.estimates["center_offset"].value == pytest.approx(0.1, abs=0.015)
