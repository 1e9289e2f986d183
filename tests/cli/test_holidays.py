"""--holidays and --lookahead."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssjax as sj
from ssjax.io.holidays import read_holiday_file
from ssjax.io.tables.options import Options

DAYS = pd.date_range("2023-01-01", periods=400, name="day")
HOLIDAYS = ["2023-04-07", "2023-12-25"]


@pytest.fixture
def sales(ssjax):
    values = np.random.default_rng(0).normal(size=400).round(3) - 30 * DAYS.isin(
        pd.DatetimeIndex(HOLIDAYS)
    )
    values[380] += 15
    series = pd.Series(values, DAYS, name="sales")
    series.to_csv("sales.csv")
    Path("days.txt").write_text("\n".join(HOLIDAYS))
    return series


def test_detect_takes_holidays_and_lookahead(ssjax, sales):
    options = ["--holidays", "days.txt", "--train", 200, "--lookahead", "--scores", "scores.csv"]
    events = json.loads(ssjax("detect", "sales.csv", "--json", *options).stdout)["events"]
    assert [event["row"] for event in events] == [380]
    expected = sj.detect(sales, train=200, holidays=HOLIDAYS, lookahead=True).score
    np.testing.assert_allclose(pd.read_csv("scores.csv")["score"], expected, rtol=1e-6)


@pytest.mark.parametrize("given_to", ["fit", "fitted stream", "training stream", "nothing"])
def test_a_stream_sets_holidays_aside(ssjax, sales, given_to):
    lines = Path("sales.csv").read_text().splitlines(keepends=True)
    option = ["--holidays", "days.txt"]
    if given_to == "training stream":
        ssjax("stream", "--state", "saved", *option, feed="".join(lines[:50]))
        result = ssjax("stream", "--state", "saved", feed="".join(lines))
    else:
        ssjax("fit", "-", "-o", "saved", *option * (given_to == "fit"), feed="".join(lines[:201]))
        later = "".join(lines[201:])
        result = ssjax("stream", "saved", *option * (given_to == "fitted stream"), feed=later)
    records = map(json.loads, result.stdout.splitlines())
    alarms = [record["row"] for record in records if (record["alert"] or 0) >= 0.5]
    assert alarms == ([358, 380] if given_to == "nothing" else [380])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffHolidays\r\n\r\nname;date\r\nGood Friday;07.04.2023\r\nChristmas;25.12.2023\r\n",
        '# ours\ndate,name\n"April 7, 2023","Friday, Good"\n"December 25, 2023",Christmas\n',
        "20231225\n20230407\n20231225\n",
        "2023-04-07 Good Friday\n2023-12-25T00:00:00+09:00\n",
    ],
)
def test_holiday_files_are_read_as_people_write_them(text, tmp_path):
    (tmp_path / "days").write_bytes(text.encode())
    assert read_holiday_file(tmp_path / "days", Options()).astype(str).tolist() == HOLIDAYS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date\n", "no dates"),
        ("2023-04-07\n2023-12\n", "Line 2"),
        ("2023-02-30\n2023-12-25\n", "Line 1"),
        ("2023-12-24,2023-12-26\n", "several dates"),
        ("01/05/2023\n03/10/2023\n", "--date-order"),
    ],
)
def test_a_doubtful_holiday_file_is_refused(ssjax, sales, text, message):
    Path("days.txt").write_text(text)
    assert message in ssjax("detect", "sales.csv", "--holidays", "days.txt", code=1).stderr
