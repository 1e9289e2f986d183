from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import ssjax as sj
from tests.detection.series import KINDS, clean, coupled, eventful, outline

both_modes = pytest.mark.parametrize("train", [None, 400], ids=["offline", "online"])
NILE = pd.read_csv(Path(__file__).parents[2] / "examples/data/nile.csv", index_col=0)


def test_the_nile_has_one_level_shift_at_1899():
    report = sj.detect(NILE)
    (event,) = report.events
    flow = NILE.iloc[:, 0]
    assert (event.kind, event.row, event.time) == ("level_shift", 28, 1899)
    assert event.size == pytest.approx(flow.loc[1899:].mean() - flow.loc[:1898].mean())
    assert event.channels == tuple(NILE.columns)
    assert np.flatnonzero(report.alert >= 0.5).tolist() == [28] == [report.score.argmax()]
    assert 0.9 <= np.mean((report.lower < report.data) & (report.data < report.upper)) < 1


@both_modes
def test_each_real_event_is_one_event_of_the_right_kind(train):
    values, truth = eventful()
    report = sj.detect(values, train=train)
    assert [event.kind for event in report.events] == [kind for kind, _, _ in truth]
    for event, (kind, row, size) in zip(report.events, truth, strict=True):
        assert abs(event.row - row) <= (12 if kind.endswith("change") else 0)
        assert event.size == pytest.approx(size, rel=0.4)
        assert event.probability > 0.9
    assert report.events[2].end_row == 1409
    assert np.sum(report.alert >= 0.5) == len(truth)


@pytest.mark.parametrize("kind", KINDS)
def test_clean_series_have_at_most_one_false_event_in_5000_rows(kind):
    assert len(sj.detect(clean(kind, 5500), train=500).events) <= 1
    assert len(sj.detect(clean(kind, 10_000)).events) <= 2


@settings(max_examples=8)
@given(st.integers(401, 1100), st.floats(-1e6, 1e6))
def test_the_future_changes_nothing_earlier(cut, change):
    values = eventful()[0][:1200] + 3 * np.sin(np.arange(1200) * np.pi / 6)
    other = np.where(np.arange(1200) < cut, values, change)
    first, second = sj.detect(values, train=400), sj.detect(other, train=400)
    for name in ("score", "alert", "level", "upper"):
        np.testing.assert_array_equal(getattr(first, name)[:cut], getattr(second, name)[:cut])


@both_modes
@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e9, 0), (1.8, 1e6)])
def test_units_do_not_matter(train, factor, offset):
    values = eventful()[0][:1500]
    first, second = (sj.detect(x, train=train) for x in (values, factor * values + offset))
    assert outline(first) == outline(second) != []
    sizes = [[event.size for event in report.events] for report in (first, second)]
    np.testing.assert_allclose(factor * np.array(sizes[0]), sizes[1], rtol=1e-5)
    np.testing.assert_allclose(first.score, second.score, atol=1e-5)


@both_modes
def test_a_float32_process_gets_the_same_answer(train):
    values = eventful()[0][:1100]
    with jax.enable_x64(False):
        narrow = sj.detect(values, train=train)
        assert not jax.config.jax_enable_x64
    wide = sj.detect(values, train=train)
    assert narrow.events == wide.events
    np.testing.assert_array_equal(narrow.score, wide.score)


@both_modes
def test_a_new_length_or_period_compiles_nothing(train, caplog):
    values = eventful()[0]
    sj.detect(values[:700], train=train)
    with jax.log_compiles():
        assert sj.detect(values[:1234] + np.arange(1234) % 7, train=train).events
    assert "Compiling" not in caplog.text


@both_modes
def test_one_outlier_does_not_hide_the_next(train):
    values, rows = clean("noise", 2000), [700, 900, 1200, 1500, 1800]
    values[rows] = [1e6, 10, -10, 10, 12]
    report = sj.detect(values, train=train)
    assert outline(report) == [("outlier", row) for row in rows]
    assert report.score.argmax() == 700


@pytest.mark.parametrize("train", [None, 24 * 12 * 4])
def test_a_nightly_spike_is_ordinary_and_one_at_noon_is_not(train):
    times = pd.date_range("2024-01-01", periods=24 * 12 * 14, freq="5min")
    values = clean("noise", len(times)) + 20 * ((times.hour == 2) & (times.minute == 0))
    values += 20 * (times == "2024-01-12 12:00")
    report = sj.detect(pd.Series(values, times), train=train)
    assert [event.time for event in report.events] == [pd.Timestamp("2024-01-12 12:00")]
    assert "a day" in report.description


def test_a_few_evenly_spaced_outliers_are_no_season():
    values = clean("noise", 1000) + 10 * (np.arange(1000) % 200 == 100)
    assert outline(sj.detect(values)) == [("outlier", row) for row in range(100, 1000, 200)]


def test_a_shift_is_not_learned_as_part_of_the_season():
    values = clean("seasonal", 3000) + 50 * (np.arange(3000) >= 1000)
    assert outline(sj.detect(values, train=500)) == [("level_shift", 1000)]


def test_rows_may_all_share_one_time():
    assert sj.detect(clean("noise", 100), times=np.zeros(100)).events == ()


def test_it_follows_months_of_drift_and_changing_noise():
    rows = np.arange(40_000)
    noise = 2 ** (2 * np.sin(rows * np.pi / 20_000))
    values = noise * clean("noise", rows.size) + 30 * np.sin(rows * np.pi / 40_000) ** 2
    values[30_000] += 12 * noise[30_000]
    found = outline(sj.detect(values, train=1000))
    assert ("outlier", 30_000) in found
    assert len(found) <= 3


def test_a_new_level_is_one_event_and_its_score_stays_above_the_old():
    values = clean("noise", 4000) + 4 * (np.arange(4000) >= 1000)
    report = sj.detect(values, train=500)
    assert outline(report) == [("level_shift", 1000)]
    assert report.score[1040] > report.score[500:1000].max()
    assert (
        report.score[1000:1100].mean() > report.score[2500:].mean() > report.score[500:1000].max()
    )


@both_modes
def test_higher_sensitivity_finds_more(train):
    values = clean("noise", 3000) + 4 * (np.arange(3000) % 500 == 499)
    counts = [len(sj.detect(values, train=train, sensitivity=s).events) for s in (0.01, 100)]
    assert counts[0] < counts[1]


@both_modes
def test_channels_are_ranked_and_a_broken_relation_is_seen(train):
    frame = pd.DataFrame(coupled(), columns=["inlet", "outlet", "fan"])
    frame.loc[700, ["inlet", "fan"]] += [9, 90]
    frame.loc[1000, ["inlet", "outlet"]] = [1.5, -1.5]
    frame.loc[1200:1300, "inlet"] = np.nan
    report = sj.detect(frame, train=train)
    first, second = report.events
    assert (first.row, second.row) == (700, 1000)
    assert {"inlet", "fan"} <= set(first.channels)
    assert first.channels[0] == "fan"
    assert second.channels[0] in ("inlet", "outlet")
    assert sum(first.shares) == pytest.approx(1)
    assert "1 latent factor." in report.description
    np.testing.assert_allclose(report.contributions.sum(1), report.score)


def test_offline_detection_sorts_by_time_and_answers_in_input_order(rng):
    order = rng.permutation(100)
    first, second = sj.detect(NILE), sj.detect(NILE.iloc[order])
    np.testing.assert_array_equal(second.score, first.score[order])
    assert (order[second.events[0].row], second.events[0].time) == (28, 1899)
    assert second.to_frame().index.equals(NILE.index[order])


@both_modes
def test_repeated_backward_and_missing_times(train):
    times = np.arange(1000) * 60 + 1_700_000_000
    times[500:] -= 600
    times[600:] += 86_400
    times[100] = times[99]
    values = clean("level", 1000) + 12 * (np.arange(1000) == 800)
    (event,) = sj.detect(values, times=times, train=train).events
    assert (event.row, event.time) == (800, times[800])


def test_a_separate_history_equals_training_rows():
    values = eventful()[0][:1100]
    joined, apart = sj.detect(values, train=400), sj.detect(values[400:], train=values[:400])
    np.testing.assert_array_equal(apart.score, joined.score[400:])
    assert [event.row + 400 for event in apart.events] == [event.row for event in joined.events]


ROWS = np.arange(600)
AWKWARD = {
    "constant": (np.full(600, 3.3), []),
    "line": (0.1 * ROWS, []),
    "square wave": (ROWS // 10 % 2, []),
    "constant, then a spike": (np.where(ROWS == 500, 7, 3), [("outlier", 500)]),
    "constant, then a step": (np.where(ROWS >= 500, 7, 3), [("level_shift", 500)]),
    "mostly zeros": (np.random.default_rng(0).poisson(0.05, 600), []),
    "mostly missing": (np.where(ROWS % 10, np.nan, clean("noise", 600)), []),
    "huge": (np.where(ROWS == 500, 9.9e37, clean("noise", 600)), [("outlier", 500)]),
}


@both_modes
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_series_get_a_sensible_report(train, name):
    values, events = AWKWARD[name]
    report = sj.detect(values, train=train)
    assert outline(report) == events
    for event in report.events:
        assert event.size == pytest.approx(values[500] - values[499], rel=1e-3)
    assert np.isfinite([report.score, report.alert, report.level[:, 0]]).all()


@both_modes
def test_empty_constant_and_binary_channels(train):
    values = np.stack([np.nan * ROWS, 0 * ROWS, np.random.default_rng(0).random(600) < 0.2], 1)
    values[520:, 1] = 5
    report = sj.detect(values, train=train)
    assert [(event.row, event.channels[0]) for event in report.events] == [(520, 1)]
    assert np.isfinite(report.contributions).all()
    assert "1 empty" in report.description


@pytest.mark.parametrize("train", [None, 8])
def test_very_short_series(train):
    values = clean("noise", 14) + 50 * (np.arange(14) == 10)
    assert outline(sj.detect(values, train=train)) == [("outlier", 10)]


@pytest.mark.parametrize("train", [None, 120], ids=["offline", "online"])
@pytest.mark.slow
def test_a_given_model_explains_what_it_knows_of(train):
    promotion = (np.arange(240) % 100 == 60) * 1.0
    values = clean("noise", 240) + 15 * promotion + 8 * (np.arange(240) >= 200)
    model = sj.LocalLevel(0.01) + sj.Regression(promotion[:, None]) + sj.Noise(1.0)
    report = sj.detect(values, train=train, model=model)
    assert outline(report) == [("level_shift", 200)]
    assert report.events[0].size == pytest.approx(8, abs=1)
    assert "Regression" in report.description


@both_modes
def test_a_given_method_runs_on_the_automatic_model(train):
    report = sj.detect(eventful()[0][:900], train=train, method=sj.ACM2())
    assert outline(report) == [("outlier", 600)]
    assert "ACM2" in report.description


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 2, 3], {}, "Too few rows"),
        ([], {}, "Too few rows"),
        (np.full(50, np.nan), {}, "Too few rows"),
        (np.zeros((9, 2, 2)), {}, "shape"),
        (["a"] * 9, {}, "real numbers"),
        (pd.DataFrame({"host": ["a"] * 9}), {}, "'host'"),
        ([*range(9), np.inf], {}, "infinite at row 9"),
        (ROWS, {"times": [1, 2]}, "one entry for each"),
        (ROWS, {"times": np.where(ROWS == 3, np.nan, ROWS)}, "missing or infinite at row 3"),
        (ROWS, {"train": 601}, "between 8 and"),
        (ROWS, {"train": 0.5}, "number of rows"),
        (ROWS, {"sensitivity": 0}, "above 0"),
        (ROWS, {"lookahead": 5}, "True or False"),
        (ROWS, {"holidays": ["2024-12-25"]}, "times are dates"),
        (ROWS, {"holidays": [3, 4]}, "must be dates"),
        (ROWS, {"holidays": ["Christmas"]}, "must be dates"),
        (ROWS, {"holidays": ["2024-12-25", None]}, "`holidays` is missing"),
        (ROWS, {"model": "level"}, "ssjax model"),
        (ROWS, {"method": sj.Kalman}, "a method such as"),
    ],
)
def test_mistakes_get_one_line(data, options, message):
    with pytest.raises(ValueError, match=message) as error:
        sj.detect(data, **options)
    assert "\n" not in str(error.value)


def test_merged_shifts_are_no_larger_than_the_series_moved(rng):
    """Four jumps against a steep fall add up to 60, but the series never moves that far."""
    values = -0.5 * np.arange(2000) + rng.normal(0, 0.3, 2000)
    for row in (1000, 1030, 1060, 1090):
        values[row:] += 15
    (event,) = sj.detect(values).events
    assert (event.row, event.end_row) == (1000, 1090) and 14 < event.size < 17


@both_modes
@pytest.mark.parametrize("value", [0.3, -1.0])
def test_a_sensor_that_sticks_inside_its_usual_range_is_one_event(train, value):
    values = clean("noise", 1000)
    values[600:700] = value
    (event,) = sj.detect(values, train=train).events
    assert event.kind == "variance_change" and abs(event.row - 600) <= 2
    assert event.size == pytest.approx(-1, abs=0.2)


@both_modes
def test_a_drop_to_a_flat_zero_is_reported_as_a_drop_at_its_own_rows(train):
    values = 100 + clean("noise", 1000)
    values[600:700] = values[900:915] = 0
    report = sj.detect(values, train=train)
    assert outline(report)[:2] == [("level_shift", 600), ("level_shift", 700)]
    assert [round(event.size, -1) for event in report.events[:2]] == [-100, 100]
    assert outline(report)[2:] == [("excursion", 900)]


def test_a_few_even_steps_are_shifts_and_no_season():
    report = sj.detect(clean("noise", 600) + 6 * (np.arange(600) // 100))
    assert outline(report) == [("level_shift", row) for row in range(100, 600, 100)]


def test_a_faint_shift_in_many_channels_is_one_event(rng):
    values = rng.normal(size=(1000, 12)) + 0.8 * (np.arange(1000) >= 600)[:, None]
    (event,) = sj.detect(values).events
    assert event.kind == "level_shift" and abs(event.row - 600) <= 3
