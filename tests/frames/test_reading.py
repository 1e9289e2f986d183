"""Values, labels and times come out the same from every library. Nothing here compiles."""

import datetime as dt
import subprocess
import sys
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
import xarray as xr
from dateutil import tz

from ssjax.frames.labels import label_codes
from ssjax.frames.precision import loses_variation
from ssjax.frames.read import read_values
from ssjax.frames.times import time_array
from ssjax.frames.zones import zone_name, zone_named

NAN = np.nan
DAYS = [dt.date(2024, 1, 1), dt.date(2024, 1, 2), dt.date(2024, 1, 4)]
DATES = np.array(DAYS, "datetime64[s]")

FROM_PANDAS = {
    "pandas": lambda frame: frame,
    "pandas, indexed": lambda frame: frame.set_index("when"),
    "pandas, indexed twice": lambda frame: frame.set_index("when", drop=False),
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas, in Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "polars, through Arrow": lambda frame: pl.from_arrow(pa.table(frame)),
    "Arrow": lambda frame: pl.from_pandas(frame).to_arrow(),
    "Arrow, from pandas": pa.table,
    "Arrow, indexed": lambda frame: pa.table(frame.set_index("when")),
    "Arrow batch": pa.RecordBatch.from_pandas,
    "xarray dataset": lambda frame: xr.Dataset(frame.set_index("when")),
    "xarray, time last": lambda frame: xr.DataArray(frame.set_index("when").astype(float)).T,
}


@pytest.mark.parametrize("form", FROM_PANDAS)
def test_an_untidy_table_reads_the_same_from_every_library(form, rng):
    for zone in [None, "UTC", "Europe/Berlin", dt.timezone(dt.timedelta(hours=-3))]:
        instants = np.datetime64("2024-03-30") + np.cumsum(rng.integers(1, 9, 20)).astype("m8[h]")
        when = pd.DatetimeIndex(instants).as_unit(rng.choice(["ms", "us", "ns"]))
        columns = {
            "when": when if zone is None else when.tz_localize("UTC").tz_convert(zone),
            "float": np.where(rng.random(20) < 0.3, NAN, rng.normal(size=20)),
            "count": rng.integers(0, 9, 20).astype(rng.choice(["u1", "i4", "i8"])),
            "flag": rng.random(20) < 0.5,
        }
        names = rng.permutation(list(columns)).tolist()
        kept = np.sort(rng.permutation(20)[:12])
        read = read_values(FROM_PANDAS[form](pd.DataFrame(columns)[names].iloc[kept]), "ys")
        names.remove("when")
        assert read.column_names == tuple(names)
        expected = np.column_stack([columns[name][kept] for name in names])
        np.testing.assert_array_equal(read.values, expected)
        np.testing.assert_array_equal(time_array(read.labels), instants[kept])
        assert (read.labels.tz is None) == (zone is None)


DECIMALS = [Decimal("5.126"), None, Decimal("0")]
MASKED = np.ma.array([5.126, 99, 0], mask=[0, 1, 0])


@pytest.mark.parametrize(
    "cells",
    [
        DECIMALS,
        pd.Series(DECIMALS),
        pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(9, 3))),
        pl.Series(DECIMALS),
        pa.array(DECIMALS),
        pa.chunked_array([[5.126], [None, 0]]),
        pa.array([5.126, None, 0]).dictionary_encode(),
        pd.Series([5.126, None, 0], dtype="Float64"),
        pd.Series([5.126, None, 0], dtype="category"),
        pd.Series([5.126, NAN, 0], dtype="Sparse[float]"),
        pd.array([5.126, None, 0]),
        [5.126, pd.NA, False],
        [5.126, np.ma.masked, 0],
        MASKED,
        list(MASKED[:, None]),
        [[cell] for cell in MASKED],
    ],
)
def test_decimals_and_every_kind_of_missing_cell(cells):
    np.testing.assert_array_equal(read_values(cells, "ys").values.ravel(), [5.126, NAN, 0])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_nulls_among_booleans_and_integers(library):
    table = library({"on": [True, None, False], "n": [1, None, 3], "none": [None] * 3, "d": DAYS})
    read = read_values(table, "ys")
    np.testing.assert_array_equal(read.values, [[1, 1, NAN], [NAN] * 3, [0, 3, NAN]])
    np.testing.assert_array_equal(time_array(read.labels), DATES)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "column",
    [
        ["a", None, "b"],
        ["1", "2", "3"],
        [dt.timedelta(1)] * 3,
        [dt.time(9)] * 3,
        [[1], [2], [3]],
        DAYS[::-1],
    ],
)
def test_a_column_that_is_no_channel_is_refused_by_name(library, column):
    with pytest.raises(ValueError, match="'odd'"):
        read_values(library({"day": DAYS, "y": [1.0, 2, 3], "odd": column}), "ys")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pl.Series(DAYS), "only dates"),
        (pl.LazyFrame({"y": [1.0]}), "collect"),
        ([1.0, np.datetime64(1, "ns")], "real numbers"),
        (np.ma.array(DATES), "real numbers"),
        (pd.DataFrame({"d": DATES, "y": 1.0}, index=DATES[::-1]), "dates in its index"),
        (xr.Dataset({"y": (("time", "x"), np.ones((2, 2)))}), "one dimension"),
    ],
)
def test_other_refusals_give_the_cause(data, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        read_values(data, "ys")


@pytest.mark.parametrize(
    ("times", "plain"),
    [
        (np.array([1, 2, 4], object), [1, 2, 4]),
        (pd.Series([1, 2.5, Decimal(4)]), [1, 2.5, 4]),
        (pd.Series([1, 2, 4], dtype="Int64"), [1, 2, 4]),
        (pl.Series([Decimal("1.5"), Decimal("2.5")]), [1.5, 2.5]),
        (np.array(["20240101", "20240102", "20240104"], object), DATES),
        (["2024-01-01", "2024-01-02", "2024-01-04"], DATES),
        (np.array([b"2024-01-01", b"2024-01-02", b"2024-01-04"]), DATES),
        (["2024-01-01T01:00+01:00", "2024-01-02T02:00+02:00", "2024-01-04T00:00Z"], DATES),
        (DAYS, DATES),
        (pa.array(DAYS), DATES),
        (pl.Series(DAYS).cast(pl.String), DATES),
        (pd.PeriodIndex(DAYS, freq="D"), DATES),
        (list(pd.PeriodIndex(DAYS, freq="D")), DATES),
        (xr.DataArray(DATES), DATES),
        ([dt.date(1500, 1, 1), dt.datetime(2400, 1, 1)], np.array(["1500", "2400"], "M8[s]")),
        (["1500-01-01", "2400-01-01"], np.array(["1500", "2400"], "M8[s]")),
        ([dt.timedelta(1), dt.timedelta(3)], np.array([1, 3], "m8[D]")),
    ],
)
def test_times_in_any_form_equal_their_plain_form(times, plain):
    found = time_array(times)
    assert found.dtype.kind == np.asarray(plain).dtype.kind
    np.testing.assert_array_equal(found, plain)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["2024.5", "2024.6"], "ISO 8601"),
        (["1", "2"], "ISO 8601"),
        (["01/02/2024", "02/02/2024"], "ISO 8601"),
        (["2024-01-01T00:00", "2024-01-01T01:00Z"], "some have none"),
        ([1, None], "missing or infinite at row 1"),
        ([DAYS[0], pd.NaT], "missing or infinite at row 1"),
        (pl.Series([DAYS[0], None]), "missing or infinite at row 1"),
        (np.ma.array([1, 2], mask=[0, 1]), "missing or infinite at row 1"),
    ],
)
def test_doubtful_times_are_refused(times, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        time_array(times)


def test_equal_labels_have_equal_codes():
    in_zone = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Asia/Tokyo").as_unit("ns")
    for labels in [in_zone, pd.Index(DAYS), pd.Index(map(str, DAYS))]:
        np.testing.assert_array_equal(label_codes(labels).codes, label_codes(DATES).codes)


@pytest.mark.parametrize(
    "zone",
    [
        dt.UTC,
        dt.timezone(dt.timedelta(hours=1), "CET"),
        zoneinfo.ZoneInfo("America/New_York"),
        pytz.utc,
        pytz.FixedOffset(-210),
        pytz.timezone("Europe/Berlin"),
        tz.tzutc(),
        tz.tzoffset("IST", 19800),
        tz.gettz("America/Argentina/Buenos_Aires"),
        tz.gettz("Europe/Berlin"),
    ],
    ids=str,
)
def test_a_zone_keeps_its_clock_through_text(zone):
    for month in (1, 7):
        instant = dt.datetime(2024, month, 1, tzinfo=dt.UTC)
        again = instant.astimezone(zone_named(zone_name(zone)))
        assert again.utcoffset() == instant.astimezone(zone).utcoffset()


def test_lost_variation_is_told_from_harmless_rounding(rng):
    rows = np.arange(5000)
    noise = rng.normal(size=5000)
    lost = {
        "offset": 5.4e6 + 0.02 * noise,
        "short": 5.4e6 + 0.02 * noise[:10],
        "steep trend": 5.4e6 + 10.3 * rows + 0.02 * noise,
        "gaps": np.where(rows % 2, NAN, 5.4e6 + 0.02 * noise),
        "one channel": np.column_stack([noise, 5.4e6 + 0.02 * noise]),
        "later half": 5.4e6 * (rows > 2500) + 0.02 * noise,
        "counter": 10**10 + np.cumsum(rng.poisson(3, 5000)),
        "rare moves": 5.4e6 + 0.02 * (noise > 2),
    }
    kept = {
        "noise": noise,
        "tiny": 1e-20 * noise,
        "mild offset": 1e4 + noise,
        "constant": np.full(50, 0.1),
        "line": np.linspace(0, 1, 5000),
        "smooth": np.sin(rows / 5000),
        "rounded": np.round(20 + noise, 1),
        "exact integers": 10**7 + rng.poisson(3, 5000),
        "outlier": np.where(rows == 3, 1e12, noise),
        "all missing": np.full(9, NAN),
        "one row": noise[:1],
    }
    found = [name for name, ys in (lost | kept).items() if loses_variation(ys, np.float32)]
    assert found == list(lost)
    assert not loses_variation(lost["offset"], np.float64)


def test_arrays_import_no_frame_library():
    code = (
        "import sys, numpy as np, ssjax as sj\n"
        "model = sj.Regression(np.ones(3)) + sj.Noise(1.0)\n"
        "sj.filter(model, np.ones(3), times=np.arange(3).astype('M8[s]'))\n"
        "print(*{'pandas', 'polars', 'pyarrow', 'xarray', 'narwhals'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
