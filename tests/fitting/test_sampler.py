"""The sampler, on densities whose answers are known."""

import numpy as np
import pytest
from scipy import stats

from qpfit.fitting.coordinate_prior import CoordinatePrior, PriorVariable
from qpfit.fitting.marginals import Marginals
from qpfit.fitting.posterior import sampler
from qpfit.fitting.posterior.emulator import Emulator
from qpfit.numerics.mixtures import StudentMixture
from qpfit.numerics.weights import pareto_smoothed


def explore(log_density, *others):
    return sampler.explore(lambda point: (log_density(point), []), Emulator(), *others)


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setenv("QPFIT_NUM_THREADS", "1")


@pytest.fixture(params=["weights", "chain"])
def either_method(request, monkeypatch):
    if request.param == "chain":
        for name in ("FEWEST_BEFORE_CHAIN", "MOST_DRAWS"):
            monkeypatch.setattr(f"qpfit.fitting.posterior.sampler.{name}", 0)


def test_separate_peaks_are_weighed_and_their_tails_reached(either_method):
    rng, centres = np.random.default_rng(0), np.array([[-15.0, 0, 0], [15, 5, 0]])

    def log_density(point):
        return np.logaddexp.reduce(np.log([0.2, 0.8]) - np.sum((point - centres) ** 2, axis=1) / 2)

    guess = StudentMixture.of_groups([centre + 0.6 * rng.normal(size=(200, 3)) for centre in centres])
    chain = explore(log_density, guess, 2000, 4000, rng, False)
    assert chain.converged and np.mean(chain.draws[:, 0] < 0) == pytest.approx(0.2, abs=0.03)
    assert stats.kstest(chain.draws[:, 2], "norm").statistic < 0.04


def test_a_skewed_tail_is_filled():
    """Gamma(3) has a variance of 3, and its curvature at the peak gives 2."""

    def log_density(point):
        return np.sum(2 * np.log(point) - point) if point.min() > 0 else -np.inf

    variances = []
    for rng in map(np.random.default_rng, range(20)):
        guess = StudentMixture.of_groups([rng.normal(2, np.sqrt(2), (200, 6))])
        variances.append(explore(log_density, guess, 400, 2000, rng, False).draws.var(axis=0).mean())
    assert np.mean(variances) == pytest.approx(3, abs=0.08)


def test_a_thin_curved_ridge_with_a_wall_is_sampled(monkeypatch):
    """Four loose coordinates fix two others to 7%. The wall halves the first one's Gaussian."""

    def evaluate(x):
        residuals = 15 * (x[4:] - [x[0] ** 2 / 2 + np.sin(x[1]), x[2] * np.tanh(x[3] / 2)])
        return -(x[:4] @ x[:4] + residuals @ residuals + 1e4 * min(x[0], 0) ** 2) / 2, [residuals]

    monkeypatch.setattr(sampler, "HOPELESS", 1)
    rng = np.random.default_rng(0)
    guess = StudentMixture.of_groups([rng.normal(size=(200, 6))])
    found = sampler.explore(evaluate, Emulator([np.arange(4)]), guess, 400, 2000, rng, False)
    assert found.converged and stats.kstest(found.draws[:, 0], "halfnorm").statistic < 0.06
    assert found.draws[:, 1:4].std(axis=0) == pytest.approx(1, abs=0.1)


def test_many_dimensions(either_method):
    rng = np.random.default_rng(0)
    found = explore(lambda x: -x @ x / 2, StudentMixture.of_groups([rng.normal(size=(400, 25))]), 200, 1000, rng, False)
    assert found.converged and found.draws.var() == pytest.approx(1, abs=0.06)


def test_an_interrupted_run_prints_nothing(either_method, capsys):
    rng, calls = np.random.default_rng(0), []

    def log_density(point):
        calls.append(point)
        if len(calls) > 500:
            raise KeyboardInterrupt
        return -point @ point / 2

    with pytest.raises(KeyboardInterrupt):
        explore(log_density, StudentMixture.of_groups([rng.normal(size=(200, 3))]), 100, 10, rng, False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_of_the_weights_is_measured(shape):
    weights = stats.genpareto(shape).rvs(100_000, np.random.default_rng(0))
    assert pareto_smoothed(np.log(weights))[1] == pytest.approx(shape, abs=0.12)


def test_marginals_with_bounded_and_skewed_priors_match_brute_force():
    priors = {
        0: CoordinatePrior.flat(0, 5),
        1: CoordinatePrior(0.5, 1, -1, 1, True, variable=PriorVariable.EXPONENTIAL),
    }
    centre, likelihood = np.array([-0.3, 0.2]), np.array([[1, 0.5], [0.5, 1]])
    grid = np.stack(np.meshgrid(np.linspace(0, 5, 1000), np.linspace(-1, 1, 1000), indexing="ij"), axis=-1)
    density = stats.multivariate_normal(centre, likelihood).pdf(grid) * np.exp(grid[..., 1])
    best = np.array([0, 0.35])
    found = Marginals.near(best, centre - best, likelihood, priors)
    draws = found.draws(4000, np.random.default_rng(0))
    for k, places in enumerate((grid[:, 0, 0], grid[0, :, 1])):
        true = np.interp([0.15865, 0.84135], np.cumsum(density.sum(axis=1 - k)) / density.sum(), places)
        assert found.intervals[k] == pytest.approx(true, abs=0.04)
        assert np.percentile(draws[:, k], [15.865, 84.135]) == pytest.approx(true, abs=0.04)
