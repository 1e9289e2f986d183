"""Well-formed CSV reads as RFC 4180 says, in a file and in a feed."""

import csv
import io

import pytest
from hypothesis import given, settings, strategies as st

from ssjax.io.stream.feed import Feed
from ssjax.io.tables.options import Options
from ssjax.io.tables.read import parse_table
from tests.io.stream.test_feed import follow
from tests.io.tables.test_tables import notes, read

VALUES = [5.5, 3.25, 8.0, 1.5, 9.75]
CELLS = [
    "Acme Ltd\nSpringfield, 12345",
    "see\n// fixed later",
    'see\n# "this"\n\n  \nand that',
    "# 4",
    "// 4",
    "#",
    "# 4\nand 5",
    "a\n2024-03-05,x,7.5\nb",
    "1;2;3;4;5;6;7;8;9;10;11;12;13,x",
    "\n".join(["1;2;3"] * 60),
    '"',
    "Total Energies",
]


def written(labels, position, header="site", **dialect):
    file = io.StringIO()
    rows = [["date", "x"]] + [[f"2024-03-{i + 1:02}", x] for i, x in enumerate(VALUES)]
    for row, label in zip(rows, [header, *labels], strict=True):
        row.insert(position, label)
    csv.writer(file, **dialect).writerows(rows)
    return file.getvalue().encode()


def assert_reads_back(content, labels):
    assert read(content)["x"].tolist() == VALUES
    series = parse_table(io.BytesIO(content), Options(by="site")).series
    assert [one.group for one in series] == list(dict.fromkeys(x.strip() for x in labels))
    rows, said = follow(content)
    assert [row.values for row in rows] == [[x] for x in VALUES]
    assert not any("Skipped" in line for line in said)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: ascii(cell[:20]))
def test_a_cell_is_text_whatever_it_holds(cell, position, quoting):
    for row in (0, 2, 4):
        labels = ["A"] * len(VALUES)
        labels[row] = cell
        assert_reads_back(written(labels, position, quoting=quoting), labels)


TEXT = st.lists(
    st.sampled_from([*'\n\n,;\t|" #', "// ", "# ", "12", "2024-03-05", "x"]), max_size=9
)


@settings(max_examples=150)
@given(
    labels=st.lists(TEXT.map(lambda parts: "".join(parts) + "z"), min_size=5, max_size=5),
    position=st.integers(0, 2),
    delimiter=st.sampled_from(",;\t|"),
)
def test_any_quoted_text_reads_back(labels, position, delimiter):
    content = written(labels, position, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    assert_reads_back(content, labels)


def test_a_quoted_name_is_no_comment_and_may_span_lines():
    content = b'"# of cars","flow\n(m3, 5)"\n5,1.5\n3,2.5\n9,0.5\n'
    assert list(read(content)) == ["# of cars", "flow (m3, 5)"]
    assert [row.values for row in follow(content)[0]] == [[5, 1.5], [3, 2.5], [9, 0.5]]


def test_quoted_lines_that_look_like_rows_get_a_note():
    content = b'x,y\n1,"a\n2,b\n3,c"\n4,d\n'
    assert read(content)["x"].tolist() == [1, 4]
    assert "line 2 holds what look like rows" in notes(read(content))
    assert "line 2 holds what look like rows" in " ".join(follow(content)[1])


def test_comments_outside_quotes_are_still_skipped():
    content = b'# a,"b\nsite,x\nA,1.5\n# A,7\n# odd,"quote\n"A",2.5\n// a remark\nA,0.5\n'
    assert read(content)["x"].tolist() == [1.5, 2.5, 0.5]
    assert [row.values for row in follow(content)[0]] == [[1.5], [2.5], [0.5]]
    assert read('site,x\n"A",1.5\n# "B, c",7\n"A",2.5\n')["x"].tolist() == [1.5, 2.5]
    assert list(read('# "flow","rain"\n5.5,1\n2.5,7\n9.5,3\n')) == ["flow", "rain"]
    assert len(read("year,x\n2001,5\n# 2002,3\n2003,4\n")) == 2


def test_a_file_cut_inside_a_quoted_number_is_refused():
    with pytest.raises(ValueError, match="Line 3: a quote is not closed"):
        read('year,x\n2001,"15"\n2002,"1')


@pytest.mark.parametrize(("bad", "delay"), [('2003,"1', 1), ('2003,1,"a', 51)])
def test_a_stray_quote_holds_a_feed_back_only_for_a_while(bad, delay):
    said = []
    feed = Feed(Options(), {}, str, said.append)
    assert len(feed.take(["year,x,site", "2001,1.5,a", "2002,2.5,a", bad])) == 2
    later = [f"{2004 + i},1.5,a" for i in range(delay)]
    assert len(feed.take(later)) == delay
    assert said == ["Skipped line 4: a quote is not closed."]
