"""A Parquet file is read by its types, and by what pandas recorded of its frame."""

import datetime as dt
import io
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ssjax.io.tables.options import Options
from ssjax.io.tables.read import parse_table
from tests.io.tables.test_tables import notes, read

X = [5.5, 3.25, 8.0, 1.5, 9.75, 2.0]
DAYS = pd.date_range("2025-03-01", periods=6)
FRAME = pd.DataFrame({"date": DAYS, "x": X})
BERLIN = ZoneInfo("Europe/Berlin")


def arrow(table, **settings):
    file = io.BytesIO()
    pq.write_table(pa.table(table), file, **settings)
    return file.getvalue()


def indexed(index):
    return pd.DataFrame({"x": X}, index=index).to_parquet()


@pytest.mark.parametrize("with_dates", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame[frame.x != 8],
        lambda frame: frame.sort_values("x"),
        lambda frame: pd.concat([frame, frame]),
        lambda frame: frame.set_axis(pd.Index([7, 3, 9, 1, 8, 2], name="id")),
        lambda frame: frame.set_axis(pd.MultiIndex.from_product([[4, 9], [1, 5, 6]])),
    ],
)
def test_an_index_is_never_a_channel(change, with_dates):
    frame = change(FRAME if with_dates else FRAME[["x"]])
    assert read(frame.to_parquet()).to_dict("list") == {"x": frame.x.tolist()}


@pytest.mark.parametrize("frequency", ["D", "2D", "W", "M", "Q-NOV", "Y", "h", "min"])
def test_periods_are_their_starts(frequency):
    periods = pd.period_range("2025-03-01", periods=6, freq=frequency)
    for content in (indexed(periods), FRAME.assign(date=periods).to_parquet()):
        assert read(content).index.tolist() == periods.to_timestamp().tolist()


def test_periods_from_an_older_pandas():
    described = '{"columns": [{"name": "t", "numpy_type": "period[A-DEC]"}]}'
    table = pa.table({"t": [55, 56], "x": X[:2]}).replace_schema_metadata({"pandas": described})
    assert read(arrow(table)).index.year.tolist() == [2025, 2026]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(1871, 1877, name="year"), range(1871, 1877)),
        (pd.RangeIndex(1871, 1877), range(1871, 1877)),
        (pd.Index([0.5, 0.75, 2, 3, 7, 9]), [0.5, 0.75, 2, 3, 7, 9]),
        (pd.Index([1, 2, 5, 10, 20, 50], name="depth"), [1, 2, 5, 10, 20, 50]),
        (pd.to_timedelta(range(10**9, 10**9 + 6), "s"), range(10**9, 10**9 + 6)),
        (pd.CategoricalIndex(DAYS), DAYS),
        (pd.Index(DAYS.date), DAYS),
        (pd.Index(DAYS.strftime("%Y-%m-%d")), DAYS),
        (pd.interval_range(DAYS[0], periods=6), DAYS),
        (pd.MultiIndex.from_arrays([[7] * 6, DAYS], names=["sensor", None]), DAYS),
        (pd.Index(list("abcdef")), range(6)),
        (pd.date_range("2025-03-01", periods=6, freq="ns"), None),
    ],
)
def test_each_kind_of_index(index, expected):
    frame = read(indexed(index))
    assert frame.to_dict("list") == {"x": X}
    assert frame.index.tolist() == list(index if expected is None else expected)


def test_an_index_of_dates_outranks_a_column_of_dates():
    frame = FRAME.set_axis(DAYS + pd.Timedelta(days=100))
    assert read(frame.to_parquet()).index.tolist() == frame.index.tolist()


def test_a_level_of_the_index_may_name_the_series():
    content = indexed(pd.MultiIndex.from_product([[4, 9], DAYS[:3]], names=["site", "date"]))
    series = parse_table(io.BytesIO(content), Options(by="site")).series
    assert {one.group: one.frame.x.tolist() for one in series} == {"4": X[:3], "9": X[3:]}


def test_levels_of_columns_are_joined():
    columns = pd.MultiIndex.from_tuples([("pump", "flow"), ("pump", "head"), ("rain", "")])
    frame = pd.DataFrame(np.c_[X, X, X], index=DAYS, columns=columns)
    assert list(read(frame.to_parquet())) == ["pump.flow", "pump.head", "rain"]


def test_zones_are_kept_or_given():
    hours = pd.date_range("2024-10-26 23:00", periods=6, freq="h", tz="UTC").tz_convert(BERLIN)
    assert read(indexed(hours)).index.tz == BERLIN
    assert str(read(indexed(hours), timezone="Asia/Tokyo").index.tz) == "Asia/Tokyo"
    local = read(indexed(hours.tz_localize(None)), timezone="Europe/Berlin")
    assert local.index.equals(hours)


@pytest.mark.parametrize("decimal", [None, ","])
def test_typed_numbers_ignore_the_decimal_mark_of_text(decimal):
    exact = [Decimal("5.126"), Decimal("1.250"), None]
    table = {"a": exact, "b": [5.126, 1.25, None], "c": ["5,1", "2,25", "1.250"]}
    expected = [[5.126, 5.126, 5.1], [1.25, 1.25, 2.25], [np.nan, np.nan, 1250]]
    np.testing.assert_array_equal(read(arrow(table), decimal=decimal), expected)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("code", ["-999.9", "-9999", "-inf"])
def test_a_missing_code_matches_in_the_precision_of_its_column(dtype, code):
    content = arrow({"x": np.array([1.5, float(code), 0.5], dtype)})
    np.testing.assert_array_equal(read(content, missing=code).x, [1.5, np.nan, 0.5])


@pytest.mark.parametrize("zone", [None, BERLIN])
def test_a_time_of_day_joins_whole_days_only(zone):
    days = DAYS.tz_localize(zone)
    later = days + pd.Timedelta(hours=7, minutes=30)
    for dates in (days, later):
        frame = read(arrow({"day": dates, "at": [dt.time(7, 30)] * 6, "x": X}))
        assert frame.index.tolist() == later.tolist()


def test_columns_that_are_not_numbers_are_named_for_what_they_are():
    table = {
        "flow": X[:2],
        "coded": pa.array(["7.5", "2.5"]).dictionary_encode(),
        "wait": [dt.timedelta(minutes=1), None],
        "on": [True, False],
        "list": [[1], [2]],
        "struct": [{"a": 1}, {"a": 2}],
        "blob": [b"\xff", b"\xfe"],
        "none": [None, None],
    }
    polars_file = io.BytesIO()
    pl.from_arrow(pa.table(table)).write_parquet(polars_file)
    for content in (arrow(table), polars_file.getvalue()):
        frame = read(content)
        np.testing.assert_array_equal(frame, [[5.5, 7.5, 60], [3.25, 2.5, np.nan]])
        for fact in ("on (true or false)", "list (nested", "blob (binary", "none (empty"):
            assert fact in notes(frame)
        assert read(content, columns="on").on.tolist() == [1, 0]
        for option in ("columns", "time"):
            with pytest.raises(ValueError, match="nested values"):
                read(content, **{option: "struct"})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"t": [DAYS[0], None, DAYS[2]], "x": X[:3]}, "Line 2: the time is missing"),
        ({"t": pa.array([0, 2**60], pa.timestamp("ms")), "x": X[:2]}, "Line 2.*years 1 to 9999"),
        ({"x": [1.5, np.inf, np.inf, 2], "y": X[:4]}, "Line 2, column x: 'inf' is infinite"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_refusals_name_the_cause(table, message):
    with pytest.raises(ValueError, match=message):
        read(arrow(table))


def test_spark_timestamps_do_not_wrap():
    dates = [dt.datetime(1600, 1, 1), dt.datetime(2400, 1, 1)]
    content = arrow({"t": dates, "x": X[:2]}, use_deprecated_int96_timestamps=True)
    assert read(content).index.tolist() == dates


def test_running_out_of_memory_is_not_called_damage(monkeypatch):
    def exhausted(*_):
        raise pa.ArrowMemoryError("malloc failed")

    monkeypatch.setattr(pq.ParquetFile, "read", exhausted)
    with pytest.raises(MemoryError):
        read(indexed(DAYS))
