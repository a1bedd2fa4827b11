"""Masses at any overdensity, v_max and r_max, for laws, tables and particles."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import Planck18
from codes import warned
from scipy.optimize import brentq

import qpfit
from qpfit import InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
CASES = Path(__file__).parents[1] / "cases" / "halos"
AT_ONE = {"redshift": 1, "cosmology": "Planck18"}
HALO = profiles.NFW.from_virial(1e14 * u.Msun, 5, overdensity="vir", **AT_ONE)
CRITICAL = Planck18.critical_density(1).to_value("Msun/kpc3")
LIMITS = {"200m": 200 * Planck18.Om(1) * CRITICAL, "500c": 500 * CRITICAL}


def test_a_virial_mass_at_redshift_one():
    found = qpfit.fit(HALO, overdensity="vir", **AT_ONE).estimates
    assert HALO.scale.to_value(u.kpc) == pytest.approx(144.22, abs=0.005)
    expected = {"m200": 9.251e13, "concentration": 4.501, "mvir": 1e14, "cvir": 5, "r_max": 2.16258 * 144.217}
    assert {name: found[name].value for name in expected} == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("as_table", [False, True])
def test_other_definitions_against_a_root(as_table):
    r = np.geomspace(5, 3000, 40) * u.kpc
    found = qpfit.fit({"r": r, "rho": HALO(r)} if as_table else HALO, overdensity=list(LIMITS), **AT_ONE).estimates
    scale = HALO.scale.value

    def mass(r):
        return HALO.mass.value * (np.log1p(r / scale) - r / (r + scale))

    for name, limit in LIMITS.items():
        radius = brentq(lambda r, limit=limit: mass(r) - 4 * np.pi / 3 * r**3 * limit, 10, 1e4)
        assert [found[letter + name].value for letter in "mrc"] == pytest.approx(
            [mass(radius), radius, radius / scale], 1e-3
        )


def test_a_law_shows_the_mass_that_its_truncation_takes(run, tmp_path):
    law = "nfw:virial_mass=1e12Msun,concentration=10,truncation=300kpc,overdensity=200c,cosmology=Planck18"
    assert "m200m" in run("fit", "--profile", law, "--overdensity", "vir,200m", "-o", tmp_path)[1]
    assert "overdensity" in (tmp_path / "job.toml").read_text() and "mvir" in qpfit.load_fit(tmp_path).estimates
    result = qpfit.fit(profiles.NFW.from_virial(1e12 * u.Msun, 10, truncation=300 * u.kpc))
    assert result.estimates["m200"].value == pytest.approx(8.83e11, rel=1e-3) and "8.834e+11" in result.summary()


def test_the_peak_needs_no_units_and_a_star_cluster_has_no_m200():
    found = qpfit.fit(profiles.Hernquist()).estimates
    assert {name: estimate.value for name, estimate in found.items()} == pytest.approx({"v_max": 0.5, "r_max": 1}, 1e-5)
    assert "m200" not in qpfit.fit(profiles.Plummer(1e5 * u.Msun, 3 * u.pc)).estimates
    assert not qpfit.fit(profiles.Jaffe()).estimates  # its curve only falls
    r = np.geomspace(0.02, 3, 30)
    assert qpfit.fit({"r": r, "rho": profiles.Hernquist()(r)}).estimates["r_max"].value == pytest.approx(1, rel=2e-3)
    assert "r_max" not in qpfit.fit({"r": r / 5, "rho": profiles.Hernquist()(r / 5)}).estimates


def test_a_system_of_laws_has_the_numbers_of_the_whole():
    parts = {"halo": qpfit.Population(HALO), "gas": qpfit.Mass(profiles.Plummer(1e13 * u.Msun, 100 * u.kpc), "gas")}
    result = qpfit.fit_system(parts, overdensity="500c", **AT_ONE)
    mass, radius = (result.estimates[name].value for name in ("m500c", "r500c"))
    assert mass == pytest.approx(result.system.dynamical_mass(radius * u.kpc).value, rel=1e-4)
    assert mass == pytest.approx(4 * np.pi / 3 * radius**3 * LIMITS["500c"], rel=1e-6) and "m500c" in result.summary()


def test_particles_are_counted_with_their_subhalo():
    law = profiles.NFW.from_virial(1e12 * u.Msun, 10, truncation=900 * u.kpc)
    host = qpfit.fit(law).model.sample(20_000, rng=1)
    sub = qpfit.analytic.plummer(0, 0, mass=1.5e11 * u.Msun, scale=6 * u.kpc).sample(
        int(1.5e11 / host.masses[0].value), rng=2
    )
    x = np.vstack([host.positions, sub.positions + [144, 0, 0] * u.kpc])
    source = qpfit.Particles(x, np.vstack([host.velocities, sub.velocities]), np.full(len(x), 1) * host.masses[0], {})
    found = qpfit.fit(
        source, center=[0, 0, 0], overdensity=["200m", "500c"], r_range=(None, 100), **AT_ONE | {"redshift": 0}
    )
    r = np.sort(np.linalg.norm(x.value, axis=1))
    enclosed, critical = (
        host.masses[0].value * np.arange(1, len(r) + 1),
        Planck18.critical_density0.to_value("Msun/kpc3"),
    )
    for name, ratio in (("m200", 200), ("m200m", 200 * Planck18.Om0), ("m500c", 500)):
        counted = enclosed[np.argmax(enclosed < 4 * np.pi / 3 * r**3 * ratio * critical)]
        assert found.estimates[name].value == pytest.approx(counted, rel=1e-3)


def test_a_definition_that_cannot_be_met_is_named():
    r = np.geomspace(5, 200, 30) * u.kpc
    assert "overdensity_not_reached" in warned(qpfit.fit({"r": r, "rho": HALO(r)}, overdensity="vir"))
    assert "overdensity_not_reached" in warned(qpfit.fit({"r": r.value, "rho": HALO(r).value}, overdensity="vir"))
    for wrong in ("200x", -5, ["vir", None], True):
        with pytest.raises(InputError, match="an overdensity is"):
            qpfit.fit(HALO, overdensity=wrong)
    with pytest.raises(InputError, match="physical units"):
        qpfit.fit(profiles.NFW(), overdensity="vir")
    with pytest.raises(InputError, match="needs a mass with a unit"):
        profiles.NFW.from_virial(1, 10, overdensity="vir")


@pytest.mark.parametrize("unit", ["GeV/cm3", "GeV cm^-3", "GeV/c2/cm3", "GeV c^-2 cm^-3", u.GeV / u.cm**3], ids=str)
def test_a_density_in_gev(unit):
    table = qpfit.read_table({"r": [1, 2, 3, 4, 5], "rho": [5, 4, 3, 2, 1]}, units={"radius": "kpc", "density": unit})
    assert table["density"].quantity[-1].to_value("Msun/kpc3") == pytest.approx(2.634e7, rel=1e-3)


def test_the_local_halo_in_gev_has_bands_on_what_needs_f():
    result = qpfit.fit(CASES / "gev_halo.csv", bands=10, progress=False)
    assert result.model.density(0.3 * u.kpc).value == pytest.approx(22.6488 * 2.634e7, rel=1e-3)
    sun, E = 8.2 * u.kpc, result.model.psi(30 * u.kpc)
    L = result.model.circular_angular_momentum(E) / 2
    for name, arguments, options in (
        ("j_factor", (120 * u.deg, sun), {"of": "own"}),
        ("mean_inverse_speed", (300 * u.km / u.s, sun), {"observer_speed": 230 * u.km / u.s}),
        *((name, (E, L), {}) for name in ("orbit_distribution", "radial_period", "radial_action")),
    ):
        (low, high), best = result.band(name, *arguments, **options), getattr(result.model, name)(*arguments, **options)
        assert 0.9 * best < low < high < 1.1 * best
    assert {"density_slope_low", "pseudo_phase_space_density_high"} <= set(result.profiles(sun).colnames)
