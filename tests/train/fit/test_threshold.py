import math

import numpy as np
import pytest
from scipy import stats

from normocc.train._fit.threshold import (
    outlier_limit,
    pick_threshold,
    scores_needed,
    supported_rate,
    suspect_limit,
)


@pytest.mark.parametrize(("count", "rate"), [(99, 0.01), (399, 0.05), (19, 0.1), (75, 0.02)])
def test_with_enough_scores_the_rate_holds_for_any_distribution(count, rate):
    # A uniform score is its own quantile, so the mean threshold gives the false-alarm rate.
    scores = np.random.default_rng(0).random((3000, count))
    assert 1 - np.mean([pick_threshold(row, rate) for row in scores]) == pytest.approx(rate, rel=0.06)


def test_with_too_few_scores_the_threshold_is_extrapolated():
    scores = [1.0, 1.1, 0.9, 1.05, 0.95]
    assert scores_needed(0.01) == 99 and supported_rate(5) == 1 / 6
    assert max(scores) < pick_threshold(scores, 0.01) < pick_threshold(scores, 0.001) < 1.7
    assert pick_threshold([1.0, 1.001, 0.999, 1.0, 1.0], 0.02) > 1.08


@pytest.mark.parametrize("scores", [[1.0], [0.0, 0.0], [2.0] * 50])
def test_degenerate_scores_give_a_usable_threshold(scores):
    assert max(*scores, 1e-7) <= pick_threshold(scores, 0.01) * (1 + 1e-12) < math.inf


@pytest.mark.parametrize("count", [5, 20, 200])
def test_one_odd_score_is_a_suspect_and_the_rest_are_not(count):
    scores = np.append(np.random.default_rng(2).normal(1, 0.04, count - 1), 3.0)
    assert list(np.flatnonzero(scores > suspect_limit(scores))) == [count - 1]
    assert list(np.flatnonzero(scores > outlier_limit(scores))) == [count - 1]


@pytest.mark.parametrize(("count", "rate"), [(999, 0.002), (200, 0.02), (24, 0.02)])
@pytest.mark.parametrize(
    "logs",
    [stats.gumbel_r(0, 0.06), stats.t(3, 0, 0.06), stats.lognorm(0.6, 0, 0.1), stats.laplace(0, 0.06)],
    ids=["Gumbel", "Student", "log-normal", "Laplace"],
)
def test_leaving_out_outliers_keeps_the_rate_under_a_heavy_tail(logs, count, rate):
    thresholds = [pick_threshold(np.exp(row), rate) for row in logs.rvs((300, count), random_state=0)]
    assert 0.6 * rate < logs.sf(np.log(thresholds)).mean() < 1.7 * rate


def test_a_long_tail_of_good_scores_still_counts_toward_a_low_rate():
    generator = np.random.default_rng(0)
    scores = np.concatenate([generator.normal(1, 0.03, 800), 1 + generator.exponential(0.15, 200)])
    assert 0.04 > np.mean(scores > suspect_limit(scores)) > 0.01
    assert np.sum(scores > pick_threshold(scores, 0.002)) <= 3


def test_a_small_set_names_a_suspect_that_still_counts_toward_the_threshold():
    good = np.exp(stats.gumbel_r(0, 0.06).ppf((np.arange(24) + 0.5) / 24))
    scores = np.append(good, 1.45)
    assert good.max() < suspect_limit(scores) < 1.45 < outlier_limit(scores)
    many = np.repeat(scores, 5)
    assert suspect_limit(many) == pytest.approx(outlier_limit(many))


@pytest.mark.parametrize("rate", [0.02, 0.001, 0.00001])
def test_a_defect_among_few_scores_does_not_set_the_threshold_for_any_rate(rate):
    good = np.exp(stats.gumbel_r(0, 0.06).ppf((np.arange(60) + 0.5) / 60))
    assert pick_threshold([*good, 2.4], rate) == pytest.approx(pick_threshold(good, rate))
