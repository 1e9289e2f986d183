"""`ssjax detect`."""

import functools
import heapq
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
import numpy as np
from jaxtyping import Int

import ssjax as sj
from ssjax.cli import console, runtime
from ssjax.cli.listing import event_table
from ssjax.cli.output_paths import check_outputs
from ssjax.cli.reading import read_file, read_holidays_option, shown_name
from ssjax.io.atomic import replacing
from ssjax.io.results import event_to_json, time_to_json, write_csv
from ssjax.io.tables.options import Options
from ssjax.io.tables.read import TableSeries

if TYPE_CHECKING:
    from ssjax.detection.report import Event, Report

_IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_PLOT_DPI = 120
_LONGEST_TITLE = 90
_LONGEST_NAME_IN_PATH = 40


class SeriesReport(NamedTuple):
    """The report on one series."""

    source: dict[str, str]
    """The "file" and the "series", where there is more than one to tell apart."""
    report: "Report"
    rows: Int[np.ndarray, " time"]
    """The row in the file of each row in the report."""

    @property
    def events(self) -> "list[Event]":
        """The events, with rows counted as in the file."""
        return [
            event._replace(row=int(self.rows[event.row]), end_row=int(self.rows[event.end_row]))
            for event in self.report.events
        ]


def run_detect(
    files: tuple[str, ...],
    as_json: bool,
    scores: str | None,
    plot: str | None,
    train: int | None,
    lookahead: bool,
    holidays: str | None,
    sensitivity: float | None,
    options: Options,
) -> None:
    """Detect in every series. One that fails is reported, and does not stop the others."""
    check_outputs(
        inputs=[*files, *filter(None, [holidays])],
        outputs=[path for path in (scores, plot) if path],
    )
    if plot:
        _prepare_plotting(plot)
    dates = read_holidays_option(holidays, options)
    results: list[SeriesReport] = []
    failed = False
    for file in files:
        source = {"file": file} if len(files) > 1 else {}
        prefix = f"{shown_name(file)}: " if source else ""
        try:
            table = read_file(file, options, prefix)
        except console.USER_ERRORS as error:
            console.report_error(error, shown_name(file))
            failed = True
            continue
        runtime.start_jax()
        detect = functools.partial(
            sj.detect,
            train=train,
            lookahead=lookahead,
            holidays=dates,
            sensitivity=sensitivity or 1.0,
        )
        for series in console.progress_bar("Series", iterable=table.series, disable=not options.by):
            try:
                results.append(_detect_series(series, source, detect))
            except console.USER_ERRORS as error:
                group = "" if series.group is None else f", {options.by} {series.group}"
                console.report_error(error, shown_name(file) + group)
                failed = True
    if results:
        # Files first: whoever reads standard output may close it early.
        try:
            if scores:
                _write_scores(scores, results)
            if plot:
                _write_plots(plot, results)
        finally:
            _print_events(results, as_json)
    if failed:
        sys.exit(console.EXIT_FAILED)


def _prepare_plotting(path: str) -> None:
    """Fail before the work if the plot could not be drawn, and draw with no display."""
    if Path(path).suffix.lower() not in _IMAGE_SUFFIXES:
        raise click.UsageError(f"--plot must end in one of {', '.join(_IMAGE_SUFFIXES)}.")
    from ssjax.io.plot.canvas import pyplot

    pyplot().switch_backend("agg")


def _detect_series(
    series: TableSeries, source: dict[str, str], detect: Callable[..., "Report"]
) -> SeriesReport:
    bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
    with console.progress_bar("Detecting", total=1.0, bar_format=bar_format) as bar:
        report = detect(series.frame, progress=lambda done: bar.update(done - bar.n))
    source = source if series.group is None else source | {"series": series.group}
    console.note(": ".join([*source.values(), report.description]))
    return SeriesReport(source=source, report=report, rows=series.rows)


def _print_events(results: list[SeriesReport], as_json: bool) -> None:
    events = [(result.source, event) for result in results for event in result.events]
    if as_json:
        records = [source | event_to_json(event) for source, event in events]
        print(json.dumps({"events": records}, indent=2))
    elif events:
        several_channels = any(len(result.report.channels) > 1 for result in results)
        print(event_table(events, with_channels=several_channels))
    else:
        print("No events.")


def _write_scores(path: str, results: list[SeriesReport]) -> None:
    label_names = list(results[0].source)

    def table_rows() -> Iterator[list[object]]:
        for _, of_one_file in itertools.groupby(results, lambda result: result.source.get("file")):
            # The series of a file may be interleaved, and are written in the file's order.
            series = [_score_rows(result) for result in of_one_file]
            for _, cells in heapq.merge(*series):
                yield cells

    write_csv(path, [*label_names, "row", "time", "score", "alert"], table_rows())


def _score_rows(result: SeriesReport) -> Iterator[tuple[int, list[object]]]:
    """Each row's number in the file and its cells, in order of that number."""
    report = result.report
    labels = list(result.source.values())
    order = np.argsort(result.rows)
    for row, time, score, alert in zip(
        result.rows[order],
        report.times[order],
        report.score[order],
        report.alert[order],
        strict=True,
    ):
        number = int(row)
        yield number, [*labels, number, time_to_json(time), float(score), float(alert)]


def _write_plots(path: str, results: list[SeriesReport]) -> None:
    from ssjax.io.plot.canvas import PLAIN_TEXT, pyplot, short_label

    for result, target in zip(results, _plot_paths(Path(path), results), strict=True):
        sj.plot.report(result.report)
        figure = pyplot().gcf()
        if result.source:
            title = console.printable(": ".join(result.source.values()))
            figure.suptitle(short_label(title, _LONGEST_TITLE), **PLAIN_TEXT)
        with replacing(target) as file:
            figure.savefig(file, format=target.suffix[1:].lower(), dpi=_PLOT_DPI)
        pyplot().close(figure)
        if result.source:
            console.note(f"Saved {target}.")


def _plot_paths(path: Path, results: list[SeriesReport]) -> Iterator[Path]:
    """A distinct path for each result: `path` with the names of its file and series added."""
    taken: set[str] = set()
    for result in results:
        stem = path.stem
        for key, label in result.source.items():
            name = Path(label).stem if key == "file" else label
            stem += "-" + re.sub(r"[^\w.-]+", "_", name)[:_LONGEST_NAME_IN_PATH]
        # Some file systems take names that differ in case for one.
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        yield path.with_stem(stem)
