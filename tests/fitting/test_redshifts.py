"""Distances, dimming and the Sun's magnitude in each band."""

from functools import cache

import dwarfs
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM, Planck18
from codes import texts, warned

import qpfit
from qpfit import Mass, Population, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

DEFAULT, R = FlatLambdaCDM(70, 0.3), np.geomspace(0.1, 30, 20)
MU = 20 + 5 * np.log10(1 + (R / 2) ** 2)  # a Plummer sphere with a scale of 2 arcsec
APPARENT = 20 - 2.5 * np.log10(np.pi * 2**2)


def light(name="mu"):
    return {"R [arcsec]": R, name: MU, "err": np.full(20, 0.01)}


def luminosity(solar, distance):
    """From the distance modulus."""
    return 10 ** (-0.4 * (APPARENT - 5 * np.log10(distance.to_value("pc") / 10) - solar))


@pytest.mark.parametrize(("cosmology", "universe"), [(None, DEFAULT), ("Planck18", Planck18)])
@pytest.mark.parametrize("z", [0.3, 2.0])
def test_the_distance_and_the_dimming_follow_from_the_redshift(z, cosmology, universe):
    result = qpfit.fit(light(), redshift=z, cosmology=cosmology)
    scale = 2 * u.arcsec.to("rad") * universe.angular_diameter_distance(z)
    assert u.isclose(result.model.half_light_radius, scale, rtol=1e-3) and not warned(result)
    assert result.model.mass.value == pytest.approx(luminosity(4.83, universe.luminosity_distance(z)), rel=2e-3)
    assert any("K-correction" in note for note in result.as_dict()["notes"])


@pytest.mark.parametrize(
    ("name", "solar", "words"),
    [
        ("mu", 4.83, "names no band"),
        ("mu_B", 5.44, "B, in the Vega"),
        ("mu_K", 3.27, "K, in the Vega"),
        ("muR", 4.43, "R, in the Vega"),
        ("mu_Ic", 4.10, "I, in the Vega"),
        ("mu_F606", 4.72, "F606W, in the AB"),
        ("mu_K [mag(AB/arcsec2)]", 5.08, "K, in the AB"),
        ("mu_r", 4.65, "r, in the AB"),
        ("SB_F814W", 4.52, "F814W, in the AB"),
        ("mu_Ks_AB", 5.08, "Ks, in the AB"),
    ],
)
def test_each_band_has_its_own_solar_magnitude(name, solar, words):
    result = qpfit.fit(light(name), distance=20 * u.Mpc)
    assert result.model.mass.value == pytest.approx(luminosity(solar, 20 * u.Mpc), rel=2e-3)
    assert any(words in note for note in result.as_dict()["notes"]) and not warned(result)


def test_an_unknown_band_gets_a_warning_unless_its_magnitude_is_given():
    for name in ("mu_F1000W", "mu_IRAC1", "SB_3p6"):
        assert warned(qpfit.fit(light(name), distance=20 * u.Mpc)) == ["unknown_band"]
    result = qpfit.fit(light("mu_F1000W"), distance=20 * u.Mpc, solar_magnitude=8)
    assert result.model.mass.value == pytest.approx(luminosity(8, 20 * u.Mpc), rel=2e-3) and not warned(result)


def test_a_distance_that_conflicts_with_the_redshift():
    (text,) = texts(qpfit.fit(light(), redshift=0.3, distance=1553 * u.Mpc), "distance_conflicts_with_redshift")
    assert "luminosity distance" in text and "918.8 Mpc" in text
    assert not warned(qpfit.fit(light(), redshift=0.3, distance=Planck18.angular_diameter_distance(0.3)))
    assert not warned(qpfit.fit(light(), redshift=0.0044, distance=16.5 * u.Mpc))  # a peculiar velocity does that


def test_every_part_of_a_system_is_at_that_distance():
    parts = {"stars": Population(light()), "halo": Mass(profiles.Plummer(1e12 * u.Msun, 10 * u.arcsec), "dark")}
    scale = 10 * u.arcsec.to("rad") * DEFAULT.angular_diameter_distance(0.3)
    system = qpfit.fit_system(parts, redshift=0.3).system
    assert system.projected_mass(scale, of="halo").to_value("Msun") == pytest.approx(5e11, rel=1e-4)


@cache
def cluster_at(z):
    """The places and the redshifts of galaxies in a Plummer sphere of 1e15 Msun and 600 kpc."""
    points = dwarfs.draw(qpfit.analytic.plummer(0, 0), 300, 0, 0.0)
    radius = np.hypot(*points[:, :2].T) * 0.6 / DEFAULT.angular_diameter_distance(z).value * u.rad
    speed = points[:, 5] * np.sqrt(4.30091e-6 * 1e15 / 600) / 299792.458
    return {"radius": radius.to("arcmin"), "redshift": z + (1 + z) * speed, "redshift_error": np.full(300, 1e-4)}


def test_a_cluster_has_the_critical_density_and_the_distance_of_its_own_redshift(rough_intervals):
    sources = [profiles.Plummer(1e15 * u.Msun, 600 * u.kpc), qpfit.read_stars(cluster_at(0.3))]
    options = {"members": "all", "mass_scale": "fit", "progress": False}
    result = qpfit.fit(sources, **options)
    mean = 200 * DEFAULT.critical_density(0.3).to_value("Msun/kpc3")
    r200 = np.sqrt((3 * result.model.mass.value / (4 * np.pi * mean)) ** (2 / 3) - 600**2)
    assert result.verdict == "good" and result.model.mass.value == pytest.approx(1e15, rel=0.15)
    assert result.estimates["r200"].value == pytest.approx(r200, rel=0.005)
    far = qpfit.fit(sources, distance=DEFAULT.luminosity_distance(0.3), **options)
    assert "distance_conflicts_with_redshift" in warned(far)
    assert "redshift_conflicts_with_members" in warned(qpfit.fit(sources, redshift=0.2, **options))
    assert "redshift_conflicts_with_members" not in warned(qpfit.fit(sources, redshift=0.301, **options))
