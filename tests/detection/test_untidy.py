"""Series as loggers and exports leave them. Each has one spike, which is all that is news."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssjax as sj
from tests.detection.series import clean, outline

both_modes = pytest.mark.parametrize("train", [None, 400], ids=["offline", "online"])
ROWS = np.arange(900)
SPIKE = 12.0 * (ROWS == 700)
VALUES = clean("noise", 900) + SPIKE


@both_modes
@pytest.mark.parametrize("last_before", [200, 500])
@pytest.mark.parametrize("drift", [0, 0.02])
def test_an_enormous_gap_in_a_trend(train, last_before, drift):
    dts = np.where(last_before + 1 == ROWS, 1e8, 1)
    times = np.cumsum(dts)
    slope = 1 + drift * clean("walk", 900)
    values = np.cumsum(slope * dts) + VALUES
    report = sj.detect(values, times=times, train=train)
    assert outline(report) == [("outlier", 700)]
    assert np.isfinite([report.level, report.upper]).all()


@both_modes
def test_rows_that_come_in_bursts_have_the_seasons_of_the_clock(train):
    hours = ROWS // 3
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours * 3600_000 + ROWS % 3 * 5, "ms")
    report = sj.detect(pd.Series(VALUES + 5 * np.sin(np.pi * hours / 12), times), train=train)
    assert outline(report) == [("outlier", 700)]
    assert "a day (24 steps)" in report.description


@both_modes
def test_rows_that_were_delivered_twice_count_once(train):
    once = sj.detect(VALUES, train=train)
    twice = sj.detect(VALUES.repeat(2), times=ROWS.repeat(2), train=train and 2 * train)
    assert twice.description == once.description
    assert outline(twice) == [("outlier", 1400)]
    assert twice.events[0].size == pytest.approx(once.events[0].size, rel=0.02)


def test_equal_counts_at_one_time_are_no_copies(rng):
    counts = rng.poisson(0.3, 900)
    assert sj.detect(counts, times=ROWS // 10).level.mean() == pytest.approx(counts.mean(), 0.05)


def test_one_time_far_in_the_past_does_not_move_a_trend():
    times = np.where(ROWS == 600, -1e6, ROWS)
    assert outline(sj.detect(ROWS + VALUES, times=times, train=400)) == [("outlier", 700)]


def test_copies_and_late_rows_stream_bit_for_bit(tmp_path):
    rows = np.r_[:500, 499, 500, 502, 501, 503:900]
    values = (VALUES + 0.5 * ROWS)[rows]
    detector = sj.Detector.fit(values[:400], times=rows[:400])
    scores = []
    for first, stop in itertools.pairwise([400, 500, 500, 501, 503, 504, rows.size]):
        sj.save(tmp_path / "saved", detector)
        saved = sj.load(tmp_path / "saved")
        detector, report = saved.update(values[first:stop], times=rows[first:stop])
        scores.append(report.score)
    batch = sj.detect(values, times=rows, train=400)
    np.testing.assert_array_equal(np.concatenate(scores), batch.score[400:])


def test_a_wild_last_training_row_raises_no_alarm_after_it():
    assert outline(sj.detect(VALUES + 1e6 * (ROWS == 399), train=400)) == [("outlier", 700)]


@pytest.mark.parametrize(("level", "kind"), [(20, "level_shift"), (0, "variance_change")])
def test_a_machine_that_starts_idle_is_reported_where_it_wakes(level, kind):
    report = sj.detect(np.where(ROWS < 450, 0, level + VALUES))
    assert outline(report) == [(kind, 450), ("outlier", 700)]
    assert report.events[0].size > 0


@pytest.mark.parametrize("pattern", [ROWS % 60, 6 * np.sin(np.pi * ROWS / 12)], ids=["saw", "sine"])
def test_a_season_without_noise_is_no_beat(pattern):
    report = sj.detect(pattern + SPIKE)
    assert outline(report) == [("outlier", 700)] and "Shapes" not in report.description


def test_a_channel_that_starts_late_is_judged_by_its_own_noise(rng):
    values = np.column_stack([VALUES, rng.normal(size=(900, 2))])
    values[:650, 2] = np.nan
    assert outline(sj.detect(values)) == [("outlier", 700)]


@both_modes
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_values_whose_squares_overflow(train):
    assert outline(sj.detect(1e300 * VALUES, train=train)) == [("outlier", 700)]
