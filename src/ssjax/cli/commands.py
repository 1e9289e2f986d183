"""The commands and their options. Nothing heavy is imported until one of them runs."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import click

from ssjax import __version__
from ssjax.cli import console
from ssjax.io.tables.options import DATE_ORDERS, Options

_EPILOG = """\b
Exit codes:
  0    done, whether or not events were found
  1    an input could not be used, or an output could not be written
  2    the command line is wrong
  130  ended by Ctrl-C
  141  ended by a closed pipe
  143  ended by SIGTERM"""

_OUTPUT_FILE = click.Path(dir_okay=False)
_READER_OPTIONS = (
    click.option("--time", metavar="COLUMN", multiple=True, help="The time column, or DATE,CLOCK."),
    click.option("--no-time", is_flag=True, help="There is no time column."),
    click.option(
        "--columns",
        metavar="A,B",
        multiple=True,
        help="The value columns, by name or number from 1. [default: all numeric ones]",
    ),
    click.option(
        "--header",
        metavar="LINE",
        type=click.IntRange(0),
        help="The line of the column names; 0 for none.",
    ),
    click.option("--delimiter", metavar="CHAR", help="One character, or tab, space or none."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="How to read 03/04/2024."),
    click.option("--timezone", metavar="ZONE", help="The zone of local times, as Europe/Berlin."),
    click.option(
        "--missing",
        metavar="WORD",
        multiple=True,
        help="Another mark for a missing value; repeatable.",
    ),
    click.option("--encoding", metavar="NAME", help="The code page, if the text is not Unicode."),
    click.option("-q", "--quiet", is_flag=True, help="Print no notes and no progress bars."),
)


def _check_positive(
    context: click.Context, option: click.Parameter, value: float | None
) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter("It must be a positive number.")
    return value


_sheet_option = click.option("--sheet", metavar="NAME", help="The sheet of an Excel workbook.")
_sensitivity_option = click.option(
    "--sensitivity",
    type=float,
    callback=_check_positive,
    help="Roughly the false events to tolerate in 10,000 ordinary rows. [default: 1]",
)
_holidays_option = click.option(
    "--holidays",
    metavar="FILE",
    help="Days on which the series may leave its pattern: a table with a date in each row.",
)


def _reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the options of the table reader, gathered into one argument."""

    @functools.wraps(command)
    def with_options(
        *, time: tuple[str, ...], no_time: bool, columns: tuple[str, ...], quiet: bool, **given: Any
    ) -> None:
        if time and no_time:
            raise click.UsageError("--time and --no-time contradict each other.")
        console.set_quiet(quiet)
        # A flag with the name of a field of `Options` sets that field. The rest are the command's.
        fields = [field.name for field in dataclasses.fields(Options)]
        overrides = {name: given.pop(name) for name in fields if name in given}
        time_columns = () if no_time else (time or None)
        try:
            options = Options(time=time_columns, columns=columns or None, **overrides)
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        with console.handling_errors():
            command(options=options, **given)

    decorated: Callable[..., None] = with_options
    for add_option in reversed(_READER_OPTIONS):
        decorated = add_option(decorated)
    return decorated


@click.group(
    epilog=_EPILOG,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="ssjax", message="%(prog)s %(version)s")
def main() -> None:
    """Find outliers, level shifts and trend changes in time series.

    Start with `ssjax detect FILE`, which needs no settings.
    """


@main.command(epilog=_EPILOG)
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option("--json", "as_json", is_flag=True, help='Print {"events": [...]} and no table.')
@click.option(
    "--scores", metavar="OUT.csv", type=_OUTPUT_FILE, help="Write the score of every row."
)
@click.option(
    "--plot", metavar="OUT.png", type=_OUTPUT_FILE, help="Draw the data, level and events."
)
@click.option("--by", metavar="COLUMN", help="Treat each value of COLUMN as a series of its own.")
@click.option(
    "--train",
    metavar="ROWS",
    type=click.IntRange(1),
    help="Learn from the first ROWS, and score the rest online, as a stream would.",
)
@click.option("--lookahead", is_flag=True, help="With --train, let later rows inform the scores.")
@_holidays_option
@_sensitivity_option
@_sheet_option
@_reads_tables
def detect(files: tuple[str, ...], **settings: Any) -> None:
    """Report the events in one or more files.

    A FILE is CSV, TSV or JSON Lines, gzipped or not, or Parquet or Excel; - is standard input.
    Its layout is worked out and reported, and the options below override it.

    \b
      ssjax detect flow.csv --plot flow.png
      ssjax detect sensors.csv --by sensor --json
    """
    if not files and sys.stdin.isatty():
        raise click.UsageError("Name a FILE, or pipe a table in.")
    from ssjax.cli.detecting import run_detect

    run_detect(files or ("-",), **settings)


@main.command(epilog=_EPILOG)
@click.argument("file")
@click.option(
    "-o", "--output", metavar="DETECTOR", type=_OUTPUT_FILE, required=True, help="Where to save it."
)
@_holidays_option
@_sensitivity_option
@_sheet_option
@_reads_tables
def fit(**settings: Any) -> None:
    """Learn a detector from the history in FILE, and save it.

    \b
      ssjax fit history.csv -o pump.ssjax
    """
    from ssjax.cli.fitting import run_fit

    run_fit(**settings)


@main.command(epilog=_EPILOG)
@click.argument("detector", required=False)
@click.option(
    "--state",
    metavar="FILE",
    type=_OUTPUT_FILE,
    help="Checkpoint to FILE, and resume from it if it exists.",
)
@click.option(
    "--train",
    metavar="ROWS",
    type=click.IntRange(1),
    help="With no DETECTOR, learn from the first ROWS. [default: 200]",
)
@click.option(
    "--checkpoint-seconds",
    type=click.FloatRange(0),
    default=1.0,
    show_default=True,
    metavar="SECONDS",
    help="The least time between checkpoints.",
)
@click.option("--no-replay", is_flag=True, help="On resuming, take every row as new.")
@_holidays_option
@_sensitivity_option
@_reads_tables
def stream(**settings: Any) -> None:
    """Score rows from standard input as they arrive.

    Each row gives one JSON line. DETECTOR is a file from `ssjax fit`.
    A bad row is reported and skipped. After resuming from
    --state, the rows that were already taken are skipped too.

    \b
      tail -n +1 -F live.csv | ssjax stream pump.ssjax --state pump.state
    """
    if settings["detector"] and (settings["train"] or settings["sensitivity"]):
        raise click.UsageError("DETECTOR is already fitted: leave out --train and --sensitivity.")
    from ssjax.cli.streaming import run_stream

    run_stream(**settings)
