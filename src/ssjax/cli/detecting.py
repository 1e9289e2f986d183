"""`ssjax detect`."""

import heapq
import itertools
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np

import ssjax as sj
from ssjax.cli import console, runtime
from ssjax.cli.listing import event_table
from ssjax.cli.reading import read_file, shown_name
from ssjax.io.atomic import replacing
from ssjax.io.results import event_record, plain_time, write_csv
from ssjax.io.tables.options import Options
from ssjax.io.tables.read import TableSeries

if TYPE_CHECKING:
    from ssjax.detection.report import Event, Report

_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


class Result(NamedTuple):
    """The report on one series."""

    source: dict[str, str]
    """The "file" and the "series", where there is more than one to tell apart."""
    report: "Report"
    rows: np.ndarray
    """The row in the file of each row in the report."""

    @property
    def events(self) -> "list[Event]":
        """The events, with rows counted as in the file."""
        return [
            event._replace(row=int(self.rows[event.row]), end_row=int(self.rows[event.end_row]))
            for event in self.report.events
        ]


def run(
    files: tuple[str, ...],
    as_json: bool,
    scores: str | None,
    plot: str | None,
    train: int | None,
    sensitivity: float | None,
    options: Options,
) -> None:
    """Detect in every series. One that fails is reported, and does not stop the others."""
    _check_outputs(files, [path for path in (scores, plot) if path], plot)
    results: list[Result] = []
    failed = False
    for file in files:
        source = {"file": file} if len(files) > 1 else {}
        try:
            table = read_file(file, options, f"{shown_name(file)}: " * bool(source))
        except console.MISTAKES as error:
            console.complain(error, shown_name(file))
            failed = True
            continue
        runtime.start_jax()
        for series in console.progress("Series", iterable=table.series, disable=not options.by):
            try:
                results.append(_detect(series, source, train, sensitivity or 1.0))
            except console.MISTAKES as error:
                group = "" if series.group is None else f", {options.by} {series.group}"
                console.complain(error, shown_name(file) + group)
                failed = True
    if results:
        # Files first: whoever reads standard output may close it early.
        try:
            if scores:
                _write_scores(scores, results)
            if plot:
                _write_plots(plot, results)
        finally:
            _print(results, as_json)
    if failed:
        sys.exit(console.FAILED)


def _check_outputs(files: tuple[str, ...], outputs: list[str], plot: str | None) -> None:
    console.check_distinct(files, outputs)
    for path in outputs:
        console.check_writable(path)
    if plot:
        if Path(plot).suffix.lower() not in _IMAGES:
            raise click.UsageError(f"--plot must end in one of {', '.join(_IMAGES)}.")
        from ssjax.io.plot.canvas import pyplot

        pyplot().switch_backend("agg")


def _detect(
    series: TableSeries, source: dict[str, str], train: int | None, sensitivity: float
) -> Result:
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with console.progress("Detecting", total=1.0, bar_format=layout) as bar:
        report = sj.detect(
            series.frame,
            train=train,
            sensitivity=sensitivity,
            progress=lambda done: bar.update(done - bar.n),
        )
    source = source if series.group is None else source | {"series": series.group}
    console.note(": ".join([*source.values(), report.description]))
    return Result(source, report, series.rows)


def _print(results: list[Result], as_json: bool) -> None:
    events = [(result.source, event) for result in results for event in result.events]
    if as_json:
        records = [source | event_record(event) for source, event in events]
        print(json.dumps({"events": records}, indent=2))
    elif events:
        print(event_table(events, any(len(result.report.channels) > 1 for result in results)))
    else:
        print("No events.")


def _write_scores(path: str, results: list[Result]) -> None:
    def rows_of(result: Result) -> Iterator[tuple[Any, ...]]:
        report, order = result.report, np.argsort(result.rows)
        times = map(plain_time, report.times[order])
        columns = (
            map(int, result.rows[order]),
            times,
            map(float, report.score[order]),
            map(float, report.alert[order]),
        )
        return ((*result.source.values(), *row) for row in zip(*columns, strict=True))

    labels = list(results[0].source)
    files = itertools.groupby(results, key=lambda result: result.source.get("file"))
    merged = (
        heapq.merge(*map(rows_of, file), key=lambda row: row[len(labels)]) for _, file in files
    )
    write_csv(
        path, [*labels, "row", "time", "score", "alert"], itertools.chain.from_iterable(merged)
    )


def _write_plots(path: str, results: list[Result]) -> None:
    from ssjax.io.plot.canvas import LITERAL, label, pyplot

    written: set[str] = set()
    for source, report, _ in results:
        names = [Path(name).stem if key == "file" else name for key, name in source.items()]
        stem = "-".join([Path(path).stem, *(re.sub(r"[^\w.-]+", "_", name)[:40] for name in names)])
        # Some file systems take names that differ in case for one.
        while stem.casefold() in written:
            stem += "_"
        written.add(stem.casefold())
        target = Path(path).with_stem(stem)
        axes = sj.plot.report(report)
        figure: Any = axes[0].figure
        if source:
            figure.suptitle(label(console.printable(": ".join(source.values())), 90), **LITERAL)
        with replacing(target) as file:
            figure.savefig(file, format=target.suffix[1:].lower(), dpi=120)
        pyplot().close(figure)
        if source:
            console.note(f"Saved {target}.")
