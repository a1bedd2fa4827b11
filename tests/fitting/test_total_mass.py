"""Lensing masses and rotation curves."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import warned
from scipy.special import gamma

import qpfit
from qpfit import InputError, Mass, analytic, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases" / "observed"
R = np.geomspace(0.05, 10, 20)
LIGHT = {"radius": R, "Sigma": 1 / (np.pi * (1 + R**2) ** 2), "Sigma_error": 0.01 / (np.pi * (1 + R**2) ** 2)}
SIGMA = np.sqrt(3 * np.pi / 64) * (1 + R**2) ** -0.25
SPEEDS = {"radius": R, "sigma_los": SIGMA, "sigma_los_error": 0.03 * SIGMA}
HALO, RADII = profiles.NFW(5e11 * u.Msun, 15 * u.kpc), [1, 5, 30] * u.kpc


def lens(mass, error=0.02, radius=1.0):
    return {"radius": [radius], "projected_mass": [mass], "projected_mass_error": [error * mass]}


def test_projected_masses_have_their_closed_forms():
    assert analytic.plummer().projected_mass([0, *R, np.inf]) == pytest.approx([0, *(R**2 / (1 + R**2)), 1], rel=1e-6)
    for slope, accuracy in {1.7: 1e-3, 2.0: 1e-4, 2.4: 1e-4}.items():  # a shallow one feels its distant cut
        host = [profiles.PowerLaw(gamma=slope), profiles.PointMass(0.1)]
        model = qpfit.fit(profiles.Hernquist(), external=host, self_gravity=False).model
        factor = np.sqrt(np.pi) / 2 * gamma((slope - 1) / 2) / gamma(slope / 2)
        assert model.projected_mass(R) == pytest.approx(factor * R ** (3 - slope) + 0.1, rel=accuracy)


def test_one_row_weighs_the_light():
    found = qpfit.fit([LIGHT, lens(1.5)], mass_scale="fit").estimates["mass_scale"]
    assert found.value == pytest.approx(3, rel=0.005) and (found.high - found.low) / 2 == pytest.approx(0.06, rel=0.1)


@pytest.mark.parametrize(("mass", "verdict"), [(0.51, "good"), (0.55, "approximate"), (0.8, "failed")])
def test_one_row_is_judged(mass, verdict):
    assert qpfit.fit([LIGHT, lens(mass)]).verdict == verdict


def test_a_lens_that_conflicts_with_the_dispersions_keeps_its_error():
    result = qpfit.fit([LIGHT, SPEEDS, lens(0.65, 0.01)], mass_scale="fit")
    assert result.verdict == "approximate" and result.model.projected_mass(1.0) == pytest.approx(0.65, rel=0.04)
    assert "projected mass may ask for another" in result.message


def test_a_lens_needs_its_error_and_its_unit():
    with pytest.raises(InputError, match="needs its error"):
        qpfit.fit([LIGHT, {"radius": [1.0], "projected_mass": [0.5]}])
    with pytest.raises(InputError, match="unit of mass"):
        qpfit.fit([profiles.Plummer(1e9 * u.Msun, 1 * u.kpc), lens(5e8, radius=1 * u.kpc)], mass_scale="fit")


@pytest.mark.parametrize(
    ("law", "free"),
    [
        (profiles.PowerLaw(1e11 * u.Msun, 4.8 * u.kpc), True),
        (profiles.AlphaBetaGamma(1e14 * u.Msun, 2000 * u.kpc, alpha=2, beta=4, gamma=1.8), ["mass", "gamma"]),
    ],
    ids=["power law", "double power law"],
)
def test_a_slope_above_two(law, free, rough_intervals):
    sources = [profiles.Hernquist(scale=4.8 * u.kpc), CASES / "lens.csv"]
    result = qpfit.fit(sources, self_gravity=False, psf=1.1 * u.kpc, external=law, fit_external=free, progress=False)
    assert result.verdict == "good" and "at_prior_bound" not in warned(result)
    assert result.estimates["external1_gamma"].value == pytest.approx(2.1, abs=0.01)
    assert result.model.projected_mass(4.8 * u.kpc).to_value("Msun") == pytest.approx(2.94e11, rel=0.01)


def test_sdss_j0037_from_one_command(run, real_data, tmp_path, rough_intervals):
    folder = real_data.parent / "galaxies"
    flags = (
        "--units radius=arcsec,v_rms=km/s --profile hernquist:scale=1.477arcsec --redshift 0.195 --psf 0.34arcsec "
        "--no-self-gravity --external powerlaw:mass=2e11Msun,scale=4.77kpc --fit-external mass,gamma --bands 0 --json"
    )
    files = folder / "j0037_kinematics.csv", "--covariance", folder / "j0037_covariance.csv", "-o", tmp_path
    found = json.loads(run("fit", *files, *flags.split())[1])
    assert found["estimates"]["external1_gamma"]["value"] == pytest.approx(1.949, abs=0.005)
    assert found["estimates"]["external1_mass"]["value"] == pytest.approx(1.993e11, rel=0.005)
    assert found["agreement"][-1]["chi2"] == pytest.approx(14.6, abs=0.2)


def test_a_rotation_curve_as_the_source():
    result = qpfit.fit(CASES / "rotation_curve.csv")
    assert result.verdict == "good" and "columns_unused" not in warned(result)
    assert u.allclose(result.model.density(RADII), HALO.density(RADII), rtol=1e-3)
    with_stars = qpfit.fit(CASES / "rotation_curve.csv", external=profiles.Hernquist(1e9 * u.Msun, 1 * u.kpc))
    assert "rotation_curve_is_own" in warned(with_stars)


def test_a_rotation_curve_beside_the_light_weighs_all_the_mass():
    speed = np.sqrt(3 * R**2 / (1 + R**2) ** 1.5 + 0.2 / R)
    curve = {"radius": R, "v_circ": speed, "v_circ_error": speed / 50}
    result = qpfit.fit([LIGHT, curve], -0.5, mass_scale="fit", external=profiles.PointMass(0.2))
    assert result.mass_scale == pytest.approx(3, rel=0.01)


def test_the_columns_of_a_host_can_be_named(run, tmp_path):
    path, tracer = CASES / "rotation_curve_bare.txt", profiles.Hernquist(scale=2 * u.kpc)
    with pytest.raises(InputError, match="radius=0,v_circ=1"):
        qpfit.fit(tracer, external=path, self_gravity=False)
    host = Mass(path, columns={"radius": 0, "v_circ": 1}, units={"radius": "kpc", "v_circ": "km/s"})
    named = f"{path},radius=0,v_circ=1,radius_unit=kpc,v_circ_unit=km/s,kind=dark"
    run("fit", "--profile", "hernquist:mass=1Msun,scale=2kpc", "--external", named, "-o", tmp_path / "a")
    run("fit", tmp_path / "a" / "job.toml", "-o", tmp_path / "b")
    for model in (qpfit.fit(tracer, external=host, self_gravity=False).model, qpfit.load(tmp_path / "b")):
        assert u.allclose(model.dynamical_mass(RADII), HALO.enclosed_mass(RADII), rtol=1e-3)


def test_a_hosts_covariance_is_in_the_bands():
    speed = np.sqrt(R) / (1 + R)
    matrix = np.outer(speed, speed) * (0.05**2 + 0.01**2 * np.eye(20))
    host = {"r": R, "v_circ": speed, "v_circ_covariance": matrix}
    result = qpfit.fit(LIGHT, -0.5, external=host, self_gravity=False, bands=30, rng=1, progress=False)
    low, high = result.band("circular_speed", 1.0)
    assert high - low == pytest.approx(0.05, rel=0.35)
    with pytest.raises(InputError, match="not positive"):
        qpfit.fit(LIGHT, external=host | {"v_circ_covariance": -matrix})


def test_a_nearly_keplerian_curve_is_a_host_and_no_source():
    r = np.geomspace(3, 60, 50)
    curve = {"r": r, "v_circ": np.round(240 * np.sqrt((1 - 0.007 * (3 / r) ** 8) * 3 / r), 2)}
    model = qpfit.fit(profiles.Hernquist(scale=8), -0.6, external=curve, self_gravity=False).model
    assert model.dynamical_mass(20) == pytest.approx(3 * 240**2, rel=0.002)
    with pytest.raises(InputError, match="does not rise outwards"):
        qpfit.fit(curve)
