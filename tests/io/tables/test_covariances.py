"""A covariance in place of a column of errors."""

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from mocks import write_csv

import qpfit
from qpfit import InputError

ERRORS = np.array([5.0, 4, 3, 4, 6])
MATRIX = np.outer(ERRORS, ERRORS) * 0.7 ** np.abs(np.subtract.outer(*[np.arange(5)] * 2))
ROWS = {"r_kpc": np.array([1.0, 2, 3, 5, 8]), "sigma_los_kms": np.array([200.0, 190, 185, 170, 160])}


def matrix_of(table):
    return table["sigma_los_covariance"].quantity.to_value("km2/s2")


def in_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(ROWS | {"sigma_los_covariance": MATRIX})
    return path, None


def in_fits(path):
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table(ROWS)), fits.ImageHDU(MATRIX, name="COV")]).writeto(path)
    return path, None


def in_npz(path):
    np.savez(path, **ROWS, covariance=MATRIX)
    return f"{path}.npz", None


def beside(write):
    def made(path):
        with path.open("wb") as file:
            write(file)
        return ROWS, path

    return made


LABELLED = ",0,1,2,3,4\n" + "".join(f"{k},{','.join(map(str, row))}\n" for k, row in enumerate(MATRIX))
FORMS = {
    "key": lambda path: (ROWS | {"sigma_los_covariance": MATRIX}, None),
    "array": lambda path: (ROWS, MATRIX),
    "lists": lambda path: (ROWS, MATRIX.tolist()),
    "by role": lambda path: (ROWS, {"sigma_los": MATRIX}),
    "other unit": lambda path: (ROWS, MATRIX * 1e6 * (u.m / u.s) ** 2),
    "beside its diagonal": lambda path: (ROWS | {"sigma_los_error": ERRORS}, MATRIX),
    "read before": lambda path: (qpfit.read_table(ROWS, covariance=MATRIX), None),
    "hdf5": in_hdf5,
    "fits": in_fits,
    "npz": in_npz,
    "text file": beside(lambda file: np.savetxt(file, MATRIX, header="covariance, km2/s2")),
    "labelled csv file": beside(lambda file: file.write(LABELLED.encode())),
    "npy file": beside(lambda file: np.save(file, MATRIX)),
    "fits file with a unit": beside(lambda file: fits.writeto(file, MATRIX * 1e6, fits.Header({"BUNIT": "m2 s-2"}))),
    "fits file": beside(lambda file: fits.writeto(file, MATRIX)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read(form, tmp_path):
    source, covariance = FORMS[form](tmp_path / "data")
    table = qpfit.read_table(source, covariance=covariance)
    assert matrix_of(table) == pytest.approx(MATRIX) and np.array(table["sigma_los_error"]) == pytest.approx(ERRORS)
    assert not table.meta.get("unused")


def test_it_is_sorted_and_cut_with_the_rows(tmp_path):
    order = [3, 0, 4, 2, 1]
    shuffled, matrix = {key: column[order] for key, column in ROWS.items()}, MATRIX[order][:, order]
    table = qpfit.read_table(write_csv(tmp_path / "t.csv", shuffled), covariance=matrix, r_range=(1.5, 6))
    assert matrix_of(table) == pytest.approx(MATRIX[1:4, 1:4])
    named = ROWS | {"name": list("abaab")}
    kept = np.ix_([0, 2, 3], [0, 2, 3])
    assert matrix_of(qpfit.read_table(named, covariance=MATRIX, select="a")) == pytest.approx(MATRIX[kept])


def test_that_of_logarithms():
    rows = {"r": ROWS["r_kpc"], "log10_rho": -np.arange(5.0)}
    table = qpfit.read_table(rows, covariance=MATRIX * 1e-4)
    slopes = np.log(10) * 10 ** rows["log10_rho"]
    assert np.array(table["density_covariance"]) == pytest.approx(1e-4 * MATRIX * np.outer(slopes, slopes), rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "matrix", "reason"),
    [
        (ROWS, np.tril(MATRIX), "not symmetric"),
        (ROWS, MATRIX[:4, :4], "wrong size, 4 x 4"),
        (ROWS, MATRIX[:, :4], "wrong size, 5 x 4"),
        (ROWS, ERRORS**2, "wrong size"),
        (ROWS, np.outer(ERRORS, ERRORS), "not positive definite"),
        (ROWS, 2 * np.diag(ERRORS**2) - 1.9 * MATRIX, "not positive definite"),
        (ROWS, -MATRIX, "variance of row 1 is negative"),
        (ROWS, np.where(np.eye(5, k=2) + np.eye(5, k=-2), np.nan, MATRIX), "not finite"),
        (ROWS, MATRIX * u.kpc**2, "unit"),
        (ROWS | {"sigma_los_error": ERRORS}, MATRIX / np.outer(ERRORS, ERRORS), "it is a correlation"),
        (ROWS | {"Sigma": ERRORS}, MATRIX, "could be that of"),
        (ROWS, {"beta": MATRIX}, "has no beta"),
        (ROWS, "missing.csv", "no such file"),
    ],
)
def test_a_bad_one_is_refused_with_the_reason(rows, matrix, reason):
    with pytest.raises(InputError, match=reason):
        qpfit.read_table(rows, covariance=matrix)


def test_a_matrix_that_is_not_used_is_named():
    assert qpfit.read_table(ROWS | {"correlations": MATRIX}).meta["unused"] == ["correlations"]


def test_errors_that_differ_from_its_diagonal_are_named():
    table = qpfit.read_table(ROWS, covariance=MATRIX)
    table["sigma_los_error"] *= 3
    assert qpfit.read_table(table).meta["unused"] == ["sigma_los_error"]
