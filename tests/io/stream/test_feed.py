"""A feed gives each row as it comes, skips bad ones, and knows a replay."""

import datetime as dt
import io
import json

import pytest
from hypothesis import given, settings, strategies as st

from ssjax.io.stream.feed import Feed
from ssjax.io.stream.replay import ReplayFilter
from ssjax.io.stream.rows import FeedRow
from ssjax.io.tables.limits import MAX_LINE_LENGTH
from ssjax.io.tables.options import Options
from ssjax.io.tables.read import parse_table
from ssjax.io.tables.text import byte_chunks, line_batches
from tests.io.forms import FORMS, VOLUMES
from tests.io.tables.test_tables import PIECES

# Forms that are not lines in order of time, or that only a whole file can tell apart.
NOT_FEEDS = ("Parquet", "Excel", "newest first")


def follow(content, dialect=None, **options):
    said = []
    rows = []
    feed = Feed(Options(**options), dialect or {}, said.append, said.append)
    for lines in line_batches(byte_chunks(io.BytesIO(content)), None, said):
        rows += feed.take(lines)
    return rows + feed.finish(), said


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("name", [n for n in FORMS if not any(word in n for word in NOT_FEEDS)])
def test_each_form_gives_the_clean_rows(name, fitted):
    form = FORMS[name]()
    options = dict(form.options)
    dialect = parse_table(io.BytesIO(form.content), Options(**options)).dialect if fitted else {}
    rows, _ = follow(form.content, dialect, **options)
    assert [row.values for row in rows] == [[volume] for volume in VOLUMES]
    utc = [r.time.astimezone(dt.UTC) if getattr(r.time, "tzinfo", None) else r.time for r in rows]
    assert utc == form.times


@pytest.mark.parametrize(
    ("lines", "dialect"),
    [
        (["time,x", "2024-03-05,1.5"], {}),
        (['{"x": 1.5}'], {}),
        (["1.5"], {}),
        (["x,site", "1.5,A"], {"values": ["x"]}),
        (["1971,1.5"], {"names": ["year", "x"], "time": ["year"], "values": ["x"]}),
        (["date;x", "03/04/2024;1,500"], {"date_order": "dmy", "decimal": ","}),
    ],
)
def test_the_first_row_is_not_held_back(lines, dialect):
    assert [row.values for row in Feed(Options(), dialect, str, str).take(lines)] == [[1.5]]


def test_bad_rows_are_reported_and_skipped():
    bad = ["2002,oops", "2003,inf", "x,1", "2004", "2005,1,2", '2006,"1', "9" * 3 * MAX_LINE_LENGTH]
    rows, said = follow("\n".join(["year,x", "2000,?!", "2001,1", *bad, "2007,2"]).encode())
    assert rows == [FeedRow(time=2001, values=[1]), FeedRow(time=2007, values=[2])]
    assert [line.split(":")[0] for line in said[1:]] == [
        f"Skipped line {n}" for n in (2, *range(4, 11))
    ]
    rows, said = follow(b'{"x": \n{"x": 1}\n{"y": 2}\n7\n{"x": 3}\n')
    assert ([row.values for row in rows], len(said)) == ([[1], [3]], 4)


def test_channels_are_matched_by_name():
    dialect = {"values": ["a", "b"]}
    assert follow(b"b,c,a\n1,2,3\n", dialect)[0] == [FeedRow(time=None, values=[3, 1])]
    assert follow(b"p,q\n1,2\n", dialect, columns=["q,p"])[0] == [FeedRow(time=None, values=[2, 1])]
    with pytest.raises(ValueError, match="has the channels a, b, but the feed has p, q"):
        follow(b"p,q\n1,2\n", dialect)
    with pytest.raises(ValueError, match="fitted with dates, but the feed has no times"):
        follow(b"a,b\n1,2\n", dialect | {"time_kind": "dates"})


def test_a_feed_with_no_readable_row_is_an_error():
    assert follow(b"year,x\n") == ([], [])
    with pytest.raises(ValueError, match="no row of numbers"):
        follow(b'[\n {\n  "x": 1\n }\n]\n')


def test_ambiguous_dates_end_the_feed_with_the_flag():
    with pytest.raises(ValueError, match="--date-order"):
        Feed(Options(), {}, str, str).take(["t,x", *(f"03/04/2024 1:{m:02},1" for m in range(60))])


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_no_text_ends_a_settled_feed(content):
    rows, _ = follow(f"year,x\n2001,1\n{content}\n2002,2\n".encode())
    assert (rows[0], rows[-1]) == (FeedRow(time=2001, values=[1]), FeedRow(time=2002, values=[2]))


def resumed(offset, rows, replay=True):
    replay_filter = ReplayFilter(json.loads(json.dumps(offset)), str, replay=replay)
    return replay_filter.new_rows(rows), replay_filter.offset


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 1)), max_size=20),
    st.booleans(),
    st.lists(st.integers(0, 20), max_size=12),
)
def test_replays_take_each_row_once_whatever_the_times_do(pairs, timed, stops):
    rows = [FeedRow(time=time if timed else None, values=[value]) for time, value in pairs]
    taken = []
    offset = None
    for stop in [*stops, len(rows)]:
        new, offset = resumed(offset, rows[:stop])
        taken += new
    assert taken == rows


@settings(max_examples=200)
@given(st.lists(st.integers(0, 9), min_size=1).map(sorted), st.data())
def test_a_feed_with_times_may_resume_from_anywhere_before(times, data):
    rows = [FeedRow(time=time, values=[i]) for i, time in enumerate(times)]
    stop = data.draw(st.integers(0, len(rows)))
    start = data.draw(st.integers(0, stop))
    new, offset = resumed(resumed(None, rows[:stop])[1], rows[start:])
    assert new == rows[stop:]
    assert resumed(offset, rows)[0] == resumed(offset, rows[start:])[0] == []


def test_a_feed_without_times_goes_on_unless_it_starts_as_before():
    def untimed(values):
        return [FeedRow(time=None, values=[value]) for value in values]

    first = untimed([1, 2])
    second = untimed([3, 4, 5])
    other = untimed([1, 7, 8])
    offset = resumed(None, first)[1]
    new, later = resumed(offset, second[:2])
    assert (new, resumed(later, second)[0]) == (second[:2], second[2:])
    assert resumed(later, first + second)[0] == second[2:]
    with pytest.raises(ValueError, match="--no-replay"):
        resumed(offset, other)
    assert resumed(offset, other, replay=False)[0] == other
