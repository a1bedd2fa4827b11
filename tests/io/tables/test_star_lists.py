"""Star lists as people save them."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from mocks import noisy_halo, write_csv

import qpfit
from qpfit import InputError, read_stars

rng = np.random.default_rng(0)
R, ANGLE, V = rng.rayleigh(5, 400), rng.uniform(0, 2 * np.pi, 400), rng.normal(110, 9, 400).round(1)
STARS = {"radius": R, "v_los": V, "v_los_error": np.full(400, 2.0)}


def changed(role, rows, value):
    column = STARS.get(role, np.ones(400)).copy()
    column[rows] = value
    return STARS | {role: column}


@pytest.mark.parametrize("center", [(15.04, -33.7), (359.99, 80.0)])
def test_sky_coordinates(center, tmp_path):
    sky = SkyCoord(*center, unit="deg").directional_offset_by(ANGLE * u.rad, R * u.arcmin)
    columns = {"RAJ2000": sky.ra.deg, "DEJ2000": sky.dec.deg, "V": R + 17, "HRV": V, "e_HRV [m/s]": np.full(400, 2e3)}
    path = write_csv(tmp_path / "stars.csv", columns)
    given, found = read_stars(path, units={"v_los": "km/s"}, center=center), read_stars(path)
    assert given["radius"].quantity.to_value(u.arcmin) == pytest.approx(R)
    assert given["x"] == pytest.approx(R * np.sin(ANGLE)) and given["v_los_error"] == pytest.approx(2)
    assert np.abs(found["radius"] - R).max() < 1 and "found from the stars" in found.meta["notes"][-1]


@pytest.mark.parametrize(
    ("role", "rows", "value"),
    [
        ("v_los", [3, 9, 20], 0.0),
        ("v_los", [3], -999.0),
        ("v_los", [3], np.nan),
        ("v_los", [5, 6], 9999.0),
        ("v_los_error", [3], 99.99),
        ("v_los_error", [3], -1.0),
        ("v_los_error", [3], 0.0),
    ],
)
def test_a_missing_velocity_keeps_its_star_and_is_noted(role, rows, value):
    stars = read_stars(changed(role, rows, value))
    assert np.flatnonzero(np.isnan(stars["v_los"])).tolist() == rows
    assert f"{len(rows)} row" in stars.meta["notes"][0]


def test_real_values_that_look_like_markers_are_kept():
    assert np.isfinite(read_stars(changed("v_los", [3], 99.9))["v_los"]).all()
    assert np.isfinite(read_stars(STARS | {"v_los": (V - 110).round()})["v_los"]).all()


def test_a_star_without_a_place_is_dropped():
    stars = read_stars(changed("radius", [7], -999.0))
    assert len(stars) == 399 and "Dropped 1 row (row 8)" in stars.meta["notes"][0]


@pytest.mark.parametrize(
    ("stars", "units", "cause"),
    [
        (changed("membership", [4], 87.0), {}, "row 5: the membership is 87.*membership=%"),
        (changed("membership", [4], -0.2), {}, "a probability from 0 to 1"),
        ({"radius": R, "v_los": V}, {}, "no errors for v_los"),
        ({"v_los": V, "v_los_error": V}, {}, "no positions"),
        ({role: column[:4] for role, column in STARS.items()}, {}, "too few stars"),
        (STARS, {"v_los": "kpc"}, "must be in a unit like km / s"),
        (STARS | {"v_los": 1e3 * V}, {"radius": "pc"}, "spread by .* km/s.*check their unit"),
        (STARS | {"v_los_error": np.full(400, 2e3)}, {"radius": "pc"}, "times the spread"),
        (STARS, {"radius": "arcmin"}, "give the distance"),
        (STARS | {"pm_ra": V, "pm_ra_error": V}, {}, "only one of pm_ra and pm_dec"),
        ({"x": R + 900, "y": R, "v_los": V, "v_los_error": R}, {}, "do not lie around the centre"),
    ],
)
def test_bad_input_names_its_cause(stars, units, cause):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(stars, "fit", halo="fit", self_gravity=False, units=units)


def test_percentages():
    stars = read_stars(STARS | {"membership": np.full(400, 80)}, units={"membership": "%"})
    assert stars["membership"] == pytest.approx(0.8) and stars["membership"].unit is None


@pytest.mark.parametrize("header", ["ra [deg],dec [deg]", "x,y"])
def test_a_comment_about_a_profile_is_not_the_header(header, tmp_path):
    rows = "".join(f"{x:.3f},{y:.3f}\n" for x, y in rng.normal(0, 0.1, (50, 2)))
    (tmp_path / "stars.csv").write_text(f"# a halo of mass 8e8; anisotropy 0.4\n{header}\n{rows}")
    assert len(read_stars(tmp_path / "stars.csv")) == 50


def test_a_mean_velocity_does_not_make_a_profile_a_star_list():
    assert qpfit.fit(noisy_halo() | {"v_los": np.zeros(40)}).verdict == "good"
