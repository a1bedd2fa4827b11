"""Fits to rows whose errors are correlated."""

import json

import numpy as np
import pytest
from codes import warned
from mocks import write_csv
from scipy.stats import multivariate_normal

import qpfit
from qpfit import InputError, analytic

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

R, PLUMMER = np.geomspace(0.05, 10, 20), analytic.plummer(0, 0)
SURFACE, SIGMA = 1 / (np.pi * (1 + R**2) ** 2), np.sqrt(3 * np.pi / 64) * (1 + R**2) ** -0.25
LIGHT = {"radius": R, "Sigma": SURFACE, "Sigma_error": SURFACE / 1000}
MATRIX = np.outer(SIGMA, SIGMA) * (0.05**2 + 0.01**2 * np.eye(20))  # a shared calibration of 5%
SEEN = SIGMA + np.linalg.cholesky(MATRIX) @ np.append(1.5, np.random.default_rng(0).normal(size=19))
SPEEDS = {"radius": R, "sigma_los": SEEN}
CORRELATED, DIAGONAL = SPEEDS | {"sigma_los_covariance": MATRIX}, SPEEDS | {"sigma_los_error": np.diag(MATRIX) ** 0.5}


def least_squares(rows=slice(None)):
    """The mass and its error, as σ ∝ √M is linear in one factor."""
    weights = np.linalg.solve(MATRIX[rows, rows], SIGMA[rows])
    factor = weights @ SEEN[rows] / (weights @ SIGMA[rows])
    return factor**2, 2 * factor / np.sqrt(weights @ SIGMA[rows])


def test_the_likelihood_is_the_multivariate_normal():
    expected = multivariate_normal(SIGMA, MATRIX).logpdf(SEEN)
    assert qpfit.Likelihood(CORRELATED)(PLUMMER) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("rows", [20, 12])
def test_the_mass_and_its_error_are_those_of_generalised_least_squares(rows):
    result = qpfit.fit([LIGHT, qpfit.read_table(CORRELATED, r_range=(0, 1.01 * R[rows - 1]))], mass_scale="fit")
    (mass, error), found = least_squares(slice(rows)), result.estimates["mass_scale"]
    assert result.verdict == "good" and not warned(result)
    assert (found.value, (found.high - found.low) / 2) == pytest.approx((mass, error), abs=0.05 * error)


def test_the_bands_are_as_wide():
    result = qpfit.fit([LIGHT, CORRELATED], mass_scale="fit", bands=40, rng=1, progress=False)
    low, high = result.band("dynamical_mass", 1.0)
    assert (high - low) / 2 * 2**1.5 == pytest.approx(least_squares()[1], rel=0.25)


def test_the_verdict_forgives_a_shared_offset_but_not_a_tilt():
    assert [qpfit.fit([LIGHT, table]).verdict for table in (CORRELATED, DIAGONAL)] == ["good", "approximate"]
    tilted = {"sigma_los": SIGMA * R**0.02}
    assert [qpfit.fit([LIGHT, table | tilted]).verdict for table in (CORRELATED, DIAGONAL)] == ["approximate", "good"]


def test_a_free_fit_uses_it():
    rows = {"radius": R, "density": PLUMMER.density(R), "density_error": PLUMMER.density(R) / 100}
    rows |= {"beta": 0 * R, "beta_error": 0 * R + 0.02}
    result = qpfit.fit([rows, CORRELATED], "free")
    assert result.verdict == "good" and result.model.sigma_los(R[3:15]) == pytest.approx(SIGMA[3:15], rel=0.02)


def test_the_command_its_job_and_its_result(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = write_csv(tmp_path / "light.csv", LIGHT).name, write_csv(tmp_path / "speeds.csv", SPEEDS).name
    np.savetxt("matrix.txt", MATRIX)
    flags = ["--mass-scale", "fit", "--bands", "0", "--json"]
    first = json.loads(run("fit", *tables, "--covariance", "2:matrix.txt", *flags, "-o", "out")[1])
    assert first["mass_scale"] == pytest.approx(least_squares()[0], rel=0.005)
    offsets = qpfit.load_fit("out").model.sigma_los(R) - SEEN
    assert first["agreement"][1]["chi2"] == pytest.approx(offsets @ np.linalg.solve(MATRIX, offsets), rel=1e-3)
    assert "--covariance 2:PATH" in run("fit", *tables, "--covariance", "matrix.txt", *flags, "-o", "no")[2]

    monkeypatch.chdir("out")
    assert json.loads(run("fit", "job.toml", "--json", "-o", "again")[1])["estimates"] == first["estimates"]


def test_a_batch_fits_again_when_the_matrix_changes(tmp_path, blank_figure, batch_in_process):
    widths = []
    for factor in (1, 4):
        np.savetxt(tmp_path / "matrix.txt", factor * MATRIX)
        options = {"covariance": [None, tmp_path / "matrix.txt"], "mass_scale": "fit", "bands": 0, "progress": False}
        (row,) = qpfit.fit_many({"one": [LIGHT, SPEEDS]}, tmp_path / "out", **options)
        widths.append(row["mass_scale_high"] - row["mass_scale_low"])
    assert widths[1] == pytest.approx(2 * widths[0], rel=0.05)


def test_it_must_belong_to_one_table():
    with pytest.raises(InputError, match="an entry for each source"):
        qpfit.fit([LIGHT, SPEEDS], covariance=MATRIX)
    with pytest.raises(InputError, match="rows of a table"):
        qpfit.fit([qpfit.profiles.Plummer(), DIAGONAL], covariance=[MATRIX, None])
