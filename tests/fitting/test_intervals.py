"""External masses: the start does not decide, a degeneracy is followed, and a mass that is not needed is a limit."""

import dwarfs
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from dwarfs import DARK, SKY
from mocks import observe
from scipy.integrate import quad

import qpfit
from qpfit import Anisotropy, InputError, profiles
from qpfit.report.text import sections

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")


def test_a_degeneracy_is_followed_from_any_start():
    near, far = (
        qpfit.fit(dwarfs.binned_dwarf(0), "fit", external=profiles.NFW(mass, 0.95), fit_external=True, **DARK)
        for mass in (5, 500)
    )
    mass = near.estimates["external1_mass"]
    assert mass.low < 50 < mass.high and mass.low == pytest.approx(25, rel=0.25)  # that of 300 bands
    assert far.estimates["external1_mass"].value == pytest.approx(mass.value, rel=0.02)
    assert f"NFW(mass={mass.value:.6g}" in near.summary()


@pytest.mark.slow
def test_a_posterior():
    held = {"fixed": {"r_a": 1.5, "delta": 1, "beta_inf": 0.4}, "external": profiles.NFW(5, 3), "fit_external": "mass"}
    result = qpfit.fit(dwarfs.binned_dwarf(2), "fit", bands=30, **held, **DARK)
    draws = result.posterior
    assert result.verdict == "good" and not result.warnings and len(draws) == len(result.refits) == 30
    for name, true in (("external1_mass", 50), ("beta0", -0.3)):
        assert abs(np.median(draws[name]) - true) < 2.5 * np.std(draws[name]) < 0.8 * max(abs(true), 1)
    for row, model in zip(draws[:3], result.refits, strict=False):
        assert model.dynamical_mass(2.0) == pytest.approx(profiles.NFW(row["external1_mass"], 3).enclosed_mass(2.0))
        assert model.sigma_los(1.0) == pytest.approx(dwarfs.dwarf().sigma_los(1.0), rel=0.06)
        assert np.all(model.df(np.linspace(0.3, 0.99, 30) * model.psi(0), 0.1) >= 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_hole_that_is_not_there_is_a_limit(seed):
    options = {"fit_external": True, "mass_scale": "fit"}
    result = qpfit.fit(dwarfs.binned_cluster(seed), external=qpfit.PointMass(0.01), **options)
    hole = result.estimates["external1_mass"]
    assert (
        not hole.constrained and hole.value < hole.upper_limit < 1e-3 and "the data do not need it" in result.summary()
    )
    hole = qpfit.fit(dwarfs.binned_cluster(seed, 0.01), external=qpfit.PointMass(1e-6), **options).estimates
    assert hole["external1_mass"].constrained and hole["external1_mass"].value == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(
    ("true", "start", "name"),
    [
        (profiles.Dehnen(30, 3, gamma=0.4), profiles.Dehnen(1, 3, gamma=1.5), "gamma"),
        (profiles.CoredNFW(30, 3, core=1.0), profiles.CoredNFW(1, 3, core=0.01), "core"),
    ],
)
def test_a_shape_is_fitted(true, start, name):
    tracer = qpfit.fit(profiles.Dehnen(gamma=0.5), external=true, **DARK).model
    table = observe(tracer, np.geomspace(0.03, 10, 25), SKY, 0.01)
    found = qpfit.fit(table, external=start, fit_external=["mass", name], **DARK).estimates[f"external1_{name}"]
    assert found.constrained and abs(found.value - getattr(true, name)) < 1.5 * (found.high - found.low) < 0.6


def test_a_core_does_not_rule_out_a_hole_that_it_can_hold():
    """ρ ∝ ψ⁵ has F ≥ 0 around any hole, and for one of 1e-3 it differs from Plummer's Σ by under 3% on these radii."""
    table = observe(qpfit.analytic.plummer(0, 0), np.geomspace(0.05, 10, 20), SKY)
    found = qpfit.fit(table, external=qpfit.PointMass(1), fit_external=True, mass_scale="fit").estimates
    assert 1e-3 < found["external1_mass"].upper_limit < 2e-2


def test_a_name_that_the_law_lacks():
    with pytest.raises(InputError, match="no 'gamma' to fit; it has mass, scale"):
        qpfit.fit(dwarfs.binned_dwarf(0), external=profiles.NFW(), fit_external="gamma")
    with pytest.raises(InputError, match="no posterior"):
        qpfit.fit(profiles.Plummer()).posterior  # noqa: B018


def test_numbers_are_rounded_and_bounds_are_named():
    found = qpfit.fit(profiles.Plummer(), Anisotropy()).as_dict()
    blank = {"unit": "", "at": "", "constrained": True, "upper_limit": None, "at_bound": False}
    found["estimates"] = {
        "a": blank | {"value": 1.234567e7, "low": 1.2e7, "high": 1.27e7},
        "b": blank | {"value": -0.31234, "low": -0.4567, "high": -0.2},
        "c": blank | {"value": 1.0, "low": 0.8123, "high": 1.0, "at_bound": True},
    }
    rows = next(rows for title, rows in sections(found).items() if title.startswith("Estimates"))
    expected = ["1.235e+07  (1.200e+07 to 1.270e+07)", "-0.31  (-0.46 to -0.20)", "1.000, at its bound (down to 0.812)"]
    assert [text for _, text in rows] == expected


def test_the_external_density_and_its_j_factor():
    halo, r, D = profiles.NFW(8e8 * u.Msun, 1 * u.kpc), np.geomspace(1e-3, 30, 9) * u.kpc, 80.0
    stars, hole = profiles.Hernquist(1e6 * u.Msun, 0.2 * u.kpc), qpfit.PointMass(1e3 * u.Msun)
    model = qpfit.fit(stars, external=[halo, hole]).model
    assert u.allclose(model.external_density(r), halo(r), rtol=1e-6)
    assert u.allclose(model.dynamical_mass(r), halo.enclosed_mass(r) + stars.enclosed_mass(r) + hole.mass, rtol=1e-6)

    R = D * np.radians(0.5)

    def shell(x):  # the share of a shell that lies within a cylinder, which is nearly the cone
        return 4 * np.pi * (8e8 / (4 * np.pi) / (1 + x) ** 2) ** 2 * (1 - np.sqrt(max(1 - (R / x) ** 2, 0)))

    exact = sum(quad(shell, *ends)[0] for ends in ((0, R), (R, 80))) / D**2
    exact = (exact * (u.Msun * constants.c**2) ** 2 / u.kpc**5).to("GeV2 / cm5")
    assert u.allclose(model.j_factor(0.5 * u.deg, D * u.kpc), exact, rtol=2e-4)
    assert np.isinf(qpfit.fit(profiles.Jaffe(), external=profiles.Jaffe()).model.j_factor(0.01, 100))
    with pytest.raises(InputError, match="angle needs a unit"):
        model.j_factor(0.5, D * u.kpc)
