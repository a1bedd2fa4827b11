"""Multi-Gaussian expansions, as a table and as a law."""

import json

import numpy as np
import pytest
from astropy import units as u
from scipy.integrate import dblquad

import qpfit
from qpfit.profiles import MultiGaussian

PEAK, SIGMA, Q = np.array([900.0, 200, 30]), np.array([1, 2.5, 6]), np.array([0.9, 0.7, 0.64])
ROWS = "".join(f"{a} {b} {c}\n" for a, b, c in zip(PEAK, SIGMA, Q, strict=True))
pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")


@pytest.fixture(scope="module")
def light():
    """Of the flattened image."""

    def image(y, x):
        return PEAK @ np.exp(-(x**2 + (y / Q) ** 2) / (2 * SIGMA**2))

    return 4 * dblquad(image, 0, 50, 0, 50)[0]


def test_the_law_keeps_the_peak_and_the_light(light):
    law = MultiGaussian.from_projected(PEAK * u.Msun / u.pc**2, SIGMA * u.pc, Q)
    result = qpfit.fit(law)
    assert result.ok and "made spherical" in result.summary()
    assert result.model.mass.value == pytest.approx(light, rel=1e-6)
    assert result.model.surface_density(0 * u.pc).value == pytest.approx(PEAK.sum(), rel=1e-5)
    with pytest.raises(qpfit.InputError, match="one value for each"):
        MultiGaussian.from_projected(PEAK, SIGMA[:2])


def test_the_law_on_the_command_line(run, tmp_path, light):
    law = "multigaussian:peak=900,200,30,sigma=1,2.5,6,q=0.9,0.7,0.64"
    assert json.loads(run("fit", "--profile", law, "--json", "-o", tmp_path)[1])["mass"] == pytest.approx(light)


@pytest.mark.parametrize("header", ["I sigma q", "# surf sigma qobs", "surf_lum sigma_lum q_obs"])
def test_the_table_gives_the_same_light(tmp_path, light, header):
    (tmp_path / "mge.txt").write_text(f"{header}\n{ROWS}")
    result = qpfit.fit(tmp_path / "mge.txt")
    assert result.ok and result.model.mass == pytest.approx(light, rel=0.01)
    notes = " ".join(result.as_dict()["inputs"][0]["notes"])
    assert "made spherical" in notes and "--units radius=arcsec,surface_density=Lsun/pc2" in notes
    table = qpfit.read_table(tmp_path / "mge.txt", units={"radius": "arcsec", "surface_density": "Lsun/pc2"})
    assert (table["radius"].unit, table["surface_density"].unit) == (u.arcsec, u.Lsun / u.pc**2)


def test_units_in_the_names():
    table = qpfit.read_table({"I [Lsun/pc2]": PEAK, "sigma_arcsec": SIGMA, "q": Q})
    assert (table["radius"].unit, table["surface_density"].unit) == (u.arcsec, u.Lsun / u.pc**2)


def test_without_a_header_either_advice_works(tmp_path):
    (path := tmp_path / "mge.txt").write_text(ROWS)
    with pytest.raises(qpfit.InputError, match="gaussian_peak=0,gaussian_sigma=1,axis_ratio=2.*radius=0"):
        qpfit.read_table(path)
    with pytest.raises(qpfit.InputError, match="takes these roles"):
        qpfit.read_table(path, {"gaussian_peak": 0})
    summed = qpfit.read_table(path, {"gaussian_peak": 0, "gaussian_sigma": 1, "axis_ratio": 2})
    assert list(summed["radius"]) == list(qpfit.read_table({"I": PEAK, "sigma": SIGMA, "q": Q})["radius"])
    assert list(qpfit.read_table(path, {"radius": 0, "density": 1})["radius"]) == sorted(PEAK)


def test_an_impossible_gaussian_is_named():
    with pytest.raises(qpfit.InputError, match="row 2: a Gaussian"):
        qpfit.read_table({"I": PEAK, "sigma": SIGMA, "q": [1, 1.2, 1]})


def test_ngc6278(real_data):
    units = {"radius": "arcsec", "surface_density": "Lsun/pc2"}
    result = qpfit.fit(real_data / "obs_ngc6278_mge.ecsv", units=units, distance=39 * u.Mpc)
    peak, sigma, q, _ = np.loadtxt(real_data / "obs_ngc6278_mge.ecsv", skiprows=13).T
    light = 2 * np.pi * np.sum(peak * q * (sigma * u.arcsec.to(u.rad) * 39e6) ** 2)
    assert result.ok and not result.warnings and result.model.mass.value == pytest.approx(light, rel=0.01)
