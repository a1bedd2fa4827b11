import numpy as np
from scipy import stats

from qpfit.numerics.thinning import representative


def test_each_column_of_few_draws_is_spread_like_its_distribution():
    rng, chosen, at_random = np.random.default_rng(0), [], []
    for _ in range(30):
        draws = rng.normal(size=(1000, 12))
        rows = representative(draws, 40)
        assert len(set(rows)) == 40
        chosen.append(stats.kstest(draws[rows], "norm").statistic)
        at_random.append(stats.kstest(draws[:40], "norm").statistic)
    assert np.mean(chosen) < 0.6 * np.mean(at_random)


def test_a_column_that_was_not_matched_keeps_its_width():
    rng, widths = np.random.default_rng(1), []
    for _ in range(60):
        draws = rng.normal(size=(1000, 9))
        widths.append(np.std(draws[representative(draws, 40)].sum(axis=1) / 3, ddof=1))
    assert abs(np.mean(widths) - 1) < 0.04


def test_one_draw_or_all_of_them():
    draws = np.random.default_rng(2).normal(size=(101, 1))
    assert draws[representative(draws, 1), 0] == np.median(draws)
    assert list(representative(draws, 101)) == list(range(101))
