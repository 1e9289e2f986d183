"""A workbook is read by the types of its cells, as a spreadsheet would show it."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from ssjax.io.tables.options import Options
from ssjax.io.tables.read import parse_table
from tests.io.tables.test_tables import notes, read

X = [5.5, 3.25, 8.0, 1.5, 9.75, 2.0]
DAYS = pd.date_range("2025-03-01", periods=6)
both_writers = pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])


def saved(frame, engine, **settings):
    file = io.BytesIO()
    frame.to_excel(file, engine=engine, **settings)
    return file.getvalue()


def workbook(rows, merge=(), edit=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merge:
        book.active.merge_cells(cells)
    edit(book)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


@both_writers
@pytest.mark.parametrize("levels", [["site", "date"], ["date", "site"]])
def test_merged_labels_are_filled(engine, levels):
    long = pd.DataFrame({"site": list("aaabbb"), "date": [*DAYS[:3]] * 2, "x": X})
    content = saved(long.set_index(levels).sort_index(), engine)
    series = parse_table(io.BytesIO(content), Options(by="site")).series
    assert {one.group: one.frame.x.tolist() for one in series} == {"a": X[:3], "b": X[3:]}
    assert all(one.frame.index.tolist() == DAYS[:3].tolist() for one in series)


@both_writers
@pytest.mark.parametrize("index_name", ["date", None])
@pytest.mark.parametrize("level_names", [None, ["site", "what"]])
@pytest.mark.parametrize("lower", [["flow", "head"], [2023, 2024]])
@pytest.mark.parametrize("offset", [0, 2])
def test_levels_of_columns_are_joined(engine, index_name, level_names, lower, offset):
    columns = pd.MultiIndex.from_product([["north", "south"], lower], names=level_names)
    frame = pd.DataFrame(np.outer(X, [1, 2, 3, 4]), DAYS.rename(index_name), columns)
    found = read(saved(frame, engine, startrow=offset, startcol=offset))
    assert list(found) == [f"{upper}.{name}" for upper, name in columns]
    assert (found.index.tolist(), found.values.tolist()) == (DAYS.tolist(), frame.values.tolist())


@both_writers
def test_levels_of_both_rows_and_columns(engine):
    index = pd.MultiIndex.from_arrays([list("aaabbb"), DAYS], names=["site", "date"])
    columns = pd.MultiIndex.from_tuples([("pump", "flow"), ("pump", "head"), ("rain", "")])
    frame = read(saved(pd.DataFrame(np.c_[X, X, X], index, columns), engine))
    assert (list(frame), frame.index.name) == (["pump.flow", "pump.head", "rain"], "date")


def test_merged_titles_and_remarks_stay_out_of_the_table():
    rows = [["Report"], ["date", "north", None, "rain"], [None, "flow", "head"]]
    rows += [[day, x, 2 * x, 3 * x] for day, x in zip(DAYS, X, strict=True)] + [["Source: us"]]
    frame = read(workbook(rows, merge=["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A10:D10"]))
    assert (list(frame), frame.index.name, len(frame)) == (["flow", "head", "rain"], "date", 6)


@both_writers
def test_formulas_that_were_never_calculated_are_named(engine):
    frame = pd.DataFrame({"date": DAYS, "x": X, "twice": [f"=2*B{i}" for i in range(2, 8)]})
    content = saved(frame, engine, index=False)
    with pytest.raises(ValueError, match="Line 2, column twice: the formula was never calculated"):
        read(content)
    assert read(content, columns="x").x.tolist() == X
    frame["date"] = [DAYS[0], *(f"=A{i}+1" for i in range(2, 7))]
    with pytest.raises(ValueError, match="Line 3, column date: the formula"):
        read(saved(frame, engine, index=False), columns="x")


def test_stored_results_are_used_and_a_total_needs_none():
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["year", "x", "less"])
        for row, x in enumerate(X, 1):
            sheet.write_row(row, 0, [2000 + row, x])
            sheet.write_formula(row, 2, f"=B{row + 1}-2", value=int(x) - 2)
        sheet.write_row(7, 0, ["Total", "=SUM(B2:B7)"])
    assert read(file.getvalue()).to_dict("list") == {"x": X, "less": [3, 1, 6, -1, 7, 0]}


def test_error_cells_are_named_however_many_there_are():
    rows = [["x", "ratio"], [1.5, 2], [0.5, "#DIV/0!"], [2.5, "#DIV/0!"], [1.0, "#N/A"]]
    with pytest.raises(ValueError, match="Line 3, column ratio: '#DIV/0!' is a spreadsheet error"):
        read(workbook(rows))
    assert read(workbook(rows), missing="#DIV/0!").ratio.count() == 1


@pytest.mark.parametrize("dates", [DAYS, (DAYS - pd.Timestamp("1904-01-01")).days])
def test_a_workbook_may_count_from_1904(dates):
    rows = [["date", "x"], *zip(dates.tolist(), X, strict=True)]
    content = workbook(rows, edit=lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert read(content).index.tolist() == DAYS.tolist()


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    def behind(rows):
        def edit(book):
            book.active.sheet_state = state
            book.active = book.create_sheet("shown")
            for row in rows:
                book.active.append(row)

        return workbook([["old"], *zip(X)], edit=edit)

    content = behind([["new"], [1.5], [0.5]])
    assert (list(read(content)), list(read(content, sheet="Sheet"))) == (["new"], ["old"])
    with pytest.raises(ValueError, match=r"hidden sheets \['Sheet'\].*--sheet"):
        read(behind([["About"]]))


def test_cells_keep_their_types():
    rows = [["item", "date", "at", "x", "mixed", "text", "wait", "on"]]
    for day, mixed in zip(DAYS[:3], [5.126, "NA", "2,5"], strict=True):
        rows.append(["# 4", day, dt.time(7, 30), 5.126, mixed, "5,1", dt.timedelta(hours=30), True])
    frame = read(workbook(rows))
    assert frame.index.tolist() == (DAYS[:3] + pd.Timedelta("7.5h")).tolist()
    np.testing.assert_array_equal(frame, [[5.126, x, 5.1, 108_000] for x in (5.126, np.nan, 2.5)])
    assert "on (true or false)" in notes(frame)
