"""`ssjax detect`, in this process."""

import csv
import functools
import json
from pathlib import Path

import pandas as pd
import pytest

import ssjax as sj
from tests.io.forms import FORMS, NILE, VOLUMES, YEARS, text


def events(result):
    return json.loads(result.stdout)["events"]


@functools.cache
def clean_size():
    return sj.detect(VOLUMES).events[0].size


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_nile_has_one_level_shift(ssjax):
    result = ssjax("detect", NILE)
    header, line = result.stdout.splitlines()
    assert header.split()[:5] == ["time", "row", "kind", "probability", "size"]
    assert line.split()[:4] == ["1899", "28", "level", "shift"]
    assert result.stderr.startswith("Time: year (numbers). Values: volume.\n")


def test_json_scores_and_plot_are_the_librarys_results(ssjax):
    result = ssjax("detect", NILE, "--json", "--scores", "out.csv", "--plot", "out.png", "-q")
    report = sj.detect(pd.read_csv(NILE, index_col="year"))
    assert (report.channels, list(report.times)) == (("volume",), YEARS)
    assert events(result) == json.loads(
        json.dumps([e._asdict() for e in report.events], default=int)
    )
    scores = pd.read_csv("out.csv", converters={"score": float, "alert": float})
    assert scores.to_dict("list") == {
        "row": list(range(100)),
        "time": YEARS,
        "score": report.score.tolist(),
        "alert": report.alert.tolist(),
    }
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert result.stderr == ""


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_files_events(ssjax, name):
    form = FORMS[name]()
    flags = [f"--{option}={value}" for option, value in form.options]
    (event,) = events(ssjax("detect", "--json", *flags, feed=form.content))
    assert (event["kind"], event["row"]) == ("level_shift", 71 if "newest" in name else 28)
    assert event["size"] == pytest.approx(clean_size(), rel=1e-9)


def test_missing_rows_and_repeated_times(ssjax):
    feed = (
        text().replace("1880,1140", "1880,#N/A").replace("1950,890\n", "").replace("1961", "1960")
    )
    assert [event["time"] for event in events(ssjax("detect", "--json", feed=feed))] == [1899]


def test_scores_are_in_the_files_order(ssjax):
    ssjax("detect", "--scores", "out.csv", feed=text(step=-1))
    rows = rows_of("out.csv")
    assert [int(row["time"]) for row in rows] == YEARS[::-1]
    assert [row["time"] for row in rows if float(row["alert"]) >= 0.5] == ["1899"]


def test_one_bad_file_does_not_stop_the_others(ssjax):
    Path("a.csv").write_text(text())
    Path("b.csv").write_text(text(times=range(1, 101)))
    result = ssjax("detect", "a.csv", "absent.csv", "b.csv", "--json", code=1)
    assert [(e["file"], e["time"]) for e in events(result)] == [("a.csv", 1899), ("b.csv", 29)]
    assert "Error: absent.csv: No such file or directory.\n" in result.stderr


def test_a_long_table_whose_names_stay_text(ssjax):
    names = ["=1+1", "../$\\bad$\x1b[2J"]
    rows = [f"{t},{name},{v}" for t, v in zip(YEARS, VOLUMES, strict=True) for name in names]
    Path("long.csv").write_text("\n".join(["year,site,volume", *rows]))
    result = ssjax("detect", "long.csv", "--by", "site", "--scores", "out.csv", "--plot", "p.png")
    found = [line.split()[:3] for line in result.stdout.splitlines()[1:]]
    assert found == [["=1+1", "1899", "56"], ["../$\\bad$\ufffd[2J", "1899", "57"]]
    assert [row["series"] for row in rows_of("out.csv")] == ["'=1+1", names[1]] * 100
    assert len(list(Path().glob("p-*.png"))) == 2


@pytest.mark.parametrize(
    ("arguments", "feed", "message"),
    [
        (["absent.csv"], "", "absent.csv: No such file"),
        (["."], "", "Is a directory"),
        ([], "name\nAda\nEmmy\n", "no numeric column"),
        ([], "x\n1\n2\n", "rows"),
        ([], text().replace("1900,840", "1900,oops"), "Line 31, column volume"),
        (["--columns", "flow"], text(), "no column 'flow'"),
        (["--train", "500"], text(), "train"),
        (["--scores", "absent/out.csv"], text(), "folder does not exist"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_gets_one_line(ssjax, arguments, feed, message):
    result = ssjax("detect", "-q", *arguments, feed=feed, code=1)
    (line,) = result.stderr.splitlines()
    assert line.startswith("Error: ") and message in line
    assert result.stdout == ""


@pytest.mark.parametrize(
    "arguments",
    [
        ["--scores", "./in.csv"],
        ["--plot", "out.txt"],
        ["--sensitivity", "nan"],
        ["--timezone", "Nowhere"],
        ["--encoding", "base64"],
        ["--time", "year", "--no-time"],
    ],
)
def test_a_wrong_command_line_exits_with_two(ssjax, arguments):
    Path("in.csv").write_text(text())
    ssjax("detect", "in.csv", *arguments, code=2)
    assert Path("in.csv").read_text() == text()
