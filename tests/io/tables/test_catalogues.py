"""Star catalogues as VizieR and the journals give them."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from qpfit import InputError, read_stars

CASES = Path(__file__).parents[2] / "cases" / "stars"
PLAIN = read_stars(CASES / "plain60.csv")
SKY = SkyCoord([3.1, 3.2, 3.15, 3.12], [-0.21, -0.05, 0.11, -0.3], unit="deg")
V = np.array([201.5, 198.0, -12.5, 204.0])


def written(tmp_path, text):
    (path := tmp_path / "stars.txt").write_text(text)
    return path


def parts(separator):
    ra = SKY.ra.to_string(u.hourangle, sep=separator, pad=True, precision=3)
    return ra, SKY.dec.to_string(sep=separator, pad=True, precision=2, alwayssign=True)


def assert_is_sky(stars):
    assert SkyCoord(stars["ra"].quantity, stars["dec"].quantity).separation(SKY).arcsec.max() < 0.02
    assert np.array(stars["v_los"]) == pytest.approx(V) and np.array(stars["v_los_error"]) == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["sexagesimal.csv", "cds_split.csv"])
def test_sexagesimal_cases(name):
    stars = read_stars(CASES / name)
    assert np.array(stars["dec"]) == pytest.approx(PLAIN["dec"] - 20, abs=1e-4)
    assert np.array(stars["v_los"]) == pytest.approx(PLAIN["v_los"]) and abs(stars.meta["center"][0] - 150) < 0.01


@pytest.mark.parametrize(("separator", "delimiter"), [(":", " "), (" ", ","), (" ", "\t"), (" ", ";"), ("hms", "|")])
def test_an_angle_in_one_column(separator, delimiter, tmp_path):
    ra, dec = parts(separator)[0], parts("dms" if separator == "hms" else separator)[1]
    rows = [
        ("RAJ2000", "DEJ2000", "HRV", "e_HRV"),
        ('"h:m:s"', '"d:m:s"', "km/s", "km/s"),
        *zip(ra, dec, map(str, V), ["1.5"] * 4, strict=True),
    ]
    assert_is_sky(read_stars(written(tmp_path, "".join(delimiter.join(row) + "\n" for row in rows))))


def test_split_angles_keep_the_sign_of_zero_degrees(tmp_path):
    rows = "".join(f"{ra} {dec} {v} 1.5\n" for ra, dec, v in zip(*parts(" "), V, strict=True))
    assert_is_sky(read_stars(written(tmp_path, "RAh RAm RAs DEd DEm DEs RVel e_RVel\n" + rows)))
    assert_is_sky(read_stars(written(tmp_path, rows), {"ra": "0:1:2", "dec": "3:4:5", "v_los": 6, "v_los_error": 7}))
    with pytest.raises(InputError, match="minutes and seconds must lie from 0 to 60"):
        read_stars(written(tmp_path, rows), {"ra": "0:1:6", "dec": "3:4:5"})


def test_a_cds_table_with_a_column_of_signs(tmp_path):
    rule, description = (
        "-" * 80,
        [
            "   1-  2 I2     h      RAh    Hour",
            "   4-  5 I2     min    RAm    Minute",
            "   7- 12 F6.3   s      RAs    Second",
            "      14 A1     ---    DE-    Sign",
            "  15- 16 I2     deg    DEd    Degree",
            "  18- 19 I2     arcmin DEm    Minute",
            "  21- 25 F5.2   arcsec DEs    Second",
            "  27- 32 F6.1   km/s   HV     Velocity",
            "  34- 36 F3.1   km/s e_HV     Its error",
        ],
    )
    head = ["Byte-by-byte Description of file: t.dat", rule, "   Bytes Format Units  Label  Explanations", rule]
    rows = [f"{ra} {dec} {v:6.1f} 1.5" for ra, dec, v in zip(*parts(" "), V, strict=True)]
    assert_is_sky(read_stars(written(tmp_path, "\n".join([*head, *description, rule, *rows, ""]))))


def test_hours_leave_dec_in_degrees():
    for unit in ("hourangle", "h", u.hourangle):
        stars = read_stars(CASES / "ra_in_hours.csv", units={"ra": unit})
        assert np.array(stars["radius"]) == pytest.approx(PLAIN["radius"], abs=1e-3)


def test_flags():
    for name in ("flag_Mm.csv", "flag_YN.csv"):
        assert list(read_stars(CASES / name)["membership"]) == [1] * 30 + [0] * 90
    base = {"radius": [1, 2, 3, 4.0], "v_los": V, "v_los_error": 1.5}
    assert list(read_stars(base | {"Mem": ["M", "NM", "M?", "m"]})["membership"]) == [1, 0, 0.5, 1]
    assert list(read_stars(base | {"Member": ["Y", "", "", "Y"]})["membership"]) == [1, 0, 0, 1]
    assert read_stars(base | {"Mm": [0, 1, 2, 3]}).meta["unused"] == ["Mm"]


def test_redshifts():
    stars, given = read_stars(CASES / "redshift.csv"), np.loadtxt(CASES / "redshift.csv", delimiter=",", skiprows=1)
    assert stars["v_los"].quantity.to_value(u.km / u.s) == pytest.approx(299792.458 * given[:, 2])
    assert np.array(stars["v_los_error"]) == pytest.approx(29.98, abs=0.01)
    magnitudes = {"ra": given[:, 0], "dec": given[:, 1], "z": given[:, 2] + 20, "z_err": given[:, 3]}
    assert "v_los" not in read_stars(magnitudes).colnames


@pytest.mark.parametrize("error", [30.0, "30", "30.0", "30000 m/s", 30 * u.km / u.s])
def test_one_error_for_all(error):
    stars = read_stars({"R_arcmin": [1, 2, 3, 4.0], "vlos_km_s": V}, {"v_los_error": error})
    assert np.array(stars["v_los_error"]) == pytest.approx(30) and stars["radius"].unit == u.arcmin


def test_a_journals_table(tmp_path):
    assert len(stars := read_stars(CASES / "journal_ascii.txt")) == 30
    assert (stars["v_los"][0], stars["v_los_error"][0], stars["id"][0]) == (202.45, 1.5, "s0")
    text = "Table 2\nStars\n\nID\tMJD^a\tR.A.\tDecl.\tv^b\tMEM\t\n"
    text += "\t\t(deg)\t(deg)\t($\\mathrm{km}\\,{\\rm{s}}^{-1}$)\t\t\n"
    for k, (ra, dec, v) in enumerate(zip(SKY.ra.deg, SKY.dec.deg, V, strict=True)):
        text += f"Star {k}\t57345.7\t{ra}\t{dec}\t{v + 1} +or- 2.1213203\t1\t\n\t57312.8\t\t\t{v - 1} ± 2.1213203\t\n"
    assert_is_sky(read_stars(written(tmp_path, text + "Notes.\n^a The mean of 2 nights.\n^b Heliocentric.\n")))


def test_epochs_are_joined():
    averaged = read_stars(CASES / "epochs_averaged.csv")
    for columns in ({}, {"id": None}):
        stars = read_stars(CASES / "epochs.csv", columns)
        assert np.array(stars["v_los"]) == pytest.approx(averaged["v_los"], abs=0.006)
        assert np.array(stars["v_los_error"]) == pytest.approx(6**-0.5)


def test_a_varying_star_is_left_out_and_a_copied_motion_counts_once():
    rows = {"id": ["a", "b", "a", "b", "c"], "x": [1, -2, 1, -2, 0.5], "y": [1, 0, 1, 0, -1.0], "v_los_error": 1.0}
    rows |= {"v_los": [10, 20, 11, 40, 15.0], "v_pmr": [1, 2, 1, 2, 3.0], "v_pmr_error": 0.5}
    stars = read_stars(rows)
    assert list(stars["variable"]) == [False, True, False] and "left out: b." in " ".join(stars.meta["notes"])
    assert np.array(stars["v_los"]) == pytest.approx([10.5, np.nan, 15], nan_ok=True)
    assert np.array(stars["v_pmr_error"]) == pytest.approx(0.5)


def test_ids_that_name_different_stars_join_nothing():
    rows = {"ID": [1, 2, 1, 2], "ra": SKY.ra.deg, "dec": SKY.dec.deg, "v_los": V, "v_los_error": 1.5}
    assert_is_sky(read_stars(rows))
    with pytest.raises(InputError, match="the id of a star that lies elsewhere"):
        read_stars(rows, {"id": "ID"})


def test_rounded_places_are_no_epochs():
    x, y = np.random.default_rng(0).normal(0, 5, (2, 800)).round()
    assert len(read_stars({"x": x, "y": y, "v_los": np.arange(800.0), "v_los_error": 1.0})) == 800


def test_the_centre_of_a_field_that_is_not_centred():
    assert read_stars(CASES / "phot_offcentre.csv").meta["center"] == pytest.approx([150, 0], abs=0.03)
    assert read_stars(CASES / "small25.csv").meta["center"] == pytest.approx([150, 0], abs=0.04)


def test_epochs_with_a_place_and_no_id():
    rows = {"ID": ["a", "", "b", "c", "d"], "ra": SKY.ra.deg[[0, 0, 1, 2, 3]], "dec": SKY.dec.deg[[0, 0, 1, 2, 3]]}
    errors = [4.5**0.5] * 2 + [1.5] * 3
    assert_is_sky(read_stars(rows | {"v_los": [V[0] - 1, V[0] + 1, *V[1:]], "v_los_error": errors}))


def test_known_binaries_are_left_out():
    stars = read_stars({"radius": [1, 2, 3, 4.0], "HRV": V, "e_HRV": np.ones(4), "Var": [0, 1, -999, 0]})
    assert list(np.isnan(stars["v_los"])) == [False, True, False, False] and "variable" in stars.meta["notes"][-1]


def test_a_table_of_two_galaxies_in_latex(tmp_path):
    text = "Object\talpha(J2000)\tdelta(J2000)\t${v}_{\\mathrm{helio}}$\t[alpha/Fe]\tMember?\t\n"
    for name, shift in (("First", 0), ("Second", 40)):
        text += f"{name}\t\t\t\t\t\t\n"
        for k, (ra, dec, v) in enumerate(zip(PLAIN["ra"], PLAIN["dec"] - 5, PLAIN["v_los"], strict=True)):
            text += f"{name} {k}\t{ra + shift}\t${dec}$\t$-{v}\\pm 1.5$\t0.3\t{'Yes' if k else 'cdots'}\t\n"
    stars = read_stars(written(tmp_path, text), center=(190, -5))
    assert np.array(stars["v_los"]) == pytest.approx(-PLAIN["v_los"]) and stars["membership"].sum() == 59
    assert stars["id"][0] == "Second 0" and "60 stars of other fields" in stars.meta["notes"][0]
