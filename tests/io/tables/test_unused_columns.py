"""Every numeric column is used, known to be harmless, or named."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from codes import texts
from mocks import noisy_halo
from scipy.optimize import brentq

import qpfit

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[2] / "cases" / "observed"
ROWS = {"R": [1.0, 2, 4, 8], "sigma_los": [9.0, 8, 7, 6], "sigma_los_error": [1.0, 1, 1, 1]}
LISTS = re.compile("photometry|velocities|positions|covariance")
VALUES = [0.3, 0.1, 0.4, 0.2]


@pytest.mark.parametrize("name", ["h3", "kurtosis", "sys_err", "metallicity", "psf_fwhm", "rms", "I", "xyzzy"])
def test_any_unknown_column_is_named(name):
    assert qpfit.read_table(ROWS | {name: VALUES}).meta["unused"] == [name]
    assert "unused" not in qpfit.read_table(ROWS | {name: VALUES}, columns={"ignore": name}).meta


@pytest.mark.parametrize("name", ["bin", "n_spaxels", "SNR", "bin_width", "flag", "id"])
def test_a_harmless_one_is_not(name):
    assert "unused" not in qpfit.read_table(ROWS | {name: [1, 1, 1, 1]}).meta


def test_an_ignored_column_gets_no_role():
    table = qpfit.read_table(ROWS | {"h4": VALUES, "h4_err": VALUES}, columns={"ignore": "h4+h4_err"})
    assert table.colnames == ["radius", "sigma_los", "sigma_los_error"] and "unused" not in table.meta
    with pytest.raises(qpfit.InputError, match="density_error=none"):
        qpfit.read_table(np.transpose([[1, 2, 4], [9, 4, 1], [0.9, 0.4, 0.1]]), columns={"ignore": 2})


def test_sparcs_unit_of_light():
    assert qpfit.read_table({"R [kpc]": [1, 2], "Sigma (L/pc^2)": [9, 4]})["surface_density"].unit == "solLum / pc2"


def test_all_tables_share_one_warning():
    sources = [noisy_halo() | {"age": np.ones(40)}, ROWS | {"kurtosis": VALUES, "skew": VALUES}]
    (text,) = texts(qpfit.fit(sources), "columns_unused")
    assert all(repr(name) in text for name in ("age", "kurtosis", "skew"))
    assert not texts(qpfit.fit(sources, columns=[{"ignore": "*"}, {"ignore": "kurtosis+skew"}]), "columns_unused")


def test_qpfits_own_files_have_none(tmp_path):
    binned = qpfit.profile_particles(qpfit.analytic.plummer().sample(3000, rng=1))
    binned.write(tmp_path / "binned.ecsv")
    examples = [path for path in Path(__file__).parents[3].glob("data/*.*csv") if not LISTS.search(path.name)]
    assert len(examples) > 3
    for source in (binned, tmp_path / "binned.ecsv", *examples):
        assert not qpfit.read_table(source).meta.get("unused"), source


def test_errors_that_end_in_em_and_ep():
    path = CASES / "minus_plus_errors.csv"
    table, given = qpfit.read_table(path), np.loadtxt(path, delimiter=",", skiprows=1)
    for side, column in (("low", 2), ("high", 3)):
        relative = table[f"surface_density_error_{side}"] / table["surface_density"]
        assert np.array(relative) == pytest.approx(np.log(10) * given[:, column])


def test_edges_under_any_name():
    table = qpfit.read_table(CASES / "named_edges.hdf5")
    with h5py.File(CASES / "named_edges.hdf5") as file:
        ((name, edges),) = [(name, column[()]) for name, column in file.items() if len(column) == 8]
    assert list(table["r_inner"]) == list(edges[:-1]) and list(table["r_outer"]) == list(edges[1:])
    assert len(qpfit.read_table(CASES / "named_edges.hdf5", columns={"r_edges": name})) == 7


def test_totals_of_gaussians():
    total, sigma, q = np.loadtxt(CASES / "mge_totals.txt").T
    half = brentq(lambda R: total @ (0.5 - np.exp(-(R**2) / (2 * sigma**2 * q))), 1, 100)
    assert half == pytest.approx(33.6, abs=0.05)
    assert qpfit.fit(CASES / "mge_totals.txt").model.half_light_radius == pytest.approx(half, rel=0.01)
    with pytest.raises(qpfit.InputError, match="gaussian_total"):
        qpfit.read_table(CASES / "mge_totals.txt", columns={"gaussian_peak": 0, "gaussian_sigma": 1, "axis_ratio": 2})
