"""What the score ranks first, and which incidents raise an alarm."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

import ssjax as sj
from tests.detection.series import beats, clean, outline

average_precision = sj.metrics.average_precision


@pytest.mark.parametrize(
    "options", [{}, {"train": 400}, {"train": 400, "lookahead": True}], ids=str
)
@pytest.mark.parametrize("width", [1, 4])
def test_a_spike_leaves_no_afterglow(options, width):
    sizes = np.zeros(1000)
    sizes[500 : 500 + width] = 200
    sizes[[650, 800, 900]] = 8
    report = sj.detect(clean("noise", 1000) + sizes, **options)
    assert average_precision(sizes[400:] > 0, report.score[400:]) == 1


@pytest.mark.parametrize("kind", ["trend", "walk"])
def test_a_series_that_leaves_its_training_range_as_expected_scores_no_higher(kind):
    values = clean(kind, 4000) + 10 * (np.arange(4000) == 600)
    score = sj.detect(values, train=400).score
    assert score[400:].argmax() == 200
    assert np.median(score[3000:]) < 2 * np.median(score[:400])


def broken_relation(seed):
    """Three channels that share a slow factor, and the rows in which the second is 7 too high."""
    random = np.random.default_rng(seed)
    factor = lfilter([1], [1, -0.99], random.normal(size=3000))
    values = np.outer(factor, [1, 0.8, -1.2]) + random.normal(size=(3000, 3))
    is_broken = (np.arange(3000) >= 1800) & (np.arange(3000) < 2600)
    values[is_broken, 1] += 7
    return values, is_broken


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_score_stays_high_while_a_relation_is_broken(seed, lookahead):
    values, is_broken = broken_relation(seed)
    values[1200:1500, 2] = np.nan
    report = sj.detect(values, train=1000, lookahead=lookahead)
    assert average_precision(is_broken[1000:], report.score[1000:]) > 0.97
    assert report.contributions[is_broken].sum(axis=0).argmax() == 1


def test_offline_a_broken_relation_usually_ranks_first():
    """With no rows known to be ordinary, it depends on finding the shift in its own channel."""
    cases = map(broken_relation, range(5))
    found = [average_precision(rows[1000:], sj.detect(y).score[1000:]) for y, rows in cases]
    assert np.median(found) > 0.97


def test_a_switch_that_once_takes_a_third_value_does_not_raise_the_score_for_good(rng):
    values = np.column_stack([rng.normal(size=(1500, 2)), rng.random(1500) < 0.2])
    values[600, 2] = 0.5
    score = sj.detect(values, train=400).score
    assert np.median(score[1200:]) < 1.3 * np.median(score[400:600])


def test_a_constant_channel_counts_for_as_long_as_it_is_off_its_value(rng):
    values = np.column_stack([rng.normal(size=(3000, 2)), np.arange(3000) >= 600])
    parts = sj.detect(values, train=400).contributions
    assert parts[2500:, 2].mean() > 0.05 * parts[2500:].sum(axis=1).mean()


def test_in_spiky_noise_two_high_rows_alarm_where_one_does_not():
    values = clean("heavy", 3000)
    values[[1500, 2500, 2501]] = 14
    assert np.flatnonzero(sj.detect(values, train=1000).alert >= 0.5).tolist() == [2501]


def test_a_repeated_incident_alarms_each_time_and_a_new_kind_ranks_above_it(rng):
    rows = 450 + np.cumsum(rng.integers(30, 150, 12))
    values = clean("noise", 2200)
    values[rows] += 15
    values[2100] -= 8
    report = sj.detect(values, train=400)
    assert np.flatnonzero(report.alert >= 0.5).tolist() == [*rows, 2100]
    assert report.alert[2100] > report.alert[rows[-1]]


def test_spikes_that_training_showed_are_ordinary(rng):
    values = clean("noise", 2200)
    values[np.cumsum(rng.integers(20, 80, 35))] += 15
    assert sj.detect(values, train=500).events == ()


@pytest.mark.slow
def test_the_odd_beat_is_found():
    false_events = 0
    for seed in range(3):
        values, is_odd = beats(seed)
        causal = sj.detect(values, train=2000)
        centred = sj.detect(values, train=2000, lookahead=True)
        for report in (causal, sj.detect(values)):
            assert [event.kind for event in report.events if is_odd[event.row]] == ["excursion"]
            assert "Shapes" in report.description
            false_events += len(report.events) - 1
        assert average_precision(is_odd[2000:], centred.score[2000:]) > 0.8
        assert centred.events == causal.events
        np.testing.assert_allclose(centred.contributions.sum(axis=1), centred.score)
    # In 30,000 rows, of which one in 10,000 may be.
    assert false_events <= 3


def test_a_season_that_keeps_time_needs_no_shapes():
    assert "Shapes" not in sj.Detector.fit(clean("seasonal", 1000)).description


def test_shapes_stream_bit_for_bit_and_skip_gaps(tmp_path):
    values, _ = beats()
    values[2500] = values[3000:3040] = np.nan
    kept = np.delete(np.arange(values.size), slice(3500, 3550))
    values = values[kept]
    batch = sj.detect(values, times=kept, train=2000)
    assert len(outline(batch)) == 1
    detector = sj.Detector.fit(values[:2000], times=kept[:2000])
    scores = []
    for first, stop in itertools.pairwise([2000, 2001, 2001, 2004, 2501, 3020, 3501, kept.size]):
        sj.save(tmp_path / "saved", detector)
        saved = sj.load(tmp_path / "saved")
        detector, report = saved.update(values[first:stop], times=kept[first:stop])
        scores.append(report.score)
    np.testing.assert_array_equal(np.concatenate(scores), batch.score[2000:])
