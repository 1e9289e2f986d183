"""`ssjax fit` and `ssjax stream`, in this process."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssjax as sj
from tests.cli.feeds import HEADER, LINES, TIMES, TRAIN, VALUES


def lines_of(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def feed(start=0, stop=None):
    return HEADER + "".join(LINES[start:stop])


@pytest.fixture
def whole(ssjax):
    return lines_of(ssjax("stream", "--train", TRAIN, feed=feed()))


def test_a_stream_is_causal_detection(whole):
    report = sj.detect(pd.Series(VALUES, TIMES, name="flow"), train=TRAIN)
    assert [(line["row"], line["time"]) for line in whole] == list(
        enumerate(t.isoformat() for t in TIMES)
    )
    assert {line["score"] for line in whole[:TRAIN]} == {None}
    np.testing.assert_allclose([line["score"] for line in whole[TRAIN:]], report.score[TRAIN:])
    found = [(e["row"], e["kind"], e["channels"]) for line in whole for e in line["events"]]
    assert found == [(150, "outlier", ["flow"]), (220, "level_shift", ["flow"])]


def test_fit_saves_a_detector_that_the_stream_goes_on_from(ssjax, whole):
    assert ssjax("fit", "-", "-o", "pump", feed=feed(0, TRAIN)).stdout == ""
    assert sj.load("pump").rows_seen == TRAIN
    before = Path("pump").read_bytes()
    assert lines_of(ssjax("stream", "pump", "--state", "state", feed=feed(TRAIN))) == whole[TRAIN:]
    assert (Path("pump").read_bytes(), sj.load("state").rows_seen) == (before, len(LINES))


def test_a_detector_saved_from_python(ssjax, whole):
    sj.save("pump", sj.Detector.fit(pd.Series(VALUES, TIMES, name="flow")[:TRAIN]))
    assert lines_of(ssjax("stream", "pump", feed=feed(TRAIN))) == whole[TRAIN:]
    sj.save("bare", sj.Detector.fit(VALUES[:TRAIN]))
    assert len(lines_of(ssjax("stream", "bare", feed=feed(TRAIN)))) == len(LINES) - TRAIN


def test_the_fit_remembers_how_the_file_was_written(ssjax):
    rows = [
        f"{t:%d/%m/%Y %H:%M};{v:.3f}\n".replace(".", ",")
        for t, v in zip(TIMES, VALUES, strict=True)
    ]
    ssjax("fit", "-", "-o", "pump", "--date-order", "dmy", feed="t;flow\n" + "".join(rows[:TRAIN]))
    (line,) = lines_of(ssjax("stream", "pump", feed=rows[TRAIN]))
    assert (dt.datetime.fromisoformat(line["time"]), line["alert"] < 0.5) == (TIMES[TRAIN], True)


@pytest.mark.parametrize("replay", [True, False])
def test_any_cut_gives_the_results_of_an_unbroken_run(ssjax, whole, replay):
    lines = []
    for stop in (30, TRAIN, 151, 152, 222, 222, len(LINES)):
        text = feed(0 if replay else len(lines), stop)
        lines += lines_of(ssjax("stream", "--train", TRAIN, "--state", "state", feed=text))
    assert lines == whole


def test_bad_rows_change_nothing_else(ssjax, whole):
    spoiled = feed(0, 120) + "oops\n2024-03-09,inf\n" + "".join(LINES[120:])
    result = ssjax("stream", "-q", "--train", TRAIN, feed=spoiled)
    assert lines_of(result) == whole
    assert [line[:16] for line in result.stderr.splitlines()] == [
        "Skipped line 122",
        "Skipped line 123",
        "Bad rows skipped",
    ]


def test_absurd_rows_do_not_end_the_stream(ssjax):
    absurd = [f"{TIMES[119]},1.7e308\n", f"{TIMES[119]},-1e200\n", "9999-01-01,20\n"]
    spoiled = feed(0, 120) + "".join(absurd + LINES[120:])
    lines = lines_of(ssjax("stream", "--train", TRAIN, feed=spoiled))
    assert len(lines) == len(LINES) + 3 and lines[120]["alert"] >= 0.5
    assert np.isfinite([line["score"] for line in lines[TRAIN:]]).all()


def test_an_event_that_is_open_at_the_end_is_told(ssjax):
    assert "Still open" in ssjax("stream", "--train", TRAIN, feed=feed(0, 151)).stderr


def test_a_file_that_is_no_detector_is_refused_and_kept(ssjax):
    sj.save("model", sj.Noise())
    assert "holds a Noise" in ssjax("stream", "model", feed=feed(), code=1).stderr
    Path("data.csv").write_text(feed())
    assert "not a file that" in ssjax("stream", "--state", "data.csv", feed=feed(), code=1).stderr
    assert Path("data.csv").read_text() == feed()
