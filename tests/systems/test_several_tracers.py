"""Populations in one posterior, on tables from the Jeans equation."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import headline, texts, warned
from scipy.integrate import cumulative_trapezoid

import qpfit
from qpfit import InputError, Mass, Population, fit_system, profiles
from qpfit.units import G

pytestmark = [pytest.mark.filterwarnings("ignore::qpfit.FitWarning"), pytest.mark.usefixtures("short_chain")]
CASES = Path(__file__).parents[1] / "cases" / "systems"
FINE = np.geomspace(1e-3, 1e4, 3000)
HALO = Mass(profiles.Hernquist(1, 6), kind="dark", fit="mass")


def whole_mass(r, stars=0.0):
    """A halo of mass 20, and a Plummer sphere of scale 1."""
    return 20 * r**2 / (r + 6) ** 2 + stars * r**3 / (1 + r**2) ** 1.5


def isotropic_table(scale, stars=0.0, speeds=1.0, noise=0.04):
    """For a Plummer tracer of unit mass, without scatter."""
    R = scale * np.geomspace(0.1, 6, 12)
    pull = (1 + (FINE / scale) ** 2) ** -2.5 * whole_mass(FINE, stars) / FINE**2 * 3 / (4 * np.pi * scale**3)
    pressure = -cumulative_trapezoid(pull[::-1], FINE[::-1], initial=0)[::-1]
    along = 2 * np.trapezoid(np.interp(np.hypot(R[:, None], FINE), FINE, pressure), FINE)
    light = (1 + (R / scale) ** 2) ** -2 / (np.pi * scale**2)
    sigma = speeds * np.sqrt(along / light)
    errors = {"surface_density_error": noise * light, "sigma_los_error": noise * sigma}
    return {"radius": R, "surface_density": light, "sigma_los": sigma} | errors


def tracers(*tables, **options):
    parts = {name: Population(table, 0) for name, table in zip(("inner", "outer", "third"), tables, strict=False)}
    return fit_system(parts | {"halo": HALO}, self_gravity=False, progress=False, **options)


@cache
def two_tracers():
    return tracers(isotropic_table(1), isotropic_table(3))


def half_width(estimate):
    return (estimate.high - estimate.low) / 2 / estimate.value


@pytest.mark.parametrize("count", [2, 3])
def test_each_tracer_adds_its_rows_to_the_one_mass(count):
    result = tracers(*map(isotropic_table, (1, 3, 2)[:count]), bands=40)
    mass = result.estimates["halo_mass"]
    assert result.verdict == "good" and mass.value == pytest.approx(20, rel=0.01)
    # Twelve rows of 4% in σ give 2.3% in the mass. The tracer's own errors add a little.
    assert 0.8 < half_width(mass) / (0.08 / np.sqrt(12 * count)) < 1.5
    assert len(result.refits) == 40 and result.system["inner"].dynamical_mass(3) == pytest.approx(whole_mass(3), 0.01)


def test_the_order_of_the_parts_does_not_matter():
    swapped = tracers(isotropic_table(3), isotropic_table(1))
    assert swapped.estimates["halo_mass"].value == pytest.approx(two_tracers().estimates["halo_mass"].value, rel=1e-3)


@pytest.mark.parametrize("mass_scale", ["fit", "free"])
def test_stars_with_gravity_beside_massless_clusters(mass_scale):
    parts = {
        "stars": Population(isotropic_table(1, stars=3), 0, mass_scale=mass_scale),
        "clusters": Population(isotropic_table(3, stars=3), 0, self_gravity=False),
    }
    result = fit_system(parts | {"halo": HALO}, progress=False)
    r = np.array([1, 3, 8])
    assert result.verdict == "good"
    assert result.system.dynamical_mass(r) == pytest.approx(whole_mass(r, 3), rel=0.04)
    assert result.system["clusters"].dynamical_mass(r) == pytest.approx(result.system.dynamical_mass(r), rel=1e-3)


def test_the_clusters_weigh_starlight_that_has_no_velocities():
    clusters = Population(isotropic_table(3, stars=3), 0, self_gravity=False)
    stars = Population(profiles.Plummer(), 0, mass_scale="fit")
    result = fit_system({"stars": stars, "clusters": clusters, "halo": Mass(profiles.Hernquist(20, 6))}, progress=False)
    assert result.estimates["stars_mass_scale"].value == pytest.approx(3, rel=0.03)


def test_the_distance_comes_from_one_tracers_proper_motions_and_anothers_v_los():
    kpc, speed = 10, np.sqrt(G * 1e5 / 1e-3)  # the tables' units are 1 pc and 1e5 Msun

    def seen(scale, role, unit):
        table = isotropic_table(scale)
        light = {name: table[name] / u.arcsec**2 for name in ("surface_density", "surface_density_error")}
        speeds = {role + end: table["sigma_los" + end] * unit for end in ("", "_error")}
        return {"radius": (table["radius"] * 1e-3 / kpc * u.rad).to(u.arcsec)} | light | speeds

    motion = speed / (4.740470 * kpc) * u.mas / u.yr
    parts = {
        "inner": Population(seen(1, "sigma_pmr", motion), 0),
        "outer": Population(seen(3, "sigma_los", speed * u.km / u.s), 0),
        "halo": Mass(profiles.Hernquist(1e6 * u.Msun, 6 * u.pc), fit="mass"),
    }
    result = fit_system(parts, self_gravity=False, distance="fit", progress=False)
    assert result.estimates["distance"].value == pytest.approx(kpc, rel=0.02)
    assert result.estimates["halo_mass"].value == pytest.approx(2e6, rel=0.04)


def test_populations_that_ask_for_different_potentials():
    result = tracers(isotropic_table(1), isotropic_table(3, speeds=np.sqrt(2)))
    assert result.verdict == "failed" and headline(result) == ["potentials_differ"]
    assert "outer for 2 times the mass that inner" in result.message
    assert "potentials_differ" not in warned(two_tracers())


def test_a_table_that_scatters_beyond_its_errors_counts_less_in_the_best_fit_too():
    noisy = isotropic_table(3, speeds=1.06)
    noisy["sigma_los"] *= 1 + 0.2 * (-1) ** np.arange(12)
    result = tracers(isotropic_table(1), noisy)
    assert "errors_enlarged" in warned(result) and "potentials_differ" not in warned(result)
    assert result.estimates["halo_mass"].value == pytest.approx(20, rel=0.02)


def test_fit_asks_whether_two_tables_are_two_populations_and_fit_system_finds_their_halo(rough_intervals):
    paths, options = [CASES / "pop_poor.csv", CASES / "pop_rich.csv"], {"self_gravity": False, "progress": False}
    together = qpfit.fit(paths, -0.1, halo="fit", **options)
    assert headline(together)[0] == "two_populations" and "fit_system" in texts(together, "two_populations")[0]
    result = fit_system({path.stem: Population(path, -0.1) for path in paths} | {"halo": Mass("fit")}, **options)
    r = np.array([0.18, 0.35])
    assert result.verdict == "good"
    true = profiles.NFW(4e8 * u.Msun, 1 * u.kpc).enclosed_mass(r * u.kpc).value
    assert result.system.dynamical_mass(r * u.kpc).value == pytest.approx(true, rel=0.06)


def test_the_log_posterior_peaks_at_the_joint_fit():
    target = two_tracers().log_posterior
    step = 0.05 * (np.array(target.names) == "halo_mass")
    drops = [target(target.best) - target(target.best + side * step) for side in (-1, 1)]
    assert drops == pytest.approx([24 * (0.025 / 0.04) ** 2 / 2] * 2, rel=0.2)


def test_a_joint_fit_reopens_and_its_figure_has_every_tracers_data(tmp_path, blank_figure):
    two_tracers().save(tmp_path)
    again = qpfit.load_fit(tmp_path)
    assert again.summary() == two_tracers().summary()
    assert len(again.plot("surface_density").containers) == 2
    residuals = [line.get_ydata() for line in again.plot("dispersion_residuals").lines[1:]]
    assert np.shape(residuals) == (2, 12) and np.abs(residuals).max() < 0.3


def test_a_law_is_not_drawn_as_data():
    speeds = {name: column for name, column in isotropic_table(1, speeds=1.1).items() if "density" not in name}
    result = qpfit.fit([profiles.Plummer(), speeds], 0, external=profiles.Hernquist(20, 6), self_gravity=False)
    assert not result.plot("density").containers
    assert result.plot("dispersion_residuals").lines[1].get_ydata() == pytest.approx(0.1 / 1.1 / 0.04, abs=1)


def test_lists_on_the_sky_share_one_centre(rough_intervals):
    rng, parts = np.random.default_rng(0), {"halo": Mass(profiles.NFW(4e8 * u.Msun, 1 * u.kpc))}
    for name, count in {"few": 60, "many": 300}.items():
        stars = {"ra": rng.normal(40, 0.1, count), "dec": rng.normal(0, 0.1, count), "v_los": rng.normal(0, 10, count)}
        parts[name] = Population(qpfit.read_stars(stars | {"v_los_error": 1.0}), 0)
    result = fit_system(parts, self_gravity=False, complete=True, distance=100 * u.kpc, progress=False)
    few, many = (re.search("The centre is RA (.*) degrees", result[name].summary())[1] for name in ("few", "many"))
    assert few == many and "that of the part 'many'" in result.summary()
    assert not {"stars_in_two_populations", "systemic_velocities_differ"} & set(warned(result))


def test_lists_that_share_stars_or_move_apart(rough_intervals):
    x, y, v = np.random.default_rng(0).normal(size=(3, 200))
    parts = {"halo": Mass(profiles.Hernquist(50, 6))}
    for name, rows, systemic in (("a", slice(110), 0), ("b", slice(90, None), 3)):
        stars = {"x": x[rows], "y": y[rows], "v_los": v[rows] + systemic, "v_los_error": 0.1}
        parts[name] = Population(stars, 0)
    result = fit_system(parts, self_gravity=False, complete=True, members="all", progress=False)
    assert texts(result, "stars_in_two_populations")[0].startswith("20 stars")
    assert "systemic_velocities_differ" in warned(result)


def test_a_free_beta_is_refused_in_a_joint_fit():
    parts = {"a": Population(isotropic_table(1), "free"), "b": Population(isotropic_table(3), 0), "halo": HALO}
    with pytest.raises(InputError, match="'a'.*free"):
        fit_system(parts, self_gravity=False)
