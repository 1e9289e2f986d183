import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import ssjax as sj
from tests.detection.series import clean, coupled, eventful

VALUES = eventful()[0][:1420] + 4 * np.sin(np.arange(1420) * np.pi / 12)


@settings(max_examples=10)
@given(st.lists(st.integers(400, 1420), max_size=8))
def test_any_chunking_equals_the_batch_call(cuts):
    batch, detector, reports = sj.detect(VALUES, train=400), sj.Detector.fit(VALUES[:400]), []
    for first, stop in itertools.pairwise([400, *sorted(cuts), 1420]):
        detector, report = detector.update(VALUES[first:stop])
        reports.append(report)
    for name in ("score", "alert", "level"):
        joined = np.concatenate([getattr(report, name) for report in reports])
        np.testing.assert_array_equal(joined, getattr(batch, name)[400:])
    assert sum((report.events for report in reports), ()) + detector.pending == batch.events
    assert (detector.rows_seen, len(detector.pending)) == (1420, 1)


def test_an_alert_is_immediate_and_its_event_follows():
    detector, alerts, events = sj.Detector.fit(VALUES[:590]), [], {}
    for row in range(590, 630):
        detector, report = detector.update(VALUES[row])
        alerts += [row] * bool(report.alert[0] >= 0.5)
        events |= dict(zip(report.settled, report.events, strict=True))
        assert len(detector.pending) == (600 <= row < 624)
    assert alerts == [600]
    assert {row: event.row for row, event in events.items()} == {624: 600}


def test_scoring_learns_nothing():
    detector = sj.Detector.fit(VALUES[:400])
    before = jax.tree.map(np.copy, detector)
    first, second = detector.score(50.0), detector.score(50.0)
    assert first.score == second.score == detector.update(50.0)[1].score
    assert first.alert >= 0.5
    jax.tree.map(np.testing.assert_array_equal, before, detector)


def test_a_saved_detector_resumes_and_does_not_grow(tmp_path):
    detector = sj.Detector.fit(VALUES[:400]).update(VALUES[400:605])[0]
    sj.save(tmp_path / "detector.npz", detector)
    later, report = sj.load(tmp_path / "detector.npz").update(VALUES[605:])
    expected = detector.score(VALUES[605:])
    np.testing.assert_array_equal(report.score, expected.score)
    assert report.events == expected.events
    shapes = [[leaf.shape for leaf in jax.tree.leaves(x)] for x in (detector, later)]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-09", periods=500, freq="h", tz="America/New_York"),
        pd.period_range("1950-01", periods=500, freq="M"),
        np.datetime64("2020-01-01") + np.arange(500),
        0.5 * np.arange(500),
    ],
    ids=["zoned", "months", "numpy", "numbers"],
)
def test_an_event_keeps_its_time_across_calls(times):
    values = clean("noise", 500) + 15 * (np.arange(500) == 450)
    detector = sj.Detector.fit(values[:450], times=times[:450])
    detector = detector.update(values[450], times=times[450])[0]
    (event,) = detector.score(values[451:], times=times[451:]).events
    assert event.time == times[450]
    with pytest.raises(ValueError, match="need `times`"):
        detector.update(1.0)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(coupled(500), pd.date_range("2024-01-01", periods=500), list("abc"))
    detector = sj.Detector.fit(frame[:400])
    expected = detector.score(frame[400:]).score
    np.testing.assert_array_equal(detector.score(frame[list("cab")][400:]).score, expected)
    assert detector.score(frame.iloc[400]).score == expected[0]
    assert detector.score(frame.to_numpy()[400], times=frame.index[400]).score == expected[0]
    with pytest.raises(ValueError, match="lack the column 'b'"):
        detector.update(frame[["a", "c"]][400:])
    with pytest.raises(ValueError, match="had 3 channels"):
        detector.update([1.0, 2.0])
