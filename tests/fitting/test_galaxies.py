"""Seeing, rotation and ratios of proper motions."""

import json
from pathlib import Path

import numpy as np
import pytest
from codes import texts
from mocks import observe

import qpfit
from qpfit import Anisotropy, InputError, analytic

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases"
R, PLUMMER = np.geomspace(0.05, 10, 20), analytic.plummer(0, 0)
LIGHT = {"radius": R, "surface_density": PLUMMER.surface_density(R)}
SEEING = {"sigma": [0.3, 1.0], "weight": [3, 1]}
GALAXY = "--units 1:radius=arcsec,surface_density=Lsun/pc2 --distance 20Mpc --mass-scale fit --bands 0 --json"


def blurred_dispersions():
    """By a sum over the plane, from Plummer's closed forms."""
    x, y = np.meshgrid(*[np.arange(-6, 6, 0.04) + 0.02] * 2)
    kernel = sum(w / s**2 * np.exp(-(x**2 + y**2) / (2 * s**2)) for s, w in zip(*SEEING.values(), strict=True))
    squares = [1 + (x + radius) ** 2 + y**2 for radius in R]
    sigma = np.sqrt([3 * np.pi / 64 * np.sum(kernel * s**-2.5) / np.sum(kernel * s**-2.0) for s in squares])
    return {"radius": R, "sigma_los": sigma, "sigma_los_error": sigma / 100}


def test_several_gaussians_blur_one_table():
    speeds = blurred_dispersions()
    assert qpfit.Likelihood(speeds, psf=SEEING).chi2(PLUMMER) < 0.01 < 100 < qpfit.Likelihood(speeds).chi2(PLUMMER)
    result = qpfit.fit([LIGHT, speeds], mass_scale="fit", psf=[None, SEEING])
    assert result.verdict == "good" and result.mass_scale == pytest.approx(1, rel=1e-3)
    drawn = next(line for line in result.plot("dispersions").lines if line.get_label() == "through the PSF")
    assert drawn.get_ydata() == pytest.approx(speeds["sigma_los"], rel=1e-3)


@pytest.mark.parametrize(
    ("psf", "reason"),
    [
        ([0.1, 0.2, 0.3], "list of 3"),
        ({"sigma": [0.1, 0.2]}, "as many values"),
        ({"fwhm": 0.1}, "takes sigma"),
        ({"sigma": [0.1, 0.2], "weight": [1, -1]}, "weight"),
        ([None, [0.1, 0.2]], "is a dict"),
    ],
)
def test_bad_psfs(psf, reason):
    with pytest.raises(InputError, match=reason):
        qpfit.fit([LIGHT, observe(PLUMMER, R, ["sigma_los"])], psf=psf)


@pytest.mark.parametrize("psf", ["--psf 9arcsec --psf 0.3arcsec", "--psf 2:0.3arcsec@2,300mas@1"])
def test_a_gaussian_expansion_is_not_blurred_again(run, tmp_path, psf, rough_intervals):
    hole = "--external pointmass:mass=5e8Msun --fit-external mass"
    text = run(
        "fit", CASES / "psf_mge.txt", CASES / "psf_sigma.txt", *f"{GALAXY} {hole} {psf}".split(), "-o", tmp_path
    )[1]
    found = json.loads(text)["estimates"]
    assert found["external1_mass"]["value"] == pytest.approx(1e9, rel=0.05)
    assert (
        found["mass_scale"]["value"] == pytest.approx(5, rel=0.01) and "psf = " in (tmp_path / "job.toml").read_text()
    )


def test_rotation_is_added_and_named():
    result = qpfit.fit([CASES / "rot_light.txt", CASES / "rot_kin.txt"], mass_scale="fit")
    assert result.mass_scale == pytest.approx(4, rel=0.01) and "36%" in texts(result, "tabulated_rotation")[0]


def test_a_slit_and_its_rms_velocity_give_the_same():
    side = (-1) ** np.arange(len(R))
    rms, share = PLUMMER.sigma_los(R), 0.25 * np.tanh(R)
    slit = {"radius": side * R, "V": 7 + side * share * rms, "sigma_los": rms * np.sqrt(1 - share**2), "err": rms / 50}
    for speeds in (slit, {"radius": R, "v_rms": rms, "v_rms_error": rms / 50}):
        result = qpfit.fit([LIGHT, speeds], mass_scale="fit")
        assert result.mass_scale == pytest.approx(1, rel=0.003) and not result.warnings


def test_the_ratio_of_proper_motions_fixes_the_anisotropy():
    true = qpfit.fit(qpfit.profiles.Plummer(), Anisotropy(0, 0.6, 1.5)).model
    ratio = {"radius": R, "pm_ratio": true.sigma_pmt(R) / true.sigma_pmr(R), "pm_ratio_error": np.full(len(R), 0.01)}
    result = qpfit.fit([LIGHT, ratio], "fit")
    assert result.verdict == "good" and result.model.beta(R[5:]) == pytest.approx(true.beta(R[5:]), abs=0.02)
    assert qpfit.fit([LIGHT, ratio]).verdict == "failed"
