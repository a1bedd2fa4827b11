"""Finding a faint galaxy among the field, and weighing it."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import CartesianDifferential, SkyCoord
from astropy.table import Table
from codes import headline, texts, warned
from scipy import stats

import qpfit
from qpfit import InputError, profiles, read_stars
from qpfit.measurements.gathered import StarOptions, gather
from qpfit.measurements.stars.member_search import Doubt
from qpfit.measurements.stars.overall import OverallDispersion
from qpfit.measurements.unit_system import unit_system_of

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases" / "stars"
TRACER, MASS = profiles.Plummer(scale=60 * u.pc), 3.1e5  # and M(<R_half) of the cases
FAINT = {"distance": 40 * u.kpc, "self_gravity": False, "progress": False, "center": (150, 0)}
ONLY_MASS = FAINT | {"external": profiles.NFW(1e7 * u.Msun, 200 * u.pc), "fit_external": "mass"}


def mock(seed, peaks, field, sigma=3.0):
    """`peaks` are (count, velocity, is_central), in a field of radius 250 pc."""
    rng, R, v = np.random.default_rng(seed), [], []
    for count, velocity, is_central in peaks:
        share = rng.uniform(0, 0.945, count)
        R.append(60 * np.sqrt(share / (1 - share)) if is_central else 250 * np.sqrt(share))
        v.append(rng.normal(velocity, np.hypot(sigma, 1.5), count))
    R.append(250 * np.sqrt(rng.random(field)))
    v.append(np.where(rng.random(field) < 0.6, rng.normal(10, 40, field), rng.normal(-40, 110, field)))
    return {"radius": np.concatenate(R) * u.pc, "v_los": np.concatenate(v) * u.km / u.s, "v_los_error": 1.5}


def measured(*lists, distance=40.0, **options):
    tables = [found if isinstance(found, Table) else read_stars(found) for found in lists]
    system = unit_system_of(tables, distance and distance * u.kpc, 4.83)
    return gather(tables, system, StarOptions(**options), needs_density=options.get("has_background", False))


@pytest.mark.parametrize(("velocity", "field"), [(80, 90), (200, 270), (-30, 570), (-180, 0)])
def test_the_members_are_found_at_any_velocity(velocity, field):
    sample = measured(mock(field, [(30, velocity, True)], field)).stars[0]
    assert sample.found.doubt is None and sample.mixture.systemic[0] == pytest.approx(velocity, abs=2)
    assert sample.mixture.membership[:30].mean() > 0.6 and sample.mixture.membership[30:].sum() < 12


def test_a_field_alone_holds_no_galaxy(rough_intervals):
    for seed in range(6):
        assert measured(mock(seed, [], 300)).stars[0].found.doubt is Doubt.NO_GALAXY
    assert measured(mock(0, [], 300), systemic_velocity=200).stars[0].found.doubt is Doubt.NOT_AT_HINT
    result = qpfit.fit([TRACER, mock(0, [], 120)], **ONLY_MASS | {"center": "auto"})
    assert result.verdict == "failed" and headline(result) == ["no_galaxy"] and "--systemic-velocity" in result.message


def test_a_richer_stream_does_not_win():
    sample = measured(mock(1, [(25, 150, True), (70, -200, False)], 150)).stars[0]
    assert sample.found.doubt is None and sample.mixture.systemic[0] == pytest.approx(150, abs=2)


def test_two_equal_peaks_ask_for_a_hint():
    stars = mock(2, [(25, 150, True)], 100)
    twin = {name: np.append(stars[name], stars[name][:25]) for name in ("radius", "v_los")} | {"v_los_error": 1.5}
    twin["v_los"][-25:] -= 400 * u.km / u.s
    assert measured(twin).stars[0].found.doubt is Doubt.TWO_ANSWERS
    for hint in (150, -250):
        sample = measured(twin, systemic_velocity=(hint + 4) * u.km / u.s).stars[0]
        assert sample.found.doubt is None and sample.mixture.systemic[0] == pytest.approx(hint, abs=2)


def test_proper_motions_find_members_that_v_los_cannot():
    rng, stars = np.random.default_rng(3), mock(3, [(12, 10, True)], 500)
    motions = np.hstack([rng.normal([[1.2], [-0.7]], 0.1, (2, 12)), rng.normal(0, 3, (2, 500))])
    angle, radius = rng.uniform(0, 2 * np.pi, 512), stars.pop("radius")
    stars |= {"x": radius * np.cos(angle), "y": radius * np.sin(angle), "pm_ra": motions[0], "pm_dec": motions[1]}
    sample = measured(stars | {"pm_ra_error": 0.1, "pm_dec_error": 0.1}).stars[0]
    assert sample.found.doubt is None and list(np.flatnonzero(sample.mixture.membership > 0.5)) == list(range(12))


def test_a_few_proper_motions_are_used():
    sample = measured(CASES / "few_pm.csv").stars[0]
    assert {motion.direction: len(motion.v) for motion in sample.motions} == {"los": 60, "pmr": 12, "pmt": 12}


def test_the_counts_tell_interlopers_that_move_as_members_do():
    stars = read_stars(CASES.parent / "cluster_wall.txt")
    assert measured(stars, distance=None, has_background=True).stars[0].mixture.membership.mean() == pytest.approx(
        0.5, abs=0.07
    )


def test_a_cluster_is_found_in_its_own_frame():
    stars = mock(4, [(400, 60_000, True)], 0, sigma=1200.0)
    sample = measured(stars | {"radius": stars["radius"] * 1e4}, distance=None).stars[0]
    own = np.std(stars["v_los"].value) / (1 + 60_000 / 299_792)
    assert sample.found.doubt is None and OverallDispersion.of([sample]).best == pytest.approx(own, rel=0.02)


def test_the_dispersions_posterior_is_the_closed_form():
    stars = mock(5, [(40, 300, True)], 0) | {"v_los_error": 1e-3}
    squares, levels = 40 * np.var(stars["v_los"].value), np.array([0.16, 0.5, 0.84, 0.95])
    exact = np.sqrt(squares / stats.chi2.ppf(1 - levels, 38))  # for a prior uniform in σ and in the mean
    assert OverallDispersion.of(measured(stars).stars).quantile(levels) == pytest.approx(exact, rel=0.02)


def test_the_systemic_motion_is_taken_out_at_each_star():
    """Stars that all move alike in space, near the pole, as Astropy sees them."""
    rng, centre = np.random.default_rng(6), SkyCoord(40 * u.deg, -79 * u.deg, distance=5 * u.kpc)
    places = centre.directional_offset_by(rng.uniform(0, 360, 200) * u.deg, rng.rayleigh(0.6, 200) * u.deg)
    own = rng.normal(0, 0.5, (3, 200))
    moving = CartesianDifferential((np.array([[150], [-250], [-300]]) + own) * u.km / u.s)
    seen = SkyCoord((places.cartesian * centre.distance).with_differentials(moving))
    stars = {"ra": seen.ra.deg, "dec": seen.dec.deg, "v_los": seen.radial_velocity, "v_los_error": 0.01}
    both = stars | {"pm_ra": seen.pm_ra_cosdec, "pm_dec": seen.pm_dec, "pm_ra_error": 1e-3, "pm_dec_error": 1e-3}
    sample = measured(read_stars(both, center=centre), distance=5).stars[0]
    assert [np.std(motion.v) for motion in sample.motions] == pytest.approx([0.5] * 3, rel=0.12)
    systemic = [value / shown.factor for value, _, shown in sample.systemic.values()]
    alone = [measured(read_stars(stars, center=centre), distance=5, systemic_velocity=v) for v in (None, systemic)]
    assert [np.std(found.stars[0].motions[0].v) > 2 for found in alone] == [True, False]


@pytest.mark.slow
def test_a_receding_cluster():
    stars, options = read_stars(CASES / "moving_cluster.ecsv", center=(154.4, -46.41)), {"distance": 4.7 * u.kpc}
    result = qpfit.fit(stars, mass_scale="fit", systemic_velocity=494 * u.km / u.s, complete=True, **options)
    assert result.verdict == "good" and not result.warnings
    assert result.model.dynamical_mass(15 * u.pc).value == pytest.approx(1.37e5, rel=0.04)
    unknown = qpfit.fit(stars, mass_scale=result.mass_scale, **options)
    assert {"perspective_motion", "density_from_spectra"} <= set(warned(unknown))
    assert "line-of-sight velocity" in texts(unknown, "perspective_motion")[0]


@pytest.mark.slow
def test_one_command_weighs_a_faint_galaxy(run, tmp_path):
    flags = ["--distance", "40kpc", "--center", "150,0", "--halo", "fit", "--no-self-gravity", "--bands", "0", "--json"]
    stars = "--stars", CASES / "foreground_90_80.csv"
    status, out, _ = run("fit", "--profile", "plummer:scale=60pc", *stars, *flags, "-o", tmp_path)
    found, members = json.loads(out), Table.read(tmp_path / "members.ecsv")["membership"]
    mass, sigma = found["estimates"]["dynamical_mass"], found["estimates"]["sigma_los"]
    assert status == 0 and found["verdict"] == "good" and found["half_light_radius"] == pytest.approx(60, rel=0.01)
    assert mass["low"] < MASS < mass["high"] and sigma["low"] < 3 < sigma["high"] and mass["upper_limit"] is None
    assert members.sum() == pytest.approx(30, abs=4) and members[:30].sum() > 4 * members[30:].sum()
    assert "mass_within_data" not in (tmp_path / "report.html").read_text()
    assert 'profile = "plummer:scale=60pc"' in (tmp_path / "job.toml").read_text()


@pytest.mark.slow
def test_an_unresolved_dispersion_gives_limits_that_no_floor_sets():
    limits = []
    for floor in (1, 100):
        priors = {"external1_mass": f"log:{floor}:1e12"}
        result = qpfit.fit([TRACER, read_stars(CASES / "unresolved_0.csv")], priors=priors, **ONLY_MASS)
        limits.append(
            [result.estimates[name].upper_limit for name in ("sigma_los", "dynamical_mass", "log10_j_factor")]
        )
    assert limits[0] == pytest.approx(limits[1], rel=0.02) and warned(result)[0] == "dispersion_unresolved"
    # Walker's estimator, M(<R_half) = 2.5 σ² R_half/G
    assert limits[0][1] == pytest.approx(2.5 * limits[0][0] ** 2 * 60 / 4.301e-3, rel=0.35)
    assert len(result.membership) == 40 and result.membership.min() > 0.9


def test_a_wrong_centre_is_seen():
    photometry = read_stars(CASES / "phot_offcentre.csv", center=(150.3, 0))
    assert [float(x) for x in measured(photometry).off_centre[0].place.split(",")] == pytest.approx([150, 0], abs=0.03)
    assert not measured(read_stars(CASES / "phot.csv", center=(150, 0))).off_centre


def test_what_does_not_go_together():
    stars = read_stars(CASES / "plain60.csv")
    for source, options, cause in [
        ([TRACER, read_stars(CASES / "phot.csv"), stars], ONLY_MASS, "not both"),
        ([TRACER, stars], {"distance": 40 * u.kpc}, "mass of Plummer needs a unit"),
        ([TRACER, stars], FAINT | {"external": TRACER}, "mass of Plummer needs a unit"),
        (profiles.Plummer(), {"systemic_velocity": 100}, "need a list of stars"),
        ([TRACER, stars], ONLY_MASS | {"systemic_velocity": 3 * u.kpc}, "a unit like km / s"),
    ]:
        with pytest.raises(InputError, match=cause):
            qpfit.fit(source, **options)


@pytest.mark.parametrize(
    ("name", "kpc", "velocity", "sigma", "error"),
    [
        ("hydrus1_koposov2018.csv", 27.5, 80.4, 2.7, 0.5),
        ("segue1_simon2011.csv", 22.9, 208.5, 3.7, 1.4),
        ("eridanus2_li2017.txt", 370, 75.6, 6.9, 1.0),
    ],
)
def test_published_catalogues(real_data, name, kpc, velocity, sigma, error):
    stars = measured(read_stars(real_data.parent / "stars" / name, {"membership": None}), distance=kpc).stars
    assert stars[0].found.doubt is None and stars[0].mixture.systemic[0] == pytest.approx(velocity, abs=3)
    assert OverallDispersion.of(stars).best == pytest.approx(sigma, abs=2 * error)


def test_two_lists_of_velocities_and_the_wider_gives_the_density():
    tables = [read_stars(CASES / name, center=(150, 0)) for name in ("central_mask_rvel.csv", "plain60.csv")]
    found = gather(tables, unit_system_of(tables, 40 * u.kpc, 4.83), StarOptions())
    assert [len(sample.R) for sample in found.stars] == [300, 60] and found.density_from_spectra.endswith("plain60.csv")


def test_members_far_outside_the_tracer_are_doubted(rough_intervals):
    result = qpfit.fit([profiles.Plummer(scale=12 * u.pc), read_stars(CASES / "plain60.csv")], **ONLY_MASS)
    assert result.verdict == "approximate" and headline(result) == ["members_far_out"]


def test_a_hot_galaxy_with_a_sharp_peak_is_one_system():
    stars, rng = mock(7, [(3000, 0, True)], 600), np.random.default_rng(8)
    stars["v_los"][:3000] = (300 + rng.laplace(0, 28, 3000)) * u.km / u.s
    large = stars | {"radius": 12 * stars["radius"]}
    for sample in (measured(large).stars[0], measured(stars, systemic_velocity=300).stars[0]):
        assert sample.found.doubt is None and sample.mixture.membership[:3000].mean() > 0.95
    assert measured(stars).stars[0].found.doubt is Doubt.HOT
