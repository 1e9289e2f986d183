"""The table reader gives the numbers and times that were written, or says why it cannot."""

import csv
import datetime as dt
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import ssjax as sj
from ssjax.io.tables import limits, options, read as reader
from ssjax.io.tables.dates import parse_date
from ssjax.io.tables.numbers import parse_number
from ssjax.io.tables.text import line_batches
from tests.io.forms import FORMS, VOLUMES, text


def read(content, **changes):
    content = content.encode() if isinstance(content, str) else content
    return sj.read_table(io.BytesIO(content), **changes)


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_table(name):
    form = FORMS[name]()
    frame = read(form.content, **dict(form.options))
    assert frame.to_numpy().tolist() == [[volume] for volume in VOLUMES]
    zoned = getattr(frame.index, "tz", None)
    assert (frame.index.tz_convert("UTC") if zoned else frame.index).tolist() == form.times


@pytest.mark.parametrize("word", ["", "NA", "N/A", "null", "#N/A", "NaN", " n/a ", "-"])
def test_missing_cells(word):
    frame = read(f"year,a,b\n2001,{word},1\n2002,2.5,{word}\n2003,{word},{word}\n2004,4,5\n")
    np.testing.assert_array_equal(frame, [[np.nan, 1], [2.5, np.nan], [np.nan] * 2, [4, 5]])
    assert "4 values are missing" in notes(frame)


def test_own_marks_for_missing_cells():
    frame = read("x\n1.5\n-999.0\nERR\n2\n3\n", missing=["err", -999])
    np.testing.assert_array_equal(frame["x"], [1.5, np.nan, np.nan, 2, 3])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n2.5\n0.5\n", {"column 1": [1.5, 2.5, 0.5]}),
        ("Wert\n12,5\n13\n11,25\n", {"Wert": [12.5, 13, 11.25]}),
        ("a,b\n12,5\n13,1\n11,25\n", {"a": [12, 13, 11], "b": [5, 1, 25]}),
        ("Daily flow\n1 120\n963\n1 210\n", {"Daily flow": [1120, 963, 1210]}),
        ("a\tb\n5\t\n1\t\n", {"a": [5, 1]}),
        ('x\n1\n""\n  \n3\n', {"x": [1, np.nan, 3]}),
        ("0\n1.5\n2.5\n0.5\n", {"0": [1.5, 2.5, 0.5]}),
        ("x\n0\n1.5\n0.5\n", {"x": [0, 1.5, 0.5]}),
        (",x\n0,1\n1,2.5\n2,0.5\n", {"x": [1, 2.5, 0.5]}),
        (",date,x\n0,2024-01-01,5\n4,2024-01-02,3\n5,2024-01-03,4\n", {"x": [5, 3, 4]}),
        ("0\n3\n1\n0\n", {"column 1": [0, 3, 1, 0]}),
        ("0,1\n1.5,4\n2.5,3\n0.5,9\n", {"0": [1.5, 2.5, 0.5], "1": [4, 3, 9]}),
        ("x,x\n5,4\n1,3\n7,9\n", {"x": [5, 1, 7], "x (2)": [4, 3, 9]}),
        ("response_time,n\n5,4\n1,3\n7,9\n", {"response_time": [5, 1, 7], "n": [4, 3, 9]}),
        ("a;b\n1.250;0,5\n2.500;1,5\n1.100;2\n", {"a": [1250, 2500, 1100], "b": [0.5, 1.5, 2]}),
        ("a\tb\n1.250\t5\n2.500\t1\n1.100\t2\n", {"a": [1.25, 2.5, 1.1], "b": [5, 1, 2]}),
        ('{"a": 1.125, "b": "0,5"}\n{"b": "1,5"}\n', {"a": [1.125, np.nan], "b": [0.5, 1.5]}),
        ('{"a": 5}\n{"a": 1, "b": 2}\n', {"a": [5, 1], "b": [np.nan, 2]}),
        ("id,date,x\n1,2024-01-01,5\n2,2024-01-02,3\n3,2024-01-03,4\n", {"x": [5, 3, 4]}),
        ("date,2023,2024\n2024-01-01,5,1\n2024-01-02,3,2\n", {"2023": [5, 3], "2024": [1, 2]}),
        ("Exported,2024\nsite,x\nA,5\nA,3\nA,4\n", {"x": [5, 3, 4]}),
        ("pump,pump\ntime,x\ns,bar\n0,5\n1,3\n2,4\n", {"x": [5, 3, 4]}),
        ("date,x\n,-\n2024-01-01,5\n2024-01-02,3\n", {"x": [5, 3]}),
        ("time,x\nmorning,5\nnoon,3\nnight,4\n", {"x": [5, 3, 4]}),
        ("month,x\nJan 2024,5\nFeb 2024,3\nMar 2024,4\n", {"x": [5, 3, 4]}),
    ],
)
def test_small_tables(content, expected):
    frame = read(content)
    assert list(frame) == list(expected)
    np.testing.assert_array_equal(frame.T, list(expected.values()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("year,volume\n2001,\n2002,\n2003,\n", "no numeric column"),
        ("flow\n#DIV/0!\n2\n3\n", "Line 2.*not a number"),
        ("flow\nabout 5\n2\n3\n", "Line 2.*not a number"),
        ("year,volume\n", "no rows"),
        ("name,town\nAda,London\nEmmy,Erlangen\n", "no numeric column"),
        (text().replace("1871,1120", "1871,oops"), "Line 2, column volume: 'oops' is not a number"),
        (text().replace("1900,840", "1900,-inf"), "Line 31, column volume: '-inf' is infinite"),
        (text().replace("1900,840", "1900,1e999"), "Line 31.*infinite"),
        (text().replace("1900,840", "1900,8_40"), "Line 31.*not a number"),
        (text().replace("1900,840", "1900,84%"), "Line 31.*percentages"),
        (text().replace("1900,840", "oops,oops"), "Line 31"),
        (text().replace("1970,740", "1970,oops"), "Line 101"),
        (text().replace("1900,840", ",840"), "Line 31: the time is missing"),
        (text().replace("1900,840", "1900,8,40"), "Line 31: there are 3 cells for 2 columns"),
        (text().replace("1900,840", '1900,"840'), "Line 31: a quote is not closed"),
        (text("{t},{v:,}"), "Line 2: there are 3 cells"),
        (text("{v}", "volume").replace("\n963\n", "\noops\n"), "Line 4.*oops"),
        (text("{t},{v}", "").replace("1871,1120", "1871,oops"), "Line 1.*oops"),
        ('x,y\n1,"a\n2,b\n3,"c"\n4,d\n', "Line 2: a quote is not closed"),
        ("t;x\n1;1,5\n2;2,5\n3;3.5\n", "Line 4.*--decimal"),
        ("t\tx\n1\t1,500\n2\t2,250\n3\t1,125\n", "Line 2.*'1,500' is ambiguous.*--decimal"),
        ("date,x\n03/04/2024,1\n04/04/2024,2\n", "3 April 2024 or 04 March.*--date-order"),
        ("date,x\n24-03-05,1\n24-03-06,2\n", "ambiguous.*--date-order ymd"),
        ("date,x\n2024-02-28,1\n2024-02-29,2\n2024-02-30,3\n", "Line 4: '2024-02-30' is not"),
        ("date,x\n2024-01-01T00:00Z,1\n2024-01-01T01:00,2\n", "Line 3.*--timezone"),
        ("date,x\n2024-01-01 00:00 IST,1\n", "Line 2.*IST.*--timezone"),
        ('{"x": 1}\n{"x": 2\n', "Line 2: not valid JSON"),
        ('{"x": 1}\n{"x": Infinity}\n', "Line 2.*infinite"),
        ('[{"x": 1}, {"x": 2}]', "JSON Lines"),
        pytest.param("[" * 200_000, "nested too deeply", id="deep"),
        (gzip.compress(text().encode(), mtime=0)[:-20], "truncated"),
        (gzip.compress(text().encode(), mtime=0)[:-8] + b"12345678", "damaged"),
        (b"PAR1 and no more", "Parquet file is damaged"),
        (b"PK\x03\x04 and no more", "workbook is truncated"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx"),
        (np.random.default_rng(0).bytes(2000), "binary"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    dates = "date,x\n03/04/2024,1\n04/04/2024,2\n"
    assert read(dates, date_order="dmy").index[0] == dt.datetime(2024, 4, 3)
    assert read(dates, date_order="mdy").index[0] == dt.datetime(2024, 3, 4)
    numbers = "t\tx\n1\t1,500\n2\t2,250\n"
    assert read(numbers, decimal=",")["x"].tolist() == [1.5, 2.25]
    assert read(numbers, decimal=".")["x"].tolist() == [1500, 2250]
    assert list(read("объём\n1\n2\n".encode("cp1251"), encoding="cp1251")) == ["объём"]
    assert read("7,8\n5,4\n1,3\n", header=1).to_dict("list") == {"7": [5, 1], "8": [4, 3]}
    assert read("12,5\n3,25\n", delimiter="none").to_numpy().tolist() == [[12.5], [3.25]]


def test_options_choose_the_columns():
    content = "year,a,b,c\n2001,5,10,7\n2002,3,20,8\n2003,4,30,6\n"
    frame = read(content, time="B", columns="4,a")
    assert (frame.index.tolist(), list(frame)) == ([10, 20, 30], ["c", "a"])
    assert list(read(content, time=())) == ["year", "a", "b", "c"]
    with pytest.raises(ValueError, match=r"no column 'd'\. The columns are: year, a, b, c"):
        read(content, columns="d")


def test_a_day_far_down_the_file_settles_the_order():
    times = pd.date_range("2024-03-01", "2024-03-13", freq="5min")
    frame = read("t,x\n" + "".join(f"{time:%m/%d/%Y %H:%M},1\n" for time in times))
    assert frame.index.tolist() == times.tolist()


def test_nothing_is_left_out_in_silence():
    said = notes(
        read("Title\nyear,x,site\n2001,1,A\n\n2003,2\n2003,5,A\n2002,3,A\n2009,4,A\nTotal,15,\n")
    )
    assert said.startswith("Time: year (numbers). Values: x. Left out: site (text).")
    for fact in (
        "line 1, above",
        "line 4: blank",
        "cells on line 5",
        "back on line 7",
        "line 9: a total",
        "1 row repeats",
    ):
        assert fact in said
    assert "Read '1.120' as 1120" in notes(read(FORMS["thousands points"]().content))
    assert "--encoding" in notes(read(FORMS["Windows-1251"]().content))


def test_repeated_and_uneven_times_stay_as_they_are_in_either_direction():
    rows = ["2001,1", "2002,2", "2002,3", "2007,4", "2008,5"]
    for step in (1, -1):
        frame = read("\n".join(["year,x", *rows[::step]]))
        assert frame.index.tolist() == [2001, 2002, 2002, 2007, 2008]
        assert frame["x"].tolist() == [1, 2, 3, 4, 5]


def test_a_long_table_splits_into_series():
    content = b"year,site,x\n2001,b,1\n2001,a,2\n2002,b,3\n2002,a,4\n"
    series = reader.parse_table(io.BytesIO(content), options.Options(by="site")).series
    found = [(one.group, one.frame["x"].tolist(), one.rows.tolist()) for one in series]
    assert found == [("b", [1, 3], [0, 2]), ("a", [2, 4], [1, 3])]
    assert "--by" in notes(read(content))


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="cover", index=False)
        for name in "ab":
            pd.DataFrame({name: [1.125, 9.5, 3.0, 4.5]}).to_excel(
                book, sheet_name=name, index=False
            )
    assert "Read the sheet 'a'" in notes(sj.read_table(tmp_path / "book.xlsx"))
    assert sj.read_table(tmp_path / "book.xlsx", sheet="b")["b"].tolist() == [1.125, 9.5, 3, 4.5]
    with pytest.raises(ValueError, match="no sheet 'c'"):
        sj.read_table(tmp_path / "book.xlsx", sheet="c")


def test_a_missing_extra_is_named(monkeypatch):
    content = FORMS["Excel"]().content
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(content)


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="Line 2 is longer than 1,048,576"):
        read("x\n" + "1" * 2**22)
    with pytest.raises(ValueError, match="1,001 value columns"):
        read("\n".join([",".join(["1.5"] * 1001)] * 2))
    with pytest.raises(ValueError, match="20,001 columns"):
        read(",".join(["1"] * 20_001))
    with pytest.raises(ValueError, match="more than 50,000,000 rows"):
        read(gzip.compress(b"1\n" * 10**6, mtime=0) * 51)
    big = [
        gzip.compress(b"1\n" * 50_000, mtime=0),
        FORMS["Excel"]().content,
        FORMS["Parquet"]().content,
    ]
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_UNPACKED_BYTES", 8000)
        patch.setattr(reader, "grid_from_lines", None)
        for content in big[:2]:
            assert len(content) < 8000
            with pytest.raises(ValueError, match="unpack to more than"):
                read(content)
    monkeypatch.setattr(limits, "MAX_CELLS", 150)
    for content in big:
        with pytest.raises(ValueError, match="more than 150 cells"):
            read(content)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("5. März 2024", "2024-03-05"),
        ("5 de marzo de 2024", "2024-03-05"),
        ("Mar 5th, 2024 12:30 am", "2024-03-05 00:30"),
        ("05MAR2024", "2024-03-05"),
        ("2024年3月5日 7:05", "2024-03-05 07:05"),
        ("05/Mar/2024:13:55:36 -0700", "2024-03-05 13:55:36-07:00"),
        ("Tue, 05 Mar 2024 13:55:36 GMT", "2024-03-05 13:55:36+00:00"),
        ("2024-03-05 13:55:36,25 UTC+5:30", "2024-03-05 13:55:36.25+05:30"),
        ("2024-03-04 24:00", "2024-03-05"),
        ("2024-03", "2024-03-01"),
        ("2024Q3", "2024-07-01"),
        ("2024-W10-2", "2024-03-05"),
    ],
)
def test_date_spellings(cell, expected):
    assert parse_date(cell, "dmy") == pd.Timestamp(expected)


def test_number_spellings():
    spelled = ["(1,234.50)", "1234.5-", "\u22121234.5", "-$1,234.5", "-\uff11234.5", "-1 234.5"]
    assert {parse_number(cell, ".") for cell in spelled} == {-1234.5}
    assert parse_number("12,34,567", ".") == 1234567
    assert {parse_number(cell, ".") for cell in ["1,23", "0,123", "1.2.3", "--1", "e5", "$"]} == {
        None
    }


@settings(max_examples=150)
@given(
    values=st.lists(st.tuples(st.floats(allow_infinity=False), st.floats(-1e6, 1e6)), min_size=1),
    name=st.text('abc é,;"=$', max_size=6).map(lambda inner: f"x{inner}x"),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M", "%d %b %Y %H:%M", "%d.%m.%Y %H:%M"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Exported data\n\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_what_is_written_is_read(
    values, name, style, spelling, encoding, end, quoting, title, pack
):
    values = [(0.5, 0.5), *values]
    times = [dt.datetime(2024, 1, 20) + dt.timedelta(hours=7 * i) for i in range(len(values))]
    file = io.StringIO()
    writer = csv.writer(file, delimiter=style[0], lineterminator=end, quoting=quoting)
    writer.writerow(["time", name, "y"])
    for time, row in zip(times, values, strict=True):
        writer.writerow([format(time, spelling), *(repr(x).replace(".", style[1]) for x in row)])
    frame = read(pack((title + file.getvalue()).encode(encoding)))
    assert (list(frame), frame.index.tolist()) == ([" ".join(name.split()), "y"], times)
    np.testing.assert_array_equal(frame, values)


PIECES = ["1", "2.5", "1,250", "2024-03-05", "3/4/24", "12:30", "x", "time", "NA", "inf", "Total"]
PIECES += [*',,,;\t\n\n\n\r "#{}[]:-', "\0", "é", '{"a":', "sep=;", "9" * 30]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_is_read_or_refused_in_words(content):
    try:
        frame = read(content)
    except ValueError as error:
        assert str(error)[0].isupper() and str(error).endswith("."), error
    else:
        assert len(frame) and not np.isinf(frame.to_numpy()).any()


@settings(max_examples=100)
@given(st.text("a,é😀\r\n"), st.sampled_from(["utf-8-sig", "utf-16"]), st.integers(1, 7))
def test_lines_do_not_depend_on_how_the_bytes_arrive(content, encoding, size):
    data = content.encode(encoding)
    chunks = (data[i : i + size] for i in range(0, len(data), size))
    assert [
        line for batch in line_batches(chunks, None, []) for line in batch
    ] == content.splitlines()


@pytest.mark.filterwarnings("error")
def test_infinite_cells_in_succession_give_no_warning():
    with pytest.raises(ValueError, match=r"Line 3.*infinite"):
        read("x,y\n1,5\ninf,3\ninf,4\n1e308,2\n-1e308,7\n")
