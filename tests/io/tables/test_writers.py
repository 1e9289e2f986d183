"""One table, written by each library, reads back the same or is refused with the cause."""

import csv
import datetime as dt
import io
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import pytz

from ssjax.io.tables.options import Options
from ssjax.io.tables.read import parse_table
from tests.io.tables.test_tables import read

ZONES = [None, None, dt.UTC, ZoneInfo("Europe/Berlin"), pytz.timezone("America/New_York")]
ZONES += [pytz.FixedOffset(330)]
LABELS = ["plain", "Acme Ltd\nSpringfield, 12345", "see\n// later", "# 4", 'a "b"; c', "é\t1|2"]
DTYPES = {
    "float64": lambda x: x / 1000,
    "float32": lambda x: (x / 8).astype("float32"),
    "Float64": lambda x: (x / 1000).astype("Float64"),
    "Int32": lambda x: x.astype("Int32"),
    "decimal": lambda x: x.map(lambda n: None if np.isnan(n) else Decimal(int(n)).scaleb(-3)),
}


def random_table(rng):
    """A frame with a column of dates, one of labels and two of values, in any order."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    rows = rng.integers(8, 25)
    step = pd.Timedelta(pick(["1h", "1D", "90s"]))
    start = pd.Timestamp("2024-10-26 20:00", tz="UTC")
    dates = pd.DatetimeIndex(start + step * np.cumsum(rng.integers(1, 3, rows)))
    columns = {
        "date": dates.tz_convert(pick(ZONES)).as_unit(pick(["ms", "us", "ns"])),
        "label": pd.Series(["plain", *rng.choice(LABELS, rows - 1)], dtype=pick([str, "category"])),
    }
    for name in ("flow", "rain, mm"):
        whole = pd.Series(rng.integers(-9000, 9000, rows), dtype=float)
        whole[rng.integers(1, rows)] = np.nan
        columns[name] = DTYPES[pick(list(DTYPES))](whole)
    frame = pd.DataFrame(columns)[rng.permutation(list(columns))]
    if rng.random() < 0.15:
        frame.loc[rows // 2, "date"] = pd.NaT
    return frame


def with_odd_index(frame, rng):
    """The same rows, as pandas may hold them after some work."""
    rows = len(frame)
    choices = [
        frame,
        frame.set_axis(np.sort(rng.choice(100, rows, replace=False))),
        frame.set_axis(rng.permutation(rows)),
        frame.set_axis(np.arange(rows) % 5),
        frame.set_index("date"),
        frame.set_index("date").rename_axis(None),
        frame.set_index(["label", "date"]),
        frame[::-1],
    ]
    return choices[rng.integers(len(choices))]


def with_csv_module(frame, file, rng):
    text = io.StringIO()
    quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][rng.integers(2)]
    writer = csv.writer(text, delimiter=",;\t"[rng.integers(3)], quoting=quoting)
    writer.writerow(frame.columns)
    writer.writerows(frame.astype(object).where(frame.notna(), "").to_numpy())
    file.write(text.getvalue().encode())


def as_arrow(frame):
    return pa.Table.from_pandas(frame.astype({"label": str})).replace_schema_metadata()


def as_polars(frame):
    if str(frame.date.dt.tz).startswith("pytz.FixedOffset"):
        frame = frame.assign(date=frame.date.dt.tz_convert("UTC"))  # polars has named zones only.
    return pl.from_arrow(as_arrow(frame)).with_columns(pl.col("label").cast(pl.Categorical))


def with_excel(engine):
    def write(frame, file, rng):
        with_odd_index(frame, rng).to_excel(file, engine=engine)

    return write


WRITERS = {
    "pandas Parquet": lambda frame, file, rng: with_odd_index(frame, rng).to_parquet(file),
    "pandas CSV": lambda frame, file, rng: with_odd_index(frame, rng).to_csv(file),
    "polars Parquet": lambda frame, file, rng: as_polars(frame).write_parquet(file),
    "polars CSV": lambda frame, file, rng: as_polars(frame).write_csv(file),
    "Arrow Parquet": lambda frame, file, rng: pq.write_table(as_arrow(frame), file),
    "Arrow CSV": lambda frame, file, rng: pyarrow.csv.write_csv(as_arrow(frame), file),
    "csv module": with_csv_module,
    "openpyxl": with_excel("openpyxl"),
    "xlsxwriter": with_excel("xlsxwriter"),
}


def instants(times):
    return pd.DatetimeIndex(times).as_unit("us").asi8.tolist()


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seed", range(25))
def test_one_table_reads_back_from_every_writer(writer, seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng)
    if writer in ("openpyxl", "xlsxwriter") and table.date.dt.tz:
        table["date"] = table.date.dt.tz_convert(None)  # A workbook has no zones.
    file = io.BytesIO()
    WRITERS[writer](table, file, rng)
    content = file.getvalue()

    if table.date.isna().any() and table[table.date.isna()].count(axis=1).item() > 1:
        with pytest.raises(ValueError, match=r"Line \d+: the time is missing"):
            read(content)
        return
    table = table.dropna(subset="date")
    frame = read(content)
    values = table.drop(columns=["date", "label"])
    assert list(frame) == list(values)
    np.testing.assert_array_equal(frame, values.astype(float))
    assert instants(frame.index) == instants(table.date)
    assert (frame.index.tz is None) == (table.date.dt.tz is None)
    series = parse_table(io.BytesIO(content), Options(by="label")).series
    assert {one.group: len(one.frame) for one in series} == dict(
        table.label.astype(str).value_counts()
    )
