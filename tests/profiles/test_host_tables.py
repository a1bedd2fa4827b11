"""A host's table is a measurement of a positive density."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import texts, warned

import qpfit
from qpfit import profiles
from qpfit.units import G

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases"
TRACER, NFW = profiles.Hernquist(), profiles.NFW(100, 10)
ROWS, R = np.geomspace(0.05, 200, 30), np.array([0.3, 1, 5])
SPEED = np.sqrt(NFW.enclosed_mass(ROWS) / ROWS)


def in_host(host, tracer=TRACER):
    return qpfit.fit(tracer, external=host, self_gravity=False)


def error_of_sigma(columns, law=NFW):
    return np.abs(in_host({"r": ROWS} | columns).model.sigma_r(R) / in_host(law).model.sigma_r(R) - 1).max()


@pytest.mark.parametrize(("name", "noise"), [("host_phantom", 0.12), ("host_refused", 0.02)])
def test_counted_hosts(name, noise):
    """The first has 1,000 particles, and only one of them within 70 pc, where five are expected."""
    r = np.geomspace(1e-6, 1e4, 400) * u.kpc
    true, found = (
        qpfit.fit(CASES / "halo.txt", external=host)
        for host in (profiles.Hernquist(1e10 * u.Msun, 1 * u.kpc), CASES / f"{name}.txt")
    )
    assert found.verdict == "good" and np.all(found.model.external_density(r) >= 0)
    assert found.model.dynamical_mass(1 * u.pc) < 1e5 * u.Msun
    assert found.model.sigma_r(0.1 * u.kpc).value == pytest.approx(true.model.sigma_r(0.1 * u.kpc).value, rel=noise)


@pytest.mark.parametrize("phase", np.arange(0, 6.2, 0.4))
def test_a_rippled_rotation_curve_is_continued_plausibly_and_marked(phase):
    r, stars = np.linspace(5, 25, 38), profiles.Hernquist(1e9 * u.Msun, 3 * u.kpc)
    speed = 229 - 1.7 * (r - 8) + 3 * np.sin(r / 2 + phase)
    result = in_host({"r": r * u.kpc, "v_circ": speed * u.km / u.s}, stars)

    def circular(radius):
        return np.sqrt(G * result.model.dynamical_mass(radius * u.kpc).value / radius)

    assert 98 < circular(100.0) < 200 and circular(r) == pytest.approx(speed, rel=0.02)
    assert list(result.model.profiles([2, 10, 100] * u.kpc)["extrapolated"]) == [True, False, True]
    assert result.ok and "host_extrapolated" in warned(result)


@pytest.mark.parametrize("printed", ["{:.4g}", "{:.3f}"])
def test_a_rounded_potential(printed):
    assert error_of_sigma({"phi": [float(printed.format(-value)) for value in NFW.psi(ROWS)]}) < 0.01


def test_a_mean_rotation_does_not_replace_the_mass():
    columns = {"mass": NFW.enclosed_mass(ROWS), "v_rot": SPEED / 10}
    assert (
        error_of_sigma(columns) < 1e-3
        and "rotation speed" in texts(in_host({"r": ROWS} | columns), "host_columns_conflict")[0]
    )
    assert error_of_sigma({"v_rot": SPEED}) < 1e-3 and not in_host({"r": ROWS} | columns | {"v_rot": SPEED}).warnings


@pytest.mark.parametrize("name", ["v_circ_error", "e_vc", "error"])
def test_the_errors_of_a_host_count(name):
    is_bad = np.arange(30) % 3 == 0
    assert (
        error_of_sigma({"v_circ": SPEED * np.where(is_bad, 1.3, 1), name: SPEED * np.where(is_bad, 0.5, 0.005)}) < 0.005
    )


@pytest.mark.parametrize("hole", [0.01, 10.0])
def test_a_central_mass_is_kept(hole):
    mass = NFW.enclosed_mass(ROWS) + hole
    for columns in ({"mass": mass}, {"v_circ": np.sqrt(mass / ROWS)}):
        assert error_of_sigma(columns, [NFW, qpfit.PointMass(hole)]) < 1e-3


def test_a_curve_that_falls_faster_than_kepler_s_fails_the_fit():
    result = in_host({"r": ROWS, "v_circ": SPEED / (1 + ROWS / 10), "v_circ_error": 0.02 * SPEED / (1 + ROWS / 10)})
    assert result.verdict == "failed" and "positive density follows that host" in result.message


NOISY = SPEED * np.random.default_rng(4).normal(1, 0.03, len(ROWS))


@pytest.mark.parametrize("names", [["errV"], ["dv"], ["sigma_vc"], ["e_Vobs"], ["err_minus", "err_plus"]])
def test_errors_of_a_rotation_curve_by_other_names(names):
    plain = in_host({"r": ROWS, "v_circ": NOISY, "v_circ_error": 0.1 * SPEED})
    found = in_host({"Rad": ROWS, "Vobs": NOISY} | dict.fromkeys(names, 0.1 * SPEED) | {"Vgas": SPEED / 5})
    assert found.model.sigma_r(R) == pytest.approx(plain.model.sigma_r(R), rel=1e-9)


def test_a_column_that_may_hold_the_errors_is_named():
    result = in_host({"r": ROWS, "v_circ": NOISY, "sigma": 0.03 * SPEED})
    assert any("'sigma'" in text and "v_circ_error" in text for text in texts(result, "host_errors_unused"))


def test_a_point_mass_is_named_and_a_rising_curve_gets_none():
    around_hole = in_host({"r": ROWS, "v_circ": np.sqrt(SPEED**2 + 0.5 / ROWS)})
    assert "of 0.5" in texts(around_hole, "host_point_mass")[0]
    r = np.linspace(0.25, 7, 21)
    rising = in_host({"r": r, "v_circ": np.round(50 * np.tanh(r / 3) + 10 * np.exp(-r), 1)})
    assert rising.model.dynamical_mass(1e-4) < 1e-3 * rising.model.dynamical_mass(0.25)
