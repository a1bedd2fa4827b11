import json
from functools import cache

import dwarfs
import numpy as np
import pytest
from astropy import units as u
from codes import texts, warned
from dwarfs import DARK
from mocks import RADII, noisy_halo, observe, write_csv
from scipy import stats

import qpfit
from qpfit import Anisotropy, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CONSTANT = {"beta_inf": 0.0, "r_a": 1e6, "delta": 1}  # so that β is β₀ at every row
BETA = noisy_halo() | {"beta": np.full(40, -0.4), "beta_error": np.full(40, 0.1 * np.sqrt(40))}
ONLY_MASS = {"external": profiles.NFW(5, 3), "fit_external": "mass"} | DARK


@cache
def cluster():
    model = qpfit.fit(profiles.Hernquist(1e6 * u.Msun, 5 * u.pc)).model
    R, noise = np.geomspace(0.5, 50, 15) * u.pc, np.random.default_rng(0).normal(1, 0.05, 15)
    sigma = model.sigma_los(R)
    return {
        "radius": R,
        "surface_density": model.surface_density(R),
        "sigma_los": sigma * noise,
        "sigma_los_error": 0.05 * sigma,
    }


@pytest.mark.parametrize("prior", [stats.norm(0, 0.1), "0+-0.1", "0 ± 0.1", stats.Normal(mu=0, sigma=0.1)])
def test_a_gaussian_prior_and_gaussian_data_combine_exactly(prior):
    alone, result = (qpfit.fit(BETA, fixed=CONSTANT, priors={"beta0": given}) for given in ((-3, 0.5), prior))
    data, found = alone.estimates["beta0"], result.estimates["beta0"]
    weight = 1 / (data.high - data.value) ** 2
    assert found.value == pytest.approx(data.value * weight / (weight + 100), abs=0.01) and 90 < weight < 120
    assert found.high - found.value == pytest.approx((weight + 100) ** -0.5, rel=0.05)
    assert result.priors["beta0"].given and "(given)" in result.summary()


def test_it_is_said_when_a_prior_sets_an_estimate():
    bounded, narrow, against, wide = (
        qpfit.fit(BETA, fixed=CONSTANT, priors={"beta0": prior})
        for prior in ((-0.1, 0), "-0.35+-0.01", "0.3+-0.1", (-3, 0))
    )
    assert bounded.anisotropy.beta0 == pytest.approx(-0.1) and "at_prior_bound" in warned(bounded)
    assert not narrow.estimates["beta0"].constrained and "beta0" in texts(narrow, "prior_decides")[0]
    assert "against_prior" in warned(against)
    assert wide.estimates["beta0"].constrained and not wide.warnings
    assert wide.estimates["beta0"].low < -0.4 < wide.estimates["beta0"].high


def test_every_fitted_parameter_has_a_prior_and_an_estimate():
    result = qpfit.fit(cluster(), "fit", mass_scale="fit", background="fit")
    assert (
        set(result.priors) == {"beta0", "beta_inf", "r_a", "delta", "mass_scale", "background"} <= set(result.estimates)
    )
    prior = result.priors["r_a"]
    assert (prior.low, prior.high, prior.unit, prior.given) == (
        pytest.approx(0.5 / np.e),
        pytest.approx(50 * np.exp(1.5)),
        "pc",
        False,
    )
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["priors"]["beta0"]["low"] == -4
    assert "Priors" in result._repr_html_() and not qpfit.fit(profiles.Plummer()).priors


@pytest.mark.parametrize(
    "prior", [(20, 30), (0.02 * u.kpc, 30 * u.pc), [20, 30] * u.pc, "20:30pc", stats.uniform(0.02 * u.kpc, 10 * u.pc)]
)
def test_units(prior):
    result = qpfit.fit(cluster(), "fit", priors={"r_a": prior})
    assert (result.priors["r_a"].low, result.priors["r_a"].high) == pytest.approx((20, 30))
    assert 19.999 < result.anisotropy.r_a.to_value(u.pc) < 30.001


@pytest.mark.parametrize(
    ("prior", "truth"),
    [("log:1:100", stats.loguniform(1, 100)), ((0, 10), stats.uniform(0, 10)), (stats.gamma(2), stats.gamma(2))],
)
@pytest.mark.slow
def test_without_information_the_posterior_is_the_prior(prior, truth):
    table = dwarfs.binned_dwarf(0)
    table["sigma_los_error"] = 1e4 * table["sigma_los_error"]
    result = qpfit.fit(table, Anisotropy(-0.5), priors={"external1_mass": prior}, bands=300, **ONLY_MASS)
    assert stats.kstest(result.posterior["external1_mass"], truth.cdf).statistic < 0.1


def test_the_flag_and_the_job(run, tmp_path):
    flags = write_csv(tmp_path / "halo.csv", BETA), "--beta-inf", 0, "--r-a", 1e6, "--bands", 0, "--json"
    first = json.loads(
        run("fit", *flags, "--prior", "beta0=-1:-0.6", "--prior", "delta=0.5+-0.1", "-o", tmp_path / "a")[1]
    )
    assert first["estimates"]["beta0"]["value"] == pytest.approx(-0.6) and first["priors"]["delta"]["given"]
    assert "uniform, -1 to -0.6" in (tmp_path / "a" / "report.html").read_text()
    again = json.loads(
        run("fit", tmp_path / "a" / "job.toml", "--prior", "beta0=-1:0", "--json", "-o", tmp_path / "b")[1]
    )
    assert again["priors"]["beta0"]["high"] == 0 and again["priors"]["delta"] == first["priors"]["delta"]


@pytest.mark.slow
def test_a_batch_knows_its_priors(tmp_path, batch_in_process):
    def reused(width):
        return qpfit.fit_many([BETA], tmp_path, priors={"beta0": stats.norm(0, width)}, progress=False).meta["reused"]

    assert [reused(0.1), reused(0.1), reused(0.2)] == [0, 1, 0]


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"mass": (0, 1)}, "not a parameter that this fit varies; it varies beta0, beta_inf, r_a, delta"),
        ({"beta0": (1, 0)}, "the lower one first"),
        ({"beta0": "0+-0"}, "positive width"),
        ({"beta0": (2, 3)}, "outside its possible values"),
        ({"r_a": (-2, -1)}, "outside its possible values"),
        ({"r_a": "log:0:1"}, "must be positive"),
        ({"beta0": 0.3}, "must be a pair"),
        ({"beta0": stats.norm}, "must be a pair"),
        ({"beta0": stats.poisson(3)}, "must be a pair"),
        ({"beta0": stats.norm(0, -1)}, "not a valid distribution"),
        ({"beta0": "0:1kpc"}, "a plain number"),
        ([("beta0", (0, 1))], "must be a dict"),
    ],
)
def test_bad_priors(priors, cause):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(BETA, priors=priors)


def test_priors_that_have_nothing_to_act_on():
    with pytest.raises(InputError, match="varies no parameter"):
        qpfit.fit(profiles.Plummer(), priors={"beta0": (0, 1)})
    with pytest.raises(InputError, match="could take a prior"):
        qpfit.fit("no such file", "free", priors={"beta0": (0, 1)})


@pytest.mark.slow
def test_a_prior_with_two_peaks_gives_both():
    table = dwarfs.binned_dwarf(0)
    table["sigma_los_error"] = 1e4 * table["sigma_los_error"]
    prior = stats.Mixture([stats.Normal(mu=10, sigma=1), stats.Normal(mu=100, sigma=10)], weights=[0.3, 0.7])
    result = qpfit.fit(table, Anisotropy(-0.5), priors={"external1_mass": prior}, bands=300, **ONLY_MASS)
    assert np.mean(result.posterior["external1_mass"] < 30) == pytest.approx(0.3, abs=0.08)


@pytest.mark.slow
def test_a_chain_that_is_cut_short_says_so(monkeypatch, short_chain):
    for name in ("sampler.UNEVEN", "sampler.FEWEST_BEFORE_CHAIN", "sampler.MOST_DRAWS", "chain.MOST_STEPS"):
        monkeypatch.setattr(f"qpfit.fitting.posterior.{name}", -1)
    monkeypatch.setattr("qpfit.fitting.posterior.sampler.EVEN", 1)
    table = observe(dwarfs.dwarf(), RADII[10:30], dwarfs.SKY)
    assert "chain_not_converged" in warned(qpfit.fit(table, dwarfs.dwarf().anisotropy, bands=10, **ONLY_MASS))


def test_a_uniform_prior_on_a_radius_is_no_measurement():
    """In ln r_a it peaks at its upper bound. The table is isotropic, so it says nothing of r_a."""
    table = noisy_halo() | {"beta": np.zeros(40), "beta_error": np.full(40, 0.05)}
    result = qpfit.fit(table, priors={"r_a": (1, 100)})
    found = result.estimates["r_a"]
    assert not found.constrained and found.low < 17 and found.high > 84 and "r_a" in texts(result, "prior_decides")[0]


def test_a_miss_is_blamed_on_a_strained_prior():
    result = qpfit.fit(cluster(), mass_scale="fit", priors={"mass_scale": (2, 3)})
    assert result.verdict != "good" and "strain the prior on mass_scale" in result.message
