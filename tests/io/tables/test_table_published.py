"""Kinematics and photometry as observers publish them."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qpfit import InputError, read_table

CASES = Path(__file__).parents[2] / "cases"
SLIT = np.array([-9.0, -5, -2, -0.5, 0.7, 2.2, 4, 8, 12])
ROTATION, SIGMA = 80 * np.tanh(SLIT / 3), 200 - 4 * np.abs(SLIT)
ORDER = np.argsort(np.abs(SLIT))
R = np.geomspace(1, 100, 9)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("V", "e_V"),
        ("V_kms", "V_err"),
        ("vrot [km/s]", "dV"),
        ("v_los", "err"),
        ("Vel", "Vel_err"),
        ("v_rotation", "v_rotation_error"),
        ("Vhel", "e_Vhel"),
        ("cz", "cz_err"),
        ("Vstar", "dVstar"),
        ("RV", "e_RV"),
    ],
)
def test_a_slit_is_folded_about_its_systemic_velocity(name, error):
    columns = {"R_arcsec": SLIT, name: 1500 + ROTATION, error: SIGMA / 50, "sigma_kms": SIGMA, "sigma_err": SIGMA / 20}
    table = read_table(columns)
    assert_allclose(table["radius"], np.abs(SLIT)[ORDER])
    assert_allclose(table["v_rotation"], np.abs(ROTATION)[ORDER], atol=1)
    assert_allclose(table["v_rotation_error"], SIGMA[ORDER] / 50)
    assert_allclose(table["sigma_los_error"], SIGMA[ORDER] / 20)
    assert table["v_rotation"].unit == u.km / u.s and "unused" not in table.meta
    assert_allclose(read_table(table)["v_rotation"], table["v_rotation"])


def test_plain_radii_that_may_be_logarithms_are_not_folded():
    with pytest.raises(InputError, match="log_radius.*both sides of a slit"):
        read_table({"r": np.linspace(-1, 2, 7), "sigma_los": np.linspace(9, 3, 7)})
    assert len(read_table({"r": SLIT, "sigma_los": SIGMA})) == len(SLIT)


def test_a_velocity_with_the_systemic_one_in_it_is_no_rotation():
    columns = {"R_arcsec": R, "V_kms": np.full(9, 220.0), "sigma_kms": 10 / R**0.2}
    table = read_table(columns)
    assert "v_rotation" not in table.colnames and table.meta["unused"] == ["V_kms"]
    with pytest.raises(InputError, match="Subtract the systemic"):
        read_table(columns, {"v_rotation": "V_kms"})


@pytest.mark.parametrize(("name", "speed"), [("Vhel", 40.0), ("cz", 40.0), ("V", 300.0)])
def test_one_side_of_a_slit_does_not_show_the_systemic_velocity(name, speed):
    table = read_table({"R_arcsec": R, name: speed + R, "sigma_kms": SIGMA})
    assert "v_rotation" not in table.colnames and table.meta["unused"] == [name]


@pytest.mark.parametrize(("name", "error"), [("Vrms", "dVrms"), ("V_rms", "V_rms_err"), ("v_rms [km/s]", "e_vrms")])
def test_the_rms_velocity(name, error):
    table = read_table({"R": R, name: SIGMA, error: SIGMA / 20})
    assert table.colnames == ["radius", "v_rms", "v_rms_error"]


@pytest.mark.parametrize("name", ["PM_ratio", "sigma_t/sigma_r", "σ_T/σ_R", "sigma_pmt/sigma_pmr"])
def test_the_ratio_of_proper_motions(name):
    table = read_table({"R_arcsec": R, name: 1 - R / 500, "err": np.full(9, 0.03)})
    assert table.colnames == ["radius", "pm_ratio", "pm_ratio_error"]


@pytest.mark.parametrize("name", ["sigma_r/sigma_t", "PM_R/PM_T"])
def test_the_inverse_ratio_is_not_taken_for_anything_else(name):
    table = read_table({"R_arcsec": R, "sigma_los": SIGMA, name: 1 + R / 500})
    assert table.colnames == ["radius", "sigma_los"] and table.meta["unused"] == [name]


def test_the_ratio_in_a_simulation_is_not_on_the_sky():
    assert "pm_ratio" not in read_table({"r": R, "rho": R**-2, "sigma_t/sigma_r": np.full(9, 1.3)}).colnames


@pytest.mark.parametrize(
    ("name", "error"),
    [("m_V", "m_V_err"), ("Vmag", "e_Vmag"), ("mag_r", "err"), ("m_r", "m_r_err"), ("m_F814W", "error")],
)
def test_magnitudes_named_by_their_band(name, error):
    table = read_table({"r": R, name: 16 + np.log(R), error: np.full(9, 0.02)})
    assert table.colnames == ["radius", "surface_brightness", "surface_brightness_error"]
    assert "surface_brightness" in read_table(CASES / "band_magnitudes.txt").colnames


def test_masses_and_apertures_are_no_surface_brightness():
    assert "mass" in read_table({"r": R, "m_r": R**2}).colnames
    with pytest.raises(InputError, match="apertures"):
        read_table({"r": R, "m_V": 16 - np.log(R)})


PEAK, WIDTH, Q = np.array([4e4, 8e3, 500.0]), np.array([0.2, 1.5, 9]), np.array([0.9, 0.8, 0.8])
LOGS = np.log10(PEAK), np.log10(WIDTH), Q
GIVEN = {"radius": "arcsec", "surface_density": "Lsun/pc2"}


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["I[log(Lsun/pc2)]", "sigma[log(arcsec)]", "q"], {}),
        (["logI", "log_sigma", "q"], {"units": GIVEN}),
        (["log(I) [Lsun/pc2]", "log10(sigma) [arcsec]", "q"], {}),
        (["I", "sigma", "q"], {"units": {role: f"log({unit})" for role, unit in GIVEN.items()}}),
        (
            ["a", "b", "c"],
            {"columns": {"log_gaussian_peak": 0, "log_gaussian_sigma": 1, "axis_ratio": 2}, "units": GIVEN},
        ),
    ],
)
def test_a_gaussian_expansion_in_logarithms(names, options):
    table = read_table(dict(zip(names, LOGS, strict=True)), **options)
    expected = np.exp(-(np.array(table["radius"])[:, None] ** 2) / (2 * WIDTH**2 * Q)) @ PEAK
    assert_allclose(table["surface_density"], expected)
    assert (table["radius"].unit, table["surface_density"].unit) == (u.arcsec, u.Lsun / u.pc**2)


def test_the_names_of_a_gaussian_expansion():
    table = read_table({"surf_pc": PEAK, "sigma_arcsec": WIDTH, "qObs": Q}, units={"surface_density": "Lsun/pc2"})
    assert table["radius"].unit == u.arcsec and not any("no units" in note for note in table.meta["notes"])
    with pytest.raises(InputError, match="gaussian_peak"):
        read_table({"counts": PEAK, "width": WIDTH, "q": Q})


DEFINED = ["SMA R %7.2f pixel", "INTENS R %10.3g", "INT_ERR R %10.3g", "ELLIP R %6.4f", "MAG R %7.3g", "STOP I %2d"]
ROWS = ["0. 900. INDEF INDEF -7.4 INDEF", "1. 800. 9. 0.19 -7.3 0", "2. 400. 5. 0.19 -6.5 0", "4. 100. 2. 0.36 INDEF 4"]


def test_an_isophote_with_an_error_of_zero_is_left_out(tmp_path):
    lines = [*(f"#c {line}" for line in DEFINED), "0.5 880. 0. 0.19 -7.4 0", *ROWS[1:]]
    (tmp_path / "galaxy.txt").write_text("\n".join(lines) + "\n")
    assert_allclose(read_table(tmp_path / "galaxy.txt")["surface_density"], [800, 400, 100])


@pytest.mark.parametrize(
    "lines",
    [
        [*(f"#c {line}" for line in DEFINED), "#k IMAGE = 'galaxy.fits'", *ROWS],
        [*DEFINED, "IMAGE    t 'galaxy.fits'", *ROWS],
        [*DEFINED, *(part for row in ROWS for part in (row.rpartition(" ")[0], row.rpartition(" ")[2]))],
        [
            "#  Table galaxy.tab  Mon 10:12:01 03-Feb-2014",
            "",
            "# row SMA INTENS INT_ERR ELLIP MAG STOP",
            "#     pixel",
            "",
            *(f"{number} {row}" for number, row in enumerate(ROWS, 1)),
        ],
    ],
    ids=["text table", "tdump", "tdump, wrapped", "tprint"],
)
def test_iraf_isophotes(tmp_path, lines):
    (tmp_path / "galaxy.txt").write_text("\n".join(lines) + "\n")
    table = read_table(tmp_path / "galaxy.txt")
    assert_allclose(table["radius"], [0.9, 1.8, 3.2])
    assert_allclose([table["surface_density"], table["surface_density_error"]], [[800, 400, 100], [9, 5, 2]])
