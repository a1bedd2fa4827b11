"""Several lists of one population, their members and their errors."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table, vstack
from codes import warned
from scipy import stats
from scipy.optimize import brentq

import qpfit
from qpfit import InputError, profiles
from qpfit.fitting.fast_model.star_table import StarTable

pytestmark = [pytest.mark.filterwarnings("ignore::qpfit.FitWarning"), pytest.mark.usefixtures("rough_intervals")]
CASES = Path(__file__).parents[1] / "cases" / "stars"
SURVEYS = [qpfit.read_stars(CASES / f"survey_{name}.csv") for name in "ab"]
DWARF = {"external": profiles.NFW(1e8 * u.Msun, 1 * u.kpc), "fit_external": "mass", "self_gravity": False}
CLUSTER = profiles.Plummer(1e5 * u.Msun, 5 * u.pc)
KMS = u.km / u.s


def plummer_stars(count, seed, errors=0.5):
    """With Gaussian velocities of the closed form's dispersion."""
    rng = np.random.default_rng(seed)
    x, errors = np.sqrt(1 / rng.uniform(0.02, 1, count) - 1), np.resize(errors, count)
    sigma = np.sqrt(3 * np.pi / 64 * 4.30092e-3 * 1e5 / 5 / np.sqrt(1 + x**2))
    return {"radius": 5 * x * u.pc, "v_los": rng.normal(0, np.hypot(sigma, errors)) * KMS, "v_los_error": errors * KMS}


def test_complete_lists_count_as_if_they_were_stacked():
    columns = ["x", "y", "v_los", "v_los_error"]
    stacked = vstack([Table(survey[columns], meta={}) for survey in SURVEYS], metadata_conflicts="silent")
    apart, whole = (qpfit.fit(lists, -0.1, complete=True, **DWARF).model for lists in (SURVEYS, dict(stacked.columns)))
    assert apart.half_light_radius.value == pytest.approx(whole.half_light_radius.value, rel=0.01)
    assert apart.half_light_radius.to_value(u.kpc) == pytest.approx(0.29, rel=0.06)
    assert apart.dynamical_mass(0.3 * u.kpc).value == pytest.approx(2.4e7, rel=0.1)


def test_complete_velocities_beside_photometry_of_ten_times_as_many():
    stars = plummer_stars(3000, 0)
    lists = [qpfit.read_stars({"radius": stars["radius"]}), {name: column[:300] for name, column in stars.items()}]
    options = DWARF | {"external": CLUSTER}
    result = qpfit.fit(lists, 0, complete=True, **options)
    assert result.verdict == "good"
    assert result.model.dynamical_mass(5 * u.pc).value == pytest.approx(1e5 / 2**1.5, rel=0.2)


def test_a_handful_does_not_beat_a_bulk_that_follows_the_tracer():
    stars = qpfit.read_stars(CASES / "nucleus.csv", columns={f"{v}_error": 5.0 for v in ("v_los", "pm_ra", "pm_dec")})
    result = qpfit.fit([profiles.Dehnen(6e7 * u.Msun, 6 * u.pc, gamma=1), stars], mass_scale="fit")
    assert np.sum(result.membership) > 1950 and result.estimates["sigma_los"].value == pytest.approx(80, rel=0.05)


def test_errors_that_are_too_small_are_seen_and_fitted():
    source, options = [CLUSTER, qpfit.read_stars(CASES / "small_errors.csv")], {"distance": 8 * u.kpc}
    stated, fitted = (qpfit.fit(source, mass_scale="fit", error_scale=scale, **options) for scale in (1, "fit"))
    assert "errors_misstated" in warned(stated) and "errors_misstated" not in warned(fitted)
    assert 1.05 < fitted.estimates["error_scale"].value < 1.2
    assert fitted.estimates["mass_scale"].value < 0.95 * stated.estimates["mass_scale"].value


@pytest.mark.parametrize("factor", [0.7, 1, 1.4])
def test_the_scale_of_the_errors_is_recovered(factor):
    stars = plummer_stars(4000, 1, errors=[0.3, 2, 6])
    stars["v_los_error"] = stars["v_los_error"] / factor
    options = {"mass_scale": "fit", "members": "all"}
    assert ("errors_misstated" in warned(qpfit.fit([CLUSTER, stars], **options))) == (factor != 1)
    found = qpfit.fit([CLUSTER, stars], error_scale="fit", **options).estimates
    assert found["error_scale"].value == pytest.approx(factor, rel=0.06)
    assert found["mass_scale"].value == pytest.approx(1, rel=0.08)


def test_a_given_error_scale_is_the_same_as_larger_errors():
    stars = plummer_stars(200, 2, errors=2.0)
    halved = stars | {"v_los_error": stars["v_los_error"] / 2}
    found = [
        qpfit.fit([CLUSTER, own], mass_scale="fit", error_scale=scale).estimates["mass_scale"].value
        for own, scale in ((stars, 1), (halved, 2))
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_all_are_members_if_the_user_says_so():
    stars = plummer_stars(30, 3)
    stars["v_los"][0] = 13 * KMS
    result, v = qpfit.fit([CLUSTER, stars], mass_scale="fit", members="all"), stars["v_los"].value
    likeliest = brentq(lambda sigma: np.var(v) - sigma**2 - 0.25, 1, 20)
    assert np.all(result.membership == 1) and result.estimates["sigma_los"].value == pytest.approx(likeliest, rel=0.04)


def test_a_field_among_stars_that_are_all_said_to_be_members():
    stars = plummer_stars(200, 5)
    assert "field_among_members" not in warned(qpfit.fit([CLUSTER, stars], mass_scale="fit", members="all"))
    stars["v_los"][:40] = np.random.default_rng(0).normal(-50, 60, 40) * KMS
    assert "field_among_members" in warned(qpfit.fit([CLUSTER, stars], mass_scale="fit", members="all"))


def test_the_clusters_of_df2(real_data):
    columns = {"radius": "r_kpc", "v_los": "v"}
    stars = qpfit.read_stars(real_data.parent / "galaxies" / "df2_clusters.txt", columns, {"radius": "kpc"})
    result = qpfit.fit([profiles.Plummer(scale=3.1 * u.kpc), stars], members="all", **DWARF)
    assert result.estimates["sigma_los"].value == pytest.approx(10.3, abs=0.3)


def test_a_laws_scale_may_be_an_angle():
    stars, law = plummer_stars(100, 4), profiles.Plummer(1e5 * u.Msun, (5e-4 * u.rad).to(u.arcsec))
    found = [qpfit.fit([own, stars], mass_scale="fit", distance=10 * u.kpc).model for own in (CLUSTER, law)]
    assert found[1].sigma_los(2 * u.pc).value == pytest.approx(found[0].sigma_los(2 * u.pc).value, rel=1e-4)
    with pytest.raises(InputError, match="distance"):
        qpfit.fit([law, stars], mass_scale="fit")


@pytest.mark.parametrize("options", [{"members": "some"}, {"error_scale": 0}, {"error_scale": "free"}])
def test_bad_values_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        qpfit.fit([CLUSTER, plummer_stars(30, 0)], **options)


def test_members_and_error_scale_need_stars():
    with pytest.raises(InputError, match="need a list of stars"):
        qpfit.fit(CLUSTER, members="all")


def test_only_the_stated_part_of_an_error_is_scaled():
    """The rest comes from a star's unknown depth. With no spread of its own, p(v) is the error's Gaussian."""
    v, stated, depth = np.linspace(-3, 3, 7), 0.5, 1.2
    table = StarTable(np.ones(7), v, np.full(7, stated), 1.0, (0.5, 3), depth**2)
    at_rest = np.zeros((len(table.log_R), len(table.speeds)))
    at_rest[:, 0] = 1
    assert table.probabilities(at_rest, 2.0) == pytest.approx(
        stats.norm.pdf(v, 0, np.hypot(2 * stated, depth)), rel=0.03
    )
