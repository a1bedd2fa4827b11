"""Columns and selections as surveys publish them."""

import numpy as np
import pytest
from astropy import units as u

import qpfit
from qpfit import InputError

ROWS = "For-1,10.0,-30.0,5,1,3,0.4\nFor-2,10.1,-30.1,6,2,4,0.55\nScl-1,10.2,-30.2,7,3,5,0.9\nfor-3,10.3,-30.3,8,1,1,\n"


def read(tmp_path, header, rows=ROWS, **options):
    path = tmp_path / "stars.csv"
    path.write_text(f"{header}\n{rows}")
    return qpfit.read_stars(path, **options)


@pytest.mark.parametrize("errors", ["v_los_error_low,v_los_error_high", "v_err_minus,v_err_plus", "ev_min,ev_plus"])
def test_two_sided_errors_are_averaged(tmp_path, errors):
    assert list(read(tmp_path, f"name,ra,dec,v_los,{errors},mg")["v_los_error"]) == [2, 3, 4, 1]


@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ({"name": "For*"}, [5, 6, 8]),
        ({"mg": ":0.55"}, [5]),
        ({"mg": "0.55:"}, [6, 7]),
        ({"mg": "0.55:0.9"}, [6, 7]),
        ({"name": "For*", "mg": "0.5:1"}, [6]),
    ],
)
def test_select_by_prefix_or_range(tmp_path, select, kept):
    assert list(read(tmp_path, "name,ra,dec,v_los,v_los_error,snr,mg", select=select)["v_los"]) == kept


def test_a_prefix_that_nothing_has_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Car\*"):
        read(tmp_path, "name,ra,dec,v_los,v_los_error,snr,mg", select={"name": "Car*"})


def test_the_names_of_desi(tmp_path):
    stars = read(tmp_path, "name,TARGET_RA,TARGET_DEC,v_los,v_los_error,snr,memberprob", ROWS.replace(",\n", ",1\n"))
    assert stars["ra"][1] == 10.1 and list(stars["membership"]) == [0.4, 0.55, 0.9, 1]


def test_of_two_positions_that_in_the_icrs_is_used(tmp_path):
    stars = read(tmp_path, "RAJ2000,DEJ2000,RA_ICRS,DE_ICRS", "1,2,1.5,2.5\n3,4,3.5,4.5\n5,6,5.5,6.5\n")
    assert (stars["ra"][0], stars["dec"][0]) == (1.5, 2.5)


def test_a_doubtful_comma_matters_only_in_a_column_that_is_used(tmp_path):
    rows = "1\t2\t18,120\n2\t3\t19,500\n3\t1\t20,100\n"
    assert list(read(tmp_path, "ra\tdec\tmag", rows)["ra"]) == [1, 2, 3]
    with pytest.raises(InputError, match="decimals or thousands"):
        read(tmp_path, "mag\tdec\tra", rows)


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
def test_a_dict_of_proper_motions_alone_is_a_star_list(rough_intervals):
    cluster = qpfit.profiles.Plummer(1e5 * u.Msun, 5 * u.pc)
    drawn = qpfit.fit(cluster).model.sample(300, rng=0)
    (x, y, _), (v_x, v_y, _), error = drawn.positions.T, drawn.velocities.T, np.full(300, 0.01) * u.km / u.s
    stars = {"x": x, "y": y, "pm_ra": v_x, "pm_dec": v_y, "pm_ra_error": error, "pm_dec_error": error}
    assert qpfit.fit([cluster, stars], mass_scale="fit").estimates["mass_scale"].value == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("header", ["radius [kpc]", "# R [kpc]", "R_kpc"])
def test_one_column_of_radii_is_a_star_list(tmp_path, header):
    assert list(read(tmp_path, header, "1.5\n2\n3\n")["radius"].quantity.to_value(u.kpc)) == [1.5, 2, 3]
    with pytest.raises(InputError, match="two columns"):
        read(tmp_path, "mass", "1.5\n2\n3\n")


def test_select_in_single_precision():
    stars = {"radius": [1, 2, 3], "mag": np.array([19.9, 20.3, 0.3], np.float32)}
    assert list(qpfit.read_stars(stars, select={"mag": [19.9, "0:0.3"]})["radius"]) == [1]
