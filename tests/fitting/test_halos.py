"""Simulated halos: their F, their counted mass, their shape, the numbers that are quoted, and their files."""

from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import Planck18
from codes import headline, warned
from oracles import hernquist_density, relative_error
from scipy.optimize import brentq
from smooth_halos import Michie, error_of_f

import qpfit
from qpfit import InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES, DATA = Path(__file__).parents[1] / "cases", Path(__file__).parents[2] / "data"
HERNQUIST = qpfit.analytic.hernquist(0, 0)


def as_particles(points, mass=None):
    return qpfit.Particles(points[:, :3], points[:, 3:], np.full(len(points), mass or 1 / len(points)), {})


@cache
def drawn(count=30_000):
    particles = HERNQUIST.sample(count, rng=1)
    return np.hstack([particles.positions, particles.velocities])


def miscount(model, points):
    r, inside = np.sort(np.linalg.norm(points[:, :3], axis=1)), np.arange(1, len(points) + 1)
    return np.max((np.abs(model.enclosed_mass(r) * len(r) / inside - 1) / np.maximum(3 / np.sqrt(inside), 0.02))[99:])


@pytest.mark.parametrize(("count", "limit"), [(3000, 0.06), (100_000, 0.018)])
@pytest.mark.slow
def test_f_of_a_michie_model(count, limit):
    system = Michie()
    particles, judged = as_particles(system.draw(count, 1)), system.draw(5000, 0)
    one, free = (error_of_f(qpfit.fit(particles, how).model, judged, system.df(judged)) for how in (None, "free"))
    assert free < limit and free < 1.25 * one


@pytest.mark.parametrize("anisotropy", [None, "free"])
def test_the_mass_of_the_demo_is_the_count(anisotropy):
    points = np.load(DATA / "merger_particles.npy").astype(float)
    result = qpfit.fit(as_particles(points), anisotropy, r_range=(0.08, 3))
    assert miscount(result.model, points) < 1 and (anisotropy is None or result.verdict == "good")
    assert 0.08 < result.model.fitted_range[0] < result.model.fitted_range[1] < 3


@pytest.mark.parametrize("r_range", [(1, None), (None, 1), (0.5, 3)])
def test_the_mass_outside_the_range_is_counted(r_range):
    result = qpfit.fit(as_particles(drawn()), r_range=r_range)
    assert result.verdict == "good" and not result.warnings and miscount(result.model, drawn()) < 1
    assert relative_error(result.model.sigma_r([1, 3]), HERNQUIST.sigma_r([1, 3])) < 0.02


def test_a_saved_profile_keeps_the_count_unless_it_is_changed(tmp_path):
    table = qpfit.profile_particles(as_particles(drawn()), r_range=(1, 30))
    table.write(tmp_path / "halo.ecsv")
    assert miscount(qpfit.fit(tmp_path / "halo.ecsv", r_range=(2, 20)).model, drawn()) < 1
    table["density"] *= 3
    table["density_error"] *= 3
    assert qpfit.fit(table["radius", "r_inner", "r_outer", "density", "density_error"]).model.density(
        3
    ) == pytest.approx(3 * hernquist_density(3), rel=0.03)


def test_a_sphere_that_ends_is_not_continued():
    result, true = qpfit.fit(CASES / "king.npy"), qpfit.fit(profiles.King()).model
    assert result.verdict == "good" and result.model.mass == pytest.approx(1, abs=0.01)
    assert result.model.enclosed_mass(18) > 0.9998 * result.model.mass
    assert relative_error(result.model.sigma_r([10, 14]), true.sigma_r([10, 14])) < 0.1


@pytest.mark.parametrize(("count", "offset"), [(1000, 0), (30_000, 0), (3000, 1), (30_000, 1)])
def test_a_cut_is_no_edge(count, offset):
    points = drawn()[:count]
    model = qpfit.fit(as_particles(points[np.linalg.norm(points[:, :3] - [offset, 0, 0], axis=1) < 6], 1 / count)).model
    assert model.density(8) == pytest.approx(hernquist_density(8), rel=0.45)


def test_a_flattened_rotator_is_approximate():
    result = qpfit.fit(CASES / "oblate.npy", "free")
    assert result.verdict == "approximate" and warned(result)[:2] == ["particles_flattened", "particles_rotate"]
    assert result.estimates["axis_ratio"].value == pytest.approx(0.6, abs=0.05)
    assert result.estimates["rotation"].value == pytest.approx(1, abs=0.06)


def test_the_shape_of_a_stretched_sphere():
    tilt = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    shape = qpfit.profile_particles(drawn()[:, :3] * [1, 0.7, 0.5] @ tilt, drawn()[:, 3:]).meta["shape"]
    assert shape["axis_ratio"][0] == pytest.approx(0.5, abs=0.03) and abs(shape["rotation"][0]) < 0.03


def test_few_particles_of_a_sphere_are_not_called_flattened():
    ratios = np.array(
        [qpfit.profile_particles(part[:, :3]).meta["shape"]["axis_ratio"] for part in np.split(drawn(), 60)]
    )
    assert (
        np.mean(2 * ratios[:, 2] - ratios[:, 0] < 0.65) < 0.03 and np.median(ratios[:, 0]) > 0.88 and ratios.max() <= 1
    )


def test_a_free_fit_keeps_a_smooth_model_that_the_particles_confirm():
    true = qpfit.fit(profiles.Hernquist(), qpfit.Anisotropy(0, 1, 3)).model
    result, E = qpfit.fit(true.sample(30_000, rng=1), "free"), np.array([0.03, 0.06, 0.1])
    assert result.verdict == "good" and relative_error(result.model.df(E, 0.3), true.df(E, 0.3)) < 0.12


def test_m200_counts_a_subhalo_and_a_free_model_follows_it():
    rng, (host, sub) = np.random.default_rng(1), np.split(drawn(), [25_000])
    sub = sub[np.linalg.norm(sub[:, :3], axis=1) < 10] * [*[0.25] * 3, *[0.9] * 3] + [5, 0, 0, 0, 0.3, 0]
    points = rng.permutation(np.vstack([host, sub]))
    x, v = points[:, :3] * 30 * u.kpc, points[:, 3:] * np.sqrt(4.300917e-6 * 1.5e12 / 30) * u.km / u.s
    source = qpfit.Particles(x, v, np.full(len(x), 1.5e12 / 25_000) * u.Msun, {})
    result = qpfit.fit(source, "free", r_range=(None, 60), center=[0, 0, 0])
    m200, r200 = (result.estimates[name].value for name in ("m200", "r200"))
    assert m200 == pytest.approx(result.model.enclosed_mass(r200 * u.kpc).value, rel=0.05)
    assert m200 == pytest.approx(np.sum(np.linalg.norm(x.value, axis=1) < r200) * 1.5e12 / 25_000, rel=1e-3)


def test_splashback_is_named_and_a_sample_warns():
    result = qpfit.fit(CASES / "splashback.txt")
    assert result.verdict == "approximate" and headline(result) == ["beyond_splashback"]
    with pytest.warns(qpfit.FitWarning, match="99% of the particles lie beyond"):
        result.model.sample(100)
    cut = float(result.message.split("--rmax ")[1].rstrip(")."))
    assert qpfit.fit(CASES / "splashback.txt", r_range=(None, cut)).verdict == "good"


@pytest.mark.parametrize("name", ["soft.hdf5", "soft.gadget", "soft.npy", "soft.csv", None])
def test_a_snapshot_brings_its_softening(name, tmp_path):
    true = qpfit.fit(profiles.Hernquist(), softening=0.1).model
    source = true.sample(20_000, rng=1)
    if name:
        source.write(tmp_path / name)
        source = tmp_path / name
    own, without = (qpfit.fit(source, softening=length).model.sigma_r(0.1) / true.sigma_r(0.1) for length in (None, 0))
    assert own == pytest.approx(1, abs=0.04) and without > 1.12


def test_a_softening_that_the_particles_were_not_made_for_is_only_named(tmp_path):
    HERNQUIST.sample(5000, rng=1).write(tmp_path / "start.hdf5", softening=0.1)
    notes = " ".join(qpfit.fit(tmp_path / "start.hdf5").as_dict()["notes"])
    assert "was not used" in notes and "is softened" not in notes


def nfw_table(noise=0.0, seed=0, redshift=0.0):
    r, halo = np.geomspace(2, 300, 40) * u.kpc, profiles.NFW.from_virial(1e12 * u.Msun, 8, redshift=redshift)
    density = halo.density(r) * np.random.default_rng(seed).normal(1, noise, 40)
    return {"radius": r, "density": density} | ({"density_error": noise * halo.density(r)} if noise else {}), halo


def nfw_v_max(halo):
    return np.sqrt(4.300917e-6 * halo.mass.value / halo.scale.value * 0.2162166)


@pytest.mark.parametrize("redshift", [0, 1])
def test_the_numbers_of_an_nfw_halo(redshift):
    table, halo = nfw_table(redshift=redshift)
    result = qpfit.fit(table, redshift=redshift)
    found = [result.estimates[name].value for name in ("m200", "r200", "concentration", "v_max")]
    assert relative_error(found, [1e12, 8 * halo.scale.value, 8, nfw_v_max(halo)]) < 3e-3
    speed = result.model.circular_speed(2.1626 * halo.scale)
    assert speed.to_value(u.km / u.s) == pytest.approx(nfw_v_max(halo), rel=1e-3)


def test_the_numbers_count_a_host_and_follow_the_cosmology():
    (table, halo), stars = nfw_table(), profiles.Hernquist(1e11 * u.Msun, 1.5 * u.kpc)
    critical = Planck18.critical_density(0.2).to(u.Msun / u.kpc**3)

    def excess(r):
        mass = halo.enclosed_mass(r * u.kpc) + stars.enclosed_mass(r * u.kpc)
        return (mass / (4 * np.pi / 3 * (r * u.kpc) ** 3 * critical)).value - 200

    for cosmology in ("planck18", Planck18):
        found = qpfit.fit(table, external=stars, cosmology=cosmology, redshift=0.2).estimates
        assert found["r200"].value == pytest.approx(brentq(excess, 50, 500), rel=1e-3)
    with pytest.raises(InputError, match="Planck18"):
        qpfit.fit(table, cosmology="Plank")


@pytest.mark.slow
def test_the_numbers_need_data_that_reach_r200_and_have_honest_intervals():
    assert "m200" not in qpfit.fit(nfw_table()[0], r_range=(None, 100)).estimates
    fits = [qpfit.fit(nfw_table(0.05, seed)[0]).estimates for seed in range(30)]
    for name, true in (("m200", 1e12), ("v_max", nfw_v_max(nfw_table()[1])), ("concentration", 8)):
        assert 0.5 <= np.mean([found[name].low < true < found[name].high for found in fits]) <= 0.9, name


def test_the_abacus_cluster(real_data):
    units = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}
    result = qpfit.fit(real_data.parent / "halos" / "abacus_cluster.npy", units=units, cosmology="Planck18")
    found = [result.estimates[name].value for name in ("m200", "r200", "v_max")]
    assert result.ok and relative_error(found, [1.58e14, 1143, 848]) < 0.03 and "infall" in result.summary()


def test_bounds_hold_what_the_particles_show():
    points = np.load(DATA / "merger_particles.npy").astype(float)
    result = qpfit.fit(qpfit.profile_particles(as_particles(points), r_range=(0.08, 3)), "free")
    r = np.linalg.norm(points[:, :3], axis=1)
    shell = np.abs(np.log(r / 0.8)) < 0.15
    fourth = np.mean((np.sum(points[:, :3] * points[:, 3:], axis=1) / r)[shell] ** 4) * result.model.density(0.8)
    low, high = result.bounds("moment", 2, 0, 0.8)
    assert low < fourth < high < 4 * low
    for name, place in (("kurtosis_los", 0.5), ("energy_distribution", 0.6)):
        low, high = result.bounds(name, [place])
        assert 0 < low < getattr(result.model, name)(place) < high
    assert "Other F >= 0 that fit" in " ".join(result.summary().split())
    with pytest.raises(InputError, match="kurtosis_los"):
        result.bounds("h4", 1)
    with pytest.raises(InputError, match="fit to tables"):
        qpfit.fit(profiles.Plummer()).bounds("kurtosis_los", 1)


def test_what_a_table_measures_has_narrow_bounds():
    r = np.geomspace(0.05, 20, 30)
    result = qpfit.fit({"radius": r, "density": hernquist_density(r), "sigma_r": HERNQUIST.sigma_r(r), "beta": 0 * r})
    assert relative_error(result.bounds("moment", 1, 0, r[15]), [HERNQUIST.moment(1, 0, r[15])] * 2) < 0.04


def test_shells_that_are_labelled_by_their_midpoints():
    for name in ("linear_mid.txt", "linear_edges.txt"):
        assert qpfit.fit(CASES / name).model.enclosed_mass(0.1) == pytest.approx(1 / 121, rel=0.02)
    assert "r_inner" not in qpfit.read_table(CASES / "linear_mid.txt", {"r_inner": None}).colnames
    r = np.arange(1.0, 30)
    assert "r_inner" not in qpfit.read_table({"r": r, "rho": hernquist_density(r)}).colnames


def test_datasets_of_two_lengths():
    path = CASES / "two_lengths.hdf5"
    assert [len(qpfit.read_table(path, {"radius": f"r_{n}", "density": f"rho_{n}"})) for n in ("dm", "star")] == [20, 8]
    with pytest.raises(InputError, match="r_dm has 20, rho_star has 8"):
        qpfit.read_table(path, {"radius": "r_dm", "density": "rho_star"})


def test_a_row_for_each_halo(tmp_path, batch_in_process):
    path = CASES / "row_per_halo.hdf5"
    summary = qpfit.fit_many(path, tmp_path, workers=1, progress=False)
    assert relative_error(np.array(summary["mass"]), 2 * np.pi * np.arange(1, 4)) < 1e-3
    assert qpfit.fit(path, select=1).model.mass == summary["mass"][1]
    with pytest.raises(InputError, match="3 profiles.*--select"):
        qpfit.fit(path)


def test_edges_and_hosts_in_the_same_file(tmp_path, run):
    edges, masses = np.geomspace(1, 400, 41) * u.kpc, np.array([1e12, 3e12])
    halos = [profiles.Hernquist(mass * u.Msun, 30 * u.kpc) for mass in masses]
    stars = profiles.Hernquist(1e11 * u.Msun, 3 * u.kpc)
    with h5py.File(tmp_path / "halos.hdf5", "w") as file:
        file["redges"], file["id"] = edges.value, [17, 42]
        file["dm_rho"] = [
            np.diff(h.enclosed_mass(edges).value) / np.diff(4 * np.pi / 3 * edges.value**3) for h in halos
        ]
        file["star_M"] = [stars.enclosed_mass(edges).value] * 2
    flags = "--columns", "density=dm_rho,external_mass=star_M", "--units", "radius=kpc,density=Msun/kpc3"
    assert (
        run("fit", tmp_path / "halos.hdf5", *flags, "--select", "id=42", "--bands", 0, "-o", tmp_path / "one")[0] == 0
    )
    r = [5, 50] * u.kpc
    expected = halos[1].enclosed_mass(r) + stars.enclosed_mass(r)
    assert relative_error(qpfit.load(tmp_path / "one").dynamical_mass(r).value, expected.value) < 3e-3


def test_one_profile_with_its_covariance_is_no_catalogue(tmp_path):
    with h5py.File(tmp_path / "halo.hdf5", "w") as file:
        file["r"], file["rho"], file["rho_covariance"] = (
            (r := np.geomspace(0.1, 10, 12)),
            hernquist_density(r),
            np.eye(12),
        )
    assert len(qpfit.read_table(tmp_path / "halo.hdf5")) == 12
