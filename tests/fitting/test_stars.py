"""Masses from the velocities of single stars."""

import json
from dataclasses import asdict, replace
from functools import cache

import dwarfs
import numpy as np
import pytest
from astropy import units as u
from codes import headline
from dwarfs import DARK, HALO, dwarf, star_list
from mocks import write_csv
from scipy.stats import kstest, norm

import qpfit
from qpfit import Anisotropy, InputError, profiles
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.fast_model.line_profiles import LineProfiles
from qpfit.fitting.fast_model.star_table import StarTable
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import Parameters
from qpfit.fitting.posterior.tracer import TracerDensity
from qpfit.fitting.search.best_fit import best_fit
from qpfit.measurements.series import Series
from qpfit.model.model import contents_of

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

ERROR = 0.2
ONLY_MASS = {"external": profiles.NFW(1, 3), "fit_external": "mass"} | DARK


@cache
def points(count=1000):
    return dwarfs.draw(dwarf(), count, 0, ERROR)


@cache
def neutral_tracer():
    R = np.geomspace(0.1, 10, 20)
    exact = Series("surface_density", "Plummer", R, (1 + R**2) ** -2, np.array([0.03 * (1 + R**2) ** -2] * 2))
    parameters = Parameters((), {"mass_scale": 1.0} | asdict(Anisotropy()), Assumptions(Anisotropy()))
    return TracerDensity(best_fit([Tabulated(exact)], [], parameters, (np.log(0.1), np.log(10)))[0])


def mass(stars):
    return qpfit.fit(stars, dwarf().anisotropy, **ONLY_MASS).estimates["external1_mass"]


@pytest.mark.slow
def test_a_halo_is_weighed(run, tmp_path):
    stars = {role: column * (0.3 if role in "xy" else 10) for role, column in star_list(points(), ERROR).items()}
    flags = "--units", "x=kpc", "--anisotropy", "fit", "--halo", "fit", "--no-self-gravity", "--distance", "80kpc"
    status, out, _ = run(
        "fit", "--stars", write_csv(tmp_path / "stars.csv", stars), *flags, "--bands", 0, "--json", "-o", tmp_path
    )
    found, true = json.loads(out), (dwarf().dynamical_mass(1.0) * 30 * u.kpc * (u.km / u.s) ** 2)
    true = (true / u.Quantity("4.30092e-6 kpc km2 / (Msun s2)")).to_value(u.Msun)
    assert status == 0 and found["verdict"] == "good" and "stars = true" in (tmp_path / "job.toml").read_text()
    model, estimate = qpfit.load(tmp_path), found["estimates"]["dynamical_mass"]
    assert abs(model.dynamical_mass(0.3 * u.kpc).value - true) < estimate["high"] - estimate["low"] < 0.3 * true
    j = model.j_factor(0.5 * u.deg, 80 * u.kpc).value
    assert found["estimates"]["log10_j_factor"]["value"] == pytest.approx(np.log10(j), abs=1e-3)
    assert "chosen for spectra" in " ".join(found["notes"])


@pytest.mark.slow
def test_strays_and_foreground_do_not_set_the_mass():
    clean, stray = mass(star_list(points(), ERROR)), points().copy()
    stray[0, 5] = 300
    assert abs(clean.value - 50) < clean.high - clean.low
    for dirty in (stray, dwarfs.with_foreground(points(), 0.1, 0), points() + [0, 0, 0, 0, 0, 100]):
        assert abs(mass(star_list(dirty, ERROR)).value - clean.value) < (clean.high - clean.low) / 2


@pytest.mark.slow
def test_proper_motions_narrow_the_mass():
    los, both = (mass(star_list(points(), ERROR, motions)) for motions in (False, True))
    assert abs(both.value - 50) < both.high - both.low < 0.85 * (los.high - los.low)


def test_photometry_with_a_background_gives_the_density(rough_intervals):
    R, offsets = np.hypot(*points(6000)[:, :2].T), points(6000)[:, :2]
    square = np.vstack([offsets[np.abs(offsets).max(axis=1) < 8], np.random.default_rng(1).uniform(-8, 8, (3000, 2))])
    photometry = qpfit.read_stars({"x": square[:, 0], "y": square[:, 1]})
    result = qpfit.fit([photometry, star_list(points(6000)[R > 0.7][:600], ERROR)], dwarf().anisotropy, **ONLY_MASS)
    assert result.verdict == "good" and result.model.half_light_radius == pytest.approx(1, rel=0.06)
    assert result.estimates["background"].value == pytest.approx(3000 / 256, rel=0.1)
    assert result.estimates["external1_mass"].value == pytest.approx(50, rel=0.15)


def test_the_verdict_covers_the_stars(rough_intervals):
    stars = star_list(points(), ERROR)
    result = qpfit.fit(stars, external=profiles.NFW(10, 3), **DARK)
    assert result.verdict == "failed" and "sigma_los" in result.message
    spinning = stars | {"v_los": stars["v_los"] + 0.6 * np.tanh(stars["x"])}
    result = qpfit.fit(spinning, dwarf().anisotropy, **ONLY_MASS)
    assert result.verdict == "approximate" and headline(result) == ["velocity_gradient"]
    with pytest.raises(InputError, match="would bias the mass"):
        qpfit.fit(stars, "free", halo="fit")


@pytest.mark.parametrize(
    "anisotropy", [Anisotropy(-0.3, 0.4, 1.5), Anisotropy(-0.5, 1, 2), Anisotropy(-0.2, -1.5, 1, 0.6)]
)
def test_fast_line_profiles_are_the_direct_ones(anisotropy):
    tracer, values = neutral_tracer(), {"mass_scale": 1.0} | asdict(anisotropy)
    parameters = Parameters(
        (), values, Assumptions(anisotropy, self_gravity=False, external=(HALO._mass_curve,), external_names=("",))
    )
    solved, _ = tracer.closest(parameters, parameters.values(np.empty(0)), np.zeros(tracer.modes.shape[1]))
    core = solved.equilibrium()
    R, v = (part.ravel() for part in np.meshgrid([0.2, 1, 4], np.linspace(0.05, 5.95, 60)))
    table = StarTable(R, v, np.full(len(R), 0.15), 1.0)
    for direction in ("los", "pmr", "pmt"):
        fast = table.probabilities(LineProfiles(tracer.grid, direction, table).histograms(solved))
        direct = table.probabilities(table.histograms_of(core, direction))
        assert np.abs(fast - direct).max() < (0.04 if direction == "pmt" else 0.02) * direct.max()
        # About the ln L that a star loses on average:
        assert np.sum((fast - direct) ** 2 / (fast + direct + 1e-9)) / direct.sum() < 2e-4


@pytest.mark.parametrize(("direction", "axis"), [("los", 5), ("pmr", 3), ("pmt", 4)])
def test_the_tables_give_the_velocities_of_particles(direction, axis):
    rows = dwarfs.draw(dwarf(), 300_000, 2, 0.0)
    R = np.hypot(rows[:, 0], rows[:, 1])
    rows, R = rows[(R > 2) & (R < 2.3)], R[(R > 2) & (R < 2.3)]
    cos, sin = rows[:, 0] / R, rows[:, 1] / R
    rows[:, 3:5] = np.column_stack([rows[:, 3] * cos + rows[:, 4] * sin, rows[:, 4] * cos - rows[:, 3] * sin])
    v = np.linspace(-8, 8, 801)
    table = StarTable(np.full(len(v), 2.14), v, np.full(len(v), ERROR), 1.0)
    p = table.probabilities(table.histograms_of(contents_of(dwarf()).core, direction))
    seen = np.random.default_rng(3).normal(rows[:, axis], ERROR)
    assert kstest(seen, lambda x: np.interp(x, v + 0.01, np.cumsum(p) * 0.02)).pvalue > 0.01


def test_the_likelihood_of_stars():
    stars = star_list(points(), ERROR)
    likelihood, R, v = qpfit.Likelihood(stars), np.hypot(stars["x"], stars["y"]), stars["v_los"] - stars["v_los"].mean()
    heavier = qpfit.fit(profiles.Plummer(), dwarf().anisotropy, external=replace(HALO, mass=75), **DARK).model
    assert likelihood(dwarf()) > likelihood(heavier) + 10
    gaussian = norm.logpdf(v, scale=np.hypot(dwarf().sigma_los(R), ERROR)).sum()
    assert -3 < likelihood(dwarf()) - gaussian < 25


@pytest.mark.slow
def test_a_mock_from_outside_the_family(real_data, rough_intervals):
    stars = star_list(np.load(real_data / "mock_dwarf_actions.npy").astype(float), 2.0)
    result = qpfit.fit(stars, "fit", halo="fit", units={"x": "kpc"}, **DARK)
    assert result.model.dynamical_mass(0.3586 * u.kpc).value == pytest.approx(1.665e7, rel=0.1)
