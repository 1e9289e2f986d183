import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import ssjax as sj

labelled = st.lists(st.tuples(st.booleans(), st.integers(0, 5)), min_size=8, max_size=40).map(
    lambda pairs: (np.array([*pairs, (True, 2)])[:, 0] > 0, np.array([*pairs, (True, 2)])[:, 1])
)


@given(labelled)
def test_average_precision_is_the_mean_precision_at_each_anomalous_row(case):
    labels, scores = case
    expected = np.mean([labels[scores >= score].mean() for score in scores[labels]])
    assert sj.metrics.average_precision(labels, scores) == pytest.approx(expected)


def nab_by_definition(labels, alarms):
    def sigmoid(x):
        return -1 if x > 3 else 2 / (1 + math.exp(5 * x)) - 1

    edges = np.flatnonzero(np.diff(np.r_[0, labels, 0])).reshape(-1, 2)
    skip = int(0.15 * len(labels))
    rewards = {start: -1 for start, stop in edges if stop > skip}
    total = 0
    for row in np.flatnonzero(alarms[skip:]) + skip:
        start, stop = next((edge for edge in edges[::-1] if edge[0] <= row), (None, None))
        if start is None:
            total -= 0.11
        elif row < stop:
            reward = sigmoid((row - stop) / (stop - start)) / sigmoid(-1)
            rewards[start] = max(rewards[start], reward)
        else:
            total += 0.11 * sigmoid((row - stop + 1) / max(stop - start - 1, 1))
    return 100 * (total + sum(rewards.values()) + len(rewards)) / (2 * len(rewards))


@given(labelled)
def test_nab_score_matches_its_definition_at_every_threshold(case):
    labels, scores = case
    expected = [nab_by_definition(labels, scores >= threshold) for threshold in range(7)]
    found = [sj.metrics.nab_score(labels, scores, threshold=threshold) for threshold in range(7)]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert sj.metrics.nab_score(labels, scores) == pytest.approx(max(expected))


def test_a_corpus_shares_one_nab_threshold():
    labels = np.arange(100) // 10 == 5
    quiet, loud = 1.0 * (np.arange(100) == 50), 5 + 1.0 * (np.arange(100) == 50)
    assert sj.metrics.nab_score(labels, loud) == pytest.approx(100)
    assert sj.metrics.nab_score([labels, labels], [quiet, loud]) == pytest.approx(50)


def test_event_scores_count_each_incident_and_each_run_of_alarms_once():
    labels = [0, 1, 1, 1, 0, 0, 0, 1, 1, 0, 0, 0]
    alarms = [0, 0, 1, 1, 0, 1, 0, 0, 0, 1, 0, 0]
    assert sj.metrics.event_scores(labels, alarms) == pytest.approx((1 / 3, 1 / 2, 0.4, 1))
    assert sj.metrics.event_scores(labels, alarms, margin=1) == pytest.approx((2 / 3, 1, 0.8, 1.5))


def test_change_point_f1():
    assert sj.metrics.change_point_f1([], []) == 1
    assert sj.metrics.change_point_f1([50], [55]) == 1
    assert sj.metrics.change_point_f1([50], [56]) == 0.5
    assert sj.metrics.change_point_f1([50], [49, 51]) == pytest.approx(0.8)
    assert sj.metrics.change_point_f1([[50], [50, 80]], [50]) == pytest.approx(10 / 11)


def test_point_adjusted_f1_flatters_random_scores_and_says_so(rng):
    labels, scores = np.arange(20_000) % 2000 < 200, rng.random(20_000)
    with pytest.warns(UserWarning, match="Random scores"):
        assert sj.metrics.point_adjusted_f1(labels, scores) > 0.85
    with pytest.warns(UserWarning):
        found = sj.metrics.point_adjusted_f1([0, 1, 1, 0, 1], [1, 0, 1, 0, 0], threshold=1)
    assert found == pytest.approx(2 / 3)
    assert sj.metrics.average_precision(labels, scores) < 0.12


@pytest.mark.parametrize(
    ("labels", "scores", "message"),
    [([0, 0], [1, 2], "no anomalous"), ([0, 1], [1], "one length"), ([0, 1], [1, np.nan], "NaN")],
)
def test_bad_input(labels, scores, message):
    with pytest.raises(ValueError, match=message):
        sj.metrics.average_precision(labels, scores)
