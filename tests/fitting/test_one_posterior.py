"""Every route gives the one posterior, and users can call it."""

import pickle
from functools import cache
from pathlib import Path

import dwarfs
import numpy as np
import pytest
from astropy import units as u
from codes import noted, texts, warned
from mocks import noisy_halo, observe
from scipy import optimize, stats

import qpfit
from qpfit import Anisotropy, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
DATA, R = Path(__file__).parents[2] / "data", np.geomspace(0.1, 10, 20)
CLUSTER = [DATA / f"mock_cluster_{name}.csv" for name in ("counts", "dispersions")]
AT_8_KPC = {"mass_scale": "fit", "distance": 8 * u.kpc, "background": "fit"}
ONLY_R_A = {"anisotropy": "fit", "fixed": {"beta0": -0.4, "beta_inf": 0, "delta": 1}, "progress": False}
PRIORS = {"uniform": stats.uniform(0.3, 5.7), "log-uniform": stats.loguniform(0.1, 30), "wide": stats.lognorm(2, 0, 3)}


@cache
def silent_table():
    """Its dispersions say nothing."""
    table = observe(qpfit.analytic.hernquist(), R, dwarfs.SKY)
    return table | {"sigma_los_error": 1e4 * table["sigma_los"]}


def assert_is_prior(estimate, prior, within):
    """The ends of its interval lie at the prior's 16th and 84th percentiles."""
    assert prior.cdf([estimate.low, estimate.high]) == pytest.approx([0.15865, 0.84135], abs=within)


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize(("bands", "within"), [(0, 0.005), (30, 0.07)], ids=["curvature", "sampler and refits"])
def test_without_information_a_table_returns_the_prior(prior, bands, within):
    result = qpfit.fit(silent_table(), priors={"r_a": prior}, bands=bands, **ONLY_R_A)
    assert_is_prior(result.estimates["r_a"], prior, within)
    assert "prior_decides" in noted(result) and not result.estimates["r_a"].constrained


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("bands", [0, 30], ids=["short run", "sampler"])
def test_without_information_a_halo_returns_its_priors(prior, bands):
    priors = dict.fromkeys(("external1_mass", "external1_scale"), prior)
    halo = {"external": profiles.NFW(), "fit_external": True, "bands": bands} | dwarfs.DARK
    result = qpfit.fit(silent_table(), -0.4, priors=priors, **halo)
    for name in priors:
        assert_is_prior(result.estimates[name], prior, 0.09)


@pytest.mark.parametrize("bands", [0, 30])
def test_without_information_the_default_prior_of_beta_is_returned(bands):
    held = {"beta0": -0.4, "r_a": 30, "delta": 1}  # F ≥ 0 allows any β so far out
    estimate = qpfit.fit(silent_table(), "fit", fixed=held, bands=bands, progress=False).estimates["beta_inf"]
    beta = np.linspace(-4, 1, 5001)
    shares = np.cumsum(stats.norm.pdf(beta) / (2 - beta) ** 2)
    ranks = np.interp([estimate.low, estimate.high], beta, shares / shares[-1])
    assert ranks == pytest.approx([0.15865, 0.84135], abs=0.07 if bands else 0.005)


@pytest.mark.parametrize("prior", [stats.lognorm(2.3, scale=7.5), stats.halfcauchy(0, 10), "0:1e8", "0:1e30"])
def test_a_wide_prior_is_used_over_its_whole_range(prior):
    result = qpfit.fit(CLUSTER, "fit", priors={"mass_scale": prior}, **AT_8_KPC)
    assert result.verdict == "good" and result.estimates["mass_scale"].value == pytest.approx(7.49, abs=0.01)
    assert result.priors["mass_scale"].low == 0


def test_data_may_pull_a_fit_far_into_the_tail_of_a_normal_prior():
    """β = −0.4 ± 0.002 lies 10σ out in a prior of 0 ± 0.04."""
    table = noisy_halo() | {"beta": np.full(40, -0.4), "beta_error": np.full(40, 0.002 * np.sqrt(40))}
    result = qpfit.fit(table, "constant", priors={"beta": "0+-0.04"})
    assert result.estimates["beta"].value == pytest.approx(-0.399, abs=0.001) and "against_prior" in warned(result)


def test_a_wide_prior_finds_no_black_hole_that_is_not_there(short_chain):
    hole = {"external": qpfit.PointMass(1000 * u.Msun), "fit_external": True, "priors": {"external1_mass": "0:1e10"}}
    result = qpfit.fit(CLUSTER, "fit", **hole, **AT_8_KPC)
    mass, target = result.estimates["external1_mass"], result.log_posterior
    assert not mass.constrained and 3000 < mass.upper_limit < 6000
    # By another optimiser, χ² rises by 2.71 at that limit.
    k, bounds = target.names.index("external1_mass"), np.transpose(target.bounds)
    bounds[k] = target.best[k] * mass.upper_limit / mass.value
    found = optimize.minimize(
        lambda x: -2 * target(x), target.best, bounds=bounds, method="SLSQP", options={"eps": 1e-5}
    )
    assert found.fun + 2 * target(target.best) == pytest.approx(2.71, abs=0.3)


def test_a_best_fit_on_the_bound_of_a_default_prior_is_warned_of():
    jaffe = noisy_halo(density=lambda r: (r * (1 + r)) ** -2.0)
    result = qpfit.fit(jaffe | {"beta": np.full(40, 0.92), "beta_error": np.full(40, 0.05)}, "constant")
    beta = result.estimates["beta"]
    assert beta.at_bound and "at_prior_bound" in warned(result) and 0.89 < beta.low < beta.high <= 0.9


def test_a_background_of_nothing_has_an_interval():
    stars = [qpfit.read_stars(DATA / f"mock_dwarf_{name}.csv") for name in ("photometry", "velocities")]
    options = {"mass_scale": "fit", "r_range": (None, 20 * u.arcmin), "distance": 80 * u.kpc}
    result = qpfit.fit([stars[0], stars[1][:200]], 0, **options)
    background = result.estimates["background"]
    assert background.value == background.low == 0 and 0.12 < background.high < 0.28
    assert "at_prior_bound" not in warned(result)


@pytest.mark.parametrize("bands", [0, 30])
def test_a_background_that_the_rows_press_against_its_bound(bands):
    """Its posterior is a Gaussian's tail, which is nearly exponential."""
    table = observe(qpfit.analytic.hernquist(), R, ("surface_density",))
    level = 0.5 * table["surface_density"][-1]
    table["surface_density"] += 8 * level
    result = qpfit.fit(table, background="fit", priors={"background": (0, level)}, bands=bands, progress=False)
    found, target = result.estimates["background"], result.log_posterior
    places = np.linspace(*np.ravel(target.bounds), 101)
    log_p = np.array([target([x]) for x in places])
    shares = np.cumsum(np.exp(log_p - log_p.max()))
    low = target.values([np.interp(0.15865, shares / shares[-1], places)])["background"]
    assert target.names == ["background"] and found.low < found.high <= level * (1 + 1e-9)
    assert found.low == pytest.approx(low, abs=0.25 * (level - low))


def test_a_cored_law_stands_for_photometry_and_allows_a_cusp():
    """The true tracer has a slight cusp, as isotropic orbits in an NFW halo need."""
    halo = profiles.NFW(8e8 * u.Msun, 1 * u.kpc)
    true = qpfit.fit(
        profiles.AlphaBetaGamma(1 * u.Msun, 0.25 * u.kpc, alpha=2, beta=5, gamma=0.1), external=halo, **dwarfs.DARK
    )
    radius = np.geomspace(0.03, 1.3, 15) * u.kpc
    sigma = true.model.sigma_los(radius)
    source = [
        profiles.Plummer(scale=0.2442 * u.kpc),
        {"radius": radius, "sigma_los": sigma, "sigma_los_error": 0.06 * sigma},
    ]
    result = qpfit.fit(source, "constant", halo="fit", **dwarfs.DARK)
    gamma, beta = result.estimates["halo_gamma"], result.estimates["beta"]
    assert gamma.low < 1 < gamma.high and beta.low < -0.15 and beta.high < 0.1
    assert "beta" in texts(result, "positivity_decides")[0]


@pytest.fixture(scope="module")
def constant():
    table = observe(qpfit.fit(profiles.Hernquist(), -0.5).model, R, (*dwarfs.SKY, "sigma_pmr", "sigma_pmt"), 0.03)
    return qpfit.fit(table, "constant", mass_scale="fit", background="fit", bands=40, progress=False)


def test_a_constant_anisotropy_is_one_parameter(constant):
    beta = constant.estimates["beta"]
    assert constant.anisotropy.is_constant and constant.anisotropy.beta0 == beta.value
    assert abs(beta.value + 0.5) < beta.high - beta.low < 0.2 and not {"beta0", "r_a"} & set(constant.estimates)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (profiles.Plummer(), {}, "needs a table"),
        (noisy_halo(), {}, "needs kinematics"),
        ("", {"fixed": {"r_a": 1}}, "one parameter"),
    ],
)
def test_a_constant_anisotropy_is_refused_with_the_cause(source, options, cause):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(source, "constant", **options)


def test_a_slope_that_the_users_law_sets_is_not_called_measured():
    table = observe(qpfit.analytic.hernquist(), R, dwarfs.SKY)
    slope = qpfit.fit(table, external=profiles.NFW(), fit_external="mass", **dwarfs.DARK).estimates["external_slope"]
    assert slope.low < slope.high < slope.low + 0.1 and not slope.constrained


@pytest.mark.parametrize("prior", ["-20:0.9", "0+-100"])
def test_a_wide_prior_on_beta_is_as_good_as_the_default(prior):
    table = observe(qpfit.analytic.plummer(-0.5, -0.5), R, dwarfs.SKY, 0.03, 0)
    found, default = (qpfit.fit(table, "constant", priors=given).estimates["beta"] for given in ({"beta": prior}, None))
    assert found.value == pytest.approx(default.value, abs=0.02) and found.value == pytest.approx(-0.5, abs=0.15)


def test_a_wide_normal_prior_on_a_mass_is_not_strained():
    table = observe(qpfit.analytic.hernquist(), R, dwarfs.SKY)
    assert not warned(qpfit.fit(table, mass_scale="fit", priors={"mass_scale": "1+-1000"}))


def test_a_given_bound_that_the_data_press_on_leaves_a_narrow_interval():
    table = observe(qpfit.analytic.plummer(-0.5, -0.5), R, dwarfs.SKY, 0.03, 0)
    beta = qpfit.fit(table, "constant", mass_scale="fit", priors={"beta": (0, 1)}).estimates["beta"]
    assert beta.at_bound and beta.high < 0.08


def test_a_table_and_its_halves_give_similar_intervals():
    table = qpfit.read_table(DATA / "mock_nfw_halo.csv")
    whole, halves = (qpfit.fit(source).estimates["beta_middle"] for source in (table, [table[:15], table[15:]]))
    assert 0.5 < (whole.high - whole.low) / (halves.high - halves.low) < 2


def test_a_search_that_ends_at_a_kink_of_the_smoothing_keeps_its_interval_about_the_best_fit():
    """A faint cluster's tail can trade against the field."""
    edges, rng = np.linspace(0, 20, 41), np.random.default_rng(5)
    area, middles = np.diff(np.pi * edges**2), edges[1:] - 0.25
    king = 43.5 * np.maximum((1 + (middles / 2) ** 2) ** -0.5 - 26**-0.5, 0) ** 2
    count = rng.poisson((king + 3) * area)
    table = {"r_inner": edges[:-1], "r_outer": edges[1:], "surface_density": count / area, "count": count}
    found = qpfit.fit(table, background="fit").estimates
    assert all(found[name].low < found[name].value < found[name].high for name in ("mass", "background"))


def test_the_median_leads_when_there_are_draws(constant, tmp_path, blank_figure):
    estimate = constant.estimates["mass_scale"]
    assert estimate.median == np.median(constant.posterior["mass_scale"])
    assert constant.as_dict()["estimates"]["mass_scale"]["median"] == estimate.median
    assert f"{estimate.median:.3f}  (" in constant.summary() and f"best fit {estimate.value:.3f}" in constant.summary()
    constant.save(tmp_path)
    assert qpfit.load_fit(tmp_path).estimates["mass_scale"].median == estimate.median
    assert qpfit.fit(noisy_halo()).estimates["mass"].median is None
    with pytest.raises(InputError, match="fit again"):
        _ = qpfit.load_fit(tmp_path).log_posterior


def test_the_best_fit_is_the_peak_of_the_log_posterior(constant):
    target = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(constant)).log_posterior))
    low, high = target.bounds
    assert np.isfinite([low, high]).all() and np.all((low <= target.best) & (target.best <= high))
    assert target.values(target.best) == pytest.approx(
        {name: constant.estimates[name].value for name in constant.priors}
    )
    found = optimize.minimize(lambda x: -target(x), target.best, bounds=np.transpose([low, high]), method="SLSQP")
    assert -found.fun - target(target.best) < 0.1
    assert target.model(target.best).sigma_los(R) == pytest.approx(constant.model.sigma_los(R), rel=0.005)
    assert target(high + 1) == target(np.nan * high) == -np.inf
    for call, x, cause in (
        (target, [1.0], "one number for each of beta"),
        (target.model, high + 1, "outside its bounds"),
    ):
        with pytest.raises(InputError, match=cause):
            call(x)


def test_the_log_posterior_is_the_likelihood_of_the_rows_times_the_prior():
    """A constant β with rows of its own has a closed form."""
    rows = np.random.default_rng(0).normal(-0.5, 0.3, 40)
    table = noisy_halo() | {"beta": rows, "beta_error": np.full(40, 0.3)}
    target = qpfit.fit(table, "constant", priors={"beta": stats.norm(-0.2, 0.1)}).log_posterior
    places = np.array([-0.55, -0.45, -0.4])
    true = [stats.norm(beta, 0.3).logpdf(rows).sum() + stats.norm(-0.2, 0.1).logpdf(beta) for beta in places]
    assert np.diff([target([beta]) for beta in places]) == pytest.approx(np.diff(true), abs=0.02)


def test_a_fit_that_varies_nothing_has_no_log_posterior():
    for result in (qpfit.fit(profiles.Plummer()), qpfit.fit(noisy_halo(), Anisotropy(0.1))):
        with pytest.raises(InputError, match="varies a parameter"):
            _ = result.log_posterior
